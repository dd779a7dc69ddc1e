"""What a file says of each vector beside its value: uncertainty, peak ratio, status and error."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.io.units import speed_ratio, velocity_unit

MEASURED = ("uncertainty", "uncertainty_u", "uncertainty_v", "uncertainty_w", "peak_ratio")
"""The roles that other programs' files have."""
IN_TABLES = ("status", "error", "uncertainty", "peak_ratio")
"""The extras that a table has columns for."""


def stored_names(record: Mapping[str, Any], present: Container[str]) -> list[str]:
    """Return those of some names that are extras of a flow which this package wrote.

    A result is known by its status and error even if an editor has dropped its record.
    """
    result = all(name in present for name in ("valid", "status", "error_u"))
    stems = record.get("extras", IN_TABLES if result else ())
    return [s + part for s in stems for part in ("", "_u", "_v", "_w") if s + part in present]


def measured_extras(
    arrays: Mapping[str, Array], units: Mapping[str, str | None]
) -> tuple[dict[str, Array], list[str]]:
    """Return the peak ratio, and the uncertainty in the unit of the vectors, with any notice."""
    extras = {name: np.asarray(arrays[name], np.float32) for name in MEASURED if name in arrays}
    speed, notes = velocity_unit(units.get("u")), []
    for name in [name for name in extras if name.startswith("uncertainty")]:
        own = velocity_unit(units.get(name)) or speed
        if (factor := speed_ratio(own, speed or own)) is None:
            notes = [f"The uncertainty was left out: it is in {own}, but the vectors in {speed}."]
            del extras[name]
        else:
            extras[name] = np.abs(extras[name]) * np.float32(factor)
    return extras, notes


def split_extras(extras: Mapping[str, Any], shape: tuple[int, ...], parts: str) -> dict[str, Any]:
    """Return extras with those that are shaped like the data as "error_u", "error_v" and so on."""
    split: dict[str, Any] = {}
    for name, array in extras.items():
        if getattr(array, "shape", None) == shape:
            split |= {f"{name}_{p}": array[..., parts.index(p)] for p in sorted(parts)}
        else:
            split[name] = array
    return split


def joined_extras(extras: Mapping[str, Array], parts: str, *, recorded: bool) -> dict[str, Array]:
    """Undo `split_extras`. Another program's single uncertainty holds for every component."""
    joined = dict(extras)
    for stem in dict.fromkeys(name[:-2] for name in extras if name[-2:] in ("_u", "_v", "_w")):
        found = {part: joined.pop(f"{stem}_{part}") for part in "uvw" if f"{stem}_{part}" in extras}
        blank = np.full_like(next(iter(found.values())), np.nan, np.float32)
        joined[stem] = np.stack([found.get(part, blank) for part in parts], -1)
    if "uncertainty" in extras and not recorded:
        joined["uncertainty"] = np.stack([extras["uncertainty"]] * len(parts), -1)
    if "status" in joined:
        # A row that was deleted from a table leaves an empty vector.
        joined["status"] = np.nan_to_num(joined["status"], nan=3).astype(np.uint8)
    return joined
