"""Writing tables as CSV."""

import csv
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.io.atomic import atomic_write

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_table(
    columns: Mapping[str, ArrayLike], path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write columns of numbers or text as CSV, atomically.

    Text that a spreadsheet would run as a formula, or turn into a number or a date, gets a
    leading apostrophe. A single value stands for a whole column of it.
    """
    arrays = [np.asarray(column) for column in columns.values()]
    lengths = {len(array) for array in arrays if array.ndim}
    if len(lengths) > 1 or any(array.ndim > 1 for array in arrays):
        shapes = {name: array.shape for name, array in zip(columns, arrays, strict=True)}
        raise ValueError(f"The columns of a table must be lists of one length, not {shapes}.")
    cells = [map(_cell, np.broadcast_to(array, max(lengths, default=1))) for array in arrays]
    text = [*columns, *(str(cell) for a in arrays if a.dtype.kind in "OUT" for cell in a.flat)]
    with (
        atomic_write(path, overwrite=overwrite) as partial,
        partial.open(
            "w", encoding=encoding_for(text), errors="backslashreplace", newline=""
        ) as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows(zip(*cells, strict=True))


def encoding_for(texts: Iterable[str]) -> str:
    """Return UTF-8, with the byte-order mark that Excel needs only if a text is beyond ASCII."""
    return "utf-8" if all(map(str.isascii, texts)) else "utf-8-sig"


def spreadsheet_text(text: str) -> str:
    """Return a text in a form that a spreadsheet takes for neither a formula nor a number."""
    start = text.lstrip()
    numeric = start[:1].isdigit() and all(c.isdigit() or c in ".,:/-+eE% " for c in start)
    risky = numeric or start.startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky else text


def _cell(value: Any) -> str:
    if isinstance(value, numbers.Number | np.bool_):
        return str(value)
    return "" if value is None else spreadsheet_text(str(value))
