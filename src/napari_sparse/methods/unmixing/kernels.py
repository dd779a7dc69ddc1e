"""From the ways in which users give measurements and kernels to one form of each."""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array, as_numbers


def as_measurements(value: Any) -> Array:
    """Return the measurements as ``(K, y, x)``, in double precision."""
    measurements = as_numbers(value, "the measurements", np.float64)
    if measurements.ndim not in (2, 3):
        raise ValueError(
            f"The measurements must be (K, y, x), not {measurements.shape}. "
            "Unmix a volume or a series one plane at a time."
        )
    if min(measurements.shape[-2:]) < 2:
        raise ValueError(
            f"The measurements have shape {measurements.shape}: at least 2 × 2 pixels are needed."
        )
    return measurements.reshape(-1, *measurements.shape[-2:])


def as_kernels(psfs: Any, mixing: Any, count: int) -> Array:
    """Return the kernels ``(K, S, ky, kx)`` for `count` measurements, in double precision."""
    if psfs is None and mixing is None:
        raise ValueError(
            "Give psfs, the kernel of each source in each measurement, or a mixing matrix."
        )
    kernels = np.ones((1, 1)) if psfs is None else as_numbers(psfs, "the PSFs", np.float64)
    kernels = _unweighted(kernels, count) if mixing is None else _weighted(kernels, mixing, count)
    if not kernels.any():
        raise ValueError("The kernels are all zero. Check the PSFs and the mixing matrix.")
    return kernels


def _unweighted(psfs: Array, count: int) -> Array:
    if psfs.ndim == 2 and count > 1:
        raise ValueError(
            f"The PSFs have shape {psfs.shape}. If that is a mixing matrix, pass it as mixing. If "
            f"it is the PSF of all {count} frames of one source, add a mixing of {count} ones."
        )
    kernels = psfs.reshape(-1, 1, *psfs.shape[-2:]) if psfs.ndim in (2, 3) else psfs
    if kernels.ndim != 4 or len(kernels) != count:
        raise ValueError(
            f"There are {count} measurements, so the PSFs must be ({count}, sources, y, x), or "
            f"({count}, y, x) for one source, not {psfs.shape}."
        )
    return kernels


def _weighted(psfs: Array, mixing: Any, count: int) -> Array:
    matrix = as_numbers(mixing, "the mixing matrix", np.float64)
    if matrix.size % count or (matrix.ndim == 2 and len(matrix) != count):
        raise ValueError(
            f"There are {count} measurements, so the mixing matrix needs {count} rows of equal "
            f"length, but its shape is {matrix.shape}."
        )
    if psfs.ndim not in (2, 3) or psfs.shape[:-2] not in ((), (1,), (count,)):
        raise ValueError(
            f"With a mixing matrix, give one PSF per measurement, ({count}, y, x), or one for "
            f"all, not {psfs.shape}. Kernels of shape (K, S, y, x) need no matrix."
        )
    sums = psfs.sum(axis=(-2, -1), keepdims=True)
    if (sums <= 0).any():
        raise ValueError("A PSF does not have a positive sum. Check that it is not empty.")
    return matrix.reshape(count, -1, 1, 1) * (psfs / sums).reshape(-1, 1, *psfs.shape[-2:])
