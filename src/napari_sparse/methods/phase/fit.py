"""The fit of the bright-field model to the planes: the phase φ, the amplitude b, and the camera.

It minimises

    misfit(Imaging(φ, b)) + ½·‖φ‖²_Pφ + ½·‖b − 1‖²_Pb + ½·Σ springs·φ²

on a grid with a margin in which nothing is measured. The misfit is that of `solvers.nuisance`.
The precisions P are the inverses of the spectra that `Rings` found, and the springs hold the bare
substrate at zero. Between rounds of L-BFGS, the brightness, drift and fixed pattern that the misfit
found are taken into the model, and the weights and the springs are renewed.
"""

from dataclasses import dataclass

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.phase.curvature import Curvature
from napari_sparse.methods.phase.drift import undo_drift
from napari_sparse.methods.phase.spectra import Rings
from napari_sparse.methods.phase.substrate import C, Substrate
from napari_sparse.operators.bright_field import SQUARES, Imaging, Optics, on_grid
from napari_sparse.operators.defocus import extend
from napari_sparse.operators.fourier import Mirrored, Periodic, fast_shape
from napari_sparse.solvers.lbfgs import lbfgs
from napari_sparse.solvers.nuisance import Misfit

# Cells hold far more than the field's mean power, so the priors allow this many times as much.
_HEADROOM = 4
# Slow changes of brightness are far likelier to be vignetting than absorption.
_LEAST_PRECISION = 0.02
# A residual of this many variances halves its pixel's weight (Student's t).
_OUTLIER = 25
# Rays that a cell bends by up to this many cycles per pixel are followed into the margin.
_BENT = 0.15
_MARGIN = (24, 96)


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


