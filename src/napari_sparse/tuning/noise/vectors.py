"""The level of the noise in a field that has walls, gaps and weights, and how it varies.

Values are shaped ``(components, *grid)``, and the last `ndim` axes of the grid are space. Weights
are inverse variances up to a factor, and 0 where there is no vector.

Blocks of three samples a side are expanded in polynomials. The highest one measures the noise.
The other curved ones, whose noise is independent of it, pick the half of the blocks that lies
furthest from any wall or jump, so that the choice does not bias the estimate.
"""

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from napari_sparse.core.arrays import Array
from napari_sparse.tuning.noise.white import robust_deviation

_ENOUGH_BLOCKS = 100
# More add nothing to the estimate's precision.
_MOST_BLOCKS = 25_000
# The orthonormal polynomials on three samples: level, slope and curvature.
_POLYNOMIALS = np.array([[1, 1, 1], [-1, 0, 1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
# Values beyond this many deviations are left out, which lowers the mean power of noise a little.
_CLIP, _POWER_KEPT = 3.0, 0.9733
# Half-way between the ratios of those powers in white noise and at an overlap of one half.
_WHITE = 1.5
# The level is followed on cells of this side, smoothed over each of these numbers of cells.
_CELL, _WIDTHS = 2, (8, 4, 2, 2, 1)
# A change of level counts from this many of its standard errors.
_SIGNIFICANT = {2: 2.5, 3: 3.5}
# The sum of a block's squared correlations with those beside it on a line, itself included.
_SHARED = 1 + 2 * (4 / 6) ** 2 + 2 * (1 / 6) ** 2


class _Blocks(NamedTuple):
    highest: Array
    """The highest coefficient, by component and block, at unit weight."""
    second: Array
    """The mean power of those of one degree less."""
    roughness: Array
    """The mean power of the other curved ones."""
    centres: Array
    """Indices, by axis and block."""
    overlap: float
    """How many blocks count as one independent sample."""


def noisy_points(values: Array, weights: Array, ndim: int) -> Array:
    """Return the trusted vectors, less those that a mask or a simulation has set to a constant."""
    repeated = np.zeros(weights.shape, bool)
    for axis in range(-ndim, 0):
        same = (np.diff(values, axis=axis) == 0).all(axis=0).swapaxes(0, axis)
        runs = same[1:] & same[:-1]
        for part in slice(-2), slice(1, -1), slice(2, None):
            repeated.swapaxes(0, axis)[part] |= runs
    return (weights > 0) & ~repeated


def white_levels(values: Array, weights: Array, ndim: int) -> tuple[Array, bool]:
    """Return the deviation of each component's noise at unit weight, and whether it is white.

    In white noise the coefficients of the highest two degrees have the same power. Windows that
    overlap by half make the lower ones two to three times stronger, and a flow only adds to that.
    """
    blocks = _blocks(values, weights, ndim)
    if not blocks.roughness.size:
        return np.zeros(len(values)), True
    even = blocks.roughness <= np.median(blocks.roughness)
    levels = np.array([_clipped_deviation(part) for part in blocks.highest[:, even]])
    return levels, bool(blocks.second[even].mean() <= _WHITE * np.mean(levels**2))


def hint_exponent(values: Array, weights: Array, ndim: int, hint: Array) -> float:
    """Return the power of `hint` that the noise follows: 1 for a true uncertainty, 0 for none.

    It is the slope of a regression in the logarithms, drawn towards 1 where the data say little.
    """
    blocks = _blocks(values, weights, ndim)
    power = np.square(hint, dtype=float)
    for axis in range(-ndim, 0):
        power = ndimage.correlate1d(power, _POLYNOMIALS[2] ** 2, axis)
    if not blocks.roughness.size:
        return 1.0
    x, y = np.log(power[tuple(blocks.centres)]), _log_power(blocks)
    x -= x.mean()
    doubt = 4 * blocks.overlap * special.polygamma(1, len(values) / 2)
    return float(np.clip((x @ y + doubt) / (x @ x + doubt), 0, 2))


def relative_variance(values: Array, weights: Array, ndim: int) -> Array:
    """Return the factor by which the noise's variance departs from what the weights say.

    Its logarithm is built from coarse to fine, of only those changes that chance does not explain
    (the garrote of Breiman 1995). So it is 1 everywhere if the noise is even.
    """
    blocks = _blocks(values, weights, ndim)
    if blocks.roughness.size < _ENOUGH_BLOCKS:
        return np.ones(weights.shape, np.float32)
    sides = np.array([1] * (weights.ndim - ndim) + [_CELL] * ndim)
    shape = tuple(-(-np.array(weights.shape) // sides))
    cells = np.ravel_multi_index(tuple(blocks.centres // sides[:, None]), shape)

    def smoothed(each: Array, width: float) -> Array:
        sums = np.bincount(cells, each, math.prod(shape)).reshape(shape)
        return ndimage.gaussian_filter(sums, width, mode="constant", axes=range(-ndim, 0))

    def usual(each: Array, width: float) -> Array:
        return smoothed(each, width).flat[cells] / smoothed(np.ones(len(cells)), width).flat[cells]

    rough, power, level = np.log(blocks.roughness + 1e-30), _log_power(blocks), np.zeros(shape)
    # Beside a quiet part a noisy one is rough too, but no rougher than its noise explains.
    even = ((rough <= usual(rough, 2)) | (rough <= usual(power, 0.5) + np.log(2))).astype(float)
    centre = np.average(power, weights=even)
    chance = special.polygamma(1, len(values) / 2) * blocks.overlap
    for width in _WIDTHS:
        count = smoothed(even, width) + 1e-9
        change = smoothed(even * (power - centre - level.flat[cells]), width) / count
        error = chance / (count * (4 * np.pi * width**2) ** (ndim / 2))
        level += change * np.clip(1 - _SIGNIFICANT[ndim] ** 2 * error / (change**2 + 1e-30), 0, 1)
    # Where the level jumps, too little noise would do more harm than too much.
    level = ndimage.maximum_filter(level, 3, axes=range(-ndim, 0))
    level -= np.median(level.flat[cells])
    index = np.ix_(*(np.arange(n) // side for n, side in zip(weights.shape, sides, strict=True)))
    return np.exp(level.clip(-9, 9)).astype(np.float32)[index]


def _log_power(blocks: _Blocks) -> Array:
    power = np.mean(blocks.highest**2, axis=0)
    return np.log(power + 1e-6 * np.median(power) + 1e-30)


def _blocks(values: Array, weights: Array, ndim: int) -> _Blocks:
    """Expand the blocks that are whole: cubes, or where those are few squares, or lines."""
    usable = noisy_points(values, weights, ndim)
    space = [axis for axis in range(usable.ndim - ndim, usable.ndim) if usable.shape[axis] > 2]
    found = _Blocks(
        np.zeros((len(values), 0)), np.zeros(0), np.zeros(0), np.zeros((usable.ndim, 0), int), 1
    )
    for count in range(len(space), 0, -1):
        parts = [_expand(values, weights, usable, axes) for axes in combinations(space, count)]
        highest, second, rough, centres = (np.hstack([p[i] for p in parts]) for i in range(4))
        found = _Blocks(highest, second, rough, centres, parts[0].overlap)
        if rough.size >= _ENOUGH_BLOCKS:
            break
    return found


def _expand(values: Array, weights: Array, usable: Array, axes: tuple[int, ...]) -> _Blocks:
    def view(array: Array, axes: tuple[int, ...]) -> Array:
        return sliding_window_view(array, (3,) * len(axes), axes)

    for axis in axes:
        usable = np.logical_and.reduce(np.moveaxis(view(usable, (axis,)), -1, 0))
    flat = np.flatnonzero(usable)
    # An odd stride does not fall in step with the usual sizes of a grid.
    stride = flat.size // _MOST_BLOCKS + 1 | 1
    where: Any = np.unravel_index(flat[::stride], usable.shape)
    basis = np.ones((1, 1))
    for _ in axes:
        basis = np.kron(basis, _POLYNOMIALS)
    variance = 1 / view(weights, axes)[where].reshape(-1, len(basis)) @ basis[-1] ** 2
    blocks = view(values, tuple(axis + 1 for axis in axes))[:, *where]
    terms = blocks.reshape(len(values), -1, len(basis)) @ basis.T / np.sqrt(variance)[:, None]
    degrees = np.indices((3,) * len(axes)).sum(axis=0).ravel()
    curved = degrees[:-1] > 1
    second = np.square(terms[..., degrees == degrees[-1] - 1]).mean(axis=(0, 2))
    roughness = np.square(terms[..., :-1][..., curved]).sum(axis=(0, 2)) / max(
        curved.sum() * len(values), 1
    )
    centres = np.array(where) + np.isin(range(usable.ndim), axes)[:, None]
    return _Blocks(
        terms[..., -1], second, roughness, centres, _SHARED ** (len(axes) - (stride > 1))
    )


def _clipped_deviation(values: Array) -> float:
    deviation = robust_deviation(values)
    for _ in range(3):
        deviation = np.sqrt(np.mean(values[np.abs(values) <= _CLIP * deviation] ** 2) / _POWER_KEPT)
    return deviation
