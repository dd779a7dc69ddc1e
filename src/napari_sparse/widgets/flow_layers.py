"""The ways in which napari holds a vector field, read as datasets with the components last."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image, Vectors
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset, default_axes
from napari_sparse.io.flows.grids import even_step, place
from napari_sparse.widgets import layers
from napari_sparse.widgets.layers import own_metadata


def guess_axes(picked: Sequence[Any]) -> str:
    """Return the letters of the first layer's axes, with V where it seems to hold components."""
    layer = picked[0]
    if isinstance(layer, Vectors):
        if (known := own_metadata(layer).get("dataset")) is not None:
            return known.axes[:-1]
        flat = layer.ndim == 3 and not layer.data[:, 1, 0].any()
        return layers.axes_of(layer).replace("Z", "T" if flat else "Z")
    axes, data = layers.axes_of(layer), layers.array_of(layer)
    if len(picked) > 1:
        return "TYX" if len(picked) == 2 and axes == "ZYX" else axes
    # napari takes any last axis of 3 for colours, but no colour is negative.
    signed = axes.endswith("S") and isinstance(data, np.ndarray) and data[::4, ::4].min() < 0
    if set(axes) & set("VCS") and axes != default_axes(data.ndim) and not signed:
        return axes
    for where in (data.ndim - 1, *range(data.ndim - 2)):
        if data.shape[where] in (2, 3) and 3 <= data.ndim <= 5:
            grid = (
                "TYX" if (data.ndim, data.shape[where]) == (4, 2) else default_axes(data.ndim - 1)
            )
            return grid[:where] + "V" + grid[where:]
    return axes


def read_field(picked: Sequence[Any], axes: str) -> tuple[Dataset, Any]:
    """Return the field, and a layer outside the viewer whose coordinates are its indices."""
    layer = picked[0]
    if isinstance(layer, Vectors):
        dataset, start, step = _from_vectors(layer, axes.removesuffix("V"))
        kept = list(range(layer.ndim))
    else:
        dataset, start, step = _from_images(picked, axes), 0, 1
        kept = [index for index, axis in enumerate(axes[: layer.ndim]) if axis != "V"]
    grid = Image(
        np.zeros((1,) * len(kept), np.uint8),
        name=layer.name,
        scale=(layer.scale * step)[kept],
        translate=(layer.translate + layer.rotate @ (layer.scale * start))[kept],
        rotate=layer.rotate[np.ix_(kept, kept)],
        affine=layer.affine.affine_matrix[np.ix_([*kept, -1], [*kept, -1])],
        units=[layer.units[index] for index in kept],
        axis_labels=[layer.axis_labels[index] for index in kept],
    )
    space = [dataset.axes.index(axis) for axis in dataset.grid_axes]
    if "dataset" not in own_metadata(layer):
        dataset = replace(dataset, units=tuple(f"{grid.units[index]:~}" for index in space))
    calibrated = replace(dataset, spacing=np.abs(grid.scale[space]), origin=grid.translate[space])
    return calibrated, grid


def on_grid(mask: Any, grid: Any, shape: tuple[int, ...]) -> Array:
    """Return a layer's values at the vectors, as when it was drawn on a finer camera image."""
    data, ndim = np.asarray(layers.array_of(mask)), min(mask.ndim, len(shape))
    if data.shape in (shape[-ndim:], shape) or data.shape[:-1] == shape:
        return data
    lead = (0,) * (len(shape) - ndim)
    corners = [grid.data_to_world((*lead, *point)) for point in np.eye(ndim + 1, ndim, -1)]
    origin, *ends = (np.array(mask.world_to_data(corner))[-ndim:] for corner in corners)
    matrix = np.transpose(ends - origin)
    data = data[(0,) * (data.ndim - ndim)]
    return ndimage.affine_transform(data, matrix, origin, shape[-ndim:], order=0, mode="nearest")


def _from_images(picked: Sequence[Any], axes: str) -> Dataset:
    datasets = [layers.to_dataset(each, axes) for each in picked]
    dataset = layers.stack(datasets, "V") if len(datasets) > 1 else datasets[0]
    if "V" in dataset.axes:
        data = np.moveaxis(dataset.data, dataset.axes.index("V"), -1)
        return replace(dataset, data=data, axes=dataset.axes.replace("V", "") + "V")
    if not set(axes) & set("CS"):
        raise ValueError(
            f"The layer “{picked[0].name}” has no axis of components. Select one layer for each "
            "and press Selected, or name the axis with a V under Axes, as in VYX."
        )
    return dataset


def _from_vectors(layer: Any, axes: str) -> tuple[Dataset, Any, Any]:
    """Return the field, and its grid's first position and step in the layer's coordinates."""
    if (known := own_metadata(layer).get("dataset")) is not None:
        return replace(known, axes=axes + "V"), 0, 1
    if not len(layer.data) or len(axes) != layer.ndim:
        raise ValueError(f"Expected vectors with the axes {axes} in the layer “{layer.name}”.")
    positions, directions = layer.data[:, 0], layer.data[:, 1] * np.abs(layer.scale)
    # Listed in rising order, so that the grid's indices rise with the layer's coordinates.
    order = np.lexsort(positions.T[::-1])
    placement = place(dict(zip(axes.lower(), positions[order].T, strict=True)))
    lines = list(placement.lines.values())
    steps = [even_step(line) for line in lines]
    if None in steps:
        raise ValueError("The vectors are unevenly spaced. Resample them to an even grid first.")
    parts = [directions[order, index] for index, axis in enumerate(axes) if axis in "ZYX"]
    data = np.stack([placement.spread(part.astype(np.float32), np.nan) for part in parts], -1)
    return Dataset(data, axes + "V"), np.array([line[0] for line in lines]), np.array(steps)
