"""The layers that a widget writes to."""

import weakref
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.report_figures import RESIDUAL_RANGE, residual_of
from napari_sparse.widgets.layers import METADATA_KEY, Anchor

RESIDUAL = "residual"

_CONTRAST_SAMPLES = 20_000
# Dark at zero, so that arrows stand out against it.
_SIGNED = {"name": "residual", "colors": ["#7fc4ff", "#1f5fa8", "#000000", "#b0402a", "#ffb38a"]}


@dataclass(frozen=True)
class View:
    """The content of one output layer, prepared off the GUI thread.

    Attributes
    ----------
    name
        What it shows, such as "phase". Views of one name go to the same layer.
    data
        The layer's data, which nothing else writes to.
    axes
        The letters of the data's axes, or of the coordinates for a layer of geometry.
    kind
        napari's name of the layer type.
    style
        Arguments for a new layer, such as its colormap. They override its placement.
    updates
        Attributes to set with every frame, such as features.
    contrast
        Contrast limits, which are followed until the user sets their own.
    unit
        The unit of the values that its colours stand for.
    """

    name: str
    data: Any
    axes: str
    kind: str = "image"
    style: Mapping[str, Any] = field(default_factory=dict)
    updates: Mapping[str, Any] = field(default_factory=dict)
    contrast: tuple[float, float] | None = None
    unit: str = ""


