"""The patch dictionary prior (Dogan and Oktem, section 3.2.1)."""

from collections.abc import Sequence

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.priors.dictionaries.atoms import PATCHES, flat_size, normalised
from napari_sparse.priors.dictionaries.base import DictionarySplit, move_codes, sparse_codes
from napari_sparse.priors.splits import Sums

# Enough patches to fit atoms to; more would only cost time.
_LESSON_PATCHES = 20_000
# The first codes follow the patches closely, but stay bounded where atoms depend on each other.
_FIRST_WEIGHT = 10.0


class PatchGrid:
    """Every patch of an image that repeats beyond its edges, one to a row.

    A patch that spans a whole axis is not shifted along it. Skipping positions would be quicker,
    but learned atoms then lock onto the grid of those that are left, and the image suffers.
    """

    def __init__(self, shape: Sequence[int], patch: Sequence[int]) -> None:
        self.shape = tuple(shape)
        sizes = (1,) * (len(shape) - len(patch)) + tuple(patch)
        starts = [np.arange(1 if q == n else n) for n, q in zip(shape, sizes, strict=True)]
        self.padded = tuple(len(first) + q - 1 for first, q in zip(starts, sizes, strict=True))
        self._margins = [(0, p - n) for p, n in zip(self.padded, shape, strict=True)]
        self.corners = np.ravel_multi_index(np.ix_(*starts), self.padded).ravel()
        self.offsets = np.ravel_multi_index(np.ix_(*map(np.arange, sizes)), self.padded).ravel()
        self.flat = flat_size(patch, shape)
        self.overlap = self.corners.size * self.offsets.size / int(np.prod(shape))

    def pad(self, image: Array) -> Array:
        """Return the flat, extended image that `corners` and `offsets` index."""
        return np.pad(image, self._margins, mode="wrap").ravel()

    def fold(self, flat: Array) -> Array:
        """Return the adjoint of `pad`, in the memory of `flat`."""
        image = flat.reshape(self.padded)
        for axis, length in enumerate(self.shape):
            lines = np.moveaxis(image, axis, 0)
            lines[: len(lines) - length] += lines[length:]
            image = np.moveaxis(lines[:length], 0, axis)
        return image

    def extract(self, image: Array, rows: Array | slice = slice(None)) -> Array:
        """Return the patches, or some of them."""
        return self.pad(image)[self.corners[rows, None] + self.offsets]


class PatchSplit(DictionarySplit):
    """``Σⱼ min_z ‖z‖₁ + ‖Dz − Pⱼx‖²/2λ`` over patches less their means, divided by the overlap."""

    prior = PATCHES

    def reset(self, x: Array) -> float:
        """Start from the patches of x and their least-squares codes."""
        self.grid = PatchGrid(x.shape, self.atoms.shape[1:])
        self._adopt_atoms()
        patches = self.grid.extract(x)
        codes = patches @ self.coding_matrices(_FIRST_WEIGHT)[1]
        self.state = patches, patches.copy(), codes, codes.copy(), self.atoms
        return float(np.abs(codes).mean())

    def coding_matrices(self, weight: float) -> tuple[Array, Array]:
        """Return A and B: z = sA + vB minimises ``weight·‖zD − v‖² + ‖z − s‖²``."""
        inverse = (self._vectors / (weight * self._values + 1)) @ self._vectors.T
        return inverse, np.float32(weight) * self._rows.T @ inverse

    def pull(self, out: Array) -> None:
        """Write the average of the overlapping patches 2w − v."""
        v, w = self.state[:2]
        total = np.zeros(np.prod(self.grid.padded), np.float32)
        _scatter(v, w, self.grid.corners, self.grid.offsets, total)
        np.multiply(self.grid.fold(total), 1 / self.grid.overlap, out=out)

    def _adopt_atoms(self) -> None:
        self._rows = self.atoms.reshape(len(self.atoms), -1)
        values, self._vectors = np.linalg.eigh(self._rows @ self._rows.T)
        self._values = values.clip(0)

    def _advance(self, x: Array, threshold: float, relaxation: float) -> Sums:
        v, w, point, codes, _ = self.state
        patches = self.grid.pad(x), self.grid.corners, self.grid.offsets
        _gather(*patches, v, w, np.float32(relaxation))
        gap = move_codes(point, codes, threshold, relaxation)
        weight = threshold / (threshold + self.misfit)
        from_codes, from_patches = self.coding_matrices(weight)
        np.matmul(point, from_codes, out=codes)
        codes += v @ from_patches
        primal, *others = _blend(
            *patches, v, w, codes @ self._rows, np.float32(weight), self.grid.flat
        )
        return Sums(*(each / self.grid.overlap for each in (primal + gap, *others)))

    def _fit_atoms(self, x: Array, threshold: float) -> Array:
        point, codes = self.state[2:4]
        rows = np.random.default_rng(self._steps).permutation(len(codes))[:_LESSON_PATCHES]
        sparse = sparse_codes(point[rows], codes[rows], threshold)
        patches = self.grid.extract(x, rows)
        return fit_patch_atoms(self._rows, sparse, patches, self.grid.flat).reshape(
            self.atoms.shape
        )


