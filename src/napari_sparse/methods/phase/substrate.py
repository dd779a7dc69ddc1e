"""The bare substrate: where the phase has no curvature and lies lowest, it is zero.

Springs hold the phase at zero there. Their map and the smooth field that they take away are found
in turns, as in a robust regression: first with soft springs, which only fix what the planes leave
open, and then with stiffer ones.
"""

from collections.abc import Callable

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.fourier import Periodic

# Curvature up to this many times that of the calmest twentieth of the field is noise.
_CALM = 2.5
_CALMEST = 5
# Where there is less substrate than this, the gaps are too narrow to look calm.
_SCARCE = 0.2


class Substrate:
    """The evidence for bare substrate in an estimate of the phase, on a grid with a margin."""

    def __init__(self, phase: Array, inside: Array, basis: Periodic, width: float) -> None:
        blur = np.exp(-2 * (np.pi * width) ** 2 * basis.squared_frequency()).astype(np.float32)
        self.level = basis.filter(phase, blur)
        hessian = Stencil.hessian((1, 1), periodic=True).forward(self.level)
        energy = basis.filter(np.einsum("cyx,cyx->yx", hessian, hessian), blur).clip(0)
        self.inside = inside
        self.floor, self.typical = np.percentile(self.sample(energy), [_CALMEST, 90]) ** 0.5 + 1e-12
        self.height = float(np.ptp(np.percentile(self.sample(self.level), [1, 99]))) + 1e-6
        self.calm = inside / (1 + (energy / np.float32(_CALM * self.floor) ** 2) ** 2)

    def sample(self, image: Array) -> Array:
        """Return some 50,000 of an image's values in the field."""
        step = max(1, round(image.size**0.5 / 256))
        inside = self.inside[::step, ::step]
        return image[::step, ::step][inside] if inside.any() else image[self.inside]

    def scatter(self, level: Array, bare: Array) -> float:
        """Return the substrate's standard deviation, from its lower half, which no cell raises."""
        values, weights = self.sample(level), self.sample(bare)
        weights = weights * (values < 0)
        return float(np.sum(weights * values**2) / (weights.sum() + 1e-30)) ** 0.5 + 0.003 * self.height

    def bare(self, level: Array, tolerance: float, share: float = 1) -> Array:
        """Return how surely each pixel is substrate, given the `share` of the field that is."""
        narrow = np.float32(0.2 * max(0, 1 - share / _SCARCE))
        above = np.square(np.square(np.maximum(level, 0) / np.float32(tolerance)))
        return (self.calm + narrow * self.inside) / (1 + above) ** 2

    def settle(
        self, bare: Array, sink: Callable[[Array, float], Array], stages: list[tuple[float, float]]
    ) -> tuple[Array, Array]:
        """Return the map of the substrate and the smooth field to add, after the `stages`.

        Each stage has a stiffness, and a tolerance in units of the scatter. ``sink(bare,
        stiffness)`` returns the field for such springs.
        """
        change = np.zeros((), np.float32)
        for stiffness, tolerance in stages:
            if tolerance:
                level = self.level + change
                share = float(self.sample(bare).mean())
                bare = self.bare(level, tolerance * self.scatter(level, bare), share)
            change = sink(bare, stiffness)
        return bare, change
