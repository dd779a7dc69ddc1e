"""Writing a dataset in the format that a file name asks for."""

import os
from pathlib import Path

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.atomic import atomic_write
from napari_sparse.io.formats import WRITERS, function_for

SUFFIXES = tuple(WRITERS)


def write(dataset: Dataset, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a dataset with its calibration and metadata, so that `read` returns them.

    The file appears whole or not at all, and dask data is computed piece by piece.

    Parameters
    ----------
    dataset
        An image, labels or a vector field.
    path
        Its suffix chooses the format: .tif (OME-TIFF), .zarr (OME-Zarr), .npy, .npz, and for
        vector fields also .csv and .vti. The last three hold a flow in its source's own axes.
    overwrite
        Whether an existing file may be replaced.
    """
    writer = function_for(Path(path).suffix.lower(), WRITERS)
    if dataset.data.dtype.kind not in "biufc" or 0 in dataset.data.shape:
        raise ValueError(f"There are no numbers to write to {path}.")
    with atomic_write(path, overwrite=overwrite) as partial:
        writer(dataset, partial)
