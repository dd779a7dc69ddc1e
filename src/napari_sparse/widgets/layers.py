"""From napari's layers to datasets, and the place in the world of what is computed from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array
import numpy as np

from napari_sparse.core.dataset import GRID_AXES, MICROMETRE, Dataset, default_axes
from napari_sparse.io.channel_layers import join_channels
from napari_sparse.io.hints import GUESSED
from napari_sparse.io.layers import layer_axes, layer_dataset, stands_for
from napari_sparse.io.record import RECORD_KEY

METADATA_KEY = RECORD_KEY
ALL_FRAMES = " (all frames)"
"""Ends the name of a result of all frames. What is made from it does not repeat that."""
# Larger channels are joined lazily, so that the GUI thread does not copy them.
_COPIED_BYTES = 2**23


def own_metadata(layer: Any) -> dict[str, Any]:
    """Return what this package's readers, samples and widgets noted on a layer."""
    return layer.metadata.get(METADATA_KEY, {})


def array_of(layer: Any) -> Any:
    """Return a layer's data at full resolution, without reading it."""
    shown = layer.data[0] if getattr(layer, "multiscale", False) else layer.data
    # A layer may show only part of its dataset, such as a complex array's magnitude.
    whole = own_metadata(layer).get("dataset")
    return whole.data if whole is not None and stands_for(whole.data, shown) else shown


def axes_of(layer: Any) -> str:
    """Return the letters of a layer's axes: from its reader, its axis labels or its rank."""
    arguments = _arguments(layer)
    return layer_axes(arguments, layer.ndim) or default_axes(layer.ndim) + "S" * arguments["rgb"]


def axes_guessed(layer: Any) -> bool:
    """Return whether neither its file nor its axis labels say what a layer's outer axes are."""
    guessed = own_metadata(layer).get("metadata", {}).get(GUESSED)
    return layer.ndim > 2 and bool(guessed or layer_axes(_arguments(layer), layer.ndim) is None)


def to_dataset(layer: Any, axes: str = "") -> Dataset:
    """Describe an Image layer, with its lengths in µm where it has units of length."""
    data = array_of(layer)
    if not isinstance(data, np.ndarray | dask.array.Array):
        data = dask.array.from_array(data, name=False)
    return layer_dataset(data, _arguments(layer), axes.strip().upper() or axes_of(layer))


def _arguments(layer: Any) -> dict[str, Any]:
    names = "metadata", "axis_labels", "scale", "translate", "units"
    return {"rgb": getattr(layer, "rgb", False), **{name: getattr(layer, name) for name in names}}


def channels_of(layer: Any, available: Sequence[Any]) -> list[Any]:
    """Return the layers that are a file's channels along with `layer`, in their order."""
    group = own_metadata(layer).get("group")
    found = {
        own_metadata(each)["channel"]: each
        for each in (*reversed(available), layer)
        if group and own_metadata(each).get("group") == group
        if array_of(each).shape == array_of(layer).shape
    }
    return [found[index] for index in sorted(found)] or [layer]


def are_channels(layers: Sequence[Any]) -> bool:
    """Return whether several layers are the channels of one file, in their order."""
    return len(layers) > 1 and channels_of(layers[0], layers) == list(layers)


def joined_channels(layers: Sequence[Any], axes: str = "") -> Dataset:
    """Describe the layers of a file's channels as one dataset. `axes` are those of each layer."""
    channels = [to_dataset(each, axes) for each in layers]
    if "C" in channels[0].axes:
        raise ValueError("The layers are channels already. Leave C out of Axes.")
    if isinstance(channels[0].data, np.ndarray) and channels[0].data.nbytes > _COPIED_BYTES:
        channels = [replace(c, data=dask.array.from_array(c.data, name=False)) for c in channels]
    where = own_metadata(layers[0])["joined"].index("C")
    return join_channels(channels, f"{channels[0].axes[:where]}C{channels[0].axes[where:]}")


def stack(datasets: Sequence[Dataset], axis: str) -> Dataset:
    """Join datasets of one shape along a new axis: last for V, else just before the grid."""
    first = datasets[0]
    if axis in first.axes or len({each.data.shape for each in datasets}) > 1:
        shapes = ", ".join(str(each.data.shape) for each in datasets)
        raise ValueError(
            f"Cannot join layers of shapes {shapes} along {axis}. "
            f"Select layers of one shape that have no {axis} axis."
        )
    where = len(first.axes) if axis == "V" else first.axes.index(first.grid_axes[0])
    data = np.stack([each.data for each in datasets], where)
    return first.with_data(data, first.axes[:where] + axis + first.axes[where:])


def current_position(viewer: Any, layer: Any, dataset: Dataset, frame_axes: str) -> dict[str, int]:
    """Return where the viewer's sliders stand, along the axes that are not in `frame_axes`."""
    point = layer.world_to_data(viewer.dims.point)
    index = dict(zip(dataset.axes, np.rint(point).astype(int), strict=False))
    return {
        axis: int(np.clip(index.get(axis, 0), 0, size - 1))
        for axis, size in dataset.sizes.items()
        if axis not in frame_axes
    }


