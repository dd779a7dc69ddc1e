"""Reading and writing VTK's XML image data, which ParaView opens."""

import base64
import lzma
import math
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import imagecodecs
import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.arrays.contents import interpret
from napari_sparse.io.arrays.vtk_legacy import cell_centres, grid_variables
from napari_sparse.io.flows.field import Field, source_frames, to_source
from napari_sparse.io.hints import Hints
from napari_sparse.io.limits import check_length, check_memory, count_bytes
from napari_sparse.io.record import RECORD_KEY, decode_record, encode_record

# VTK no longer reads several time steps from one file, so each becomes an array of its own.
_TIME_SUFFIX = re.compile(r"_t\d{4,}$")
_DECOMPRESSORS = {
    "vtkZLibDataCompressor": lambda block, size: zlib.decompressobj().decompress(block, size),
    "vtkLZMADataCompressor": lambda block, size: lzma.LZMADecompressor().decompress(block, size),
    "vtkLZ4DataCompressor": lambda block, size: imagecodecs.lz4_decode(block, out=size),
}


def read_vti(path: Path, hints: Hints) -> Dataset:
    """Return the vectors in a .vti file, or its scalars if it has none."""
    check_memory((3, path.stat().st_size), np.uint8)
    document = _Document.of(path.read_bytes())
    image, pieces = document.root.find("ImageData"), document.root.findall("ImageData/Piece")
    if image is None or len(pieces) != 1:
        raise ValueError("It is not VTK image data in one piece. Use ParaView's Resample To Image.")
    first, last = np.array(pieces[0].attrib["Extent"].split(), int).reshape(3, 2).T
    sizes = (last - first + 1).tolist()
    elements, on_cells = pieces[0].findall("PointData/DataArray"), False
    if not any(e.get("NumberOfComponents") == "3" for e in elements):
        on_cells = bool(cells := pieces[0].findall("CellData/DataArray"))
        elements = cells or elements
    counts = [max(size - on_cells, 1) for size in sizes]
    steps: dict[str, list[Array]] = {}
    for element in elements:
        values = document.values(element, math.prod(counts))
        steps.setdefault(_TIME_SUFFIX.sub("", element.get("Name", "data")), []).append(values)
    if not steps:
        raise ValueError("It holds a grid but no values.")
    arrays = {name: np.stack(each) if len(each) > 1 else each[0] for name, each in steps.items()}
    lines = _lines(image, first, sizes)
    lines = {axis: cell_centres(line) if on_cells else line for axis, line in lines.items()}
    record = decode_record(document.root.get(RECORD_KEY))
    return interpret(grid_variables(arrays, counts, lines), hints, record)


def _lines(image: ElementTree.Element, first: Array, sizes: list[int]) -> dict[str, Array]:
    origin = np.array(image.get("Origin", "0 0 0").split(), float)
    spacing = np.array(image.get("Spacing", "1 1 1").split(), float)
    turn = np.array(image.get("Direction", "1 0 0 0 1 0 0 0 1").split(), float).reshape(3, 3)
    if not np.allclose(np.abs(turn), np.eye(3), atol=1e-6):
        raise ValueError("Its grid is rotated. Use ParaView's Resample To Image.")
    return {
        axis: origin[n] + spacing[n] * turn[n, n] * (first[n] + np.arange(sizes[n]))
        for n, axis in enumerate("xyz")
    }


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

    def values(self, element: ElementTree.Element, count: int) -> Array:
        """Return an array of shape (count, components)."""
        shape, dtype = (
            (count, int(element.get("NumberOfComponents", 1))),
            self._type(element.attrib["type"]),
        )
        check_memory(shape, dtype)
        text = "".join([element.text or "", *(child.tail or "" for child in element)])
        if element.get("format") == "ascii":
            content = np.array(text.split(), float).astype(dtype).tobytes()
        else:
            stored = self._stored(element, text)
            content = self._unpacked(stored, count_bytes(shape, dtype))
        check_length(count_bytes(shape, dtype), len(content))
        return np.frombuffer(content, dtype, math.prod(shape)).reshape(shape)

    def _type(self, name: str) -> np.dtype:
        big = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if big else "<")

    def _stored(self, element: ElementTree.Element, text: str) -> bytes:
        encoded = text.encode()
        if element.get("format") == "appended":
            start = int(element.attrib["offset"])
            offsets = (int(each.get("offset", 0)) for each in self.root.iter("DataArray"))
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


def write_vti(dataset: Dataset, path: Path) -> None:
    """Write a flow in its source's axes and units, a series as velocity_t0000 and so on."""
    source = to_source(dataset)
    plane = np.array([dataset.metadata.get("source_frame", {}).get("plane", 0.0)])
    lines = [np.sort(source.lines.get(axis, plane)) for axis in "xyz"]
    steps = dict(zip(source.lines, dataset.spacing, strict=True))
    extent = " ".join(f"0 {len(line) - 1}" for line in lines)
    origin = " ".join(str(float(line[0])) for line in lines)
    spacing = " ".join(str(steps.get(axis, min(dataset.spacing))) for axis in "xyz")
    suffix = "_t{:04}" if "T" in dataset.axes else ""
    with path.open("w", encoding="utf-8") as file:
        file.write(
            '<?xml version="1.0"?>\n<VTKFile type="ImageData" version="1.0" '
            'byte_order="LittleEndian" header_type="UInt64" '
            f"{RECORD_KEY}={quoteattr(encode_record(dataset))}>\n"
            f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">\n'
            f'<Piece Extent="{extent}">\n<PointData Vectors="velocity{suffix.format(0)}">\n'
        )
        for time, frame in enumerate(source_frames(dataset)):
            for name, array in _point_data(frame):
                _write_array(file, name + suffix.format(time), array)
        file.write("</PointData>\n</Piece>\n</ImageData>\n</VTKFile>\n")


def _point_data(frame: Field) -> Iterator[tuple[str, Array]]:
    """Yield arrays of shape (points, components), with x fastest and every axis rising."""
    names = list(frame.lines)
    falling = [number for number, name in enumerate(names) if frame.signs[name] < 0]
    order = [names.index(name) for name in sorted(names, reverse=True)]
    shape = tuple(map(len, frame.lines.values()))

    def listed(array: Array) -> Array:
        return np.flip(array, tuple(falling)).transpose(order).reshape(-1, 1)

    blank = np.zeros(shape, np.float32)
    yield "velocity", np.hstack([listed(frame.components.get(axis, blank)) for axis in "xyz"])
    for name, array in {"valid": frame.valid, "domain": frame.domain, **frame.extras}.items():
        if array is not None and array.shape == shape:
            yield name, listed(array.astype(np.uint8 if array.dtype == bool else np.float32))


def _write_array(file: IO[str], name: str, array: Array) -> None:
    content = array.astype(array.dtype.newbyteorder("<")).tobytes()
    kind = array.dtype.name.capitalize().replace("Uint", "UInt")
    file.write(f'<DataArray type="{kind}" Name={quoteattr(name)} format="binary" ')
    file.write(f'NumberOfComponents="{array.shape[1]}">')
    file.write(base64.b64encode(len(content).to_bytes(8, "little") + content).decode())
    file.write("</DataArray>\n")
