"""What a file says of the microscope, under the keys of a dataset's metadata."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_sparse.core.dataset import Dataset

PER_CHANNEL = ("wavelength", "excitation", "modality", "pinhole")
"""These are one value where the channels agree, and otherwise a list with one for each."""

# For files that name the medium without its index. Silicone oil must be tried before oil.
_IMMERSION = {"sil": 1.406, "oil": 1.515, "glyc": 1.47, "water": 1.333, "air": 1.0, "dry": 1.0}
# The diameter of the Airy disc, in units of wavelength / NA.
_AIRY_DIAMETER = 1.22


@dataclass(frozen=True)
class Channel:
    """One channel: its wavelengths of emission and excitation in µm, its pinhole in Airy units."""

    name: str | None = None
    wavelength: float | None = None
    excitation: float | None = None
    modality: str | None = None
    pinhole: float | None = None


def channel_metadata(channels: Sequence[Channel]) -> dict[str, Any]:
    """Return what is known of some channels."""
    found: dict[str, Any] = {}
    if any(channel.name for channel in channels):
        found["channel_names"] = [c.name or f"channel {n}" for n, c in enumerate(channels)]
    for key in PER_CHANNEL:
        values = [getattr(channel, key) for channel in channels]
        if key == "pinhole":
            values = [c.pinhole if c.modality != "widefield" else None for c in channels]
        # A channel of transmitted light has no modality, and does not make the others' doubtful.
        distinct = set(values) - ({None} if key == "modality" else set())
        if any(values):
            found[key] = distinct.pop() if len(distinct) == 1 else values
    return found


def channels_of(dataset: Dataset) -> list[Channel]:
    """Return a dataset's channels. A list that does not fit them was made for other data."""
    count = dataset.sizes.get("C", 1)

    def each(key: str) -> Sequence[Any]:
        value = dataset.metadata.get(key)
        values = list(value) if np.ndim(value) else [value] * count  # type: ignore[arg-type]
        return values if len(values) == count else [None] * count

    return [Channel(*row) for row in zip(*map(each, ("channel_names", *PER_CHANNEL)), strict=True)]


def positive(value: Any, factor: float = 1) -> float | None:
    """Return a number times a factor, or None for what files write when they do not know."""
    try:
        number = float(value) * factor
    except (TypeError, ValueError):
        return None
    # Seven digits drop the noise of single precision, and of the change of unit.
    return float(f"{number:.7g}") if 0 < number < math.inf else None


def immersion_index(index: Any, medium: str | None) -> float | None:
    """Return a stated refractive index, or else the usual one of the medium that is named."""
    if (stated := positive(index)) and stated >= 1:
        return stated
    return next((n for name, n in _IMMERSION.items() if name in (medium or "").lower()), None)


def modality(mode: str | None) -> str | None:
    """Return "confocal" or "widefield" for a maker's name of a mode, and None for all others."""
    if re.search("multi.?photon|slit", mode or "", re.IGNORECASE):
        return None
    if re.search("confocal|spinning", mode or "", re.IGNORECASE):
        return "confocal"
    return "widefield" if re.search("wide.?field", mode or "", re.IGNORECASE) else None


def airy_units(
    diameter: float | None, magnification: float | None, wavelength: float | None, na: float | None
) -> float | None:
    """Return the size of a pinhole whose diameter, in µm, is given in the objective's image."""
    if not (diameter and magnification and wavelength and na):
        return None
    return positive(diameter / magnification / (_AIRY_DIAMETER * wavelength / na))


def usual_step(times: Iterable[float | None]) -> float | None:
    """Return the median interval between times, which one pause does not change."""
    known = [time for time in times if time is not None]
    return positive(np.median(np.diff(known))) if len(known) > 1 else None


def plane_positions(z: Sequence[float | None], sizes: Mapping[str, int]) -> list[Any] | None:
    """Return positions along z if each plane has one of its own."""
    return list(z) if len(set(z) - {None}) == len(z) == sizes.get("Z") else None
