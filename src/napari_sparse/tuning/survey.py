"""What the automatic choices read of a large image: a few crops, and the means of small blocks."""

import math
from collections.abc import Callable

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.tuning.samples import Box

Reader = Callable[[Box], Array]

BLOCK = 4
"""The side of the blocks over which noise is averaged, to find an image's darkest level."""
_STRIP = 64 * BLOCK
# By the number of axes: the voxels of all crops together, and the least shape of each.
_BUDGET = {1: 100_000, 2: 100_000, 3: 140_000}
_SHAPE = {1: (16_384,), 2: (128, 128), 3: (32, 64, 64)}
_MOST_CROPS = 12


def layout(shape: tuple[int, ...], reach: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """Return the number and the shape of an image's crops. In a plane, a wide PSF widens them."""
    budget, growth = _BUDGET[len(shape)], 2 if len(shape) < 3 else 1
    if math.prod(shape) <= budget:
        return 1, shape
    sides = zip(shape, _SHAPE[len(shape)], reach, strict=True)
    crop = tuple(min(n, max(least, min(6 * r, growth * least))) for n, least, r in sides)
    return max(1, min(budget // math.prod(crop), _MOST_CROPS)), crop


def strips(shape: tuple[int, ...]) -> list[Box]:
    """Return boxes of whole rows that cover an image, each small enough to read at once."""
    if len(shape) == 1:
        return [(slice(None),)]
    planes = [(slice(z, z + 1),) for z in range(shape[0])] if len(shape) == 3 else [()]
    rows = [slice(at, at + _STRIP) for at in range(0, shape[-2], _STRIP)]
    return [(*plane, each, slice(None)) for plane in planes for each in rows]


def block_means(shape: tuple[int, ...], read: Reader) -> Array:
    """Return the means of all whole blocks in each plane, or none for a tiny image."""
    if len(shape) == 1 or min(shape[-2:]) < 8 * BLOCK:
        return np.empty(0, np.float32)
    columns, means = shape[-1] // BLOCK, []
    for box in strips(shape):
        strip = read(box).reshape(-1, shape[-1])
        strip = strip[: len(strip) // BLOCK * BLOCK, : columns * BLOCK]
        rows = strip.reshape(-1, BLOCK, columns * BLOCK).sum(axis=1)
        means.append(sum(rows[:, at::BLOCK] for at in range(BLOCK)) / BLOCK**2)
    return np.concatenate(means).reshape(*shape[:-2], -1, columns)
