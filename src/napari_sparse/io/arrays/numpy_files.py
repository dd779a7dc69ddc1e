"""NumPy's .npy and .npz files, read without unpickling and written without loading all data."""

import struct
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset, default_axes
from napari_sparse.io.arrays.contents import interpret
from napari_sparse.io.arrays.variables import Variable
from napari_sparse.io.deferred import Deferred, Index, native, raw, slabs
from napari_sparse.io.flows.export import in_usual_order, to_source
from napari_sparse.io.flows.field import COMPONENTS
from napari_sparse.io.hints import Hints, explained, guessed
from napari_sparse.io.limits import check_length, check_memory, count_bytes
from napari_sparse.io.record import (
    RECORD_KEY,
    decode_record,
    encode_record,
    from_record,
    vector_extras,
)
from napari_sparse.priors.dictionaries.atoms import FORMAT_KEY, Dictionary

# A zip member's local header ends with the lengths of the name and the extra field that follow.
_ZIP_HEADER = struct.Struct("<26xHH")


def read_npy(path: Path, hints: Hints) -> Dataset:
    """Return the array in a .npy file, unread."""
    with path.open("rb") as file:
        data = _next_array(path, file)
        record = decode_record(file.readline())
        extras = {name: _next_array(path, file) for name in record.get("appended", ())}
    if record:
        return from_record(record, data, **extras)
    return Dataset(data, default_axes(data.ndim), metadata=guessed(data.ndim))


def _next_array(path: Path, file: IO[bytes]) -> Any:
    shape, order, dtype = _read_header(file)
    data = raw(path, file.tell(), shape, dtype, order)
    file.seek(count_bytes(shape, dtype), 1)
    return data


def write_npy(dataset: Dataset, path: Path) -> None:
    """Write the array, and after it the record and a flow's extras, where NumPy does not look."""
    with path.open("wb") as file:
        _write_array(file, dataset.data)
        file.write(encode_record(dataset, masks=True).encode() + b"\n")
        for array in vector_extras(dataset).values():
            _write_array(file, array)


def read_npz(path: Path, hints: Hints) -> Dataset:
    """Return the image or the vector field in a .npz file."""
    variables, record = {}, {}
    with zipfile.ZipFile(path) as archive:
        for member in (each for each in archive.infolist() if each.filename.endswith(".npy")):
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                shape, order, dtype = _read_header(file)
                start = file.tell()
                if name == RECORD_KEY:
                    record = decode_record(file.read().decode("utf-32-le"))
                elif dtype.kind in "biufc" or name == hints.key or len(archive.infolist()) == 1:
                    native(dtype)
                    check_length(start + count_bytes(shape, dtype), member.file_size)
                    variables[name] = Variable(_member(path, member, start, shape, dtype, order))
    if FORMAT_KEY in variables and not hints.key:
        atoms = np.array(Dictionary.load(path))
        return Dataset(atoms, "P" + default_axes(atoms.ndim - 1))
    return interpret(variables, hints, record)


def _member(
    path: Path, member: zipfile.ZipInfo, start: int, shape: tuple[int, ...], dtype: Any, order: str
) -> Any:
    if member.compress_type != zipfile.ZIP_STORED or not shape or 0 in shape:
        fetch = partial(_fetch_member, path.absolute(), member.filename, shape, dtype)
        return Deferred(shape, native(dtype), fetch, indivisible=True)
    with path.open("rb") as file:
        file.seek(member.header_offset)
        lengths = _ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))
    return raw(
        path, member.header_offset + _ZIP_HEADER.size + sum(lengths) + start, shape, dtype, order
    )


def _fetch_member(path: Path, name: str, shape: tuple[int, ...], dtype: Any, index: Index) -> Array:
    check_memory(shape, dtype, "A compressed .npz is read whole: save it uncompressed.")
    with explained(path), zipfile.ZipFile(path) as archive, archive.open(name) as file:
        return npy.read_array(file, allow_pickle=False)[index]


def write_npz(dataset: Dataset, path: Path) -> None:
    """Write an image as "data", and a flow as x, y, u, v... in its source's axes and units."""
    arrays, extras = {"data": dataset.data}, dataset.extras
    if "V" in dataset.axes:
        dataset = in_usual_order(dataset)
        source = to_source(dataset)
        arrays = {COMPONENTS[axis]: part for axis, part in source.components.items()}
        arrays |= {**source.lines, "valid": source.valid}
        arrays |= {} if source.domain is None else {"domain": source.domain}
        extras = source.extras
    if taken := sorted(arrays.keys() & extras.keys()):
        raise ValueError(f"An extra is named {taken[0]!r}, as the data are. Rename it.")
    arrays = {**arrays, **extras, RECORD_KEY: np.array(encode_record(dataset), "<U")}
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
