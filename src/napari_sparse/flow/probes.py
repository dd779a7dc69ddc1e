"""Sections and seeds that a user's points, or none, set in a dataset of vectors."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.flow.analysis import flow_rate
from napari_sparse.io.layers import fast_speed

_SEEDS = 60


def frames(flow: Dataset) -> Array:
    """Return the data as a series, also if it has no axis of time."""
    return flow.data.reshape(-1, *flow.data.shape[-len(flow.spacing) - 1 :])


def as_measured(raw: Dataset, flow: Dataset, *, fill: bool = False) -> Dataset:
    """Return the valid vectors of `raw` where the result has any; with `fill`, its own between."""
    trusted = np.isfinite(raw.data).all(axis=-1) & np.isfinite(flow.data[..., 0])
    if raw.valid is not None:
        trusted &= np.asarray(raw.valid, bool)
    data = np.where(trusted[..., None], raw.data, flow.data if fill else np.nan)
    return flow.with_data(data, flow.axes)


def section_normal(flow: Dataset, points: Array, axis: str | None) -> Array:
    """Return the normal of the section through one point, or through as many as there are axes.

    It points with the flow, or for one point along `axis` if that is given. It may be 0.
    """
    ndim = len(flow.spacing)
    if len(points) == 1 and axis:
        return np.array([each == axis.upper() for each in flow.grid_axes], float)
    last = np.subtract(flow.data.shape[-ndim - 1 : -1], 1)
    index = np.clip(np.rint(points.mean(axis=0)), 0, last).astype(int)
    around = (slice(max(i - 1, 0), i + 2) for i in index)
    heading = np.nansum(flow.data[(..., *around, slice(ndim))].reshape(-1, ndim), axis=0)
    if len(points) == 1:
        return heading
    _, spread, directions = np.linalg.svd((points[1:] - points[0]) * flow.spacing)
    return directions[-1] * (spread[-1] > 1e-9) * (1 if directions[-1] @ heading >= 0 else -1)


def mean_rate(flow: Dataset, points: Array, normal: Array) -> float:
    """Return the flow rate averaged over the frames; for one point, that of its own vessel."""
    alone = len(points) == 1
    rates = [flow_rate(f, points[0], normal, flow.spacing, connected=alone) for f in frames(flow)]
    return float(np.mean(rates))


def seed_grid(flow: Dataset) -> Array:
    """Return points of an even grid, outside still fluid, whose streamlines are all noise."""
    speed = np.nan_to_num(np.linalg.norm(frames(flow), axis=-1)).mean(axis=0)
    moving = np.argwhere(speed >= min(fast_speed(speed, 0), speed.max()))
    step = max(1, round((len(moving) / _SEEDS) ** (1 / speed.ndim)))
    even = (moving % step == step // 2).all(axis=1)
    return moving[even] if even.any() else moving[:: len(moving) // _SEEDS + 1]
