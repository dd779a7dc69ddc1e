"""Datasets as napari's layer tuples, without importing napari."""

import math
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import PIXEL, Dataset
from napari_sparse.io.record import RECORD_KEY

LayerData = tuple[Any, dict[str, Any], str]

# More arrows than this across a plane cannot be told apart, and more in all make napari slow.
_ARROWS_ACROSS, _MOST_ARROWS = 64, 100_000
# Fluid counts as still below this share of the typical speed.
_STILL = 0.1


def image_layer(dataset: Dataset, name: str) -> LayerData:
    """Return an Image layer, or a Labels layer for a segmentation that this package wrote.

    Complex data shows its magnitude, and carries the dataset itself in its metadata.
    """
    data, rgb = dataset.data, dataset.axes.endswith("S") and dataset.data.shape[-1] in (3, 4)
    arguments = _placement(dataset, name, dataset.axes[:-1] if rgb else dataset.axes)
    if "recipe" in dataset.metadata and data.dtype.kind in "iu":
        return data, arguments, "labels"
    if data.dtype.kind == "c":
        arguments["metadata"][RECORD_KEY]["dataset"] = dataset
        data = abs(data)
    return data, arguments | {"rgb": rgb}, "image"


def vectors_layer(dataset: Dataset, name: str) -> LayerData:
    """Return a Vectors layer of the valid vectors, thinned and coloured by speed.

    Its coordinates are grid indices, so it has the scale and translation of an image on the same
    grid. The whole dataset is in its metadata.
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
    strides = _strides(dataset)
    kept = tuple(slice(None, None, stride) for stride in strides)
    field = np.asarray(dataset.data[kept], np.float32)
    shown = np.isfinite(field).all(-1)
    if dataset.valid is not None:
        shown &= np.asarray(dataset.valid[kept], bool)
    values, count = field[shown], len(dataset.spacing)
    vectors = np.zeros((len(values), 2, shown.ndim), np.float32)
    vectors[:, 0] = np.argwhere(shown) * strides
    vectors[:, 1, -count:] = values[:, :count] / dataset.spacing
    return vectors, np.linalg.norm(values, axis=1)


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
