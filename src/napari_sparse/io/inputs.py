"""Reading the arrays that a method takes beside its data, such as a PSF or seed points."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import MICROMETRE
from napari_sparse.io.flows.text import read_lines
from napari_sparse.io.hints import explained
from napari_sparse.io.points import read_numbers, read_points
from napari_sparse.io.reading import read
from napari_sparse.methods.base import Input

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def read_input(wanted: Input, paths: Sequence[Path]) -> Array:
    """Return the array in a file. Several files, such as one PSF per channel, are stacked."""
    arrays = [
        _read_text(path, wanted) if path.suffix.lower() in _TEXT_SUFFIXES else read(path).data
        for path in paths
    ]
    if len({array.shape for array in arrays}) > 1:
        raise ValueError(
            f"The files given as {wanted.name} differ in shape. Crop them to one size."
        )
    return arrays[0] if len(arrays) == 1 else np.stack(arrays)


def voxel_size(path: Path) -> tuple[float, ...] | None:
    """Return the spacing of an input in µm, or None unless its file gives it for every axis."""
    if path.suffix.lower() in _TEXT_SUFFIXES:
        return None
    dataset = read(path, lazy=True)
    return dataset.spacing if set(dataset.units) == {MICROMETRE} else None


def _read_text(path: Path, wanted: Input) -> Array:
    with explained(path):
        lines = read_lines(path)
        return read_points(lines) if wanted.kind == "points" else read_numbers(lines).squeeze()