class Fit:
    """The state of the fit. It starts as the Wiener estimate of the weak-object model.

    Attributes
    ----------
    x
        φ and b − 1, on the grid `basis`, which holds the field in its corner `window`.
    gains, shifts, pattern
        Each plane's brightness and (y, x) move, and the relative pattern on the camera.
    variance
        That of each plane's residual.
    """

    def __init__(self, stack: Stack, rings: Rings, optics: Optics, uniform: bool) -> None:
        self.stack, self.optics = stack, optics
        self.noise = noise = float(stack.noise.max())
        field, defocus = stack.intensity.shape[1:], stack.defocus
        reach = optics.spread(np.abs(defocus).max(), min(optics.pupil, optics.source + _BENT))
        margin = int(np.clip(2 * reach + 8, *_MARGIN) + np.ptp(stack.shifts))
        shape = field if stack.periodic else fast_shape([n + margin for n in field])
        self.basis, self.window = Periodic(shape), tuple(map(slice, field))
        self.small = Periodic(field) if stack.periodic else Mirrored(field)
        self.inside = np.zeros(shape, bool)
        self.inside[self.window] = stack.seen.any(axis=0)
        self._response = optics.weak_table(defocus)
        self.model = Imaging(self.basis, optics, defocus, self._response)
        spectra = rings.fit(optics, defocus)
        power = (1.5 + C["head"] / (1 + SQUARES / C["f0"]**2)) * spectra.tables()
        precision = (noise**2 / np.stack([power[0], power[1], 4 * power[1]])).clip(0, 1e3)
        precision[:, 0] = 0, 0, 1e-4
        precision[1] += _LEAST_PRECISION
        precision[1:] += 1e3 * uniform
        self._priors = [on_grid(each, self.basis) for each in precision[:2]]
        self._pattern_prior = on_grid(precision[2], self.small)
        aligned = undo_drift(stack.intensity, stack.shifts, periodic=stack.periodic)
        aligned = self.small.forward(aligned - 1)
        *fields, self.pattern = (
            self.small.inverse(sum(on_grid(f, self.small) * s for f, s in zip(row, aligned, strict=True)))
            for row in rings.wiener(spectra, self._response)
        )
        self.x = np.stack([extend(each, shape) for each in fields])
        if uniform:
            self.x[1] = self.pattern[...] = 0
        self.gains, self.shifts = np.ones(len(defocus)), stack.shifts.copy()
        # At first, the terms of second order are as good as noise.
        contrast = (stack.intensity.var(axis=(1, 2)) - stack.noise**2).clip(0)
        self.variance = stack.noise**2 + 0.1 * contrast**2
        self._weights = stack.seen * self._trust.astype(np.float32)[:, None, None]
        self.curvature = Curvature(self.basis, self.inside, optics, defocus, self._response, precision)
        self.curvature.weigh(self._trust)
        self.springs = np.zeros(shape, np.float32)
        self._defect: Array | float = 0.0

    @property
    def _trust(self) -> Array:
        return self.noise**2 / self.variance

    def solve(self, substrate: Substrate | None, *, gains: bool, shifts: bool) -> None:
        """Run all rounds. The `gains` and the `shifts` are refined if they are true."""
        self._damping = self.noise**2 * np.where([gains, shifts, shifts], [1, 10, 10], np.inf)
        if substrate:
            substrate.settle(C['first'])
        for turn, steps in enumerate(C["steps"]):
            checkpoint("Fitting the microscope's model")
            self._linearise(C["rings"] if turn in C["exact"] else 0)
            if substrate and turn:
                substrate.settle(C["later"])
            else:
                self.curvature.hold(self.springs)
            self.x, _ = lbfgs(self._objective, self.curvature.preconditioner(), self.x, steps)
            self._take_in()
        if substrate:
            substrate.settle(C["last"])
        self._register()

    def residual(self, phase: Array) -> Array:
        """Return the planes less their prediction for a phase, in standard deviations."""
        x = self.x.copy()
        x[0][self.window] = phase
        self.misfit(self.predict(x))
        deviation = np.float32(self.stack.noise)[:, None, None] * np.sqrt(self._light.clip(1))
        return self.misfit.rest * self.stack.seen / deviation

    def unexplained(self) -> float:
        """Return the residual's size beyond the noise, as a share of the contrast's."""
        excess = np.sum(self.squares - self.stack.noise**2)
        contrast = self._light.var(axis=(1, 2)).sum() + excess + np.sum(self.stack.noise**2)
        return float(max(excess, 0) / contrast) ** 0.5

    def predict(self, x: Array, model: Imaging | None = None) -> Array:
        """Return the planes that the camera would see, before its gains and its pattern."""
        return (model or self.model).forward(x[0], 1 + x[1], self.shifts, self.small.shape)

    def _linearise(self, rings: int) -> None:
        predicted, stack = self.predict(self.x), self.stack
        if rings and self.optics.source:
            # The quick model takes the steps, towards data that are corrected for its error.
            finer = Imaging(self.basis, self.optics, stack.defocus, self._response, rings)
            self._defect = self.predict(self.x, finer) - predicted
        target = stack.intensity / self.gains.astype(np.float32)[:, None, None]
        target /= (1 + self.pattern).clip(0.2)
        target -= self._defect
        self._light = predicted
        self.misfit = Misfit(
            target,
            self._weights,
            predicted,
            self._trust.sum(),
            self._damping,
            self.pattern,
            self.small,
            self._pattern_prior,
        )
        self.curvature.weigh(self._trust)
        self.curvature.shear(self.misfit.slopes, self._trust * predicted.var(axis=(1, 2)))

    def _objective(self, x: Array) -> tuple[float, Array]:
        value, weighted = self.misfit(self.predict(x))
        pull = np.stack([self.basis.filter(*each) for each in zip(x, self._priors, strict=True)])
        held = self.springs * x[0]
        value += (inner(pull, x) + inner(held, x[0])) / 2
        phase, amplitude = self.model.adjoint(weighted)
        self.gradient = np.subtract(held, phase, out=held)
        pull[0] += held
        pull[1] -= amplitude
        return value, pull

    def _take_in(self) -> None:
        misfit, seen = self.misfit, self.stack.seen
        self.gains *= 1 + misfit.amounts[:, 0].clip(-0.5, 0.5)
        self.shifts += misfit.amounts[:, 1:].clip(-1, 1)
        self.pattern += (1 + self.pattern) * misfit.pattern_change.clip(-0.5, 0.5)
        # Photon noise rises with the light.
        light = self._light.clip(1)
        squares = misfit.rest**2 * seen / light
        self.squares = squares.sum(axis=(1, 2), dtype=float) / seen.sum(axis=(1, 2)).clip(1)
        self.variance = np.maximum(self.squares, self.stack.noise**2)
        squares /= np.float32(_OUTLIER * self.variance)[:, None, None]
        self._weights = seen * np.float32(self._trust)[:, None, None] / (light * (1 + squares))

    def _register(self) -> None:
        """Move the specimen to where the plane of focus sees it."""
        defocus, order = self.stack.defocus, np.argsort(self.stack.defocus)
        shift = np.array([np.interp(0, defocus[order], each[order]) for each in self.shifts.T])
        moved = undo_drift(np.stack([*self.x, self.gradient]), np.stack([-shift] * 3), periodic=True)
        self.x, self.gradient = moved[:2], moved[2]
        self.shifts -= shift
