"""Datasets as napari's layer tuples and back, without importing napari."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import GRID_AXES, MICROMETRE, PIXEL, Dataset, default_axes
from napari_sparse.io.record import RECORD_KEY, holds_labels

LayerData = tuple[Any, dict[str, Any], str]

# More arrows than this across a plane cannot be told apart, and more in all make napari slow.
_ARROWS_ACROSS, _MOST_ARROWS = 64, 100_000
# Fluid counts as still below this share of the typical speed.
_STILL = 0.1
# The codes of a flow's extras["status"].
_REPLACED, _FILLED, _EMPTY = 1, 2, 3
# Dark blue to red, without the grey of the vectors that were not measured.
_SPEED_COLOURS = {
    "name": "speed, grey where filled",
    "colors": ["#4145ab", "#39a2fc", "#24eca6", "#a4fc3b", "#f3c63a", "#f36315", "#b11901"],
    "nan_color": "#9a9a9a",
}
_AXIS_WORDS = {"time": "T", "frame": "T", "channel": "C", "position": "P", "component": "V"}


def image_layer(dataset: Dataset, name: str) -> LayerData:
    """Return an Image layer, or a Labels layer for a segmentation that this package wrote.

    Complex data shows its magnitude, and carries the dataset itself in its metadata.
    """
    data, rgb = dataset.data, dataset.axes.endswith("S") and dataset.data.shape[-1] in (3, 4)
    arguments = _placement(dataset, name, dataset.axes[:-1] if rgb else dataset.axes)
    if holds_labels(dataset):
        return data, arguments, "labels"
    if data.dtype.kind == "c":
        arguments["metadata"][RECORD_KEY]["dataset"] = dataset
        data = abs(data)
    return data, arguments | {"rgb": rgb}, "image"


def vectors_layer(dataset: Dataset, name: str) -> LayerData:
    """Return a Vectors layer of the valid vectors, thinned and coloured by speed.

    Its coordinates are grid indices, so it has the scale and translation of an image on the same
    grid. The whole dataset is in its metadata. Vectors that were replaced or filled in are grey.
    """
    vectors, speed = arrows(dataset)
    arguments = _placement(dataset, name, dataset.axes[:-1])
    arguments["metadata"][RECORD_KEY]["dataset"] = dataset
    stride = _strides(dataset)[-1]
    fast = fast_speed(np.linalg.norm(vectors[:, 1], axis=1))
    arguments |= {"length": stride / fast, "edge_width": 0.2 * stride, "vector_style": "arrow"}
    if speed.size:
        top = fast_speed(speed, 99)
        arguments |= {"features": {"speed": speed}, "edge_color": "speed"}
        arguments |= {"edge_colormap": "turbo", "edge_contrast_limits": (0.0, top)}
    if speed.size and "status" in dataset.extras:
        thinned = _thinned(dataset)
        shown = drawn(thinned)
        arguments["features"] |= {
            "status": np.asarray(thinned.extras["status"])[shown],
            "measured speed": np.where(made_up(thinned)[shown], np.nan, speed),
        }
        arguments |= {"edge_color": "measured speed", "edge_colormap": dict(_SPEED_COLOURS)}
    return vectors, arguments, "vectors"


def fast_speed(speeds: Array, percentile: float = 95) -> float:
    """Return the speed of an arrow that just reaches the next: a percentile where the fluid moves.

    Vessels may fill only a hundredth of a volume, so the typical speed is weighted by speed.
    """
    speeds = np.sort(speeds[np.isfinite(speeds) & (speeds > 0)])
    if not speeds.size:
        return 1.0
    total = np.cumsum(speeds, dtype=float)
    typical = speeds[np.searchsorted(total, total[-1] / 2)]
    return float(np.percentile(speeds[speeds >= _STILL * typical], percentile))


def arrows(dataset: Dataset) -> tuple[Array, Array]:
    """Return a flow's valid vectors, thinned, as napari's (N, 2, D) array, and their speeds.

    Positions and directions are both in grid steps. A stereo plane's third component counts
    towards the speed only.
    """
    strides, thinned = _strides(dataset), _thinned(dataset)
    shown = drawn(thinned)
    values, count = thinned.data[shown], len(dataset.spacing)
    vectors = np.zeros((len(values), 2, shown.ndim), np.float32)
    vectors[:, 0] = np.argwhere(shown) * strides
    vectors[:, 1, -count:] = values[:, :count] / dataset.spacing
    return vectors, np.linalg.norm(values, axis=1)


def drawn(flow: Dataset) -> Array:
    """Return where a flow has a vector to show: a valid one, or one that a run has filled in."""
    finite = np.isfinite(np.asarray(flow.data)).all(-1)
    if "status" in flow.extras:
        return finite & (np.asarray(flow.extras["status"]) != _EMPTY)
    return finite if flow.valid is None else finite & np.asarray(flow.valid, bool)


def made_up(flow: Dataset) -> Array:
    """Return where a flow's vectors were replaced or filled in, and not measured."""
    status = np.broadcast_to(np.asarray(flow.extras.get("status", 0)), flow.data.shape[:-1])
    return np.isin(status, (_REPLACED, _FILLED))


