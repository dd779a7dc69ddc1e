"""What the names of numbered files say: their order, their axes and their z."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from napari_sparse.io.units import to_micrometres

_NUMBER = r"([-+]?)(\d+(?:[.p]\d+)?)"
_UNIT = r"[ _]?([uµμnmc]m|microns?)(?![a-z])"
_Z = re.compile(rf"(?:z|focus)([ _]*=?[ _]*){_NUMBER}(?:{_UNIT})?", re.IGNORECASE)
_LENGTH = re.compile(rf"(){_NUMBER}{_UNIT}", re.IGNORECASE)
_AXIS_WORDS = {
    "P": "p|pos|position|s|xy",
    "T": "t|tp|time|frame",
    "C": "c|ch|channel|w",
    "Z": "z|slice|plane",
}


@dataclass(frozen=True)
class Arrangement:
    """Files in C order along the axes `sizes`, which is empty where the names give none."""

    paths: list[Path]
    sizes: dict[str, int] = field(default_factory=dict)
    z: list[float] | None = None
    notes: list[str] = field(default_factory=list)


def natural_order(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Sort paths as people count: z2 before z10."""

    def key(path: Path) -> list[str | int]:
        pieces = re.split(r"(\d+)", str(path).lower())
        return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]

    return sorted(map(Path, paths), key=key)


def arrange(paths: Sequence[Path]) -> Arrangement:
    """Order files whose names differ only in numbers. Any others stay in the order given."""
    z, rests, notes = _positions([path.stem for path in paths])
    names = [str(path.with_name(rest or "_")) for path, rest in zip(paths, rests, strict=True)]
    pieces = [re.split(r"(\d+)", name.lower()) for name in names]
    if len({tuple(each[::2]) for each in pieces}) > 1:
        distinct = z is not None and len(set(z)) == len(z)
        return _along(paths, {"Z": z}, z, notes) if z and distinct else Arrangement(list(paths))
    counters: dict[str, Sequence[float]] = {"Z": z} if z else {}
    for index in range(1, len(pieces[0]), 2):
        values = [int(each[index]) for each in pieces]
        if len(set(values)) > 1:
            counters[_axis_before(pieces[0][index - 1], counters) or f"?{index}"] = values
    if z and len(set(z)) == len(z):
        return _along(paths, {"Z": z}, z, notes)
    if not counters or any(axis not in _AXIS_WORDS for axis in counters):
        return Arrangement(natural_order(paths))
    return _along(paths, counters, z, notes)


def _axis_before(text: str, taken: Iterable[str]) -> str | None:
    for axis, words in _AXIS_WORDS.items():
        if axis not in taken and re.search(rf"(?<![a-z])({words})[ _=-]*$", text):
            return axis
    return None


def _along(
    paths: Sequence[Path],
    counters: dict[str, Sequence[float]],
    z: list[float] | None,
    notes: list[str],
) -> Arrangement:
    sizes = {axis: len(set(counters[axis])) for axis in _AXIS_WORDS if axis in counters}
    places = list(zip(*(counters[axis] for axis in sizes), strict=True))
    if not len(set(places)) == len(paths) == math.prod(sizes.values()):
        if all(size == len(paths) for size in sizes.values()):
            return Arrangement(natural_order(paths))
        raise ValueError(
            f"The names count {sizes}, which takes {math.prod(sizes.values())} different files, "
            f"but there are {len(paths)}. Add the missing ones, or list a complete set."
        )
    ordered = [path for _, path in sorted(zip(places, paths, strict=True))]
    return Arrangement(ordered, sizes, z and sorted(set(z)), notes)


def _positions(stems: list[str]) -> tuple[list[float] | None, list[str], list[str]]:
    """Return the z in each name in µm, the names without it, and what had to be assumed.

    A bare count such as z2 is no position: it takes a unit, a sign, a fraction or "z=".
    """
    for pattern in _Z, _LENGTH:
        found = [match for stem in stems for match in list(pattern.finditer(stem))[-1:]]
        if len(found) < len(stems) or len({match[0] for match in found}) == 1:
            continue
        # In z-1, z-2, z-3 the dash only separates.
        dashes = all(match[2] == "-" and not match[1] for match in found)
        signed = not dashes and any(match[2] for match in found)
        units = all(match[4] for match in found)
        marked = units or any("=" in match[1] or not match[3].isdigit() for match in found)
        # Without a z, unsigned nanometres are more likely wavelengths.
        if not (signed or (marked and (pattern is _Z or found[0][4].lower() != "nm"))):
            continue
        numbers = [(m[2] * signed + m[3]).lower().replace("p", ".") for m in found]
        z = [to_micrometres(n, m[4] or "µm") or 0.0 for n, m in zip(numbers, found, strict=True)]
        rests = [m.string[: m.start()] + m.string[m.end() :] for m in found]
        return z, rests, [] if units else ["The z in the names has no unit, and was read as µm."]
    return None, stems, []