def region_of(shapes: Any, layer: Any, dataset: Dataset) -> dict[str, slice]:
    """Return the rows and columns of `layer` that the newest shape spans."""
    if not len(shapes.data):
        raise ValueError(f"The layer {shapes.name!r} is empty. Draw a rectangle, or set no region.")
    world = np.array([shapes.data_to_world(corner)[-2:] for corner in shapes.data[-1]])
    lead = (0,) * (layer.ndim - 2)
    corners = np.array([layer.world_to_data((*lead, *point))[-2:] for point in world])
    size = dataset.sizes.get("Y", 0), dataset.sizes.get("X", 0)
    low = np.clip(np.rint(corners.min(0)), 0, size).astype(int)
    high = np.clip(np.rint(corners.max(0)), 0, size).astype(int)
    if (high - low < 4).any():
        raise ValueError("The region covers almost none of the image. Draw it over the image.")
    return {axis: slice(a, b) for axis, a, b in zip("YX", low, high, strict=True)}


def crop(dataset: Dataset, region: Mapping[str, slice]) -> Dataset:
    """Cut a dataset, its masks and its extras down to a region."""
    starts = [region[axis].start if axis in region else 0 for axis in dataset.grid_axes]
    return replace(
        dataset,
        data=dataset.data[tuple(region.get(axis, slice(None)) for axis in dataset.axes)],
        origin=tuple(np.add(dataset.origin, np.multiply(starts, dataset.spacing))),
        valid=crop_companion(dataset.valid, dataset, region),
        domain=crop_companion(dataset.domain, dataset, region),
        extras={k: crop_companion(v, dataset, region) for k, v in dataset.extras.items()},
    )


def crop_companion(array: Any, dataset: Dataset, region: Mapping[str, slice]) -> Any:
    """Cut an array that lies on the dataset's rows and columns; return any other as it is."""
    plane = dataset.sizes["Y"], dataset.sizes["X"]
    shape = getattr(array, "shape", ())
    if shape[-2:] == plane:
        return array[..., region["Y"], region["X"]]
    return array[..., region["Y"], region["X"], :] if shape[-3:-1] == plane else array


@dataclass(frozen=True)
class Anchor:
    """Where a run's input lies in the world. It holds no layer, so it keeps none alive."""

    name: str
    axes: str
    scale: tuple[float, ...]
    translate: tuple[float, ...]
    units: tuple[Any, ...]
    axis_labels: tuple[str, ...]
    rotate: Any
    affine: Any

    @classmethod
    def of(cls, layer: Any, axes: str, start: Mapping[str, int]) -> "Anchor":
        """Record a layer's transforms, for a frame whose first sample is at index `start`."""
        shift = np.array([start.get(axis, 0) for axis in axes]) * layer.scale
        translate = layer.translate + layer.rotate @ shift
        return cls(
            layer.name.removesuffix(ALL_FRAMES),
            axes,
            tuple(layer.scale),
            tuple(translate),
            tuple(layer.units),
            tuple(layer.axis_labels),
            np.array(layer.rotate),
            np.array(layer.affine.affine_matrix),
        )

    def calibrated(self, steps: Mapping[str, float]) -> "Anchor":
        """Return this place with a new length of a step, in µm, along some of its axes."""
        scale = [steps.get(axis, old) for axis, old in zip(self.axes, self.scale, strict=True)]
        scale = np.copysign(scale, self.scale).tolist()
        units = [
            MICROMETRE if a in steps else u for a, u in zip(self.axes, self.units, strict=True)
        ]
        translate = np.multiply(self.translate, scale) / self.scale
        return replace(self, scale=tuple(scale), translate=tuple(translate), units=tuple(units))

    def moved(self, point: Sequence[float], axes: Sequence[str]) -> dict[str, int]:
        """Return by how many samples the viewer's `point` lies beyond this place, along `axes`."""
        here = zip(
            self.axes[::-1], point[::-1], self.translate[::-1], self.scale[::-1], strict=False
        )
        return {axis: round((at - start) / step) for axis, at, start, step in here if axis in axes}

    def place(self, axes: str) -> tuple[str, dict[str, Any]]:
        """Return the axes of a layer that overlays the input, and the arguments that place it.

        napari aligns layers by their last axes. So where `axes` skips one of the input's, the
        layer needs it back with length 1, and an axis that the input lacks goes first.
        """
        shared = [self.axes.index(axis) for axis in axes if axis in self.axes]
        kept = list(range(min(shared, default=len(self.axes)), len(self.axes)))
        new = "".join(axis for axis in axes if axis not in self.axes)
        lead = len(new)
        rotate, affine = np.eye(lead + len(kept)), np.eye(lead + len(kept) + 1)
        if abs(np.linalg.det(self.rotate[np.ix_(kept, kept)])) > 0.999:
            rotate[lead:, lead:] = self.rotate[np.ix_(kept, kept)]
        affine[lead:, lead:] = self.affine[np.ix_([*kept, -1], [*kept, -1])]
        spatial = [axis in GRID_AXES for axis in new]
        return new + "".join(self.axes[index] for index in kept), {
            "scale": [self.scale[-1] if s else 1 for s in spatial] + [self.scale[i] for i in kept],
            "translate": [0] * lead + [self.translate[i] for i in kept],
            "units": [self.units[-1] if s else None for s in spatial]
            + [self.units[i] for i in kept],
            "axis_labels": [*new.lower(), *(self.axis_labels[i] for i in kept)],
            "rotate": rotate,
            "affine": affine,
        }
