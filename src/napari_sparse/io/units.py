"""Units of length as files spell them, and images calibrated in micrometres."""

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


def length_unit(text: Any) -> str | None:
    """Return the usual symbol for a unit of length, or None if `text` is not one."""
    plain = re.sub(r"\\+u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), str(text))
    plain = plain.strip().lower()
    return next((unit for unit, form in _SPELLINGS.items() if re.fullmatch(form, plain)), None)


def to_micrometres(value: Any, unit: Any) -> float | None:
    """Return a length in µm, or None if the value or the unit is missing."""
    factor = _MICROMETRES.get(length_unit(unit) or PIXEL)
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
