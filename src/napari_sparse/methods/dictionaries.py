"""The dictionary priors as options of a method, and their training."""

import os
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.core.settings import (
    Auto,
    Count,
    NonNegative,
    Positive,
    Settings,
    SolverSettings,
    option,
)
from napari_sparse.methods.base import Input
from napari_sparse.priors.dictionaries.atoms import (
    CONVOLUTIONS,
    PATCHES,
    Dictionary,
    cosine_atoms,
    edge_atoms,
    flat_size,
    normalised,
)
from napari_sparse.priors.dictionaries.base import DictionarySplit
from napari_sparse.priors.dictionaries.convolutions import ConvolutionalSplit
from napari_sparse.priors.dictionaries.patches import PatchSplit
from napari_sparse.priors.sources import Combined
from napari_sparse.solvers.admm import Admm, DataStep
from napari_sparse.solvers.training import train_convolutions, train_patches

AtomShape = Annotated[
    tuple[Annotated[int, Field(ge=1, le=256)], ...], Field(min_length=2, max_length=3)
]
AtomCount = Annotated[int, Field(ge=1, le=4096)]

DICTIONARY = Input(
    "dictionary",
    "The first atoms of a dictionary prior: a trained Dictionary, its file, or a stack of atoms. "
    "Without it they are cosines for patches, and edges and spots for convolutions.",
)

# Larger patches cost memory in proportion, and gained nothing on photographs and micrographs.
_SHAPES = {
    PATCHES: {"plane": (5, 5), "volume": (3, 3, 3), "bands": (4, 4)},
    CONVOLUTIONS: {"plane": (11, 11), "volume": (5, 9, 9), "bands": (11, 11)},
}
_MOST_ATOMS = {PATCHES: 48, CONVOLUTIONS: 8}
# λ and ADMM's first threshold, relative to the first estimate's step from pixel to pixel. A few
# convolutional atoms span less than a basis of patches does, so they must leave more uncoded.
MISFIT = {PATCHES: 0.4, CONVOLUTIONS: 1.5}
_FIRST_THRESHOLD = 2.0
# The step of a blank image, for data scaled to about 1.
_LEAST_STEP = 1e-5


class DictionarySettings(SolverSettings):
    """The options of a method that offers "patch-dictionary" and "conv-dictionary"."""

    learn: bool = option(
        True,
        help="Fit a dictionary's atoms to the image during the first steps.",
        group="Dictionary",
        when={"prior": (PATCHES, CONVOLUTIONS)},
    )
    atom_shape: AtomShape | Auto = option(
        "auto",
        help="y, x or depth, y, x of the atoms, unless a dictionary is given.",
        unit="pixels",
        group="Dictionary",
        when={"prior": (PATCHES, CONVOLUTIONS)},
    )
    atom_count: AtomCount | Auto = option(
        "auto",
        help="How many atoms, unless a dictionary is given.",
        group="Dictionary",
        when={"prior": (PATCHES, CONVOLUTIONS)},
    )
    misfit: Positive | Auto = option(
        "auto",
        help="λ of a dictionary prior, in the result's units: detail weaker than about this is "
        "smoothed, not built from atoms.",
        group="Dictionary",
        when={"prior": (PATCHES, CONVOLUTIONS)},
    )
    gradient_penalty: NonNegative = option(
        0.03,
        help="Weight of the squared gradient of conv-dictionary's codes: more is less grainy.",
        group="Dictionary",
        when={"prior": (CONVOLUTIONS,)},
    )


def as_dictionary(value: Any, prior: str) -> Dictionary:
    """Return a user's `Dictionary`, file or stack of atoms. `prior` may be "auto"."""
    if isinstance(value, str | os.PathLike):
        value = Dictionary.load(value)
    if not isinstance(value, Dictionary):
        if prior == "auto":
            raise ValueError(f"Say what the atoms are for: prior={PATCHES!r} or {CONVOLUTIONS!r}.")
        return Dictionary(value, prior)
    if prior not in ("auto", value.prior):
        raise ValueError(
            f"The dictionary was made for {value.prior}, not {prior}. Choose that prior, or train "
            "another dictionary."
        )
    return value


def dictionary_run(
    prior: str,
    data: DataStep,
    start: Array,
    tau: float,
    settings: DictionarySettings,
    dictionary: Any = None,
    *,
    layout: Literal["plane", "volume", "bands"],
    spacing: Sequence[float] = (1, 1, 1),
    unit: float = 1.0,
    combinations: Array | None = None,
) -> Admm:
    """Start a solver of ``D(x) + τ·R(x)``, with `data` built for LᵀL = I on a periodic grid.

    `layout` decides the automatic atoms: 2D, small 3D ones, or 3D ones that span the first axis.
    `spacing` is the relative size of a voxel, and `unit` the user's value of x = 1. The run's
    `choices` are set, and its ``extras["dictionary"]`` follows the atoms as they are learned.
    With `combinations`, the prior acts on that matrix times the planes of x, and L is that matrix.
    """
    if dictionary is None:
        atoms = _first_atoms(prior, start.shape, layout, settings.atom_shape, settings.atom_count)
    else:
        atoms = as_dictionary(dictionary, prior).atoms
        _check_fit(atoms.shape[1:], start.shape)
    step = max(_typical_step(start), _LEAST_STEP)
    misfit = MISFIT[prior] * step * unit if settings.misfit == "auto" else settings.misfit
    split: DictionarySplit
    if prior == PATCHES:
        atoms = normalised(atoms, flat_size(atoms.shape[1:], start.shape))
        split = PatchSplit(atoms, misfit / unit, learn=settings.learn)
    else:
        split = ConvolutionalSplit(
            normalised(atoms),
            misfit / unit,
            learn=settings.learn,
            gradient_penalty=settings.gradient_penalty,
            spacing=spacing[1 - atoms.ndim :],
        )
    whole = split if combinations is None else Combined(combinations, split)
    run = Admm(data, whole, start, tau, settings.tol, _FIRST_THRESHOLD * step)
    run.extras = split.extras
    taken = {"misfit": misfit, "atom_shape": atoms.shape[1:], "atom_count": len(atoms)}
    run.choices = {name: taken[name] for name in taken if getattr(settings, name) == "auto"}
    return run


