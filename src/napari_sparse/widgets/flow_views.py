"""What the Flow widget shows of an iterate. Free of Qt, since it runs on the worker's thread."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.flow import divergence, probes, rate_unit, streamlines, vorticity
from napari_sparse.io.layers import arrows, fast_speed, vectors_layer
from napari_sparse.io.wording import rounded
from napari_sparse.widgets.jobs import Frame
from napari_sparse.widgets.outputs import View, image_view

ACROSS, REFERENCE = "third component", "reference arrow"
MAPS = (ACROSS, "speed", "vorticity", "divergence", "removed noise", "expected error")
NORMALS = ("along the flow", "z", "y", "x")

_ARROW_STYLE = ("length", "edge_width", "vector_style", "edge_colormap", "edge_contrast_limits")
_MARKS = {"spurious": "red", "unwrapped": "cyan"}
# Dark at zero, so that arrows and streamlines stand out against it.
_SIGNED = {"name": "signed", "colors": ["#3f8fe0", "#000000", "#e0559a"]}
_DARK = {"name": "dark blue", "colors": ["#0b0420", "#2a1a78", "#12607a"]}
# Of the field's longer side: how far above it the reference arrow lies.
_ABOVE = 0.03


@dataclass(frozen=True)
class Wishes:
    """What the user has asked to see. Points are in the indices of the solved region."""

    maps: tuple[str, ...] = (ACROSS,)
    raw: bool = False
    streamlines: bool = False
    seeds: Array | None = None
    section: Array | None = None
    normal: str = NORMALS[0]


def flow_views(frame: Frame, wishes: Wishes) -> list[View]:
    """Return the layers, from the bottom up."""
    flow, raw, axes = frame.output, frame.source, frame.output.axes[:-1]
    views = [view for name in wishes.maps if (view := _map(name, raw, flow))]
    result = arrow_view("flow", flow, visible=not wishes.raw)
    if wishes.raw and len((measured := arrows(raw))[0]):
        look = {**result.style, "visible": True, "edge_color": "speed"}
        features = {"features": {"speed": measured[1]}}
        views.append(View("raw", measured[0], axes, "vectors", look, features))
    if len(result.data):
        views += [result, *_reference(raw, result)]
    if frame.result is None:
        return views
    if wishes.streamlines:
        views += _streamlines(raw, flow, wishes.seeds)
    for name, colour in _MARKS.items():
        if np.any(marked := frame.result.extras.get(name, False)):
            look = {"size": 1.2, "face_color": "transparent", "border_color": colour}
            views.append(View(name, np.argwhere(marked), axes, "points", look))
    return views


def arrow_view(name: str, flow: Dataset, *, visible: bool = True) -> View:
    """Return the view of a field's arrows, coloured by speed."""
    vectors, arguments, _ = vectors_layer(flow, "")
    style = {key: arguments[key] for key in (*_ARROW_STYLE, "edge_color") if key in arguments}
    features = {"features": arguments["features"]} if "features" in arguments else {}
    look = style | {"visible": visible, "opacity": 1}
    return View(name, vectors, flow.axes[:-1], "vectors", look, features)


def signed_view(name: str, values: Array, axes: str, unit: str) -> View:
    """Return the view of an image whose colours part at zero."""
    view = image_view(name, values, axes, unit, colormap=_SIGNED)
    limit = max(map(abs, view.contrast or (1,)))
    return replace(view, contrast=(-limit, limit))


def describe_rate(frame: Frame, wishes: Wishes) -> str:
    """Return a sentence with the flow rate after and before, averaged over a series."""
    flow, points = frame.output, wishes.section
    if points is None:
        return ""
    ndim = len(flow.spacing)
    points = points[:, -ndim:]
    if len(points) not in (1, ndim):
        return f"For a flow rate, place one point in the vessel, or {ndim} that span the section."
    axis = None if wishes.normal == NORMALS[0] else wishes.normal
    if not (normal := probes.section_normal(flow, points, axis)).any():
        return "The section has no direction. Move its points, or choose another normal."
    measured = probes.as_measured(frame.source, flow, fill=True)
    after, before = (probes.mean_rate(each, points, normal) for each in (flow, measured))
    velocity = flow.metadata.get("velocity_unit") or "velocity"
    unit = f"{velocity} × {flow.units[-1]}{'²' * (ndim - 2)}"
    name = "Mean flow rate" if "T" in flow.axes else "Flow rate"
    return f"{name}: {after:.4g} {unit} (raw {before:.4g})."


