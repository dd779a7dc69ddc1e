"""The planes that are fitted, and the two grids on which that is done.

Most steps of the fit go into long periods: the margin, the substrate and the height of tall cells.
They are taken on every second pixel, where a step costs a quarter. Detail then settles in a few.
"""

from dataclasses import dataclass

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.operators.bright_field import SQUARES, on_grid
from napari_sparse.operators.defocus import extend
from napari_sparse.operators.fourier import Mirrored, Periodic, fast_shape

# A field with a shorter side has no coarse grid.
_SMALLEST_HALVED = 64
# Nor has a stack with less defocus. There, the light that granules finer than the coarse grid
# scatter would pass for several percent of a cell's mass. That share falls as 1/defocus.
_LEAST_DEFOCUS = 64


@dataclass
class Stack:
    """The planes that the model is fitted to, in the units of `Planes`."""

    intensity: Array
    seen: Array
    defocus: Array
    noise: Array
    """Each plane's standard deviation."""
    shifts: Array
    periodic: bool


class Grid:
    """Every `step`-th pixel of an area of `extent` pixels, which has the field in its corner.

    Attributes
    ----------
    basis, field
        The transforms of the whole area, and of the `window` in it that the camera sees.
    planes, seen
        The stack's, without the frequencies that the grid cannot hold.
    inside
        Where in the area any plane is seen.
    """

    def __init__(self, stack: Stack, extent: tuple[int, ...], step: int) -> None:
        self.extent, self.step = extent, step
        self.basis = Periodic([n // step for n in extent])
        self.planes, self.seen = stack.intensity, stack.seen[:, ::step, ::step]
        self.window = tuple(map(slice, self.seen.shape[1:]))
        self.field = (Periodic if stack.periodic else Mirrored)(self.seen.shape[1:])
        self.inside = np.zeros(self.basis.shape, bool)
        self.inside[self.window] = self.seen.any(axis=0)
        if step > 1:
            self.planes = np.stack([self.take_field(each, extent) for each in self.planes])

    @classmethod
    def first(cls, stack: Stack, margin: int, coarse: bool) -> "Grid":
        """Return the grid to start on. A periodic stack gets no `margin`, and no coarse grid."""
        field = stack.intensity.shape[1:]
        suits = min(field) >= _SMALLEST_HALVED and np.abs(stack.defocus).max() >= _LEAST_DEFOCUS
        # Two planes are blind to some detail, where the coarse grid's errors would stay as ripples.
        suits &= len(set(stack.defocus)) > 2
        step = 2 if coarse and suits and not stack.periodic else 1
        padded = fast_shape([-(-(n + margin) // step) for n in field])
        return cls(stack, field if stack.periodic else tuple(step * n for n in padded), step)

    def take(self, image: Array) -> Array:
        """Return an image of the whole area on this grid, with the frequencies that both hold."""
        given, shape = image.shape[-2:], self.basis.shape
        rows, columns = (np.minimum(given, shape) + 1) // 2
        spectrum, scale = Periodic(given).forward(image), np.prod(shape) / np.prod(given)
        out = np.zeros((*image.shape[:-2], shape[0], shape[1] // 2 + 1), np.complex64)
        for band in np.s_[..., :rows, :columns], np.s_[..., 1 - rows :, :columns]:
            np.multiply(spectrum[band], np.float32(scale), out=out[band])
        return self.basis.inverse(out, overwrite=True)

    def take_field(self, image: Array, area: tuple[int, ...]) -> Array:
        """Do so for an image of the field, whose own grid has the shape `area`."""
        return self.take(extend(image, area))[self.window]

    def radial(self, table: Array, *, field: bool = False) -> Array:
        """Return a table at `SQUARES` on the spectrum of the area, or of the `field`."""
        return on_grid(table, self.field if field else self.basis, self.step)

    def smoothed(self, image: Array, width: float) -> Array:
        """Return an image of the field, blurred by a Gaussian of `width` pixels."""
        return self.field.filter(image, self.radial(gaussian(width), field=True))


def gaussian(width: float) -> Array:
    """Return the response, at `SQUARES`, of a Gaussian blur of `width` pixels."""
    return np.exp(-2 * (np.pi * width) ** 2 * SQUARES)


def doubled(image: Array) -> Array:
    """Return weights of the coarse grid on the fine one."""
    return image.repeat(2, -1).repeat(2, -2)