def _typical_step(image: Array) -> float:
    """Return the root mean square difference between neighbours in the plane."""
    steps = (np.diff(image, axis=axis) for axis in (-2, -1) if image.shape[axis] > 1)
    return float(np.sqrt(np.mean([np.mean(each**2) for each in steps])))


class _Training(Settings):
    prior: Literal["patch-dictionary", "conv-dictionary"] = option(help="The prior to train for.")
    atom_shape: AtomShape | Auto = option(help="The size of an atom.")
    atom_count: AtomCount | Auto = option(help="How many atoms.")
    max_iter: Count = option(help="Rounds of training.")


def train_dictionary(
    images: ArrayLike | Sequence[ArrayLike],
    *,
    prior: str = PATCHES,
    atom_shape: Sequence[int] | str = "auto",
    atom_count: int | str = "auto",
    max_iter: int = 20,
) -> Dictionary:
    """Learn the atoms of a dictionary prior from clean example images.

    Patch atoms are trained by K-SVD (Aharon, Elad and Bruckstein 2006). Convolutional atoms are
    trained by alternating sparse coding with descent on the atoms. The result is repeatable.

    Parameters
    ----------
    images
        One image, a stack of them, or a list of either, in any sizes. For 3D atoms, the last
        three axes of each are one example.
    prior : 'patch-dictionary' or 'conv-dictionary'
        The prior that will use the atoms.
    atom_shape
        ``(y, x)``, or ``(depth, y, x)`` for 3D atoms. "auto" gives 2D atoms. For spectral
        images, make the depth the number of bands.
    atom_count
        How many atoms.
    max_iter
        Rounds of coding the examples and improving the atoms.

    Returns
    -------
    Dictionary
        To pass as ``dictionary=`` to `unmix` or `deconvolve`, or to save.
    """
    given = {"prior": prior, "atom_shape": atom_shape, "atom_count": atom_count}
    settings = _Training.create({**given, "max_iter": max_iter})
    examples = _examples(images, 2 if settings.atom_shape == "auto" else len(settings.atom_shape))
    smallest = tuple(np.min([each.shape for each in examples], axis=0).tolist())
    atoms = _first_atoms(prior, smallest, "plane", settings.atom_shape, settings.atom_count)
    if prior == PATCHES:
        flat = flat_size(atoms.shape[1:], smallest)
        return Dictionary(train_patches(examples, atoms, flat, settings.max_iter), prior)
    return Dictionary(train_convolutions(examples, atoms, settings.max_iter), prior)


def _examples(images: Any, ndim: int) -> list[Array]:
    """Return each example with unit variance, so that the brightest does not decide alone."""
    several = isinstance(images, list | tuple) and all(np.ndim(each) >= 2 for each in images)
    examples = []
    for each in images if several else [images]:
        stack = as_numbers(each, "the example images", np.float64)
        if stack.ndim < ndim:
            raise ValueError(f"{ndim}D atoms need examples with {ndim} axes, not {stack.shape}.")
        examples += [
            ((image - image.mean()) / image.std()).astype(np.float32)
            for image in stack.reshape(-1, *stack.shape[-ndim:])
            if np.ptp(image)
        ]
    if not examples:
        raise ValueError("The example images are blank. Give images with detail to learn from.")
    return examples


def _first_atoms(prior: str, image: tuple[int, ...], layout: str, shape: Any, count: Any) -> Array:
    if shape == "auto":
        shape = image[:1] * (layout == "bands") + _SHAPES[prior][layout]
        shape = tuple(map(min, shape, image[-len(shape) :]))
    _check_fit(shape, image)
    if prior == CONVOLUTIONS:
        return edge_atoms(shape, _MOST_ATOMS[prior] if count == "auto" else count)
    size, flat = int(np.prod(shape)), flat_size(shape, image)
    if count == "auto":
        # A basis for one plane at least; across planes, the smoothest part of one is enough.
        count = min(size - size // flat, max(_MOST_ATOMS[prior], 2 * shape[-2] * shape[-1]))
    return cosine_atoms(shape, count, flat)


def _check_fit(shape: Sequence[int], image: Sequence[int]) -> None:
    if len(shape) > len(image) or any(np.greater(shape, image[-len(shape) :])):
        raise ValueError(
            f"Atoms of shape {tuple(shape)} do not fit in an image of shape {tuple(image)}. "
            "Use smaller atoms."
        )
    if shape[-2] * shape[-1] < 2:
        raise ValueError("Atoms need more than one pixel in the plane. Use larger ones.")
