"""Units of length and time as files spell them, and images calibrated in micrometres."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_sparse.core.dataset import GRID_AXES, MICROMETRE, PIXEL, Dataset

_MICROMETRES = {"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "µm": 1, "mm": 1e3, "cm": 1e4, "m": 1e6}
_MICROMETRES["inch"] = 25400
_SPELLINGS = {
    PIXEL: r"px|pix|pixels?|voxels?",
    "pm": r"pm|picomet(er|re)s?",
    "Å": r"å|angstroms?",
    "nm": r"nm|nanomet(er|re)s?",
    MICROMETRE: r"â?[uµμ]m|microns?|micromet(er|re)s?",
    "mm": r"mm|millimet(er|re)s?",
    "cm": r"cm|centimet(er|re)s?",
    "m": r"m|met(er|re)s?",
    "inch": r"in|inch(es)?",
}
_SECONDS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600}
_TIME_SPELLINGS = {
    "ns": r"ns|nanoseconds?",
    "µs": r"â?[uµμ]s(ec)?|microseconds?",
    "ms": r"ms(ec)?|milliseconds?",
    "s": r"s|secs?|seconds?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "frame": r"frames?|fr|dt",
}


def length_unit(text: Any) -> str | None:
    """Return the usual symbol for a unit of length, or None if `text` is not one."""
    return _symbol(text, _SPELLINGS)


def time_unit(text: Any) -> str | None:
    """Return the usual symbol for a unit of time, or None if `text` is not one."""
    return _symbol(text, _TIME_SPELLINGS)


def _symbol(text: Any, spellings: Mapping[str, str]) -> str | None:
    plain = re.sub(r"\\+u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), str(text))
    plain = plain.strip(" \t[]").lower()
    return next((unit for unit, form in spellings.items() if re.fullmatch(form, plain)), None)


def to_micrometres(value: Any, unit: Any) -> float | None:
    """Return a length in µm, or None if the value or the unit is missing."""
    return _times(value, _MICROMETRES.get(length_unit(unit) or ""))


def to_seconds(value: Any, unit: Any) -> float | None:
    """Return a time in seconds, or None if the value or the unit is missing."""
    return _times(value, _SECONDS.get(time_unit(unit) or ""))


def velocity_unit(text: str | None) -> str | None:
    """Return a unit such as "M/Sec" or "m s-1" as "m/s". One that is not known stays as it is."""
    text = (text or "").strip(" []")
    parts = re.fullmatch(
        r"(.+?)(?:\s*(?:/| per )\s*(.+)|[ .*·]+(.+?)(?:\^|\*\*)?[{(]?-1[})]?)?", text
    )
    if not parts or not (length := length_unit(parts[1])):
        return text or None
    time = parts[2] or parts[3]
    return f"{length}/{time_unit(time) or time.lower()}" if time else length


def speed_ratio(unit: str | None, other: str | None) -> float | None:
    """Return how many of the `other` unit of velocity make one `unit`, if that can be known."""
    if unit == other:
        return 1.0
    sizes = []
    for length, _, time in (str(each).partition("/") for each in (unit, other)):
        sizes += [to_micrometres(1, length), to_seconds(1, time)]
    known = [size for size in sizes if size]
    return known[0] / known[1] * known[3] / known[2] if len(known) == 4 else None


def _times(value: Any, factor: float | None) -> float | None:
    if value is None or factor is None or not np.isfinite(float(value)):
        return None
    # Rounding keeps 520 nm from becoming 0.5200000000000001 µm.
    return float(f"{float(value) * factor:.14g}")


def calibrated_image(
    data: Any,
    axes: str,
    steps: Mapping[str, float | None],
    origin: Mapping[str, float | None] | None = None,
    **metadata: Any,
) -> Dataset:
    """Return an image with the steps, in µm, that are known; the other axes count pixels.

    Plane positions, as ``z=``, give the z step if they are even and none is stated.
    """
    metadata = {name: value for name, value in metadata.items() if value is not None}
    known = {axis: abs(step) for axis, step in steps.items() if step}
    gaps = np.diff(metadata.get("z", []))
    if "Z" not in known and gaps.size and gaps[0] and np.allclose(gaps, gaps[0], 1e-3, 0):
        known["Z"] = float(f"{abs(gaps.mean()):.12g}")
    grid = [axis for axis in axes if axis in GRID_AXES]
    return Dataset(
        data,
        axes,
        spacing=tuple(known.get(axis, 1.0) for axis in grid),
        units=tuple(MICROMETRE if axis in known else PIXEL for axis in grid),
        origin=tuple((axis in known and (origin or {}).get(axis)) or 0.0 for axis in grid),
        metadata=metadata,
    )
