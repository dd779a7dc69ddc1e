"""Reading HDF5, and NetCDF in both its classic and its HDF5 form."""

import io
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.arrays.contents import interpret
from napari_sparse.io.arrays.ismrmrd import find_scan, read_ismrmrd
from napari_sparse.io.arrays.packing import DEFAULT_FILL, unpacked
from napari_sparse.io.arrays.variables import Variable
from napari_sparse.io.deferred import Deferred, Index, native
from napari_sparse.io.hints import Hints, explained
from napari_sparse.io.limits import check_memory

# NetCDF stores a dimension without coordinates as an empty array with this name.
_BARE_DIMENSION = "This is a netCDF dimension but not"
# What NetCDF leaves in short and long integers that were never written.
_CLASSIC_FILLS = {"h": -32767, "i": -2147483647}
_NOT_READ = {
    b"CDF\x05": "It is NetCDF's 64-bit form, CDF-5. Convert it with: nccopy -k nc4 IN OUT.",
    b"\x0e\x03\x13\x01": "It is HDF4. Convert it with h4toh5.",
}


def read_hdf5(path: Path, hints: Hints) -> Dataset:
    """Return the image, the k-space or the vector field in an HDF5 or NetCDF file."""
    with path.open("rb") as file:
        start = file.read(4)
    if start in _NOT_READ:
        raise ValueError(_NOT_READ[start])
    if start.startswith(b"CDF"):
        variables = _classic_variables(path)
    elif scan := find_scan(path, hints.key):
        return read_ismrmrd(path, scan)
    else:
        variables = _variables(path)
    return interpret({name: unpacked(name, v) for name, v in variables.items()}, hints)


def deferred_array(path: Path, node: Any) -> Deferred:
    """Return an HDF5 dataset of numbers, unread."""
    return Deferred(node.shape, native(node.dtype), partial(_fetch, path.absolute(), node.name))


def _fetch(path: Path, name: str, index: Index) -> Array:
    # HDF5 cannot step backwards.
    steps = [item.step or 1 for item in index if isinstance(item, slice)]
    with explained(path), h5py.File(path, "r") as file:
        _check_filters(file[name])
        return file[name][index] if min(steps, default=1) > 0 else file[name][()][index]


def _check_filters(node: Any) -> None:
    settings = node.id.get_create_plist()
    for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise ValueError(
                f"Its compression, HDF5's filter {code}, is not installed. Import hdf5plugin "
                "first, or convert it with: h5repack -f GZIP=4 IN OUT."
            )


def _variables(path: Path) -> dict[str, Variable]:
    variables = {}

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "biufc" or not node.size:
            return
        if _BARE_DIMENSION in str(node.attrs.get("NAME")):
            return
        attrs = {
            key: value for owner in (node.file, node.parent, node) for key, value in _attrs(owner)
        }
        if node.fillvalue and node.dtype.kind != "c":
            attrs[DEFAULT_FILL] = node.fillvalue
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
    pairs = []
    for key in node.attrs:
        # h5py has no type for some attributes, and none of those matters here.
        with suppress(OSError, TypeError):
            pairs += [] if key.endswith("_LIST") else [(key, node.attrs[key])]
    return pairs


def _classic_attrs(file: Any, variable: Any) -> dict[str, Any]:
    fill = _CLASSIC_FILLS.get(variable.typecode())
    return ({DEFAULT_FILL: fill} if fill else {}) | file._attributes | variable._attributes


def _classic_variables(path: Path) -> dict[str, Variable]:
    check_memory((2, path.stat().st_size), np.uint8, "Convert it to NetCDF-4.")
    # From memory, a header cannot make SciPy ask for more than the file holds.
    with netcdf_file(io.BytesIO(path.read_bytes())) as file:
        return {
            name: Variable(each.data, _classic_attrs(file, each), each.dimensions)
            for name, each in file.variables.items()
            if each.data.dtype.kind in "iuf"
        }
