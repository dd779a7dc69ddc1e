"""Lines and planes through layers, for the profile and the sections. Free of Qt."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.widgets.layers import axes_of, own_metadata


@dataclass(frozen=True)
class Probe:
    """Values to sample, and the layer whose coordinates are their indices.

    `data` may have a last axis more than the layer: components, of which the length is taken, or
    colours.
    """

    name: str
    layer: Any
    data: Any
    axes: str

    @classmethod
    def of(cls, name: str, layer: Any, field: Dataset | None = None) -> "Probe | None":
        """Describe an image or labels, or a flow: `field`, or else the one behind the arrows."""
        whole = field or own_metadata(layer).get("dataset")
        if whole is not None and whole.axes.endswith("V") and whole.data.ndim == layer.ndim + 1:
            return cls(name, layer, whole.data, whole.axes)
        if not hasattr(layer, "multiscale") or hasattr(layer, "edge_color"):
            return None
        return cls(name, layer, layer.data[0] if layer.multiscale else layer.data, axes_of(layer))

    def line(self, ends: Array, count: int) -> Array:
        """Return `count` values between two points of the world; NaN outside the layer."""
        start, stop = (np.array(self.layer.world_to_data(each)) for each in ends)
        shape = np.array(self.data.shape[: self.layer.ndim])
        points = np.linspace(start, stop, count)
        # Along the sliders' axes, the nearest plane is the one on screen.
        fixed = (start == stop) & (np.arange(len(shape)) < len(shape) - 2)
        points[:, fixed] = np.clip(np.rint(points[:, fixed]), 0, shape[fixed] - 1)
        low = np.clip(np.floor(points.min(0)), 0, shape - 1).astype(int)
        high = np.clip(np.ceil(points.max(0)), 0, shape - 1).astype(int) + 1
        box = self._values(tuple(map(slice, low, high)))
        values = ndimage.map_coordinates(box, (points - low).T, order=1, mode="nearest")
        return np.where(((points >= -0.5) & (points <= shape - 0.5)).all(1), values, np.nan)

    def section(self, point: Array, along: str) -> tuple[Array, tuple[float, float]]:
        """Return the plane of Z and `along` through a point of the world, and its steps."""
        at = np.rint(self.layer.world_to_data(point)).astype(int)
        index = tuple(
            slice(None) if axis in ("Z", along) else int(np.clip(each, 0, length - 1))
            for axis, each, length in zip(self.axes, at, self.data.shape, strict=False)
        )
        depth, width = (self.axes.index(axis) for axis in ("Z", along))
        plane, scale = self._values(index), np.abs(self.layer.scale)
        return plane if depth < width else plane.T, (scale[depth], scale[width])

    @property
    def is_stack(self) -> bool:
        """Whether it has sections."""
        return set("ZYX") <= set(self.axes) and self.data.shape[self.axes.index("Z")] > 1

    def _values(self, index: tuple[Any, ...]) -> Array:
        values = np.asarray(self.data[index], np.float32)
        if self.data.ndim == self.layer.ndim:
            return values
        return np.linalg.norm(values, axis=-1) if self.axes.endswith("V") else values.mean(-1)
