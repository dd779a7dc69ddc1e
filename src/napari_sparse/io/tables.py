"""Writing tables as CSV."""

import csv
import os
from collections.abc import Mapping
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
    # Excel needs a byte-order mark to show µ, but other readers trip over a needless one.
    encoding = "utf-8" if all(map(str.isascii, text)) else "utf-8-sig"
    with (
        atomic_write(path, overwrite=overwrite) as partial,
        partial.open("w", encoding=encoding, errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows(zip(*cells, strict=True))


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return "" if value is None else str(value)
    start = value.lstrip()
    numeric = start[:1].isdigit() and all(c.isdigit() or c in ".,:/-+eE% " for c in start)
    risky = numeric or start.startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))
    return f"'{value}" if risky else value
