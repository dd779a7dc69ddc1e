"""The parts of a large image on which the automatic choices are made."""

import math
from itertools import product

import numpy as np

from napari_sparse.core.arrays import Array

# By the number of axes: the voxels of all crops together, and the least shape of each.
_BUDGET = {1: 100_000, 2: 100_000, 3: 140_000}
_SHAPE = {1: (16_384,), 2: (128, 128), 3: (32, 64, 64)}
_MOST_CANDIDATES, _MOST_CROPS = 12, 12


def layout(shape: tuple[int, ...], reach: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """Return the number and the shape of an image's crops. In a plane, a wide PSF widens them."""
    budget, growth = _BUDGET[len(shape)], 2 if len(shape) < 3 else 1
    if math.prod(shape) <= budget:
        return 1, shape
    sides = zip(shape, _SHAPE[len(shape)], reach, strict=True)
    crop = tuple(min(n, max(least, min(6 * r, growth * least))) for n, least, r in sides)
    return max(1, min(budget // math.prod(crop), _MOST_CROPS)), crop


def representative(image: Array, reach: tuple[int, ...]) -> Array:
    """Return crops, stacked on a new first axis, that sample the image where it has detail."""
    count, shape = layout(image.shape, reach)
    starts = (
        np.linspace(0, n - size, min(math.ceil(2 * n / size) - 1, _MOST_CANDIDATES)).astype(int)
        for n, size in zip(image.shape, shape, strict=True)
    )
    crops = [
        image[tuple(slice(at, at + size) for at, size in zip(corner, shape, strict=True))]
        for corner in product(*starts)
    ]
    contrasts = np.array([contrast(crop[(slice(None, None, 2),) * image.ndim]) for crop in crops])
    if not contrasts.any():
        contrasts = np.array([np.isfinite(crop).sum() for crop in crops])
    return np.stack([crops[index] for index in typical(contrasts, count)])


def contrast(image: Array) -> float:
    """Return the standard deviation, weighted by the share of pixels that are not NaN."""
    seen = image[np.isfinite(image)]
    return float(seen.astype(np.float64).std()) * seen.size / image.size if seen.size else 0.0


def typical(contrasts: Array, count: int) -> list[int]:
    """Pick parts at even steps of the summed contrast, so that empty ones count for little."""
    order = np.argsort(contrasts, kind="stable")
    total = contrasts[order].cumsum()
    return order[np.searchsorted(total, total[-1] * (np.arange(count) + 0.5) / count)].tolist()
