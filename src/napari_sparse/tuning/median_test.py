"""The normalised median test, with allowances that spare walls and thin jets.

The arrays are as in `tuning.spurious`.
"""

from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.operators.masked import shifted

# The test's usual allowance of 0.1 pixel has no meaning in other units. This one adds up the noise
# level, a part of the field's variation, and the change between neighbours thereabouts, which
# spares turbulence and shear at a wall.
_NOISE_ALLOWANCE, _SIGNAL_ALLOWANCE, _STEP_ALLOWANCE = 1.3, 0.05, 1.1
# A vector with neighbours on one side only differs from their median even in a clean flow.
_ONE_SIDED, _SURROUNDED = 2.0, 0.8
# A vector that this many others nearby resemble is a wall or a thin jet, not an error.
_FEWEST_ALIKE = 4
_RESEMBLANCE = 0.4
# So is one that lies on the way from one neighbour to the opposite one, but for this detour.
_DETOUR, _MIDWAY = 1.05, 0.15
_FEWEST_NEIGHBOURS = 5
_CHUNK = 8192


def median_test(values: Array, weights: Array, ndim: int, noise: float, threshold: float) -> Array:
    """Return the vectors that fail the normalised median test (Westerweel and Scarano 2005)."""
    trusted = weights > 0
    allowance = (
        _NOISE_ALLOWANCE * (noise / np.sqrt(np.where(trusted, weights, 1))) + _SIGNAL_ALLOWANCE
    )
    suspects = np.flatnonzero(trusted & (_contrast(values, trusted, ndim) > threshold * allowance))
    margins = [(0, 0)] * (trusted.ndim - ndim) + [(2, 2)] * ndim
    layers = np.where(trusted, [*values, _mean_step(values, trusted, ndim)], np.nan)
    padded = np.pad(layers, [(0, 0), *margins], constant_values=np.nan)
    reach = np.array(list(product(*(range(-low, low + 1) for low, _ in margins)))).T
    reach = reach[:, reach.any(axis=0)]
    centre = -reach[:, :1]
    spurious = np.zeros_like(trusted)
    for first in range(0, len(suspects), _CHUNK):
        checkpoint()
        where: Any = np.unravel_index(suspects[first : first + _CHUNK], trusted.shape)
        around = np.ravel_multi_index(
            tuple((np.array(where) + centre)[..., None] + reach[:, None]), padded.shape[1:]
        )
        windows = padded.reshape(len(padded), -1)[:, around]
        spurious[where] = _fails(
            values[:, *where],
            windows[:-1],
            np.abs(reach).max(axis=0) == 1,
            threshold,
            allowance[where] + _STEP_ALLOWANCE * _median(windows[-1]),
        )
    return spurious


def _contrast(values: Array, trusted: Array, ndim: int) -> Array:
    """Return each vector's distance from the mean around it: a quick way to clear most."""
    size = [1] * (trusted.ndim - ndim) + [3] * ndim
    trusted = trusted.astype(np.float32)
    count = ndimage.uniform_filter(trusted, size, mode="constant")
    total = ndimage.uniform_filter(values * trusted, [1, *size], mode="constant")
    distance = np.linalg.norm(values - total / np.maximum(count, 1e-3), axis=0)
    return np.where(count * np.prod(size) < _FEWEST_NEIGHBOURS + 0.5, np.inf, distance)


def _mean_step(values: Array, trusted: Array, ndim: int) -> Array:
    """Return the mean change of a component from each vector to those beside it."""
    total, count = np.zeros((2, *trusted.shape), np.float32)
    for unit in np.eye(trusted.ndim, dtype=int)[-ndim:]:
        both = trusted & shifted(trusted, tuple(unit))
        step = both * np.sqrt(np.mean((shifted(values, (0, *unit)) - values) ** 2, 0))
        total += step + shifted(step, tuple(-unit))
        count += both
        count += shifted(both, tuple(-unit))
    return total / np.where(count, count, np.nan)


def _fails(vectors: Array, around: Array, near: Array, threshold: float, allowance: Array) -> Array:
    """Test `vectors` against their `near` neighbours, or all `around` where those are few."""
    known = ~np.isnan(around[0])
    crowded = known[:, near].sum(axis=1, keepdims=True) >= _FEWEST_NEIGHBOURS
    judges = np.where(near | ~crowded, around, np.nan)
    median = _median(judges)
    spread = _median(np.abs(judges - median[..., None]))
    allowance = allowance * np.where(known[:, near].mean(axis=1) < _SURROUNDED, _ONE_SIDED, 1)
    fails = np.linalg.norm((vectors - median) / (spread + allowance), axis=0) > threshold
    distance = np.linalg.norm(around - vectors[..., None], axis=0)
    alike = distance < _RESEMBLANCE * np.linalg.norm(vectors - median, axis=0)[:, None]
    supported = alike.sum(axis=1) >= _FEWEST_ALIKE
    legs, ends = distance[:, near], around[..., near]
    span = np.linalg.norm(ends - ends[..., ::-1], axis=0)
    between = (legs + legs[:, ::-1] < _DETOUR * span) & (
        np.minimum(legs, legs[:, ::-1]) > _MIDWAY * span
    )
    return fails & ~supported & ~between.any(axis=1) & (known.sum(axis=1) >= _FEWEST_NEIGHBOURS)


def _median(values: Array) -> Array:
    """Return `np.nanmedian` along the last axis, several times sooner and without its warning."""
    count = np.sum(~np.isnan(values), axis=-1, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2], axis=-1)
    return np.take_along_axis(np.sort(values, axis=-1), middle, -1).mean(axis=-1)
