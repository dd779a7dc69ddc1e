"""Reading MATLAB files, with their structs as groups and their cell arrays as series."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.arrays.contents import interpret
from napari_sparse.io.arrays.hdf5 import deferred_array
from napari_sparse.io.arrays.variables import FROM_MATLAB, PROGRAM, Y_AXIS, Variable
from napari_sparse.io.deferred import Deferred, load, stacked, transposed
from napari_sparse.io.hints import Hints
from napari_sparse.io.limits import check_memory

Struct = dict[str, Any]

_SESSION = (
    "It is a whole PIVlab session. Load it in PIVlab, and export the vectors with "
    "File > Export > MAT file."
)
_OBJECTS = (
    "It is a workspace with MATLAB objects, which only MATLAB reads. Export the arrays alone, for "
    "example with save('flow.mat', 'x', 'y', 'u', 'v', 'typevector')."
)


def read_matlab(path: Path, hints: Hints) -> Dataset:
    """Return the image or the vector field in a .mat file, with MATLAB's order of axes."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            session = "resultslist" in file and not hints.key
            contents = {"resultslist": None} if session else _from_hdf5(path, file)
    else:
        contents = _from_version_5(path)
    if "resultslist" in contents and not hints.key:
        raise ValueError(_SESSION)
    # PIVlab states the units of all its arrays in one variable.
    attrs = {"units": contents["units"]} if isinstance(contents.get("units"), str) else {}
    if {"General", "Input"} <= contents.keys():
        attrs |= {PROGRAM: "DynamicStudio", Y_AXIS: "up"}
    variables = dict(_variables(contents, attrs))
    if "__function_workspace__" in contents and not any(v.data.ndim for v in variables.values()):
        raise ValueError(_OBJECTS)
    return interpret(variables, hints)


def _from_version_5(path: Path) -> Struct:
    # SciPy cannot list a file that holds an object, such as a string or a table, but it loads one.
    objects = True
    with suppress(TypeError):
        for _, shape, kind in whosmat(path):
            check_memory(shape, kind if kind in np.sctypeDict else np.uint8)
        objects = False
    try:
        with warnings.catch_warnings(action="ignore"):
            return loadmat(path, simplify_cells=True)
    except (TypeError, ValueError) as error:
        if objects:
            raise ValueError(_OBJECTS) from error
        raise


def _from_hdf5(path: Path, node: Any) -> Any:
    """Return a node of a version 7.3 file as `loadmat` would, but with its arrays unread."""
    if isinstance(node, h5py.Group):
        return {name: _from_hdf5(path, node[name]) for name in node if not name.startswith("#")}
    if node.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in node.attrs:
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


def _variables(struct: Struct, attrs: Struct, prefix: str = "") -> Iterator[tuple[str, Variable]]:
    if struct.keys() & {"pivmat_version", "ysign"} and {"x", "y"} <= struct.keys():
        yield from ((prefix + name, variable) for name, variable in _pivmat(struct))
        return
    for name, value in struct.items():
        if isinstance(value := _merged(value), dict):
            yield from _variables(value, attrs, f"{prefix}{name}/")
        elif not name.startswith("__") and (array := _numbers(value)) is not None:
            # The cells of a series come first, and each holds the usual rows and columns.
            plain = {} if _cells(value) else {FROM_MATLAB: True}
            yield prefix + name, Variable(array, attrs | plain)


def _merged(value: Any) -> Any:
    """Return an array of structs as a struct of series, in which a fixed grid is given once."""
    cells = _cells(value)
    if not cells or not all(isinstance(cell, dict) for cell in cells):
        return value
    merged = {name: [cell.get(name) for cell in cells] for name in cells[0]}
    for name in merged.keys() & {*"xyzXYZ"}:
        if all(np.array_equal(load(each), load(merged[name][0])) for each in merged[name]):
            merged[name] = merged[name][0]
    return cells[0] if len(cells) == 1 else merged


def _pivmat(struct: Struct) -> Iterator[tuple[str, Variable]]:
    """Yield the arrays of PIVMat's structure, whose first index is x and second y."""

    def first(name: str) -> Any:
        return (_cells(struct.get(name)) or [struct.get(name)])[0]

    lines = {axis: load(first(axis)).ravel() for axis in "xy"}
    up = "upward" in str(first("ysign"))
    for name in "x", "y", "vx", "vy", "vz", "w":
        if (array := lines.get(name, _numbers(struct.get(name)))) is None:
            continue
        attrs = {"units": first(f"unit{name}") or "", PROGRAM: "PIVMat"}
        attrs[Y_AXIS] = "up" if up else "down"
        if name in lines:
            yield name, Variable(array, attrs)
            continue
        # Other programs write this structure with their own order, which only the sizes reveal.
        if array.shape[-2:] == (len(lines["x"]), len(lines["y"])):
            array = transposed(array, [*range(array.ndim - 2), array.ndim - 1, array.ndim - 2])
        yield name, Variable(array, attrs, ("t", "y", "x")[-array.ndim :])


def _cells(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return list(value.flat)
    return value if isinstance(value, list) else []


def _numbers(value: Any) -> Any:
    """Return an array of numbers, or a cell array of equal ones as one; None for all else."""
    if isinstance(value, Deferred):
        return value
    if cells := [_numbers(cell) for cell in _cells(value)]:
        if any(cell is None for cell in cells) or len({cell.shape for cell in cells}) != 1:
            return None
        return stacked(cells, [len(cells)])
    array = np.asarray(value)
    return array if array.dtype.kind in "biufc" and array.size else None
