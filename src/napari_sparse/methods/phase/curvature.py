"""An approximate Hessian of the bright-field fit, in two levels.

Detail is seen as the weak-object model sees it, frequency by frequency. Long periods are a thin
plate that bends only where there are pixels, on the springs of the substrate.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.methods.phase.grid import Grid
from napari_sparse.operators.bright_field import SQUARES, Optics
from napari_sparse.solvers.plate import Plate

# The two levels meet at the period of a small cell: this many wavelengths, within these pixels.
_PERIOD, _PERIODS = 25, (42, 96)
# A sloping phase moves the response's zeros about. This share of its envelope fills them.
_FLOOR = 0.05
# The plate has this many knots to that period. Fewer cost accuracy beside narrow gaps.
_KNOTS = 4
# The margin bends at least this share as stiffly as the field.
_MARGIN_BENDING = 1e-3


class Curvature:
    """The Hessian for planes of the weak-object `response`, and the priors' three `precision`s.

    Attributes
    ----------
    gram
        The data's curvature by the phase, at `SQUARES`, with amplitude and pattern left free.
    sheared
        What the fringes that a smooth phase moves sideways add to it.
    """

    def __init__(
        self,
        grid: Grid,
        optics: Optics,
        defocus: Array,
        response: Array,
        precision: Array,
    ) -> None:
        self._defocus = defocus
        self._response, self._precision = response, precision
        self.period = float(np.clip(_PERIOD * optics.sine, *_PERIODS))
        self._plate = plate = Plate(grid.extent, self.period / _KNOTS)
        area = plate.gather(grid.inside)
        # A plane far from focus sees some way into the margin.
        widths = [3 * optics.spread(d, optics.source + 0.05) / self.period for d in defocus]
        blurred = [ndimage.gaussian_filter(area, min(w, 8), mode="wrap") for w in widths]
        self._areas = np.maximum(area, blurred)
        square = self.period**-2
        prior = np.interp(square, SQUARES, precision[0]) / (4 * np.pi**2 * square) ** 2
        self._prior = prior * plate.gather(np.ones(plate.shape))
        self._tension = np.zeros_like(self._prior)
        self.sheared = np.zeros_like(SQUARES)

    def weigh(self, trust: Array) -> None:
        """Give each plane this weight."""
        p, a = -2 * self._response.imag, 2 * self._response.real
        total = trust.sum() + self._precision[2]
        pp, pa, aa = (
            trust @ (u * v) - (trust @ u) * (trust @ v) / total for u, v in ((p, p), (p, a), (a, a))
        )
        self.gram = (pp - pa**2 / (aa + self._precision[1])).clip(0)
        self._amplitude = aa + self._precision[1] + _FLOOR * trust.sum()
        self._coupling = pa / self._amplitude
        self._phase = (pp - pa * self._coupling).clip(0)
        slope = p[:, 64] / (4 * np.pi**2 * SQUARES[64])
        self._bending = np.einsum(
            "k,kyx->yx", trust * (slope - trust @ slope / trust.sum()) ** 2, self._areas
        )
        self.stiffness = float(self.gram[self.period**-2 >= SQUARES].max())
        """The springs that are as stiff as the data at the `period`."""

    def error_power(self) -> Array:
        """Return the spectrum of the noise in the fitted phase, for planes of unit noise."""
        return self.gram / (self.gram + self._precision[0] + 1e-30) ** 2

    def shear(self, grid: Grid, slopes: Array, contrast: Array) -> None:
        """Take in each plane's `Misfit.slopes` and weighted variance.

        A ripple of frequency f moves the light by d·f/π pixels. The change that this makes grows
        with the slope of the fringes until they no longer overlap.
        """
        lever = (self._defocus / (2 * np.pi**2 * grid.step)) ** 2
        tension = np.zeros(grid.basis.shape, np.float32)
        tension[grid.window] = np.einsum("k,kyx->yx", np.float32(lever), slopes)
        self._tension = self._plate.gather(tension)
        rising = np.outer(slopes.mean(axis=(1, 2)) * lever, 4 * np.pi**2 * SQUARES)
        ceiling = 4 * contrast[:, None] + 1e-12
        self.sheared = np.sum(rising * ceiling / (rising + ceiling), axis=0)

    def hold(self, springs: Array) -> Callable[[Array], Array]:
        """Put the plate on these springs, and return the map from a force to its displacement.

        The planes' gains undo a bowl, and their shifts a tilt.
        """
        plate, self._springs = self._plate, float(springs.max())
        free = plate.free_bowl(self._bending) + plate.free_tilts(self._tension)
        self._coarse = plate.solver(
            self._bending + np.maximum(self._prior, _MARGIN_BENDING * self._bending.max()),
            self._tension,
            plate.gather(springs),
            free,
        )
        return self._coarse

    def preconditioner(self, grid: Grid, plate: bool) -> Callable[[Array], Array]:
        """Return the inverse for gradients by φ and b. Only the `plate` moves long periods."""
        basis = grid.basis
        floor = _FLOOR * np.maximum.accumulate(self._phase) * np.abs(self._response).mean(axis=0)
        total = self._phase + self.sheared + floor + self._precision[0]
        total += max(self._springs, 0.3 * self.stiffness, 1e-12)
        phase, amplitude, coupling = map(
            grid.radial, (1 / total, 1 / self._amplitude, self._coupling)
        )

        def apply(gradient: Array) -> Array:
            spectrum, out = basis.forward(gradient[1]), np.empty_like(gradient)
            own = gradient[0] - basis.inverse(coupling * spectrum, overwrite=True)
            out[0] = basis.filter(own, phase)
            if plate:
                out[0] += self._coarse(own)
            out[1] = basis.inverse(
                amplitude * spectrum - coupling * basis.forward(out[0]), overwrite=True
            )
            return out

        return apply
