"""Reading legacy VTK files of structured points, rectilinear grids and structured grids."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.arrays.contents import interpret
from napari_sparse.io.arrays.variables import Variable
from napari_sparse.io.hints import Hints
from napari_sparse.io.limits import check_length, check_memory, count_bytes

_TYPES = {"float": "f4", "double": "f8", "char": "i1", "short": "i2", "int": "i4", "long": "i8"}
_TYPES |= {f"unsigned_{name}": f"u{code[1]}" for name, code in _TYPES.items() if code[0] == "i"}
_TYPES |= {"signed_char": "i1", "vtkidtype": "i4", "vtktypeint64": "i8", "vtktypeuint64": "u8"}
_GRIDS = ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID")
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9}
_NEXT_KEYWORD = re.compile(rb"^[ \t]*(?!nan\b|inf\b)[a-z_]|\Z", re.MULTILINE | re.IGNORECASE)


def read_vtk(path: Path, hints: Hints) -> Dataset:
    """Return the vectors in a legacy VTK file, or its scalars if it has none."""
    check_memory((3, path.stat().st_size), np.uint8)
    reader = _Reader(path.read_bytes())
    geometry, arrays = reader.sections()
    sizes = [int(size) for size in geometry["DIMENSIONS"]]
    if not arrays:
        raise ValueError("It holds a grid but no values. It may be truncated.")
    on_points = {name: a for name, a in arrays.items() if len(a) == math.prod(sizes)}
    cells = [max(size - 1, 1) for size in sizes]
    on_cells = {name: a for name, a in arrays.items() if len(a) == math.prod(cells)}
    if not (on_points or on_cells):
        raise ValueError(f"Its values do not fill the grid of {sizes} that its header claims.")
    positions = _positions(geometry, sizes)
    if on_cells and not any(a.shape[1] == 3 for a in on_points.values()):
        centres = {axis: cell_centres(values) for axis, values in positions.items()}
        return interpret(grid_variables(on_cells, cells, centres), hints)
    return interpret(grid_variables(on_points, sizes, positions), hints)


def grid_variables(
    arrays: Mapping[str, Array], sizes: Sequence[int], positions: Mapping[str, Array]
) -> dict[str, Variable]:
    """Return VTK's arrays of shape ([time,] points, components), x fastest, on their grid."""
    variables = {axis: Variable(values) for axis, values in positions.items()}
    for name, array in arrays.items():
        *time, _, width = array.shape
        dims = ("t",) * len(time) + ("z", "y", "x") + ("component",) * (width > 1)
        shape = (*time, *sizes[::-1], width)[: len(dims)]
        variables[name.replace("/", "_")] = Variable(array.reshape(shape), dims=dims)
    return variables


def cell_centres(positions: Array) -> Array:
    """Return the middles of the cells between positions, along every axis that has any."""
    for axis in np.flatnonzero(np.array(positions.shape) > 1):
        positions = (np.delete(positions, 0, axis) + np.delete(positions, -1, axis)) / 2
    return positions


def _positions(geometry: Mapping[str, Array], sizes: Sequence[int]) -> dict[str, Array]:
    if "POINTS" in geometry:
        return dict(zip("xyz", geometry["POINTS"].T.reshape(3, *sizes[::-1]), strict=True))
    origin = geometry.get("ORIGIN", np.zeros(3))
    steps = geometry.get("SPACING", geometry.get("ASPECT_RATIO", np.ones(3)))
    return {
        axis: geometry.get(f"{axis.upper()}_COORDINATES", start + step * np.arange(size)).ravel()
        for axis, start, step, size in zip("xyz", origin, steps, sizes, strict=True)
    }


class _Reader:
    """A cursor over lines of keywords, each followed by numbers as text or big-endian bytes."""

    def __init__(self, content: bytes) -> None:
        start = re.match(rb"\W*# *vtk.*\n.*\n\s*(ASCII|BINARY)", content, re.IGNORECASE)
        if not start:
            raise ValueError("It does not start as a legacy VTK file does, with '# vtk DataFile'.")
        self.content, self.at, self.binary = content, start.end(), start[1].upper() == b"BINARY"

    def sections(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return what describes the grid, by keyword, and the arrays on it, by name."""
        geometry: dict[str, Array] = {}
        arrays: dict[str, Array] = {}
        count = 0
        while words := self._words():
            keyword, *rest = words[0].upper(), *words[1:]
            if keyword == "DATASET" and rest[0].upper() not in _GRIDS:
                raise ValueError(f"It is {rest[0]}, not a grid. Use ParaView's Resample To Image.")
            if keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
                geometry[keyword] = np.array(rest, float)
            elif keyword == "POINTS" or keyword.endswith("_COORDINATES"):
                width = 3 if keyword == "POINTS" else 1
                geometry[keyword] = self._values(int(rest[0]), width, rest[1])
            elif keyword in ("POINT_DATA", "CELL_DATA"):
                count = int(rest[0])
            elif keyword in _WIDTHS or keyword == "SCALARS":
                width = _WIDTHS.get(keyword) or int((*rest, "1")[2])
                self._skip(rb"\s*LOOKUP_TABLE[^\n]*\n")
                values = self._values(count, width, rest[1])
                arrays |= {rest[0]: values} if keyword in ("VECTORS", "SCALARS") else {}
            elif keyword == "FIELD":
                for _ in range(int(rest[1])):
                    name, components, length, kind = self._words()
                    arrays[name] = self._values(int(length), int(components), kind)
            elif keyword == "LOOKUP_TABLE":
                self._values(int(rest[1]), 4, "unsigned_char" if self.binary else "float")
            elif keyword != "DATASET":
                raise ValueError(f"Its section {keyword[:30]!r} is damaged or not supported.")
        return geometry, arrays

    def _skip(self, pattern: bytes) -> bytes:
        match = re.compile(pattern, re.IGNORECASE | re.DOTALL).match(self.content, self.at)
        self.at = match.end() if match else self.at
        return match[0] if match else b""

    def _words(self) -> list[str]:
        self._skip(rb"\s*METADATA.*?\n\s*?\n")
        return self._skip(rb"\s*[^\n]*\n?").decode("latin-1").split()

    def _values(self, count: int, width: int, kind: str) -> Array:
        dtype = np.dtype(">" + _TYPES[kind.lower()])
        size = count_bytes((count, width), dtype if self.binary else np.uint8)
        check_length(self.at + size, len(self.content))
        if self.binary:
            values = np.frombuffer(self.content, dtype, count * width, self.at)
            self.at += size
            return values.reshape(count, width)
        end = next(_NEXT_KEYWORD.finditer(self.content, self.at)).start()
        words, self.at = self.content[self.at : end].split(), end
        if len(words) != count * width:
            raise ValueError(
                f"The header claims {count * width:,} numbers where the file holds "
                f"{len(words):,}. It is truncated or damaged."
            )
        return np.array(words, float).astype(dtype).reshape(count, width)
