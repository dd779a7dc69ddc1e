"""What the Flow widget shows of an iterate. Free of Qt, since it runs on the worker's thread."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.flow import divergence, flow_rate, streamlines, vorticity
from napari_sparse.io.layers import arrows, vectors_layer
from napari_sparse.widgets.outputs import View, image_view
from napari_sparse.widgets.session import Frame

MAPS = ("speed", "vorticity", "divergence", "removed noise")
NORMALS = ("along the flow", "z", "y", "x")

_ARROW_STYLE = ("length", "edge_width", "vector_style", "edge_colormap", "edge_contrast_limits")
_MARKS = {"spurious": "red", "unwrapped": "cyan"}
# Dark at zero, so that arrows and streamlines stand out against it.
_SIGNED = {"name": "signed", "colors": ["#3f8fe0", "#000000", "#e0559a"]}
_SEEDS = 60
# Automatic seeds stay out of still fluid, whose streamlines are all noise.
_MOVING = 0.2


@dataclass(frozen=True)
class Wishes:
    """What the user has asked to see. Points are in the indices of the solved region."""

    maps: tuple[str, ...] = ()
    raw: bool = False
    streamlines: bool = False
    seeds: Array | None = None
    section: Array | None = None
    normal: str = NORMALS[0]


def flow_views(frame: Frame, wishes: Wishes) -> list[View]:
    """Return the layers, from the bottom up."""
    flow, raw, axes = frame.output, frame.source, frame.output.axes[:-1]
    views = [_map(name, raw, flow) for name in wishes.maps]
    vectors, arguments, _ = vectors_layer(flow, "")
    style = {key: arguments[key] for key in (*_ARROW_STYLE, "edge_color") if key in arguments}
    for name, (data, speed), shown in (
        ("raw", arrows(raw), wishes.raw),
        ("flow", (vectors, arguments["features"]["speed"]), not wishes.raw),
    ):
        if len(data) and (shown or name == "flow"):
            look = style | {"visible": shown, "opacity": 1}
            views.append(View(name, data, axes, "vectors", look, {"features": {"speed": speed}}))
    if frame.result is None:
        return views
    if wishes.streamlines:
        views += _streamlines(raw, flow, wishes.seeds)
    for name, colour in _MARKS.items():
        if np.any(marked := frame.result.extras.get(name, False)):
            look = {"size": 1.2, "face_color": "transparent", "border_color": colour}
            views.append(View(name, np.argwhere(marked), axes, "points", look))
    return views


def describe_rate(frame: Frame, wishes: Wishes) -> str:
    """Return a sentence with the flow rate after and before, averaged over a series."""
    flow, points = frame.output, wishes.section
    if points is None:
        return ""
    ndim = len(flow.spacing)
    points = points[:, -ndim:]
    if len(points) not in (1, ndim):
        return f"For a flow rate, place one point in the vessel, or {ndim} that span the section."
    measured = np.where(_trusted(frame.source)[..., None], frame.source.data, flow.data)
    measured[np.isnan(flow.data)] = np.nan
    normal = _normal(flow, points, wishes.normal)
    if not normal.any():
        return "The section has no direction. Move its points, or choose another normal."
    after, before = (
        np.mean(
            [flow_rate(f, points[0], normal, flow.spacing, connected=len(points) == 1) for f in fs]
        )
        for fs in (_frames(flow.data, ndim), _frames(measured, ndim))
    )
    unit = (
        f"{flow.metadata.get('velocity_unit') or 'velocity'} × {flow.units[-1]}{'²' * (ndim - 2)}"
    )
    name = "Mean flow rate" if "T" in flow.axes else "Flow rate"
    return f"{name}: {after:.4g} {unit} (raw {before:.4g})."


def _frames(data: Array, ndim: int) -> Array:
    return data.reshape(-1, *data.shape[-ndim - 1 :])


def _trusted(raw: Dataset) -> Array:
    finite = np.isfinite(raw.data).all(axis=-1)
    return finite if raw.valid is None else finite & np.asarray(raw.valid, bool)


def _normal(flow: Dataset, points: Array, choice: str) -> Array:
    """Return the section's normal: a chosen axis, or else pointing with the flow."""
    ndim = len(flow.spacing)
    if len(points) == 1 and choice != NORMALS[0]:
        return np.array([axis == choice.upper() for axis in flow.grid_axes], float)
    index = np.clip(
        np.rint(points.mean(axis=0)), 0, np.subtract(flow.data.shape[-ndim - 1 : -1], 1)
    )
    around = (slice(max(i - 1, 0), i + 2) for i in index.astype(int))
    nearby = flow.data[(..., *around, slice(ndim))].reshape(-1, ndim)
    heading = np.nansum(nearby, axis=0)
    if len(points) == 1:
        return heading
    _, spread, directions = np.linalg.svd((points[1:] - points[0]) * flow.spacing)
    return directions[-1] * (spread[-1] > 1e-9) * (1 if directions[-1] @ heading >= 0 else -1)


def _map(name: str, raw: Dataset, flow: Dataset) -> View:
    if name == "speed":
        values = flow.data
    elif name == "removed noise":
        values = np.where(_trusted(raw)[..., None], raw.data - flow.data, np.nan)
    else:
        values = (vorticity if name == "vorticity" else divergence)(flow.data, flow.spacing)
    if values.ndim == flow.data.ndim:
        return image_view(name, np.linalg.norm(values, axis=-1), flow.axes[:-1], colormap="gray")
    view = image_view(name, values, flow.axes[:-1], colormap=_SIGNED)
    limit = max(map(abs, view.contrast or (1,)))
    return replace(view, contrast=(-limit, limit))


def _streamlines(raw: Dataset, flow: Dataset, seeds: Array | None) -> Iterator[View]:
    """Yield the lines before and after, from the same seeds, as short segments."""
    ndim = len(flow.spacing)
    seeds = _seed_grid(flow) if seeds is None or not len(seeds) else seeds[:, -ndim:]
    before = np.where((_trusted(raw) & np.isfinite(flow.data[..., 0]))[..., None], raw.data, np.nan)
    for name, data, colour in (
        ("raw streamlines", before, "gray"),
        ("streamlines", flow.data, "white"),
    ):
        segments = [np.empty((0, 2, ndim + 1))]
        for time, field in enumerate(_frames(data, ndim)):
            for line in streamlines(field, seeds, flow.spacing):
                points = np.insert(line, 0, time, axis=1)
                segments.append(np.stack([points[:-1], np.diff(points, axis=0)], axis=1))
        look = {"vector_style": "line", "edge_width": 0.15, "edge_color": colour}
        joined = np.concatenate(segments)[..., 1 - data.ndim :]
        yield View(name, joined, flow.axes[:-1], "vectors", look)


def _seed_grid(flow: Dataset) -> Array:
    """Return points of an even grid, where the fluid moves."""
    ndim = len(flow.spacing)
    speed = np.nan_to_num(np.linalg.norm(_frames(flow.data, ndim), axis=-1)).mean(axis=0)
    moving = np.argwhere(speed >= _MOVING * speed.max())
    step = max(1, round((len(moving) / _SEEDS) ** (1 / ndim)))
    even = (moving % step == step // 2).all(axis=1)
    return moving[even] if even.any() else moving[:: len(moving) // _SEEDS + 1]
