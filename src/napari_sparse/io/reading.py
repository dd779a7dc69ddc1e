"""Reading any supported file as a dataset."""

import os
from dataclasses import replace
from pathlib import Path

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.arrays.numpy_files import read_npy, read_npz
from napari_sparse.io.deferred import load, to_dask
from napari_sparse.io.hints import Hints
from napari_sparse.io.images.tiff import read_tiff

PathLike = str | os.PathLike[str]
_READERS = {".tif": read_tiff, ".tiff": read_tiff, ".npy": read_npy, ".npz": read_npz}


def read(source: PathLike, *, lazy: bool = False, key: str | None = None) -> Dataset:
    """Read an image."""
    path = Path(source)
    dataset = _READERS[path.suffix.lower()](path, Hints(key))
    data = to_dask(dataset.data, dataset.axes) if lazy else load(dataset.data)
    return replace(dataset, data=data, metadata={**dataset.metadata, "source": str(path)})
