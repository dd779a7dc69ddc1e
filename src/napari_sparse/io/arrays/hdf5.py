"""Reading HDF5, and NetCDF in both its classic and its HDF5 form."""

import io
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.arrays.contents import interpret
from napari_sparse.io.arrays.variables import Variable
from napari_sparse.io.deferred import Deferred, Index, native
from napari_sparse.io.hints import Hints, explained
from napari_sparse.io.limits import check_memory

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
# NetCDF stores a dimension without coordinates as an empty array with this name.
_BARE_DIMENSION = b"This is a netCDF dimension but not"


def read_hdf5(path: Path, hints: Hints) -> Dataset:
    """Return the image or the vector field in an HDF5 or NetCDF file."""
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    variables = _classic_variables(path) if classic else _variables(path)
    return interpret({name: _unpacked(v) for name, v in variables.items()}, hints)


def deferred_array(path: Path, node: Any) -> Deferred:
    """Return an HDF5 dataset of numbers, unread."""
    return Deferred(node.shape, native(node.dtype), partial(_fetch, path.absolute(), node.name))


def _fetch(path: Path, name: str, index: Index) -> Array:
    # HDF5 cannot step backwards.
    steps = [item.step or 1 for item in index if isinstance(item, slice)]
    with explained(path), h5py.File(path, "r") as file:
        return file[name][index] if min(steps, default=1) > 0 else file[name][()][index]


def _variables(path: Path) -> dict[str, Variable]:
    variables = {}

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "biufc" or not node.size:
            return
        if np.bytes_(node.attrs.get("NAME", b"")).startswith(_BARE_DIMENSION):
            return
        attrs = {
            key: value for owner in (node.file, node.parent, node) for key, value in _attrs(owner)
        }
        dims = [
            dim.label or (dim[0].name.rpartition("/")[2] if len(dim) else "") for dim in node.dims
        ]
        variables[name] = Variable(
            deferred_array(path, node), attrs, tuple(dims) if all(dims) else ()
        )

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return variables


def _attrs(node: Any) -> list[tuple[str, Any]]:
    """Return the attributes but for HDF5's own lists of references, which cannot be sent on."""
    return [(key, node.attrs[key]) for key in node.attrs if not key.endswith("_LIST")]


def _classic_variables(path: Path) -> dict[str, Variable]:
    check_memory((2, path.stat().st_size), np.uint8, "Convert it to NetCDF-4.")
    # From memory, a header cannot make SciPy ask for more than the file holds.
    with netcdf_file(io.BytesIO(path.read_bytes())) as file:
        return {
            name: Variable(each.data, file._attributes | each._attributes, each.dimensions)
            for name, each in file.variables.items()
            if each.data.dtype.kind in "iuf"
        }


def _unpacked(variable: Variable) -> Variable:
    """Apply NetCDF's marks for missing values, and its packing into integers."""
    packing = {key: np.ravel(variable.attrs[key]) for key in _PACKING if key in variable.attrs}
    data = variable.data
    if not packing or (data.dtype.kind != "f" and "scale_factor" not in packing):
        return variable
    dtype = np.result_type(native(data.dtype), np.float32)
    return replace(variable, data=Deferred(data.shape, dtype, partial(_unpack, data, packing)))


def _unpack(data: Any, packing: Mapping[str, Array], index: Index) -> Array:
    stored = data[index]
    values = stored * packing.get("scale_factor", [1.0])[0] + packing.get("add_offset", [0.0])[0]
    marks = [*packing.get("_FillValue", ()), *packing.get("missing_value", ())]
    return np.where(np.isin(stored, np.array(marks, stored.dtype)), np.nan, values)