def layer_axes(arguments: Mapping[str, Any], ndim: int) -> str | None:
    """Return the letters that a layer's reader or its axis labels give its `ndim` axes, if any."""
    colour = "S" if arguments.get("rgb") else ""
    noted = arguments.get("metadata", {}).get(RECORD_KEY, {}).get("axes", "")
    if len(noted) == ndim + len(colour):
        return noted
    labels = [_AXIS_WORDS.get(a.lower(), a.upper()) for a in arguments.get("axis_labels", ())]
    named = set(labels) <= set("PTCZYXV") and len(set(labels)) == ndim
    return "".join(labels) + colour if named else None


def layer_dataset(data: Any, arguments: Mapping[str, Any], axes: str = "") -> Dataset:
    """Describe an image by its layer's arguments, with its lengths in µm where they are lengths."""
    ndim = data.ndim - bool(arguments.get("rgb"))
    axes = axes or layer_axes(arguments, ndim) or default_axes(ndim) + "S" * (data.ndim - ndim)
    axes = Dataset(data, axes).axes
    grid = [index for index, axis in enumerate(axes[:ndim]) if axis in GRID_AXES]
    scale, translate = arguments.get("scale", [1] * ndim), arguments.get("translate", [0] * ndim)
    factors = [micrometres(arguments.get("units", [None] * ndim)[index]) for index in grid]
    noted = arguments.get("metadata", {}).get(RECORD_KEY, {})
    recipe = noted.get("recipe")
    return Dataset(
        data,
        axes,
        spacing=tuple(abs(scale[i]) * (f or 1) for i, f in zip(grid, factors, strict=True)),
        units=tuple(MICROMETRE if factor else PIXEL for factor in factors),
        origin=tuple(translate[i] * (f or 1) for i, f in zip(grid, factors, strict=True)),
        extras=noted.get("extras", {}),
        metadata={**noted.get("metadata", {}), **({"recipe": recipe} if recipe else {})},
    )


def padding_of(dataset: Dataset, noted: Mapping[str, Any]) -> dict[str, int]:
    """Return the position along the axes of length 1 that only align a result with its input."""
    return {axis: 0 for axis in noted.get("padding", "") if dataset.sizes.get(axis) == 1}


def micrometres(unit: Any) -> float | None:
    """Return the length in µm of a layer's unit, which is pint's, or None if it is no length."""
    if unit is None or isinstance(unit, str):
        return 1.0 if unit == MICROMETRE else None
    return float((1 * unit).m_as("micrometer")) if unit.is_compatible_with("micrometer") else None


def stands_for(whole: Any, shown: Any) -> bool:
    """Return whether a layer that was made to show a part of `whole` still does.

    A layer that showed a complex array's magnitude may since have been given other data.
    """
    if whole.dtype.kind != "c":
        return True
    if whole.shape != shown.shape or not isinstance(whole, np.ndarray):
        return whole.shape == shown.shape and not isinstance(shown, np.ndarray)
    sample = tuple(slice(length // 2 % 7, None, 7) for length in whole.shape)
    return np.allclose(abs(whole[sample]), shown[sample], 1e-4, 0, equal_nan=True)


def _thinned(flow: Dataset) -> Dataset:
    """Return the vectors that get an arrow, with their marks but without their calibration."""
    kept = tuple(slice(None, None, stride) for stride in _strides(flow))
    valid = None if flow.valid is None else flow.valid[kept]
    status = {"status": flow.extras["status"][kept]} if "status" in flow.extras else {}
    return Dataset(np.asarray(flow.data[kept], np.float32), flow.axes, valid=valid, extras=status)


def _strides(dataset: Dataset) -> list[int]:
    """Thin the rows and columns only, so that no slice through time or depth is left empty."""
    *outer, rows, columns, _ = dataset.data.shape
    for_speed = math.sqrt(math.prod(outer) * rows * columns / _MOST_ARROWS)
    stride = math.ceil(max(max(rows, columns) / _ARROWS_ACROSS, for_speed))
    return [1] * len(outer) + [stride, stride]


def _placement(dataset: Dataset, name: str, axes: str) -> dict[str, Any]:
    here = zip(dataset.spacing, dataset.origin, dataset.units, strict=True)
    grid = dict(zip(dataset.grid_axes, here, strict=True))
    scale, translate, units = zip(*(grid.get(a, (1.0, 0.0, PIXEL)) for a in axes), strict=True)
    own = {"axes": dataset.axes, "metadata": dataset.metadata, "extras": dataset.extras}
    recipe = {"recipe": dataset.metadata["recipe"]} if "recipe" in dataset.metadata else {}
    return {
        "name": name,
        "scale": scale,
        "translate": translate,
        "units": units,
        "axis_labels": tuple(axes.lower()),
        "metadata": {RECORD_KEY: own | recipe, **recipe},
    }
