"""A dictionary of atoms, and its file."""

import os
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from napari_sparse.core.arrays import Array, as_numbers

PATCHES, CONVOLUTIONS = PRIORS = ("patch-dictionary", "conv-dictionary")
FORMAT = 1
FORMAT_KEY = "napari_sparse_dictionary"

# Bands and planes are more alike than the pixels of one, so cosines along them count as rougher.
DEPTH_ROUGHNESS = 4.0
# The 1/e half-widths of untrained convolutional atoms, as shares of their size.
_ACROSS, _ALONG, _DEEP, _SPOTS = 0.17, 0.32, 0.35, (0.13, 0.26)


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The atoms of a dictionary prior.

    Attributes
    ----------
    atoms
        A read-only array ``(count, y, x)``, or ``(count, depth, y, x)`` for 3D atoms.
    prior
        The prior that they were made for: "patch-dictionary" or "conv-dictionary".
    """

    atoms: Array = field(repr=False)
    prior: str

    def __post_init__(self) -> None:
        atoms = as_numbers(self.atoms, "the dictionary's atoms")
        if self.prior not in PRIORS:
            raise ValueError(f"A dictionary is for {' or '.join(PRIORS)}, not {self.prior!r}.")
        if atoms.ndim not in (3, 4):
            raise ValueError(
                f"Atoms must be (count, y, x) or (count, depth, y, x), not {atoms.shape}."
            )
        if not atoms.any():
            raise ValueError("The dictionary's atoms are all zero. Train it on images with detail.")
        atoms.flags.writeable = False
        object.__setattr__(self, "atoms", atoms)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.atoms, dtype, copy=copy)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy ``.npz`` archive of plain arrays, with a format number."""
        entries: dict[str, Any] = {FORMAT_KEY: FORMAT, "prior": self.prior, "atoms": self.atoms}
        # Written beside the target first, so that a failure leaves an older file whole.
        partial = Path(f"{os.fspath(path)}.partial")
        try:
            with partial.open("wb") as file:
                np.savez(file, **entries)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file written by `save`. Nothing in it is unpickled."""
        try:
            with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                version = int(archive[FORMAT_KEY])
                if version == FORMAT:
                    atoms, prior = archive["atoms"], str(archive["prior"])
        except OSError as error:
            raise ValueError(f"Cannot read the dictionary {path}: {error.strerror}.") from error
        except (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{path} is not a dictionary file, or is damaged. Make one with Dictionary.save."
            ) from error
        if version != FORMAT:
            raise ValueError(
                f"{path} has dictionary format {version}, and this version reads format {FORMAT}. "
                "Update napari-sparse."
            )
        return cls(atoms, prior)


def normalised(atoms: Array, flat: int = 0) -> Array:
    """Return the atoms with unit norm, and zero mean over each run of `flat` pixels if given.

    An atom of which nothing is left becomes zero.
    """
    rows = atoms.reshape(len(atoms), -1).astype(np.float64)
    before = np.linalg.norm(rows, axis=1, keepdims=True)
    if flat:
        rows = centred(rows, flat)
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    rows /= np.where(sizes > 1e-6 * before, sizes, np.inf)
    return rows.reshape(atoms.shape).astype(np.float32)


def centred(patches: Array, flat: int) -> Array:
    """Return the patches less the mean of each run of `flat` pixels."""
    runs = patches.reshape(-1, flat)
    return (runs - runs.mean(axis=1, keepdims=True)).reshape(patches.shape)


def flat_size(patch: Sequence[int], image: Sequence[int]) -> int:
    """Return how many pixels of a patch share one mean, which needs no atom.

    That is all of them, unless the patch spans every plane: these are then bands, each with a
    level of its own.
    """
    bands = len(patch) == 3 and patch[0] == image[-3]
    return int(np.prod(patch[1:] if bands else patch))


def cosine_atoms(shape: Sequence[int], count: int, flat: int) -> Array:
    """Return the `count` smoothest products of cosines that are not flat: untrained patch atoms.

    Where that needs more atoms than a patch has pixels, the steps of frequency are made finer.
    """
    varying = slice(None) if flat == np.prod(shape) else slice(1, None)
    steps, frequencies = np.array(shape), np.empty(0)
    while len(frequencies) < count:
        frequencies = np.indices(steps.tolist()).reshape(len(shape), -1).T / steps
        frequencies = frequencies[frequencies[:, varying].any(axis=1)]
        steps += np.array(shape) > 1
    roughness = frequencies**2 @ [DEPTH_ROUGHNESS, 1, 1][-len(shape) :]
    chosen = frequencies[np.argsort(roughness, kind="stable")[:count]]
    waves = np.cos(np.pi * np.einsum("ma,a...->ma...", chosen, np.indices(shape) + 0.5))
    return normalised(waves.prod(axis=1), flat)


def edge_atoms(shape: Sequence[int], count: int) -> Array:
    """Return `count` untrained convolutional atoms: edges at even angles, and a quarter spots.

    3D atoms are smooth in depth, but for every other spot, which changes its sign there.
    """
    *depth, y, x = np.ix_(*((np.arange(n) - (n - 1) / 2) / n for n in shape))
    spots = -(-count // 4)
    atoms = []
    for angle in np.linspace(0, np.pi, count - spots, endpoint=False):
        across, along = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        atoms.append(across * np.exp(-((across / _ACROSS) ** 2) - (along / _ALONG) ** 2))
    atoms += [np.exp(-(x**2 + y**2) / width**2) for width in np.geomspace(*_SPOTS, spots)]
    for z in depth:
        atoms = [atom * np.exp(-((z / _DEEP) ** 2)) for atom in atoms]
        for index in range(count - spots + 1, count, 2):
            atoms[index] = atoms[index] * (z if z.size > 1 else 1)
    return normalised(np.array(atoms))
