"""NumPy's .npy and .npz files, read without unpickling and written without loading all data."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from napari_sparse.core.dataset import Dataset, default_axes
from napari_sparse.io.deferred import raw, slabs
from napari_sparse.io.hints import Hints
from napari_sparse.io.limits import count_bytes
from napari_sparse.io.record import RECORD_KEY, decode_record, encode_record, from_record


def read_npy(path: Path, hints: Hints) -> Dataset:
    """Return the array in a .npy file, unread."""
    with path.open("rb") as file:
        shape, order, dtype = _read_header(file)
        data = raw(path, file.tell(), shape, dtype, order)
        file.seek(count_bytes(shape, dtype), 1)
        record = decode_record(file.readline())
    return from_record(record, data) if record else Dataset(data, default_axes(data.ndim))


def write_npy(dataset: Dataset, path: Path) -> None:
    """Write the array, and after it the record, where NumPy does not look."""
    with path.open("wb") as file:
        _write_array(file, dataset.data)
        file.write(encode_record(dataset).encode())


def read_npz(path: Path, hints: Hints) -> Dataset:
    """Return the image or the vector field in a .npz file."""
    with np.load(path) as file:
        record = decode_record(str(file[RECORD_KEY])) if RECORD_KEY in file else {}
        data = file[hints.key or file.files[0]]
    return from_record(record, data) if record else Dataset(data, default_axes(data.ndim))


def write_npz(dataset: Dataset, path: Path) -> None:
    """Write an image as "data", beside its extras and the record."""
    arrays = {"data": dataset.data, **dataset.extras, RECORD_KEY: np.array(encode_record(dataset))}
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                _write_array(file, array if hasattr(array, "dask") else np.asarray(array))


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], str, np.dtype[Any]]:
    first = npy.read_magic(file) == (1, 0)
    parse = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
    shape, fortran, dtype = parse(file)
    return shape, "F" if fortran else "C", dtype


def _write_array(file: IO[bytes], array: Any) -> None:
    if array.dtype.hasobject:
        raise ValueError("Only arrays of numbers can be saved, not Python objects.")
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    npy.write_array_header_1_0(file, header)
    for slab in slabs(array):
        file.write(slab.astype(array.dtype, copy=False).tobytes())