def fit_patch_atoms(atoms: Array, codes: Array, patches: Array, flat: int) -> Array:
    """Lower ``‖codes·atoms − patches‖²`` by replacing each row of `atoms` in turn by the best one.

    Atoms keep unit norm and zero mean. One that no patch uses stays as it is.
    """
    gram, wanted = codes.T @ codes, codes.T @ patches
    atoms = atoms.copy()
    for index in np.flatnonzero(gram.diagonal() > 0):
        best = wanted[index] - gram[index] @ atoms + gram[index, index] * atoms[index]
        atoms[index] = normalised(best[None], flat)
    return atoms


@kernel
def _gather(
    image: Array, corners: Array, offsets: Array, v: Array, w: Array, relaxation: float
) -> None:
    for j in range(len(corners)):
        for i in range(len(offsets)):
            v[j, i] += relaxation * (image[np.uintp(corners[j] + offsets[i])] - w[j, i])


@kernel
def _scatter(v: Array, w: Array, corners: Array, offsets: Array, image: Array) -> None:
    for j in range(len(corners)):
        for i in range(len(offsets)):
            image[np.uintp(corners[j] + offsets[i])] += w[j, i] + w[j, i] - v[j, i]


@kernel
def _blend(
    image: Array,
    corners: Array,
    offsets: Array,
    v: Array,
    w: Array,
    coded: Array,
    weight: float,
    flat: int,
) -> tuple[float, float, float, float]:
    """Set w between v and its coded version, keeping its means, and sum the residuals."""
    size = len(offsets)
    patch, mean = np.empty(size, np.float32), np.empty(size, np.float32)
    primal = dual = signal = multiplier = 0.0
    for j in range(len(corners)):
        point, old, model = v[j], w[j], coded[j]
        for i in range(size):
            patch[i] = image[np.uintp(corners[j] + offsets[i])]
        for first in range(0, size, flat):
            total = np.float32(0)
            for i in range(flat):
                total += point[np.uintp(first + i)]
            for i in range(flat):
                mean[np.uintp(first + i)] = total / np.float32(flat)
        p = d = s = m = np.float32(0)
        for i in range(size):
            u = weight * (point[i] - mean[i] - model[i])
            new = point[i] - u
            p += (patch[i] - new) * (patch[i] - new)
            d += (old[i] - new) * (old[i] - new)
            s += (patch[i] - mean[i]) * (patch[i] - mean[i])
            m += u * u
            old[i] = new
        primal += float(p)
        dual += float(d)
        signal += float(s)
        multiplier += float(m)
    return primal, dual, signal, multiplier
