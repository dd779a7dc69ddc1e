"""Writing a dataset in the format that a file name asks for."""

import os
from pathlib import Path

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.arrays.numpy_files import write_npy, write_npz
from napari_sparse.io.atomic import atomic_write
from napari_sparse.io.images.tiff_writer import write_tiff

_WRITERS = {".tif": write_tiff, ".tiff": write_tiff, ".npy": write_npy, ".npz": write_npz}


def write(dataset: Dataset, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a dataset."""
    with atomic_write(path, overwrite=overwrite) as partial:
        _WRITERS[Path(path).suffix.lower()](dataset, partial)