def describe_maps(views: list[View]) -> str:
    """Return the range of each image, with its unit."""
    return " ".join(
        f"{view.name.capitalize()}: {rounded(view.contrast[0])} to "
        f"{f'{rounded(view.contrast[1])} {view.unit}'.strip()}."
        for view in views
        if view.contrast and np.isfinite(view.data).any()
    )


def _map(name: str, raw: Dataset, flow: Dataset) -> View | None:
    axes, unit = flow.axes[:-1], flow.metadata.get("velocity_unit") or ""
    if name == ACROSS:
        if flow.data.shape[-1] <= len(flow.spacing):
            return None
        return image_view(name, flow.data[..., -1], axes, unit, colormap=dict(_DARK))
    if name in ("vorticity", "divergence"):
        values, unit = (vorticity if name == "vorticity" else divergence)(flow), rate_unit(flow)
    elif name == "removed noise":
        values = probes.as_measured(raw, flow).data - flow.data
    elif name == "speed" or "error" in flow.extras:
        values = flow.data if name == "speed" else flow.extras["error"]
    else:
        # The error comes only with a finished result. Its layer waits for that.
        return View(name, np.full(flow.data.shape[:-1], np.nan, np.float32), axes, contrast=(0, 1))
    if values.ndim == flow.data.ndim:
        return image_view(name, np.linalg.norm(values, axis=-1), axes, unit, colormap="gray")
    return signed_view(name, values, axes, unit)


def _reference(raw: Dataset, result: View) -> list[View]:
    """Return an arrow of a round speed above the field, and its label."""
    fast = fast_speed(
        np.linalg.norm(arrows(raw)[0][:, 1, -len(raw.spacing) :] * raw.spacing, axis=1)
    )
    speed = float(f"{fast:.0e}")
    start = (-_ABOVE * max(raw.data.shape[-3:-1]) - 1, raw.sizes["X"] / 2)
    arrow = np.array([[start, (0, speed / raw.spacing[-1])]])
    look = {key: result.style[key] for key in _ARROW_STYLE[:3]} | {
        "edge_color": "white",
        "opacity": 1,
    }
    words = f"{speed:g} {raw.metadata.get('velocity_unit') or ''}".strip()
    text = {"string": {"constant": words}, "anchor": "upper_left", "color": "white", "size": 10}
    return [
        View(REFERENCE, arrow, "YX", "vectors", look),
        View("reference speed", arrow[:, 0] - (1, 0), "YX", "points", {"size": 0}, {"text": text}),
    ]


def _streamlines(raw: Dataset, flow: Dataset, seeds: Array | None) -> Iterator[View]:
    """Yield the lines before and after, from the same seeds, as short segments."""
    ndim = len(flow.spacing)
    seeds = probes.seed_grid(flow) if seeds is None or not len(seeds) else seeds[:, -ndim:]
    for name, each, colour in (
        ("raw streamlines", probes.as_measured(raw, flow), "gray"),
        ("streamlines", flow, "white"),
    ):
        segments = [np.empty((0, 2, ndim + 1))]
        for time, field in enumerate(probes.frames(each)):
            for line in streamlines(field, seeds, flow.spacing):
                points = np.insert(line, 0, time, axis=1)
                segments.append(np.stack([points[:-1], np.diff(points, axis=0)], axis=1))
        look = {"vector_style": "line", "edge_width": 0.15, "edge_color": colour}
        joined = np.concatenate(segments)[..., 1 - flow.data.ndim :]
        yield View(name, joined, flow.axes[:-1], "vectors", look)
