"""Quantities derived from a flow, shaped as `denoise_flow` takes it, with NaN outside the fluid."""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.methods.flow.inputs import find_layout, per_axis

# In units of the shortest grid step.
_STRIDE = 0.5


def divergence(field: ArrayLike, spacing: Any = None) -> Array:
    """Return the divergence at each vector, by differences that stay in the fluid."""
    array, steps = _checked(field, spacing)
    return np.sum([_slope(array[..., a], a, steps) for a in range(len(steps))], axis=0)


def vorticity(field: ArrayLike, spacing: Any = None) -> Array:
    """Return the curl: a vector in a volume, and in a plane the one component across it."""
    array, steps = _checked(field, spacing)

    def turn(a: int, b: int) -> Array:
        return _slope(array[..., b], a, steps) - _slope(array[..., a], b, steps)

    return turn(0, 1) if len(steps) == 2 else np.stack([turn(1, 2), turn(2, 0), turn(0, 1)], -1)


def streamlines(
    field: ArrayLike, seeds: ArrayLike, spacing: Any = None, *, length: float | None = None
) -> list[Array]:
    """Trace one frame's flow up- and downstream from each seed, by the midpoint rule.

    Parameters
    ----------
    field
        A plane or a volume.
    seeds
        Points in array indices, one a row.
    spacing
        The distance between vectors along each axis.
    length
        How far to go each way, in the unit of `spacing`. By default, half the longest side.

    Returns
    -------
    list of arrays
        For each seed the points of its line, in array indices and in the direction of the flow.
        A line ends where it leaves the fluid or the flow stops.
    """
    array, steps = _checked(field, spacing, series=False)
    points = _points(seeds, "the seeds", len(steps))
    stride = _STRIDE * steps.min()
    count = int((np.max(steps * array.shape[:-1]) / 2 if length is None else length) / stride)
    flow = _Sampler(array[..., : len(steps)])
    sense = np.repeat([-stride, stride], len(points))[:, None] / steps

    def heading(at: Array) -> Array:
        velocity = flow(at)
        speed = np.linalg.norm(velocity, axis=1, keepdims=True)
        return velocity / np.where(speed > 0, speed, np.nan)

    trail = [np.concatenate([points, points])]
    for _ in range(count):
        first = heading(trail[-1])
        middle = heading(trail[-1] + sense * first / 2)
        # A heading that reverses within a step has met a point of stagnation.
        middle[np.sum(first * middle, axis=1) < 0] = np.nan
        trail.append(trail[-1] + sense * middle)
    upstream, downstream = np.split(np.array(trail), 2, axis=1)
    lines = np.concatenate([upstream[:0:-1], downstream]).swapaxes(0, 1)
    return [line[np.isfinite(line[:, 0])] for line in lines]


def flow_rate(
    field: ArrayLike,
    point: ArrayLike,
    normal: ArrayLike,
    spacing: Any = None,
    *,
    connected: bool = False,
) -> float:
    """Return the volume per time that crosses a plane in one frame; in 2D, the area per time.

    Parameters
    ----------
    field
        A plane or a volume.
    point
        A point of the section, in array indices.
    normal
        The direction that counts as positive, with components like the field's.
    spacing
        The distance between vectors along each axis.
    connected
        Whether to count only the vessel that holds `point`, where the plane cuts several.
    """
    array, steps = _checked(field, spacing, series=False)
    origin = _points(point, "the point", len(steps))[0]
    towards = _points(normal, "the normal", len(steps))[0]
    if not towards.any():
        raise ValueError("The normal is zero. Give the direction across the plane.")
    towards /= np.linalg.norm(towards)
    # The plane is met once by each grid line along the axis that it faces most.
    axis = int(np.argmax(np.abs(towards * steps)))
    across = [a for a in range(len(steps)) if a != axis]
    lines = np.moveaxis(np.indices([array.shape[a] for a in across]), 0, -1)
    tilt = (towards * steps)[across] / (towards * steps)[axis]
    height = origin[axis] - (lines - origin[across]) @ tilt
    section = np.insert(lines.astype(float), axis, height, axis=-1).reshape(-1, len(steps))
    through = (_Sampler(array[..., : len(steps)])(section) @ towards).reshape(height.shape)
    wet = np.isfinite(through)
    if connected and wet.any():
        vessels = ndimage.label(wet)[0][wet]
        nearest = np.argmin(np.linalg.norm(lines[wet] - origin[across], axis=1))
        wet[wet] = vessels == vessels[nearest]
    return float(through[wet].sum() * steps[across].prod() / abs(towards[axis]))


class _Sampler:
    """Linear interpolation from the fluid alone; NaN where the nearest vector is not in it."""

    def __init__(self, field: Array) -> None:
        self._field = np.pad(field, [*[(1, 1)] * (field.ndim - 1), (0, 0)], constant_values=np.nan)
        self._corners = np.array(list(product((0, 1), repeat=field.ndim - 1)))

    def __call__(self, points: Array) -> Array:
        last = np.subtract(self._field.shape[:-1], 1.001)
        points = np.clip(np.nan_to_num(points + 1), 0, last)
        corners = points.astype(int)[:, None] + self._corners
        values = self._field[tuple(np.moveaxis(corners, -1, 0))]
        shares = np.prod(1 - np.abs(corners - points[:, None]), axis=-1)
        wet = np.isfinite(values).all(axis=-1)
        inside = wet[np.arange(len(points)), shares.argmax(axis=1)]
        shares *= wet
        total = np.einsum("pc,pcv->pv", shares, np.where(wet[..., None], values, 0))
        return total / np.where(inside, shares.sum(axis=1), np.nan)[:, None]


def _checked(field: ArrayLike, spacing: Any, *, series: bool = True) -> tuple[Array, Array]:
    array = as_numbers(field, "the field", finite=False)
    layout = find_layout(array.shape, spacing=spacing)
    if "T" in layout and not series:
        raise ValueError("The field is a series. Pass one frame of it, such as field[0].")
    return array, per_axis(spacing, "spacing", layout.strip("TV"))


def _points(value: ArrayLike, name: str, ndim: int) -> Array:
    points = np.atleast_2d(as_numbers(value, name, np.float64))
    if points.shape[1:] != (ndim,):
        raise ValueError(f"Give {ndim} coordinates for {name}, not a shape of {points.shape}.")
    return points


def _slope(values: Array, axis: int, steps: Array) -> Array:
    """Differentiate along an axis of space, from whichever neighbours are in the fluid."""
    edge = np.float32(np.nan)
    line = np.diff(values.swapaxes(0, axis - len(steps)), axis=0, prepend=edge, append=edge)
    sides = np.array([line[:-1], line[1:]])
    mean = np.nansum(sides, axis=0) / np.maximum(np.isfinite(sides).sum(axis=0, dtype="f4"), 1)
    return np.where(
        np.isnan(values), edge, mean.swapaxes(0, axis - len(steps)) / float(steps[axis])
    )
