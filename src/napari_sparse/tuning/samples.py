"""The parts of large data on which automatic choices are made."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array

Box = tuple[slice, ...]

# Along each axis. More would not change which box is typical.
_MOST_CANDIDATES = 12
NOISE_SAMPLES = 30_000


def some_rows(image: Array) -> Array:
    """Return evenly spaced rows, with enough samples to judge the noise by."""
    return image.reshape(-1, image.shape[-1])[:: image.size // NOISE_SAMPLES | 1]


def fitting_shape(shape: tuple[int, ...], budget: int) -> tuple[int, ...]:
    """Return the shape of at most `budget` samples that is left by cutting the longest axes."""
    size = list(shape)
    for done, axis in enumerate(np.argsort(shape)):
        size[axis] = max(1, min(shape[axis], int(budget ** (1 / (len(shape) - done)) + 1e-9)))
        budget //= size[axis]
    return tuple(size)


def typical_boxes(
    shape: tuple[int, ...], read: Callable[[Box], Array], size: tuple[int, ...], count: int = 1
) -> list[Box]:
    """Return `count` boxes of `size` that sample an image of `shape` where it has detail.

    `read` returns a box's values, NaN where there are none, so the image may stay on disk.
    """
    spans = []
    for length, side in zip(shape, size, strict=True):
        steps = min(math.ceil(2 * length / side) - 1, _MOST_CANDIDATES)
        spans.append([slice(int(a), int(a) + side) for a in np.linspace(0, length - side, steps)])
    boxes = list(product(*spans))
    thinned: tuple[Any, ...] = (..., *(slice(None, None, 2),) * len(shape))
    contrasts = np.array([contrast(read(box)[thinned]) for box in boxes])
    if not contrasts.any():
        contrasts = np.array([np.isfinite(read(box)).sum() for box in boxes])
    return [boxes[index] for index in typical(contrasts, count)]


def contrast(image: Array) -> float:
    """Return the standard deviation, weighted by the share of samples that are not NaN."""
    seen = image[np.isfinite(image)]
    if not seen.size:
        return 0.0
    return float(seen.astype(np.result_type(seen, np.float64)).std()) * seen.size / image.size


def typical(contrasts: Array, count: int) -> list[int]:
    """Pick parts at even steps of the summed contrast, so that empty ones count for little."""
    order = np.argsort(contrasts, kind="stable")
    total = contrasts[order].cumsum()
    return order[np.searchsorted(total, total[-1] * (np.arange(count) + 0.5) / count)].tolist()
