"""What each PIV program means by its flags, and which way its axes point on screen."""

import re
from collections.abc import Mapping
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
_PROGRAMS = (
    PIVLAB,
    PIVVIEW,
    Program("DynamicStudio", r">>\*(HEADER|DATA)\*<<|\(mm\)\[mm\]", good=(0,)),
    INSIGHT,
    Program("DaVis", r"DaVis|isValid|Velocity u \[|TITLE\W+B\d{4}", zero_is_missing=True),
    OPENPIV,
    Program("Tecplot", r"\bVARIABLES\s*="),
)
UNKNOWN = Program(None, y_up=False, as_listed="y")
_FLAG_COLUMNS = ("type", "chc", "flag", "status")


def identify(header: str, columns: Mapping[str, Array], *, named: bool) -> Program:
    """Return the program that wrote a table, from its header or else from its flags."""
    known = [p for p in _PROGRAMS if re.search(p.signature, header, re.IGNORECASE | re.MULTILINE)]
    flag = columns.get("flag")
    if flag is None or (known and known[0].good):
        return known[0] if known else UNKNOWN
    if np.median(flag) == 3:
        return PIVVIEW
    if named:
        return known[0] if known else UNKNOWN
    if (flag < 0).any():
        return INSIGHT
    # MATLAB lists a grid column by column, NumPy row by row.
    if not np.ptp(columns["x"][:2]) and np.median(flag) == 1:
        return PIVLAB
    # Before it wrote a header, OpenPIV listed the rows from the top, whichever way y pointed.
    return Program("OpenPIV", y_up=False, as_listed="y", good=(0,))


def masks(program: Program, columns: Mapping[str, Array]) -> Masks:
    """Return which vectors are valid and where there is fluid, or None for what is not said."""
    valid = domain = None
    role = next((role for role in _FLAG_COLUMNS if role in columns), None)
    if role and program.good:
        valid = np.isin(columns[role], program.good)
        domain = None if program.masked is None else columns[role] != program.masked
    elif "valid" in columns:
        valid = columns["valid"] > 0
    elif "invalid" in columns:
        valid = columns["invalid"] == 0
    elif role and len(np.unique(columns[role])) > 1:
        raise ValueError(
            f"Its column {role!r} is ambiguous: 1 means valid in some programs and invalid in "
            "others. Rename it to 'valid' or 'invalid', whichever 1 means."
        )
    if "domain" in columns:
        domain = columns["domain"] > 0
    elif "mask" in columns:
        # OpenPIV's "mask" marked the outliers until "flags" took that over.
        unmasked = columns["mask"] == 0
        valid, domain = (unmasked, domain) if valid is None else (valid, unmasked)
    return valid, domain
