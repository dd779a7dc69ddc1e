"""Noise that is independent from sample to sample, and of one level everywhere."""

from collections.abc import Sequence

import numpy as np

from napari_sparse.core.arrays import Array

_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745


def robust_deviation(values: Array) -> float:
    """Return the deviation of zero-mean Gaussian values from their median size, ignoring NaN."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(np.median(sizes)) / _MEDIAN_OF_ABSOLUTE_NORMAL if sizes.size else 0.0


def noise_level(data: Array, axes: Sequence[int] = (-2, -1)) -> float:
    """Estimate the standard deviation of white noise from second differences along `axes`.

    The median makes edges count little. Differences that touch a NaN are left out.
    """
    gain = 1.0
    for axis in axes:
        if data.shape[axis] > 2:
            data = np.diff(data, 2, axis=axis)
            gain *= 6**0.5
    return robust_deviation(data) / gain
