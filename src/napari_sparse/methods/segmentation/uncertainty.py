"""The error bar of each cell's summed phase, from the noise and from the background under it."""

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.tuning.noise.white import noise_level, robust_deviation

# Pixels this close to an outline hold the cell's thin margin, and are not substrate.
_MARGIN = 3


def summed_phase_error(phase: Array, labels: Array) -> Array:
    """Return the standard error of Σφ over each cell, in rad·pixel, in rising order of label.

    It is NaN if the field has no bare substrate.
    """
    inside = labels > 0
    _, cell, area = np.unique(labels[inside], return_inverse=True, return_counts=True)
    bare = ndimage.distance_transform_edt(~inside) > _MARGIN
    if not (bare.any() and area.size):
        return np.full(area.size, np.nan)
    depth = np.bincount(cell, ndimage.distance_transform_edt(~bare)[inside]) / area
    background = robust_deviation(phase[bare]) * np.sqrt(1 + (depth / _MARGIN) ** 2)
    return np.hypot(area * background, noise_level(phase) * area**0.5)
