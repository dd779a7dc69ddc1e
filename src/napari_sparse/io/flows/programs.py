"""What each PIV program means by its flags, and which way its axes point on screen."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from napari_sparse.core.arrays import Array

Masks = tuple[Array | None, Array | None]


@dataclass(frozen=True)
class Program:
    """The conventions of a source of vectors.

    Attributes
    ----------
    name
        None for a source that is not known.
    signature
        A pattern that its headers match.
    y_up
        Whether it draws y upwards. If not, the axes `as_listed` run on screen as in the file.
    good, masked
        The values of its flag for a measured vector, and for a place without fluid.
    zero_is_missing
        Whether it writes zeros for a missing vector when there is no flag.
    """

    name: str | None
    signature: str = "(?!)"
    y_up: bool = True
    as_listed: str = ""
    good: tuple[int, ...] = ()
    masked: int | None = None
    zero_is_missing: bool = False


INSIGHT = Program("Insight", r"\bCHC\b", good=tuple(range(1, 10)))
PIVLAB = Program("PIVlab", "PIVlab|vector ?type", False, "xy", good=(1,), masked=0)
# Disabled, no result, outlier, valid, another peak, interpolated.
PIVVIEW = Program("PIVview", "PIVview|PIVTEC|3=ValidData", good=(3, 4), masked=0)
OPENPIV = Program(
    "OpenPIV",
    r"^#\s*x\W+y\W+u\W+v\W+(flags?|mask|s2n|sig2noise)|\bflags\W+mask|mask\W+flags",
    good=(0,),
)
# Before it wrote a header, OpenPIV listed the rows from the top, whichever way y pointed.
_OLD_OPENPIV = Program("OpenPIV", y_up=False, as_listed="y", good=(0,))
JPIV = Program("JPIV", r"\bjpiv\b", y_up=False)
DANTEC = Program("DynamicStudio", r">>\*(HEADER|DATA)\*<<|\(mm\)\[mm\]", good=(0,))
PIVMAT = Program("PIVMat", y_up=False, zero_is_missing=True)
_PROGRAMS = (
    JPIV,
    PIVLAB,
    PIVVIEW,
    DANTEC,
    INSIGHT,
    Program("DaVis", r"DaVis|isValid|Velocity u \[|TITLE\W+B\d{4}", zero_is_missing=True),
    OPENPIV,
    Program("Tecplot", r"\bVARIABLES\s*="),
)
UNKNOWN = Program(None, y_up=False, as_listed="y")
_FLAG_COLUMNS = ("type", "chc", "flag", "status")
_VALID_IF: dict[str, Callable[[Array], Array]] = {
    "valid": lambda values: values > 0,
    "invalid": lambda values: values == 0,
    "missing": lambda values: values == 0,
}
_FLUID_IF: dict[str, Callable[[Array], Array]] = {
    # Tecplot's IBlank is negative where grids overlap.
    "domain": lambda values: np.abs(values) > 0,
    # VTK hides a point with the bit 2, and a cell with the bit 32.
    "ghost": lambda values: np.nan_to_num(values).astype(int) & 34 == 0,
}
MARKS = (*_FLAG_COLUMNS, *_VALID_IF, *_FLUID_IF, "mask")
"""The roles of the columns or arrays that say which vectors count."""
_NAME_IT = "If not, add a first line such as 'x y u v valid' or 'x y u v invalid'."
_AS_PIVVIEW = f"The flags have no name, and were read as PIVview's: 3 and 4 are valid. {_NAME_IT}"
_AS_PIVLAB = f"The flags have no name, and were read as PIVlab's: 0 is masked. {_NAME_IT}"


def identify(
    header: str, columns: Mapping[str, Array], *, named: bool
) -> tuple[Program, list[str]]:
    """Return the program that wrote a table, with a notice if its flags leave that in doubt.

    Without a header, what counts is which codes occur, which of them mark blank vectors, and the
    order of the rows. How often a code occurs says nothing: most of a field may be masked.
    """
    known = [p for p in _PROGRAMS if re.search(p.signature, header, re.IGNORECASE | re.MULTILINE)]
    if named or known or (flag := columns.get("flag")) is None:
        return known[0] if known else JPIV if "peak" in columns and not named else UNKNOWN, []
    codes, blank = set(np.unique(flag)), np.isnan(columns["u"])
    if min(codes) < 0:
        return INSIGHT, []
    # MATLAB lists a grid column by column, the others row by row.
    by_column = not np.ptp(columns["x"][:2])
    if max(codes) > 2 and not by_column:
        return PIVVIEW, [_AS_PIVVIEW]
    if blank.any() and np.array_equal(blank[flag < 2], flag[flag < 2] == 0):
        return PIVLAB, []
    if not by_column or codes == {0} or (blank.any() and (flag[blank] == 1).all()):
        return _OLD_OPENPIV, []
    return PIVLAB, [_AS_PIVLAB] * (codes == {0, 1})


def masks(program: Program, columns: Mapping[str, Array]) -> Masks:
    """Return which vectors are valid and where there is fluid, or None for what is not said.

    Every mark counts: a vector that one column rejects is not saved by another.
    """
    valid = [test(columns[role]) for role, test in _VALID_IF.items() if role in columns]
    domain = [test(columns[role]) for role, test in _FLUID_IF.items() if role in columns]
    role = next((role for role in _FLAG_COLUMNS if role in columns), None)
    if role and program.good:
        valid.append(np.isin(columns[role], program.good))
        domain += [] if program.masked is None else [columns[role] != program.masked]
    elif role and not valid and len(np.unique(columns[role])) > 1:
        raise ValueError(
            f"Its column {role!r} is ambiguous: 1 means valid in some programs and invalid in "
            "others. Rename it to 'valid' or 'invalid', whichever 1 means."
        )
    if program is JPIV and "peak" in columns:
        valid.append(columns["peak"] > 0)
    if "mask" in columns and "domain" not in columns:
        # OpenPIV's "mask" marked the outliers until "flags" took that over.
        (domain if valid else valid).append(columns["mask"] == 0)
    return np.all(valid, 0) if valid else None, np.all(domain, 0) if domain else None


def flag_doubts(flag: Array | None, valid: Array | None) -> list[str]:
    """Return a notice if a flag that nothing explains has made most vectors invalid."""
    if flag is None or valid is None or np.mean((flag == 1) & ~valid) <= 0.5:
        return []
    return [
        "Most vectors have the flag 1, which was read as invalid, as in OpenPIV. If it means "
        "valid, name that column 'valid'."
    ]
