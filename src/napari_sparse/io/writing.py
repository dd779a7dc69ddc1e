"""Writing a dataset or a result in the format that a file name asks for."""

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse.core.dataset import Dataset, default_axes
from napari_sparse.io.atomic import atomic_write
from napari_sparse.io.formats import WRITERS, function_for

SUFFIXES = tuple(WRITERS)

PathLike = str | os.PathLike[str]


def write(
    dataset: Any,
    path: PathLike,
    *,
    overwrite: bool = False,
    like: Dataset | None = None,
    polar: bool = False,
) -> None:
    """Write data with its calibration and metadata, so that `read` returns them.

    The file appears whole or not at all, and dask data is computed piece by piece.

    Parameters
    ----------
    dataset
        A `Dataset` of an image, labels or a vector field; a `Result`, which keeps its recipe and
        its warnings; or an array.
    path
        Its suffix chooses the format: .tif (OME-TIFF), .zarr (OME-Zarr), .npy, .npz, and for
        vector fields also .csv and .vti. The last three hold a flow in its source's own axes.
    overwrite
        Whether an existing file may be replaced.
    like
        The dataset that a result or an array was made from, for its axes and calibration.
    polar
        Write complex data as two real files, with "_magnitude" and "_phase" (in radians) added
        to the name. Fiji and Bio-Formats do not open complex TIFF.
    """
    if isinstance(dataset, str | os.PathLike) or not isinstance(path, str | os.PathLike):
        raise ValueError("Give the data first and then the path: write(dataset, 'result.tif').")
    path = Path(path).expanduser()
    writer = function_for(path.suffix.lower(), WRITERS)
    dataset = _as_dataset(dataset, like)
    if dataset.data.dtype.kind not in "biufc" or 0 in dataset.data.shape:
        raise ValueError(f"There are no numbers to write to {path}.")
    files = {path: _valid_if_measured(dataset)}
    if polar and dataset.data.dtype.kind == "c":
        parts = abs(dataset.data), np.angle(dataset.data)
        files = {p: replace(dataset, data=d) for p, d in zip(polar_paths(path), parts, strict=True)}
    with ExitStack() as stack:
        hidden = [stack.enter_context(atomic_write(each, overwrite=overwrite)) for each in files]
        for partial, each in zip(hidden, files.values(), strict=True):
            writer(each, partial)


def polar_paths(path: PathLike) -> tuple[Path, Path]:
    """Return the files for the magnitude and the phase of what would be written to `path`."""
    path = Path(path)
    stem = path.stem[: -len(".ome")] if path.stem.lower().endswith(".ome") else path.stem
    ending = path.name[len(stem) :]
    return path.with_name(f"{stem}_magnitude{ending}"), path.with_name(f"{stem}_phase{ending}")


def _as_dataset(given: Any, like: Dataset | None) -> Dataset:
    if isinstance(given, Dataset):
        if like is not None:
            raise ValueError("A Dataset has its own calibration. Leave `like` out, or give .data.")
        return given
    if hasattr(given, "recipe"):
        # Only a result needs the methods, which are slow to import.
        from napari_sparse.io.results import dataset_of

        return dataset_of(given, like)
    data = given if hasattr(given, "dask") else np.asarray(given)
    if like is None:
        return Dataset(data, default_axes(data.ndim))
    if data.ndim > len(like.axes):
        raise ValueError(f"An array of shape {data.shape} has more axes than `like`, {like.axes}.")
    axes = like.axes if data.ndim == len(like.axes) else like.axes.removesuffix("V")[-data.ndim :]
    # The array was not made by the recipe of `like`.
    kept = {name: value for name, value in like.metadata.items() if name != "recipe"}
    return replace(like.with_data(data, axes), metadata=kept)


def _valid_if_measured(dataset: Dataset) -> Dataset:
    """Return a flow in which only measured vectors are valid, as other programs understand it."""
    status = dataset.extras.get("status")
    if status is None or not dataset.axes.endswith("V"):
        return dataset
    measured = status == 0
    return replace(dataset, valid=measured if dataset.valid is None else measured & dataset.valid)
