"""An array with its axes and calibration."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

GRID_AXES = "ZYX"
PIXEL = "pixel"
MICROMETRE = "µm"


@dataclass(frozen=True, eq=False)
class Dataset:
    """An image or a vector field, with what its source says about it.

    Attributes
    ----------
    data
        A NumPy array, or a dask array that has not been read yet.
    axes
        One letter per axis of `data`: Z, Y and X for the grid, T for time, C for channels, P for
        positions, S for colour samples and V, always last, for a vector's components.
    spacing
        The positive step along each grid axis, in the order of `axes`.
    units
        The unit of each step. Images use "µm". "pixel" means that the source gives no unit.
    valid
        For a vector field, which vectors are trusted, in the shape of `data` without V.
    domain
        For a vector field, where there is fluid, shaped like `valid`; None means everywhere.
    origin
        The position of the first sample along each grid axis, in `units`.
    extras
        Arrays that come with the data, named as the methods' inputs: "dark", "magnitude".
    metadata
        Whatever else is known, such as "recipe", "source" or the planes' "z".
    """

    data: Any
    axes: str
    spacing: tuple[float, ...] = ()
    units: tuple[str, ...] = ()
    valid: Any = None
    domain: Any = None
    origin: tuple[float, ...] = ()
    extras: Mapping[str, Any] = field(default_factory=dict)
    metadata: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not len(self.axes) == len(set(self.axes)) == self.data.ndim:
            raise ValueError(
                f"The axes {self.axes!r} do not fit an array of shape {self.data.shape}. "
                "Give one letter per axis, each once."
            )
        count = len(self.grid_axes)
        for name, kind, blank in ("spacing", float, 1), ("units", str, PIXEL), ("origin", float, 0):
            values = tuple(map(kind, getattr(self, name))) or (kind(blank),) * count
            if len(values) != count:
                raise ValueError(f"Give {name} for each of the axes {self.grid_axes}: {values}.")
            object.__setattr__(self, name, values)
        if not all(0 < step < np.inf for step in self.spacing):
            raise ValueError(f"The spacing must be positive and finite, not {self.spacing}.")

    @property
    def grid_axes(self) -> str:
        """The spatial axes, in their order in the data."""
        return "".join(axis for axis in self.axes if axis in GRID_AXES)

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis."""
        return dict(zip(self.axes, self.data.shape, strict=True))

    def step(self, axis: str) -> float | None:
        """Return the step along a grid axis in µm, or None where it is not given in µm."""
        index = self.grid_axes.find(axis)
        return self.spacing[index] if index >= 0 and self.units[index] == MICROMETRE else None

    def positions(self, frame_axes: str) -> Iterator[dict[str, int]]:
        """Yield each position along the axes that are not in `frame_axes`."""
        outer = {axis: size for axis, size in self.sizes.items() if axis not in frame_axes}
        for index in np.ndindex(*outer.values()):
            yield dict(zip(outer, index, strict=True))

    def at(self, position: Mapping[str, int]) -> "Dataset":
        """Return the frame at a position such as ``{"T": 3}``, without reading lazy data.

        Masks and extras are sliced too when their shape is that of the data, with or without V.
        """
        index = tuple(position.get(axis, slice(None)) for axis in self.axes)
        shapes = (self.data.shape, self.data.shape[: len(self.axes.removesuffix("V"))])

        def cut(array: Any) -> Any:
            return array[index[: array.ndim]] if getattr(array, "shape", None) in shapes else array

        axes = "".join(axis for axis in self.axes if axis not in position)
        return replace(
            self.with_data(self.data[index], axes),
            valid=cut(self.valid),
            domain=cut(self.domain),
            extras={name: cut(array) for name, array in self.extras.items()},
        )

    def with_data(self, data: Any, axes: str) -> "Dataset":
        """Return other data on this grid: the axes in common keep their calibration."""
        here = zip(self.spacing, self.units, self.origin, strict=True)
        known = dict(zip(self.grid_axes, here, strict=True))
        grid = [known.get(axis, (1.0, PIXEL, 0.0)) for axis in axes if axis in GRID_AXES]
        spacing, units, origin = zip(*grid, strict=True) if grid else ((), (), ())
        return Dataset(data, axes, spacing, units, origin=origin, metadata=self.metadata)


def square_pixel(dataset: Dataset) -> float | None:
    """Return the side of a pixel in µm, or None if it is unknown or the pixel is oblong."""
    height, width = dataset.step("Y"), dataset.step("X")
    return width if height and width and abs(height / width - 1) < 0.01 else None


def default_axes(ndim: int) -> str:
    """Return the letters given to the axes of an array that comes without any."""
    names = ("X", "YX", "ZYX", "TZYX", "TCZYX", "PTCZYX")
    if not 1 <= ndim <= len(names):
        raise ValueError(f"An array with {ndim} axes is not supported: 1 to {len(names)} are.")
    return names[ndim - 1]
