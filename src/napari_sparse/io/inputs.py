"""Reading the arrays that a method takes beside its data, such as a PSF or seed points."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import MICROMETRE
from napari_sparse.io.reading import read
from napari_sparse.methods.base import Input

_TEXT_SUFFIXES = (".csv", ".txt")


def read_input(wanted: Input, paths: Sequence[Path]) -> Array:
    """Return the array in a file. Several files, such as one PSF per channel, are stacked."""
    arrays = [
        _read_numbers(path, wanted) if path.suffix.lower() in _TEXT_SUFFIXES else read(path).data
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


def _read_numbers(path: Path, wanted: Input) -> Array:
    """Read rows of numbers, or the coordinates in the CSV that napari saves of a Points layer."""
    try:
        lines = path.read_text(encoding="utf-8-sig").replace(",", " ").splitlines()
        rows = [line.split() for line in lines if line.strip()]
        columns = [i for i, name in enumerate(rows[0]) if name.startswith("axis-")]
        table = np.array(
            [[row[i] for i in columns] for row in rows[1:]] if columns else rows, float
        )
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, IndexError):
        raise ValueError(
            f"Cannot read {wanted.name} from {path}. It must hold rows of numbers with no header, "
            "or be a Points layer saved by napari."
        ) from None
    return table if wanted.kind == "points" else table.squeeze()
