"""What the name of a column or an array says that it holds, and in which unit."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from napari_sparse.core.dataset import PIXEL
from napari_sparse.io.units import length_unit, velocity_unit

Label = tuple[str, str | None]

_SPEED = r"(velocity|vel|displacement|disp|vectors?)"
_DOUBT = r"(uncertainty|uncert|unc|sigma|error|err)"
# The ways to name the components, with {part} for u, v, w; {axis} for x, y, z; and {number} for
# 0, 1, 2. All must be named in one way: beside "Vx" and "Vy", a "V" is the speed. Of two
# ways that fit as well, the first counts: beside "u" and "v", "ux" and "uy" are derivatives.
_COMPONENT_FORMS = (
    r"{part}",
    r"u ?{axis}",
    r"v ?{axis}",
    r"{part} ?{axis}",
    rf"{_SPEED} ?({{part}}|{{axis}}|{{number}})|({{part}}|{{axis}}) ?{_SPEED}|u {{number}}",
    r"{part} original",
    r"{part} component",
)
_UNCERTAINTY_FORMS = tuple(
    rf"{_DOUBT} ?{name}|{name} ?{_DOUBT}" for name in (r"([uv] ?)?{axis}", r"{part}")
)
_FORMS = {
    **{
        axis: rf"{axis}|(pos(ition)?|coord(inate)?) ?{axis}|{axis} ?(pos(ition)?|coord(inate)?)"
        rf"|points {number}"
        for number, axis in enumerate("xyz")
    },
    "t": r"t|time|frame",
    "valid": r"(is ?)?valid|validity",
    "invalid": r"(is ?)?(invalid|outliers?|rejected|spurious)",
    "missing": r"(is ?)?(nan|missing)",
    "domain": r"domain|fluid|iblank|vtk ?valid ?point ?mask",
    "ghost": r"vtk ?ghost ?type",
    "type": r"vector ?type|type ?vector",
    "flag": r"flags?|blank(ed|ing)?",
    "mask": r"mask|(is ?)?masked",
    "uncertainty": r"uncertainty( ?\|?v\|?)?",
    "peak_ratio": r"(primary )?peak ?(height )?ratio|ppr|pkr|s2n|sig2noise( ratio)?|snr",
    **{name: name for name in ("chc", "status", "peak", "dx", "dy", "dz")},
}


class Column(NamedTuple):
    """Where a quantity is among the names, and its unit if the name gives one."""

    number: int
    unit: str | None


def recognise(names: Iterable[str]) -> dict[str, Column]:
    """Return the quantities among some names, as "x", "u", "valid", "uncertainty_u" and so on.

    Where a quantity comes as an index, in pixels and calibrated, the last is chosen.
    """
    labels = [split_unit(name) for name in names]
    found = {role: column for role, form in _FORMS.items() if (column := _best(labels, form))}
    parts = _components(labels, _COMPONENT_FORMS)
    # A "w" in 1/s is the vorticity.
    if "w" in parts and re.fullmatch(r"(1|rad) ?/.*|s\^?-1|hz", parts["w"].unit or "", re.I):
        del parts["w"]
    if len(doubts := _components(labels, _UNCERTAINTY_FORMS)) > 1:
        found.pop("uncertainty", None)
        found |= {f"uncertainty_{part}": column for part, column in doubts.items()}
    return found | parts


def _components(labels: Sequence[Label], forms: Sequence[str]) -> dict[str, Column]:
    """Return "u", "v" and "w" in the way of naming that gives two or more, in the best unit."""
    candidates = [
        {
            part: column
            for number, (part, axis) in enumerate(zip("uvw", "xyz", strict=True))
            if (column := _best(labels, form.format(part=part, axis=axis, number=number)))
        }
        for form in forms
    ]

    def merit(parts: dict[str, Column]) -> tuple[int, ...]:
        rank = min((_rank(column.unit) for column in parts.values()), default=0)
        return len(parts) > 1, "u" in parts, rank, len(parts)

    return max(candidates, key=merit)


def _best(labels: Sequence[Label], form: str) -> Column | None:
    fits = [Column(n, unit) for n, (label, unit) in enumerate(labels) if re.fullmatch(form, label)]
    return max(fits, key=lambda column: _rank(column.unit), default=None)


def split_unit(name: str) -> Label:
    """Split "x (mm)[mm]", "U pix[pix]", "U m/s" or "x_mm" into a plain label and a unit."""
    brackets = re.findall(r"[\[(]([^\[\]()]*)[\])]", name)
    label = re.sub(r"[\[(].*", "", name).strip(" \t#%\"'?")
    unit = max(map(str.strip, brackets), key=_rank, default=None)
    for gap in re.finditer(r"(?<=.)[ _/]+(?:in )?", label):
        tail = re.fullmatch(r"([^ _/]+)([/_]\w+)?", label[gap.end() :])
        if tail and length_unit(tail[1]):
            label, unit = label[: gap.start()], unit or tail[0].replace("_", "/")
            break
    return re.sub(r"[\s_:-]+", " ", label.lower()), unit or None


def _rank(unit: str | None) -> int:
    length = length_unit(str(velocity_unit(unit)).partition("/")[0])
    return 0 if length is None else 1 if length == PIXEL else 2
