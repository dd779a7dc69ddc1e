"""Reading MATLAB files, with their structs as groups and their cell arrays as series."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.arrays.contents import interpret
from napari_sparse.io.arrays.hdf5 import deferred_array
from napari_sparse.io.arrays.variables import Variable
from napari_sparse.io.deferred import Deferred, stacked, transposed
from napari_sparse.io.hints import Hints
from napari_sparse.io.limits import check_memory


def read_matlab(path: Path, hints: Hints) -> Dataset:
    """Return the image or the vector field in a .mat file, with MATLAB's order of axes."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            contents = _from_hdf5(path, file)
    else:
        for _, shape, kind in whosmat(path):
            check_memory(shape, kind if kind in np.sctypeDict else np.uint8)
        contents = loadmat(path, simplify_cells=True)
    # PIVlab states the units of all its arrays in one variable.
    units = contents.get("units")
    attrs = {"units": units} if isinstance(units, str) else {}
    return interpret({name: Variable(data, attrs) for name, data in _arrays(contents)}, hints)


def _from_hdf5(path: Path, node: Any) -> Any:
    """Return a node of a version 7.3 file as `loadmat` would, but with its arrays unread."""
    if isinstance(node, h5py.Group):
        return {name: _from_hdf5(path, node[name]) for name in node if not name.startswith("#")}
    if node.attrs.get("MATLAB_empty"):
        return None
    if node.dtype.kind in "biufc" and node.attrs.get("MATLAB_class") != b"char":
        return transposed(deferred_array(path, node), range(node.ndim)[::-1])
    check_memory(node.shape, node.dtype)
    values = node[()].T
    if node.dtype.names:
        return values["real"] + 1j * values["imag"]
    if node.dtype.hasobject:
        return [_from_hdf5(path, node.file[reference]) for reference in values.flat]
    return "".join(map(chr, values.flat))


def _arrays(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}/")
        elif not name.startswith("__") and (array := _numbers(value)) is not None:
            yield prefix + name, array


def _numbers(value: Any) -> Any:
    """Return an array of numbers, or a cell array of equal ones as one; None for all else."""
    if isinstance(value, Deferred):
        return value
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.hasobject):
        cells = [_numbers(cell) for cell in (value if isinstance(value, list) else value.flat)]
        if any(cell is None for cell in cells) or len({cell.shape for cell in cells}) != 1:
            return None
        return stacked(cells, [len(cells)])
    array = np.asarray(value)
    return array if array.dtype.kind in "biufc" and array.size else None
