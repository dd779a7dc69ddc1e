"""The writers that napari calls. A saved layer keeps its axes, calibration, recipe and warnings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask.array
import numpy as np

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.channel_layers import join_channels
from napari_sparse.io.layers import LayerData, layer_dataset, padding_of, stands_for
from napari_sparse.io.record import RECORD_KEY
from napari_sparse.io.writing import write


def write_image(path: str, data: Any, attributes: Mapping[str, Any]) -> list[str]:
    """Save an Image layer; one that shows a complex array's magnitude saves the array."""
    return _save(path, [(data, dict(attributes), "image")])


def write_labels(path: str, data: Any, attributes: Mapping[str, Any]) -> list[str]:
    """Save a Labels layer as it is on screen, so that it opens as labels again."""
    return _save(path, [(data, dict(attributes), "labels")])


def write_vectors(path: str, data: Any, attributes: Mapping[str, Any]) -> list[str]:
    """Save the whole field of which a Vectors layer shows some arrows."""
    return _save(path, [(data, dict(attributes), "vectors")])


def write_channels(path: str, layers: Sequence[LayerData]) -> list[str]:
    """Save several Image layers of one shape as the channels of one image."""
    return _save(path, layers)


def saved_dataset(layers: Sequence[LayerData]) -> Dataset:
    """Return what is saved of one layer, or of several as channels."""
    layers = sorted(layers, key=lambda layer: _noted(layer[1]).get("channel", 0))
    first, *others = datasets = [_dataset(*layer) for layer in layers]
    if not others:
        return first
    if set(first.axes) & set("CS") or any(
        (each.data.shape, each.spacing) != (first.data.shape, first.spacing) for each in others
    ):
        raise ValueError(
            "Only grey images of one shape and scale can be saved as the channels of one file. "
            "Save these layers one by one."
        )
    where = first.axes.index(first.grid_axes[0])
    axes = _noted(layers[0][1]).get("joined", "")
    if axes.replace("C", "") != first.axes:
        axes = f"{first.axes[:where]}C{first.axes[where:]}"
    return join_channels(datasets, axes)


def _save(path: str, layers: Sequence[LayerData]) -> list[str]:
    # napari has already asked whether to replace the file.
    write(saved_dataset(layers), path, overwrite=True)
    return [path]


def _noted(attributes: Mapping[str, Any]) -> Mapping[str, Any]:
    return attributes.get("metadata", {}).get(RECORD_KEY, {})


def _dataset(data: Any, attributes: Mapping[str, Any], kind: str) -> Dataset:
    noted = _noted(attributes)
    whole, recipe = noted.get("dataset"), noted.get("recipe")
    if kind == "vectors":
        if whole is None:
            raise ValueError(
                f"The layer “{attributes.get('name')}” holds arrows, but no field on a grid. Save "
                "the layer of a flow that was opened or cleaned by napari-sparse."
            )
        return replace(whole, metadata={**whole.metadata, **({"recipe": recipe} if recipe else {})})
    data = data[0] if attributes.get("multiscale") else data
    if whole is not None and whole.data.shape == data.shape and stands_for(whole.data, data):
        data = whole.data
    if not isinstance(data, np.ndarray | dask.array.Array):
        data = dask.array.from_array(data, name=False)
    dataset = layer_dataset(data, attributes)
    dataset = dataset.at(padding_of(dataset, noted))
    if kind == "labels":
        return replace(dataset, metadata={**dataset.metadata, "labels": True})
    return dataset
