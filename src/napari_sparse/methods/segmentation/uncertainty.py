"""The error bar of each cell's summed phase, from the noise and from the background under it.

The background under a cell is interpolated from the bare substrate round it. It is as uncertain
as that substrate is uneven, and more so far from any substrate. At the edge of the field nothing
holds it from outside, and the light that cut cells send across the edge is unknown.

The constants cover 95% of the cells of benchmarks/ground_phase.py, with seeds below 20.
"""

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.tuning.noise.white import noise_level, robust_deviation

# The background's error as a share of the cells' height: anywhere, and at the field's edge.
_INSIDE, _AT_THE_EDGE = 0.006, 0.05
# Distances are measured on a grid of at most this many points each way.
_GRID = 256


def summed_phase_error(phase: Array, labels: Array) -> Array:
    """Return the standard error of Σφ over each cell, in rad·pixel, in rising order of label.

    It is NaN if the field has no bare substrate, and 0 for a drawing, whose substrate is constant.
    """
    inside = labels > 0
    present, area = np.unique(labels[inside], return_counts=True)
    if inside.all() or not area.size:
        return np.full(area.size, np.nan)
    if not np.ptp(phase[~inside]):
        return np.zeros(area.size)
    step = 1 + (max(phase.shape) - 1) // _GRID
    coarse, cells = phase[::step, ::step], labels[::step, ::step]
    # Behind a field stop the phase is exactly 0.
    lit = ~ndimage.binary_opening(coarse == 0)
    bare = lit & (cells == 0)
    if not bare.any():
        return np.full(area.size, np.nan)
    # Unlabelled margins and debris only raise the substrate, so its lower half shows its scatter.
    level = coarse[bare]
    scatter = robust_deviation(level[level <= max(np.median(level), 0)])
    height = np.percentile(np.abs(coarse[cells > 0]), 95) if cells.any() else 0
    depth = ndimage.distance_transform_edt(~bare)
    edge = ndimage.distance_transform_edt(np.pad(lit, 1))[1:-1, 1:-1]
    radius = np.median(np.sqrt(area / np.pi)) / step
    exposed = np.exp(-edge / (radius + depth)) * np.sqrt(0.25 + depth / radius)
    background = np.hypot(scatter, _INSIDE * height) * np.sqrt(1 + depth / radius)
    background = np.hypot(background, _AT_THE_EDGE * height * exposed)
    index = np.searchsorted(present, cells[cells > 0])
    count = np.bincount(index, minlength=area.size)
    mean = np.bincount(index, background[cells > 0], area.size) / count.clip(1)
    mean = np.where(count, mean, np.hypot(scatter, _INSIDE * height))
    middle = (
        phase[:, len(phase.T) // 2 - _GRID // 2 :][:, :_GRID] if len(phase.T) > _GRID else phase
    )
    noise = noise_level(np.where(middle == 0, np.nan, middle))
    return np.hypot(area * mean, noise * area**0.5)
