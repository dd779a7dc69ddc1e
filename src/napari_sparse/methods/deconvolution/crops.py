"""The parts of a large image on which the automatic choices are made."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from napari_sparse.core.arrays import Array

Reader = Callable[[tuple[slice, ...]], Array]

BLOCK = 4
"""The side of the blocks over which noise is averaged, to find an image's darkest level."""
_STRIP = 32 * BLOCK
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


def survey(shape: tuple[int, ...], read: Reader, reach: tuple[int, ...]) -> dict[str, Array]:
    """Return what the choices need to know of an image, which is read one box at a time."""
    return {"crops": representative(shape, read, reach), "blocks": _block_means(shape, read)}


def representative(shape: tuple[int, ...], read: Reader, reach: tuple[int, ...]) -> Array:
    """Return crops, stacked on a new first axis, that sample the image where it has detail."""
    count, crop = layout(shape, reach)
    spans = []
    for n, size in zip(shape, crop, strict=True):
        starts = np.linspace(0, n - size, min(math.ceil(2 * n / size) - 1, _MOST_CANDIDATES))
        spans.append([slice(int(at), int(at) + size) for at in starts])
    boxes = list(product(*spans))
    contrasts = np.array([contrast(read(box)[(slice(None, None, 2),) * len(box)]) for box in boxes])
    if not contrasts.any():
        contrasts = np.array([np.isfinite(read(box)).sum() for box in boxes])
    return np.stack([read(boxes[index]) for index in typical(contrasts, count)])


def _block_means(shape: tuple[int, ...], read: Reader) -> Array:
    """Return the means of all whole blocks of a plane; none for a stack or a tiny image."""
    if len(shape) != 2 or min(shape) < 8 * BLOCK:
        return np.empty(0)
    rows, columns = (length - length % BLOCK for length in shape)
    strips = (read(np.s_[at : min(at + _STRIP, rows), :columns]) for at in range(0, rows, _STRIP))
    blocks = (strip.reshape(-1, BLOCK, columns // BLOCK, BLOCK) for strip in strips)
    means = np.concatenate([each.sum(axis=1).sum(axis=2).ravel() for each in blocks]) / BLOCK**2
    return means[np.isfinite(means)]


def contrast(image: Array) -> float:
    """Return the standard deviation, weighted by the share of pixels that are not NaN."""
    seen = image[np.isfinite(image)]
    return float(seen.astype(np.float64).std()) * seen.size / image.size if seen.size else 0.0


def typical(contrasts: Array, count: int) -> list[int]:
    """Pick parts at even steps of the summed contrast, so that empty ones count for little."""
    order = np.argsort(contrasts, kind="stable")
    total = contrasts[order].cumsum()
    return order[np.searchsorted(total, total[-1] * (np.arange(count) + 0.5) / count)].tolist()
