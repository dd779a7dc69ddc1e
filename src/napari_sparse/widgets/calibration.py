"""Giving a layer its axes and scale: from its file, or from a pixel size that the user typed."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image

from napari_sparse.core.dataset import GRID_AXES, MICROMETRE, Dataset
from napari_sparse.io.channel_layers import of_channel
from napari_sparse.io.hints import GUESSED
from napari_sparse.io.layers import image_layer, micrometres
from napari_sparse.io.reading import read
from napari_sparse.widgets.layers import METADATA_KEY, Anchor, axes_of, own_metadata

# A method may take a pixel that is this oblong as square, which is no new calibration.
_OBLONG = 0.011


def adopt_file(viewer: Any, layer: Any) -> None:
    """Give an image that another reader opened the axes, optics and scale that its file states.

    A scale that the layer already has is kept.
    """
    if not isinstance(layer, Image) or METADATA_KEY in layer.metadata or not layer.source.path:
        return
    layer.metadata[METADATA_KEY] = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            dataset = _matched(read(layer.source.path, lazy=True), layer)
    except Exception:  # Another reader opened it, so it may be in any format.
        return
    if dataset is None:
        return
    arguments = image_layer(dataset, layer.name)[1]
    layer.metadata.update(arguments["metadata"])
    if len(arguments["scale"]) != layer.ndim:
        return
    if set(layer.scale) == {1} and not any(map(micrometres, layer.units)):
        fitted = set(arguments["scale"]) != {1}
        layer.scale, layer.units = arguments["scale"], arguments["units"]
        if fitted:
            viewer.fit_to_view()
    if not dataset.metadata.get(GUESSED):
        layer.axis_labels = arguments["axis_labels"]
    _put_grid_last(viewer, layer)


def _put_grid_last(viewer: Any, layer: Any) -> None:
    """Order the viewer's axes so that its 3D view shows Z, Y and X, and not a channel axis."""
    lead, axes = viewer.dims.ndim - layer.ndim, axes_of(layer)
    order = sorted(range(viewer.dims.ndim), key=lambda i: i >= lead and axes[i - lead] in GRID_AXES)
    if "ZCY" in axes and list(viewer.dims.order) == sorted(order):
        viewer.dims.order = order


def _matched(dataset: Dataset, layer: Any) -> Dataset | None:
    """Return the file's dataset with the layer's shape, or None if the layer is something else."""
    shape = (layer.data[0] if layer.multiscale else layer.data).shape
    if "V" in dataset.axes or dataset.data.dtype.kind == "c" or layer.rgb != ("S" in dataset.axes):
        return None
    single = {axis: 0 for axis, size in dataset.sizes.items() if size == 1}
    # A reader may have split the channels into layers, without saying which this one is.
    channel = replace(dataset.at({"C": 0}), metadata=of_channel(dataset.metadata, 0, 0))
    for each in dataset, dataset.at(single), channel:
        if each.data.shape == shape:
            return each
    if shape[1:] != dataset.data.shape:
        return None
    # Several files were opened as a stack, along an axis that none of them names.
    axis = next(axis for axis in "ZTP" if axis not in dataset.axes)
    stack = dataset.with_data(np.broadcast_to(np.float32(0), shape), axis + dataset.axes)
    return replace(stack, metadata={**dataset.metadata, GUESSED: True})


def typed_steps(source: Dataset, output: Dataset) -> dict[str, float]:
    """Return the steps in µm that a result has on its input's grid, where the input has others."""
    steps = {}
    for axis in output.grid_axes:
        step, stated = output.step(axis), source.step(axis) or 0
        tolerance = _OBLONG if axis == "Y" and output.step("X") == source.step("X") else 1e-6
        same_grid = source.sizes.get(axis) == output.sizes[axis]
        if step and same_grid and not math.isclose(step, stated, rel_tol=tolerance):
            steps[axis] = step
    return steps


def rescale(layers: Iterable[Any], anchor: Anchor, steps: Mapping[str, float]) -> None:
    """Give `steps` to those of the layers that have the anchor's scale, to keep them aligned."""
    for layer in layers:
        scale, translate, units = list(layer.scale), list(layer.translate), list(layer.units)
        changed = [-back for back in range(1, min(layer.ndim, len(anchor.axes)) + 1)]
        changed = [index for index in changed if anchor.axes[index] in steps]
        if not all(math.isclose(scale[index], anchor.scale[index]) for index in changed):
            continue
        for index in changed:
            step = math.copysign(steps[anchor.axes[index]], scale[index])
            translate[index] *= step / scale[index]
            scale[index], units[index] = step, MICROMETRE
        layer.scale, layer.translate, layer.units = scale, translate, units
        if isinstance(layer, Image) and "output" not in own_metadata(layer):
            layer.metadata.setdefault(METADATA_KEY, {})["typed_scale"] = True
