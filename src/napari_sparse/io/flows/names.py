"""What the name of a column or an array says that it holds, and in which unit."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from napari_sparse.core.dataset import PIXEL
from napari_sparse.io.units import length_unit

_SPEED = r"(velocity|vel|displacement|disp|vectors?)"
_FORMS = {
    **{
        axis: rf"{axis}|(pos(ition)?|coord(inate)?) ?{axis}|{axis} ?(pos(ition)?|coord(inate)?)"
        rf"|points {number}"
        for number, axis in enumerate("xyz")
    },
    **{
        part: rf"{part}|[uv] ?{axis}|{_SPEED} ?({part}|{axis}|{number})|({part}|{axis}) ?{_SPEED}"
        rf"|u {number}|{part} (original|component)"
        for number, (part, axis) in enumerate(zip("uvw", "xyz", strict=True))
    },
    "t": r"t|time|frame",
    "valid": r"(is ?)?valid",
    "invalid": r"(is ?)?invalid|outlier",
    "domain": r"domain|fluid",
    "type": r"vector ?type|type ?vector",
    "flag": r"flags?",
    **{name: name for name in ("chc", "status", "mask", "dx", "dy", "dz")},
}


class Column(NamedTuple):
    """Where a quantity is among the names, and its unit if the name gives one."""

    number: int
    unit: str | None


def recognise(names: Iterable[str]) -> dict[str, Column]:
    """Return the quantities among some names, as "x", "u", "valid" and so on.

    Where a quantity comes as an index, in pixels and calibrated, the last is chosen.
    """
    found: dict[str, Column] = {}
    for number, name in enumerate(names):
        label, unit = _split_unit(name)
        role = next((role for role, form in _FORMS.items() if re.fullmatch(form, label)), None)
        if role and (role not in found or _rank(unit) > _rank(found[role].unit)):
            found[role] = Column(number, unit)
    return found


def _split_unit(name: str) -> tuple[str, str | None]:
    """Split "x (mm)[mm]", "U pix[pix]", "U m/s" or "x_mm" into a plain label and a unit."""
    brackets = re.findall(r"[\[(]([^\[\]()]*)[\])]", name)
    label = re.sub(r"[\[(].*", "", name).strip(" \t#%\"'")
    unit = max(map(str.strip, brackets), key=_rank, default=None)
    tail = re.fullmatch(r"(.+?)[ _/]+(?:in )?(([^ _/]+)([/_]\w+)?)", label)
    if tail and length_unit(tail[3]):
        label, unit = tail[1], unit or tail[2].replace("_", "/")
    return re.sub(r"[\s_:-]+", " ", label.lower()), unit or None


def _rank(unit: str | None) -> int:
    length = length_unit(str(unit).partition("/")[0])
    return 0 if length is None else 1 if length == PIXEL else 2


def velocity_unit(unit: str | None) -> str | None:
    """Return a unit such as "M/S" in its usual spelling."""
    length, slash, time = (unit or "").partition("/")
    return f"{known}{slash}{time.lower()}" if (known := length_unit(length)) else unit or None
