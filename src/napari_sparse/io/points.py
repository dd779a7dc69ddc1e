"""Tables of points, such as seeds, and of plain numbers, such as angles."""

import re
from collections.abc import Sequence

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import PIXEL
from napari_sparse.io.flows.names import split_unit
from napari_sparse.io.flows.text import DELIMITERS, Line, Table, is_row, split
from napari_sparse.io.units import length_unit

_OF = r"((pos(ition)?|coord(inate)?|centroid|cent(er|re)|location center|seed) ?)?"
# In the order of a point's coordinates.
_NAMES = {
    "t": r"t|frame|time",
    "z": rf"{_OF}z|slice|plane",
    "y": rf"{_OF}ym?|y {_OF}|r(ow)?",
    "x": rf"{_OF}xm?|x {_OF}|c(ol(umn)?)?",
}
# napari's and scikit-image's names, which count the axes of the image.
_NUMBERED = re.compile(r"(?:axis|centroid) ?(\d+)")


def read_points(lines: Sequence[Line]) -> Array:
    """Return a row of pixel coordinates, ending in y and x, for each point in a table.

    Columns are found by their names. Without a header they are taken in the order given.
    """
    for start, (_, line) in enumerate(lines, 1):
        for delimiter in DELIMITERS:
            if not _coordinates(names := split(line.lstrip("#% "), delimiter)):
                continue
            units = split(lines[start][1], delimiter) if start < len(lines) else []
            if len(units) == len(names) and not any(map(str.isdigit, "".join(units))):
                names = [
                    f"{name} [{unit.strip('[]()')}]"
                    for name, unit in zip(names, units, strict=True)
                ]
                start += 1
            columns = _coordinates(names)
            points = _complete(Table.below(lines, start, delimiter, None), columns)
            # ImageJ, whose first column has no name, counts its slices and frames from 1.
            counted = ("Slice", "Frame") if not names[0] else ("Slice",)
            return points - [names[column] in counted for column in columns]
    table = _table(lines, 2)
    names = split(table.header[-1], table.delimiter) if table.header else []
    if len(names) == table.width and all(names[1:]):
        raise ValueError(
            f"Its columns are {', '.join(names)[:200]}. Name those of the positions y and x, or "
            "axis-0 and axis-1 as napari does."
        )
    return _complete(table, range(table.width))


def read_numbers(lines: Sequence[Line]) -> Array:
    """Return the rows of numbers in a table."""
    wide = any(is_row(line, each, 2) for _, line in lines[-2:] for each in DELIMITERS)
    table = _table(lines, 2 if wide else 1)
    return np.column_stack([table.numbers(column) for column in range(table.width)])


def _table(lines: Sequence[Line], least: int) -> Table:
    try:
        return Table.of(lines, least=least)
    except ValueError:
        raise ValueError(
            "It must hold rows of numbers, or be a Points layer saved by napari."
        ) from None


def _coordinates(names: Sequence[str]) -> list[int]:
    """Return the numbers of the columns that hold coordinates, or none if this is no header."""
    labels = [split_unit(name) for name in names]
    numbered = {
        int(match[1]): number
        for number, (label, _) in enumerate(labels)
        if (match := _NUMBERED.fullmatch(label))
    }
    if len(numbered) > 1:
        return [numbered[axis] for axis in sorted(numbered)]
    found = {
        axis: fits
        for axis, form in _NAMES.items()
        if (fits := [n for n, (label, _) in enumerate(labels) if re.fullmatch(form, label)])
    }
    if not {"y", "x"} <= found.keys():
        return []
    columns = []
    for axis, fits in found.items():
        in_pixels = [n for n in fits if length_unit(labels[n][1]) in (None, PIXEL)]
        if not in_pixels and axis in "yx":
            unit = length_unit(labels[fits[0]][1])
            raise ValueError(
                f"Its positions are in {unit}, but pixels are needed. Divide them by the pixel "
                "size, and name the columns y and x."
            )
        # A bare "r" or "c" beside x and y is a radius or a channel.
        columns += sorted(in_pixels, key=lambda n: labels[n][0] in ("r", "c", "row", "col"))[:1]
    return columns


def _complete(table: Table, columns: Sequence[int]) -> Array:
    if not table.rows:
        return np.empty((0, len(columns)))
    if table.width <= max(columns):
        raise ValueError("Its rows have fewer cells than its header. Fill them in.")
    named = len(split(table.header[-1], table.delimiter)) if table.header else table.width
    if table.delimiter == "," and table.width > named > 1:
        raise ValueError(
            "Its rows have more cells than its header. If commas are both decimal marks and "
            "delimiters, that is ambiguous: save it with semicolons."
        )
    points = np.column_stack([table.numbers(column) for column in columns])
    if (blank := ~np.isfinite(points).all(1)).any():
        raise ValueError(
            f"Line {table.rows[blank.argmax()][0]} lacks a position. Mend or delete it."
        )
    return points
