"""Reading legacy VTK files of structured points, rectilinear grids and structured grids."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.arrays.contents import interpret
from napari_sparse.io.arrays.vtk_grids import Attributes, even_lines, grid_variables, meshes
from napari_sparse.io.hints import Hints
from napari_sparse.io.limits import check_length, check_memory, count_bytes

_TYPES = {"float": "f4", "double": "f8", "char": "i1", "short": "i2", "int": "i4", "long": "i8"}
_TYPES |= {f"unsigned_{name}": f"u{code[1]}" for name, code in _TYPES.items() if code[0] == "i"}
_TYPES |= {"signed_char": "i1", "vtkidtype": "i4", "vtktypeint64": "i8", "vtktypeuint64": "u8"}
_TYPES |= {"bit": "u1"}
_GRIDS = ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID")
_GEOMETRY = ("DIMENSIONS", "EXTENT", "ORIGIN", "SPACING", "ASPECT_RATIO", "DIRECTION")
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_WIDTHS |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
_EXPORT = "Open it in ParaView, apply Resample To Image and save it as .vti."


def read_vtk(path: Path, hints: Hints) -> Dataset:
    """Return the vectors in a legacy VTK file, or its scalars if it has none."""
    check_memory((3, path.stat().st_size), np.uint8)
    reader = _Reader(path.read_bytes())
    reader.read_sections()
    geometry = reader.geometry
    first, last = geometry.get("EXTENT", np.zeros(6)).astype(int).reshape(3, 2).T
    sizes = [int(size) for size in geometry.get("DIMENSIONS", last - first + 1)]
    check_memory(sizes, np.uint8)
    positions = _positions(geometry, first.tolist(), sizes)
    variables = grid_variables(reader.points, reader.cells, sizes, positions, hints.key)
    # The format has no units, so PIVlab puts them in the title.
    if stated := re.search(r"PIVlab \[((\w+)/\w+)\]", reader.title):
        variables = {
            name: replace(
                each, attrs={**each.attrs, "units": stated[2 if name in positions else 1]}
            )
            for name, each in variables.items()
        }
    return interpret(variables, hints)


def _positions(
    geometry: Mapping[str, Array], first: Sequence[int], sizes: Sequence[int]
) -> dict[str, Array]:
    if "POINTS" in geometry:
        return meshes(geometry["POINTS"], sizes)
    steps = geometry.get("SPACING", geometry.get("ASPECT_RATIO", np.ones(3)))
    origin, turn = geometry.get("ORIGIN", np.zeros(3)), geometry.get("DIRECTION", np.eye(3))
    lines = even_lines(origin, steps, turn, first, sizes)
    return {a: geometry.get(f"{a.upper()}_COORDINATES", line).ravel() for a, line in lines.items()}


class _Reader:
    """A cursor over lines of keywords, each followed by numbers as text or big-endian bytes."""

    def __init__(self, content: bytes) -> None:
        start = re.match(rb"\W*# *vtk.*\n(.*)\n\s*(ASCII|BINARY)", content, re.IGNORECASE)
        if not start:
            raise ValueError("It does not start as a legacy VTK file does, with '# vtk DataFile'.")
        self.content, self.at, self.binary = content, start.end(), start[2].upper() == b"BINARY"
        self.title = start[1].decode("latin-1")
        self.geometry: dict[str, Array] = {}
        self.points, self.cells = Attributes(), Attributes()

    def read_sections(self) -> None:
        """Fill in what describes the grid, by keyword, and the arrays on it."""
        # Arrays before the first of these two keywords belong to the file as a whole.
        owner, count = Attributes(), 0
        while words := self._words():
            keyword, *rest = words[0].upper(), *words[1:]
            if keyword == "DATASET":
                if rest[0].upper() not in _GRIDS:
                    raise ValueError(f"It is {rest[0]}, not a grid. {_EXPORT}")
            elif keyword in _GEOMETRY:
                self.geometry[keyword] = np.array(rest, float)
            elif keyword == "POINTS" or (keyword.endswith("_COORDINATES") and len(keyword) == 13):
                width = 3 if keyword == "POINTS" else 1
                self.geometry[keyword] = self._values(int(rest[0]), width, rest[1])
            elif keyword == "BLANKING":
                self.points.arrays["vtkValidPointMask"] = self._values(int(rest[0]), 1, rest[1])
            elif keyword in ("POINT_DATA", "CELL_DATA"):
                owner, count = self.points if keyword == "POINT_DATA" else self.cells, int(rest[0])
            elif keyword == "FIELD":
                for _ in range(int(rest[1])):
                    self._field_array(owner)
            else:
                self._attribute(owner, count, keyword, rest)

    def _attribute(self, owner: Attributes, count: int, keyword: str, rest: list[str]) -> None:
        colour = "unsigned_char" if self.binary else "float"
        if keyword in _WIDTHS or keyword == "SCALARS":
            width = _WIDTHS.get(keyword) or int((*rest, "1")[2])
            self._skip(rb"\s*LOOKUP_TABLE[^\n]*\n" if keyword == "SCALARS" else b"")
            values = self._values(count, width, rest[1])
            if keyword in ("VECTORS", "SCALARS") and values.size:
                owner.arrays[unquote(rest[0])] = values
            if keyword == "VECTORS":
                owner.vectors = owner.vectors or unquote(rest[0])
        elif keyword == "COLOR_SCALARS":
            # VTK stores the active scalars so if they are bytes; as text they run from 0 to 1.
            values = self._values(count, int(rest[1]), colour)
            if values.shape[1] == 1:
                as_bytes = values if self.binary else np.rint(255 * values)
                owner.arrays[unquote(rest[0])] = as_bytes.astype(np.uint8)
        elif keyword == "TEXTURE_COORDINATES":
            self._values(count, int(rest[1]), rest[2])
        elif keyword == "LOOKUP_TABLE":
            self._values(int(rest[1]), 4, colour)
        else:
            raise ValueError(f"Its section {keyword[:30]!r} is not one that is read. {_EXPORT}")

    def _field_array(self, owner: Attributes) -> None:
        if (words := self._words()) != ["NULL_ARRAY"]:
            name, width, length, kind = words
            if (values := self._values(int(length), int(width), kind)).size:
                owner.arrays[unquote(name)] = values

    def _skip(self, pattern: bytes) -> bytes:
        match = re.compile(pattern, re.IGNORECASE).match(self.content, self.at)
        self.at = match.end() if match else self.at
        return match[0] if match else b""

    def _words(self) -> list[str]:
        return self._skip(rb"\s*[^\n]*\n?").decode("latin-1").split()

    def _skip_metadata(self, width: int) -> None:
        """Pass the block that ends with an empty line, though a component's name may be empty."""
        if self._skip(rb"\s*METADATA[ \r]*\n"):
            self._skip(rb"COMPONENT_NAMES[ \r]*\n(?:.*\n){%d}" % width)
            self._skip(rb"(?:[ \t]*\S.*\n)*")

    def _skip_texts(self, count: int) -> None:
        """Pass strings: a line each, or bytes after a length whose first two bits give its size."""
        check_length(self.at + count, len(self.content))
        for _ in range(count):
            if not self.binary:
                self._skip(rb".*\n")
                continue
            size = 8 >> (self.content[self.at] >> 6)
            length = int.from_bytes(self.content[self.at : self.at + size]) % 2 ** (8 * size - 2)
            self.at += size + length

    def _values(self, count: int, width: int, kind: str) -> Array:
        """Return an array of numbers, or an empty one for text."""
        if kind.lower() in ("string", "utf8_string"):
            self._skip_texts(count * width)
            values = np.empty((0, width))
        elif kind.lower() not in _TYPES:
            raise ValueError(f"It has an array of {kind[:30]}, which is not read. {_EXPORT}")
        else:
            values = self._numbers(count * width, kind.lower()).reshape(count, width)
        self._skip_metadata(width)
        return values

    def _numbers(self, count: int, kind: str) -> Array:
        dtype = np.dtype(">" + _TYPES[kind])
        if self.binary:
            size = (count + 7) // 8 if kind == "bit" else count_bytes([count], dtype)
            check_length(self.at + size, len(self.content))
            values = np.frombuffer(self.content, dtype, size // dtype.itemsize, self.at)
            self.at += size
            return np.unpackbits(values)[:count] if kind == "bit" else values
        check_length(self.at + count_bytes([count], np.uint8), len(self.content))
        *words, rest = [*self.content[self.at :].split(None, count), b""][: count + 1]
        if len(words) < count or (count and not re.match(rb"(?i)[-+]?([.\d]|nan|inf)", words[-1])):
            raise ValueError(f"It has fewer than the {count:,} numbers it claims: it is truncated.")
        self.at = len(self.content) - len(rest)
        return np.array(words, float).astype(dtype)