def image_view(name: str, data: Array, axes: str, unit: str = "", **style: Any) -> View:
    """Return the view of an image, with contrast limits that a few extreme pixels don't set."""
    sample = data.ravel()[:: data.size // _CONTRAST_SAMPLES | 1]
    sample = sample[np.isfinite(sample)]
    low, high = map(float, np.percentile(sample, [0.05, 99.95])) if sample.size else (0.0, 1.0)
    contrast = low, high if high > low else low + 1
    return View(name, data, axes, style=style, contrast=contrast, unit=unit)


def residual_view(
    source: Dataset, output: Dataset, residual: Array | None, anchor: Anchor
) -> View | None:
    """Return the view of a result's residual, or None if it has none that is an image."""
    if (image := residual_of(source, output, residual)) is None or image.data.ndim < 2:
        return None
    limits = -RESIDUAL_RANGE, RESIDUAL_RANGE
    style: dict[str, Any] = {"colormap": dict(_SIGNED)}
    if image.axes == source.axes == "YX" and image.data.shape != source.data.shape:
        style["scale"] = np.multiply(anchor.scale[-2:], source.data.shape) / image.data.shape
    return View(RESIDUAL, image.data, image.axes, style=style, contrast=limits, unit="σ")


class Outputs:
    """A widget's live layers, by the name of their view. It keeps no layer alive.

    Live layers are written to in place, so they get copies of the views' images. Without `copies`,
    each view is shown once, and its layer holds the view's own array.
    """

    def __init__(self, viewer: Any, *, copies: bool = True) -> None:
        self._viewer, self._copies = viewer, copies
        self.kept: weakref.WeakSet[Any] = weakref.WeakSet()
        """The copies that `keep` made."""
        self._layers: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
        self._contrast: dict[str, tuple[float, float]] = {}
        self._placed: dict[str, Any] = {}

    def __iter__(self) -> Iterator[Any]:
        return iter(list(self._layers.values()))

    def get(self, name: str) -> Any:
        """Return the layer that shows the view `name`, or None."""
        return self._layers.get(name)

    def forget(self, layer: Any) -> None:
        """Stop writing to a layer."""
        for name in [name for name, own in self._layers.items() if own is layer]:
            del self._layers[name]

    def release(self) -> None:
        """Leave the present layers as they are; later views go to new ones."""
        self._layers.clear()
        self.kept.clear()

    def show(
        self,
        views: Sequence[View],
        anchor: Anchor,
        recipe: Any,
        *,
        final: bool,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        """Write each view to its layer. Thumbnails wait for a `final` frame.

        The recipe and the result's `metadata` are noted on each layer, and are saved with it.
        """
        for name in set(self._layers) - {view.name for view in views}:
            self._viewer.layers.remove(self._layers.pop(name))
        for view in views:
            axes, placement = anchor.place(view.axes.removesuffix("S"))
            data = view.data
            if view.kind in ("image", "labels"):
                data = _arranged(data, view.axes, axes + "S" * view.axes.endswith("S"))
            layer = self._layers.get(view.name)
            if layer is not None and layer.ndim != len(axes):
                self._viewer.layers.remove(self._layers.pop(view.name))
                layer = None
            if layer is None:
                arguments = {"name": f"{anchor.name} {view.name}", **placement, **view.style}
                layer = self._create(view, data, arguments, axes, {"metadata": metadata or {}})
            else:
                if self._placed[view.name] is not anchor:
                    for attribute, value in placement.items():
                        setattr(layer, attribute, view.style.get(attribute, value))
                self._update(layer, view, data, final)
            self._placed[view.name] = anchor
            noted = layer.metadata[METADATA_KEY]
            noted["recipe"] = layer.metadata["recipe"] = recipe
            noted["metadata"], noted["unit"] = metadata or {}, view.unit

    def patch(self, name: str, box: tuple[slice, ...], values: Array) -> None:
        """Write to some rows and columns of an image's layer."""
        if (layer := self.get(name)) is not None:
            part = layer.data[(..., *box)]
            part[...] = values.reshape(part.shape)
            layer.refresh(thumbnail=False, extent=False)

    def keep(self, suffix: str) -> None:
        """Copy each visible live layer to a layer of its own, just beneath it."""
        for layer in self:
            if layer.visible or len(self._layers) == 1:
                data, state, kind = layer.as_layer_data_tuple()
                state.update(name=f"{layer.name} {suffix}", metadata=deepcopy(layer.metadata))
                copy = Layer.create(deepcopy(data), state, kind)
                copy.metadata[METADATA_KEY].pop("outdated", None)
                self.kept.add(copy)
                self._viewer.layers.insert(self._viewer.layers.index(layer), copy)

    def _own(self, view: View, data: Any) -> Any:
        copied = self._copies and view.kind in ("image", "labels") and isinstance(data, np.ndarray)
        return data.copy() if copied else data

    def _create(
        self, view: View, data: Any, arguments: dict[str, Any], axes: str, noted: dict[str, Any]
    ) -> Any:
        padding = "".join(axis for axis in axes if axis not in view.axes)
        axes += "S" * view.axes.endswith("S")
        noted |= {"output": view.name, "axes": axes, "padding": padding, "unit": view.unit}
        arguments["metadata"] = {METADATA_KEY: noted}
        if view.kind == "image":
            arguments.setdefault("rgb", view.axes.endswith("S"))
        if view.contrast:
            arguments["contrast_limits"] = self._contrast[view.name] = view.contrast
        layer = Layer.create(self._own(view, data), {**arguments, **view.updates}, view.kind)
        self._layers[view.name] = layer
        self._viewer.add_layer(layer)
        return layer

    def _update(self, layer: Any, view: View, data: Any, final: bool) -> None:
        if view.contrast and np.allclose(layer.contrast_limits, self._contrast[view.name], atol=0):
            self._follow_contrast(layer, view.name, view.contrast, final)
        # Writing in place is several times quicker than assigning, which rebuilds the extent.
        in_place = isinstance(layer.data, np.ndarray) and layer.data.shape == np.shape(data)
        if in_place and not final and view.kind in ("image", "vectors"):
            layer.data[...] = data
        else:
            layer.data, in_place = self._own(view, data), False
        for attribute, value in view.updates.items():
            setattr(layer, attribute, value)
        if in_place:
            layer.refresh(thumbnail=False, extent=False)

    def _follow_contrast(
        self, layer: Any, name: str, limits: tuple[float, float], final: bool
    ) -> None:
        low, high = self._contrast[name]
        # Small changes would only flicker, and each costs a new thumbnail.
        if final or max(abs(limits[0] - low), abs(limits[1] - high)) > 0.05 * (high - low):
            margin = limits[1] - limits[0]
            layer.contrast_limits = limits
            layer.contrast_limits_range = limits[0] - margin, limits[1] + margin
            self._contrast[name] = tuple(layer.contrast_limits)


def _arranged(data: Array, axes: str, wanted: str) -> Array:
    """Put an array's axes in the order `wanted`, with length 1 for those that it lacks."""
    ordered = data.transpose([axes.index(axis) for axis in wanted if axis in axes])
    return ordered[tuple(slice(None) if axis in axes else None for axis in wanted)]
