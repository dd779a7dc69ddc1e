"""The segments of a .czi file: its list of stored rectangles, and its XML.

Every segment starts with its name and two sizes. The first one says where the directory and the
XML are, and each entry of the directory where its subblock is, which ends with the pixels.
"""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from napari_sparse.io.limits import check_length

EXPORT = "Export it from ZEN as OME-TIFF."

# What follows a segment's start, with x for the bytes that are not needed.
_FILE = struct.Struct("<52xqq")  # where the directory is, and the XML
_DIRECTORY = struct.Struct("<i124x")  # the number of entries
_XML = struct.Struct("<i252x")  # its length
_SUBBLOCK = struct.Struct("<i4xq")  # the lengths of its own XML, and of its pixels
_ENTRY = struct.Struct("<2xiqii6xi")  # pixel type, position, file part, compression, dimensions
_DIMENSION = struct.Struct("<4sii4xi")  # letter, start, size, stored size
_START = struct.Struct("<16s16x")
# A subblock repeats its entry, and pads its header to at least this many bytes.
_SUBBLOCK_HEADER = 256
_PIXELS = {0: "u1", 1: "u2", 2: "f4", 3: "3u1", 4: "3u2", 8: "3f4", 9: "4u1", 10: "c8", 11: "3c8"}
_PIXELS |= {12: "i4", 13: "i8"}


@dataclass(frozen=True)
class Subblock:
    """A stored rectangle. Its dtype has a shape if its pixels are colours.

    Attributes
    ----------
    starts, sizes
        Its place along each dimension, by letter. S counts scenes and M the tiles of a mosaic.
    offset, length
        Where its pixels are in the file, in bytes.
    """

    starts: dict[str, int]
    sizes: dict[str, int]
    dtype: np.dtype[Any]
    compression: int
    offset: int
    length: int


def read_segments(path: Path) -> tuple[list[Subblock], bytes]:
    """Return the subblocks of full resolution, without the levels of a pyramid, and the XML."""
    with path.open("rb") as file:
        directory, described = _segment(file, 0, b"ZISRAWFILE", _FILE)
        (count,) = _segment(file, directory, b"ZISRAWDIRECTORY", _DIRECTORY)
        entries = [_entry(file) for _ in range(count)]
        subblocks = [
            _subblock(file, fields, dimensions)
            for fields, dimensions in entries
            if all(stored in (0, size) for _, _, size, stored in dimensions)
        ]
        ends = [each.offset + each.length for each in subblocks]
        check_length(max(ends, default=0), path.stat().st_size)
        if not described:
            return subblocks, b""
        (length,) = _segment(file, described, b"ZISRAWMETADATA", _XML)
        check_length(file.tell() + length, path.stat().st_size)
        return subblocks, file.read(length).rstrip(b"\0")


def _next(file: BinaryIO, layout: struct.Struct) -> tuple[Any, ...]:
    return layout.unpack(file.read(layout.size))


def _segment(file: BinaryIO, position: int, name: bytes, layout: struct.Struct) -> tuple[Any, ...]:
    """Go to a segment, and return the fields of its header."""
    file.seek(position)
    if _next(file, _START)[0].rstrip(b"\0") != name:
        raise ValueError(f"It lacks the segment {name.decode()}, which a .czi file has. {EXPORT}")
    return _next(file, layout)


def _entry(file: BinaryIO) -> tuple[list[int], list[tuple[Any, ...]]]:
    *fields, count = _next(file, _ENTRY)
    return fields, [_next(file, _DIMENSION) for _ in range(count)]


def _subblock(file: BinaryIO, fields: list[int], dimensions: list[tuple[Any, ...]]) -> Subblock:
    pixels, position, file_part, compression = fields
    if file_part:
        raise ValueError(f"It is spread over several files. {EXPORT}")
    if pixels not in _PIXELS:
        raise ValueError(f"Its pixels are of type {pixels}, which is not read. {EXPORT}")
    skipped, length = _segment(file, position, b"ZISRAWSUBBLOCK", _SUBBLOCK)
    header = _SUBBLOCK.size + _ENTRY.size + len(dimensions) * _DIMENSION.size
    offset = position + _START.size + max(header, _SUBBLOCK_HEADER) + skipped
    # The file lists the fastest dimension first.
    named = {letter.rstrip(b"\0").decode(): rest for letter, *rest in reversed(dimensions)}
    starts = {letter: start for letter, (start, _, _) in named.items()}
    sizes = {letter: size for letter, (_, size, _) in named.items()}
    return Subblock(starts, sizes, np.dtype(f"<{_PIXELS[pixels]}"), compression, offset, length)
