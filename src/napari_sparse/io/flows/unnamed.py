"""Naming the columns of a vector table that has no header."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.io.flows.text import Table

_REMEDY = "Add a first line that names them, such as 'x y u v w' or 'x y z u v valid'"


def guess_names(table: Table) -> tuple[list[str], list[str]]:
    """Return names for the columns, and a notice of any that was left out.

    A column is taken for w only after one that is evidently z.
    """
    if not 4 <= table.width <= 7:
        raise ValueError(
            f"Its {table.width} columns have no names, which is ambiguous. Add a first line such "
            "as 'x y u v', and do not use commas as both decimal marks and delimiters."
        )
    x, y, third, _, *rest = map(table.numbers, range(table.width))
    codes = [bool(np.isin(values, range(-9, 6)).all()) for values in rest]
    volume = len(np.unique(x + 1j * y)) < len(x)
    plane = not np.ptp(third) and not all(codes)
    if len(rest) > 1 and (volume or plane):
        if plane and codes[1] and np.ptp(rest[1]):
            raise ValueError(f"Its sixth column may be w or a flag, which is ambiguous. {_REMEDY}.")
        last = ["flag" if code else "" for code in codes[2:]]
        return ["x", "y", "z", "u", "v", "w", *last], _left_out(7) * (last == [""])
    if codes == [True, True]:
        return ["x", "y", "u", "v", "flags", "mask"], []
    if sum(codes) > 1:
        raise ValueError(f"Several of its columns may be flags, which is ambiguous. {_REMEDY}.")
    names, notes = ["x", "y", "u", "v"], []
    for number, (values, code) in enumerate(zip(rest, codes, strict=True), 5):
        peak = number == 5 and not code and _is_peak_height(values)
        names.append("flag" if code else "peak" if peak else "")
        # A figure of quality is never negative, and nothing is lost with it.
        notes += _left_out(number) if not names[-1] and (values < 0).any() else []
    return names, notes


def _is_peak_height(values: Array) -> bool:
    """Tell JPIV's fifth column, which is -1 for a rejected vector and otherwise not negative."""
    return set(values[values < 0]) == {-1}


def _left_out(number: int) -> list[str]:
    return [f"Column {number} has no name, and was left out. {_REMEDY}."]
