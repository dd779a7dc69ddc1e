"""Noise that is independent from sample to sample, and of one level everywhere."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from napari_sparse.core.arrays import Array

_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745


def robust_deviation(values: Array) -> float:
    """Return the deviation of zero-mean Gaussian values from their median size, ignoring NaN."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(np.median(sizes)) / _MEDIAN_OF_ABSOLUTE_NORMAL if sizes.size else 0.0


def spectral_floor(image: Array) -> float:
    """Estimate the deviation of white noise in an image that fills only a part of its spectrum.

    The power of noise at one frequency is exponentially distributed, so its lowest decile is
    ``σ²·log(10/9)``. Signal raises the estimate: by 40% if it fills half of the spectrum.
    """
    return float(np.sqrt(np.quantile(periodogram(image), 0.1) / np.log(10 / 9)))


def periodogram(image: Array) -> Array:
    """Return the FFT's power under a Hann window, scaled so that white noise gives its variance."""
    window = np.ones(())
    for length in image.shape:
        window = np.multiply.outer(window, np.hanning(length + 2)[1:-1])
    tapered = (image - image.mean()) * (window / np.linalg.norm(window))
    return np.abs(scipy.fft.fftn(tapered)) ** 2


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
