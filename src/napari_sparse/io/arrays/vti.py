"""Reading VTK's XML files of image data, rectilinear grids and structured grids."""

import base64
import lzma
import math
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.arrays.contents import interpret
from napari_sparse.io.arrays.vtk_grids import (
    Attributes,
    cell_counts,
    even_lines,
    grid_variables,
    meshes,
)
from napari_sparse.io.hints import Hints
from napari_sparse.io.limits import check_length, check_memory, count_bytes
from napari_sparse.io.record import RECORD_KEY, decode_record

_GRIDS = ("ImageData", "RectilinearGrid", "StructuredGrid")
# VTK no longer reads several time steps from one file, so each becomes an array of its own.
_TIME_SUFFIX = re.compile(r"_t\d{4,}$")
_DECOMPRESSORS = {
    "vtkZLibDataCompressor": lambda block, size: zlib.decompressobj().decompress(block, size),
    "vtkLZMADataCompressor": lambda block, size: lzma.LZMADecompressor().decompress(block, size),
    "vtkLZ4DataCompressor": lambda block, size: imagecodecs.lz4_decode(block, out=size),
}


def read_vtk_xml(path: Path, hints: Hints) -> Dataset:
    """Return the vectors in a .vti, .vtr or .vts file, or its scalars if it has none."""
    check_memory((3, path.stat().st_size), np.uint8)
    document = _Document.of(path.read_bytes())
    grids = [grid for grid in document.root if grid.tag in _GRIDS]
    if len(pieces := [piece for grid in grids for piece in grid.findall("Piece")]) != 1:
        raise ValueError("It is not a VTK grid in one piece. Use ParaView's Resample To Image.")
    first, last = np.array(pieces[0].attrib["Extent"].split(), int).reshape(3, 2).T
    sizes = (last - first + 1).tolist()
    points = document.attributes(pieces[0].find("PointData"), math.prod(sizes))
    cells = document.attributes(pieces[0].find("CellData"), math.prod(cell_counts(sizes)))
    if listed := pieces[0].findall("Points/DataArray"):
        positions = meshes(document.values(listed[0], math.prod(sizes)), sizes)
    elif listed := pieces[0].findall("Coordinates/DataArray"):
        lines = map(document.values, listed, sizes)
        positions = {axis: line.ravel() for axis, line in zip("xyz", lines, strict=True)}
    else:
        blanks = {"Origin": "0 0 0", "Spacing": "1 1 1", "Direction": "1 0 0 0 1 0 0 0 1"}
        origin, spacing, turn = (np.array(grids[0].get(*b).split(), float) for b in blanks.items())
        positions = even_lines(origin, spacing, turn, first.tolist(), sizes)
    record = decode_record(document.root.get(RECORD_KEY))
    return interpret(grid_variables(points, cells, sizes, positions, hints.key), hints, record)


@dataclass(frozen=True)
class _Document:
    """The XML of a file, and the appended data, which need not be XML."""

    root: ElementTree.Element
    appended: bytes
    appended_is_raw: bool

    @classmethod
    def of(cls, content: bytes) -> "_Document":
        start = re.search(rb"<AppendedData([^>]*)>\s*_", content)
        if not start:
            return cls(ElementTree.fromstring(content), b"", False)
        root = ElementTree.fromstring(content[: start.start()] + b"</VTKFile>")
        return cls(root, content[start.end() :], b"raw" in start[1])

    def attributes(self, owner: ElementTree.Element | None, count: int) -> Attributes:
        """Return the arrays of numbers on the points or the cells, with time points stacked."""
        if owner is None:
            return Attributes()
        steps: dict[str, list[Array]] = {}
        for element in owner.findall("DataArray"):
            if element.get("type") != "String":
                name = _TIME_SUFFIX.sub("", element.get("Name", "data"))
                steps.setdefault(name, []).append(self.values(element, count))
        arrays = {name: np.stack(s) if len(s) > 1 else s[0] for name, s in steps.items()}
        return Attributes(arrays, _TIME_SUFFIX.sub("", owner.get("Vectors", "")))

    def values(self, element: ElementTree.Element, count: int) -> Array:
        """Return an array of shape (count, components)."""
        shape, dtype = (
            (count, int(element.get("NumberOfComponents", 1))),
            self._type(element.attrib["type"].replace("Bit", "UInt8")),
        )
        check_memory(shape, dtype)
        text = "".join([element.text or "", *(child.tail or "" for child in element)])
        if element.get("format") == "ascii":
            content = np.array(text.split(), float).astype(dtype).tobytes()
        else:
            stored = self._stored(element, text)
            content = self._unpacked(stored, count_bytes(shape, dtype))
            if element.get("type") == "Bit":
                content = np.unpackbits(np.frombuffer(content, np.uint8)).tobytes()
        check_length(count_bytes(shape, dtype), len(content))
        return np.frombuffer(content, dtype, math.prod(shape)).reshape(shape)

    def _type(self, name: str) -> np.dtype:
        big = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if big else "<")

    def _stored(self, element: ElementTree.Element, text: str) -> bytes:
        encoded = text.encode()
        if element.get("format") == "appended":
            start = int(element.attrib["offset"])
            offsets = (int(each.get("offset", 0)) for each in self.root.iter())
            encoded = self.appended[start : min((o for o in offsets if o > start), default=None)]
            if self.appended_is_raw:
                return encoded
        # The header and the data may be encoded apart, each with its own padding.
        runs = re.findall(rb"[^=]+=*", b"".join(encoded.partition(b"<")[0].split()))
        return b"".join(map(base64.b64decode, runs))

    def _unpacked(self, stored: bytes, size: int) -> bytes:
        word = self._type(self.root.get("header_type", "UInt32"))
        if not (compressor := self.root.get("compressor")):
            return stored[word.itemsize :]
        count, block_size, _ = np.frombuffer(stored, word, 3).tolist()
        lengths = np.frombuffer(stored, word, count, 3 * word.itemsize).tolist()
        at, blocks = (3 + count) * word.itemsize, []
        check_length(at + sum(lengths), len(stored))
        for length in lengths[: math.ceil(size / max(block_size, 1))]:
            blocks.append(
                _DECOMPRESSORS[compressor](stored[at : at + length], min(block_size, size))
            )
            at += length
        return b"".join(blocks)
