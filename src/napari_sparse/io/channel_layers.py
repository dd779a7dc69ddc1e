"""An image's channels as coloured layers, and back."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.images.optics import PER_CHANNEL
from napari_sparse.io.layers import LayerData, image_layer
from napari_sparse.io.record import RECORD_KEY, holds_labels

# More channels than this are a spectrum, which is easier to see on a slider.
_MOST_CHANNELS = 6
_CHANNEL_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")
# The colour of light up to each wavelength in µm.
_LIGHT_COLOURS = {0.48: "blue", 0.5: "cyan", 0.555: "green", 0.575: "yellow", 0.65: "red"}
_PER_CHANNEL = (*PER_CHANNEL, "channel_names")


def channel_layers(dataset: Dataset, name: str, levels: Sequence[Any] = ()) -> list[LayerData]:
    """Return one coloured layer for each of a few channels, or else a single layer.

    `levels` are the coarser levels of a pyramid. A channel's layer notes its index as "channel"
    and the dataset's axes as "joined", so that `join_channels` can undo the split.
    """
    count, where = dataset.sizes.get("C", 1), dataset.axes.find("C")
    if dataset.data.dtype.kind == "c":
        return [image_layer(dataset, name)]
    if not 1 < count <= _MOST_CHANNELS or holds_labels(dataset) or "S" in dataset.axes:
        # napari's 3D view shows the last three axes, which must be the grid's.
        if "ZCY" in dataset.axes and not dataset.extras:
            data, *levels = (np.swapaxes(a, where - 1, where) for a in (dataset.data, *levels))
            dataset = dataset.with_data(data, dataset.axes.replace("ZC", "CZ"))
        return [_pyramid(image_layer(dataset, name), levels)]
    layers = []
    shared = {"joined": dataset.axes, "title": name, "group": uuid.uuid4().hex}
    for index, colour in enumerate(_colours(dataset)):
        metadata = of_channel(dataset.metadata, index, count)
        channel = replace(dataset.at({"C": index}), metadata=metadata)
        data, arguments, kind = image_layer(channel, f"{name} {channel_name(dataset, index)}")
        arguments["metadata"][RECORD_KEY] |= {"channel": index, **shared}
        arguments |= {"colormap": colour, "blending": "additive"}
        coarser = [level[(*[slice(None)] * where, index)] for level in levels]
        layers.append(_pyramid((data, arguments, kind), coarser))
    return layers


def channel_name(dataset: Dataset, index: int) -> str:
    """Return the name that the file gives a channel, or else its number."""
    names = of_channel(dataset.metadata, index, dataset.sizes["C"]).get("channel_names")
    return str(names[0]) if names and names[0] else f"channel {index}"


def _colours(dataset: Dataset) -> list[str]:
    """Return a colour map for each channel: that of its light, where that tells them apart."""
    count = dataset.sizes["C"]
    lights = [
        of_channel(dataset.metadata, index, count).get("wavelength") for index in range(count)
    ]
    colours = [
        next((colour for top, colour in _LIGHT_COLOURS.items() if light < top), "magenta")
        for light in lights
        if light
    ]
    return colours if len(set(colours)) == count else list((_CHANNEL_COLOURS * count)[:count])


def join_channels(channels: Sequence[Dataset], axes: str) -> Dataset:
    """Return channels of one shape as a dataset with `axes`, and their optics as lists."""
    metadata = dict(channels[0].metadata)
    for key in _PER_CHANNEL:
        values = [each.metadata.get(key) for each in channels]
        if key == "channel_names":
            values = [each[0] if each else "" for each in values]
        shared = key in ("modality", "pinhole") and len(set(values)) == 1
        if any(values) and not shared:
            metadata[key] = values
    if warnings := [text for each in channels for text in each.metadata.get("warnings", ())]:
        metadata["warnings"] = list(dict.fromkeys(warnings))
    extras = dict(channels[0].extras)
    for key, array in extras.items():
        parts: list[Any] = [each.extras.get(key) for each in channels]
        if all(np.shape(part) == channels[0].data.shape for part in parts):
            extras[key] = array if parts[-1] is array else np.stack(parts, axes.index("C"))
    data = np.stack([each.data for each in channels], axes.index("C"))
    return replace(channels[0].with_data(data, axes), metadata=metadata, extras=extras)


def of_channel(metadata: Mapping[str, Any], index: int, count: int) -> dict[str, Any]:
    """Return the metadata of `count` channels with the name and wavelengths of one of them."""
    metadata = dict(metadata)
    for key in _PER_CHANNEL:
        values = metadata.pop(key, None)
        if isinstance(values, list | tuple):
            values = values[index] if len(values) == count else None
        if values is not None:
            metadata[key] = [values] if key == "channel_names" else values
    return metadata


def _pyramid(layer: LayerData, levels: Sequence[Any]) -> LayerData:
    data, arguments, kind = layer
    return ([data, *levels], arguments | {"multiscale": True}, kind) if levels else layer
