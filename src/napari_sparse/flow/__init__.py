"""What is read from a flow: vorticity, divergence, streamlines, flow rate and statistics."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.flow import analysis
from napari_sparse.flow.analysis import flow_rate, streamlines
from napari_sparse.flow.series import Statistics, statistics
from napari_sparse.io.units import speed_ratio

__all__ = [
    "Statistics",
    "divergence",
    "flow_rate",
    "rate_unit",
    "statistics",
    "streamlines",
    "vorticity",
]


def divergence(field: ArrayLike | Dataset, spacing: Any = None) -> Array:
    """Return the divergence at each vector; for a stereo plane, its part within the plane.

    Differences are central, and one-sided at walls and edges. A series is taken frame by frame.
    A `Dataset` brings its own spacing and mask, and gives values in its `rate_unit`.
    """
    return analysis.divergence(*_calibrated(field, spacing))


def vorticity(field: ArrayLike | Dataset, spacing: Any = None) -> Array:
    """Return the curl: a vector in a volume, and in a plane the one component across it.

    The array's axes count as right-handed, so that in a plane, with rows running down the screen,
    an anticlockwise vortex is positive. Differences and units are as in `divergence`.
    """
    return analysis.vorticity(*_calibrated(field, spacing))


def rate_unit(flow: Dataset) -> str:
    """Return the unit of a dataset's vorticity and divergence: 1/s where its own units allow."""
    return _rate(flow)[0]


def _rate(flow: Dataset) -> tuple[str, list[float]]:
    """Return that unit, and how many of it one unit of velocity over each axis's unit makes."""
    velocity = flow.metadata.get("velocity_unit") or ""
    length, _, time = velocity.partition("/")
    for unit, own, per in ("1/s", velocity, "s"), (f"1/{time or 'frame'}", f"{length}/s", "s"):
        factors = [speed_ratio(own, f"{each}/{per}") for each in flow.units]
        if all(factors):
            return unit, [each for each in factors if each]
    return f"{velocity or 'velocity'} per {flow.units[-1]}", [1.0] * len(flow.units)


def _calibrated(field: ArrayLike | Dataset, spacing: Any) -> tuple[Any, Any]:
    if not isinstance(field, Dataset):
        return field, spacing
    if spacing is not None or not field.axes.endswith("V"):
        raise ValueError("Pass a dataset of vectors without a spacing, or an array with one.")
    data = np.asarray(field.data)
    if field.valid is not None and "status" not in field.extras:
        data = np.where(np.asarray(field.valid, bool)[..., None], data, np.nan)
    # Two components along Z are a stack of separate planes.
    return data, np.divide(field.spacing, _rate(field)[1])[-data.shape[-1] :]
