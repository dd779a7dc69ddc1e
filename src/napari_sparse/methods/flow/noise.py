"""The noise in a field that has walls, gaps and weights."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_sparse.core.arrays import Array
from napari_sparse.methods.flow.field import Field
from napari_sparse.tuning.noise.white import noise_level

_ENOUGH_WINDOWS = 100
# More add nothing to the estimate's precision.
_MOST_WINDOWS = 25_000
# The orthonormal polynomials on three samples: level, slope and curvature.
_POLYNOMIALS = np.array([[1, 1, 1], [-1, 0, 1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
# Values beyond this many deviations are left out, which lowers the mean power of noise a little.
_CLIP, _POWER_KEPT = 3.0, 0.9733
# The bounds on those ratios, and on the noise over the field's variation, in `estimate_grain`.
_SHARED, _PLATEAU, _LOUDEST = 0.5, 1.25, 0.7


def noisy_points(field: Field) -> Array:
    """Return the trusted vectors, less those that a mask or a simulation has set to a constant."""
    repeated = np.zeros_like(field.domain)
    for axis in range(field.series, field.domain.ndim):
        same = (np.diff(field.values, axis=axis + 1) == 0).all(axis=0).swapaxes(0, axis)
        runs = same[1:] & same[:-1]
        for part in slice(-2), slice(1, -1), slice(2, None):
            repeated.swapaxes(0, axis)[part] |= runs
    return (field.weights > 0) & ~repeated


def estimate_noise(field: Field, stride: int = 1) -> float:
    """Return the standard deviation of the noise at unit weight, from samples `stride` apart.

    Windows of three samples a side are expanded in polynomials. The highest one measures the
    noise. The other curved ones, whose noise is independent of it, pick the half of the windows
    that lies furthest from any wall or jump, so that the choice does not bias the estimate.
    """
    usable = noisy_points(field)
    windows = None
    for windows in _windows(field, usable, stride):
        if windows.shape[1] >= _ENOUGH_WINDOWS:
            break
    if windows is None or not windows.size:
        return 0.0
    degrees = np.indices(windows.shape[2:]).sum(axis=0).ravel()
    for _ in windows.shape[2:]:
        windows = np.tensordot(windows, _POLYNOMIALS, (2, 1))
    windows = windows.reshape(*windows.shape[:2], -1)
    roughness = np.square(windows[..., :-1][..., degrees[:-1] > 1]).sum(axis=(0, 2))
    highest = windows[:, roughness <= np.median(roughness), -1]
    return float(np.sqrt(np.mean([_clipped_power(part) for part in highest])))


def estimate_grain(field: Field) -> int:
    """Return 2 if a plane's noise is that of PIV windows that overlap by half, or else 1.

    Such noise measures three times larger at a stride of 2 than of 1, and no larger beyond that,
    whereas the roughness of a flow keeps growing.
    """
    if len(field.steps) != 2 or np.count_nonzero(field.weights) < 4 * _ENOUGH_WINDOWS:
        return 1
    near, level = (estimate_noise(field, stride) for stride in (1, 2))
    if not near / _SHARED < level < _LOUDEST:
        return 1
    return 2 if all(0 < estimate_noise(field, s) < _PLATEAU * level for s in (3, 4)) else 1


def _windows(field: Field, usable: Array, stride: int) -> Iterator[Array]:
    """Yield whole windows as ``(components, windows, 3, ...)``: cubes, squares, then lines."""
    space = [a for a in range(field.series, usable.ndim) if usable.shape[a] > 2 * stride]

    def view(array: Array, axes: tuple[int, ...]) -> Array:
        windows = sliding_window_view(array, (2 * stride + 1,) * len(axes), axes)
        sparse: Any = (..., *[slice(None, None, stride)] * len(axes))
        return windows[sparse]

    for count in range(len(space), 0, -1):
        found = []
        inner = tuple(range(-count, 0))
        for axes in combinations(space, count):
            whole = usable
            for axis in axes:
                whole = np.logical_and.reduce(np.moveaxis(view(whole, (axis,)), -1, 0))
            flat = np.flatnonzero(whole)
            where: Any = np.unravel_index(flat[:: 1 + flat.size // _MOST_WINDOWS], whole.shape)
            variance = np.mean(1 / view(field.weights, axes)[where], inner, keepdims=True)
            values = view(field.values, tuple(axis + 1 for axis in axes))
            found.append(values[:, *where] / np.sqrt(variance))
        yield np.concatenate(found, axis=1)


def _clipped_power(values: Array) -> float:
    deviation = noise_level(values, axes=())
    for _ in range(3):
        deviation = np.sqrt(np.mean(values[np.abs(values) <= _CLIP * deviation] ** 2) / _POWER_KEPT)
    return deviation**2
