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
from napari_sparse.methods.phase.boundary import edge_correction
from napari_sparse.methods.phase.curvature import Curvature
from napari_sparse.methods.phase.drift import undo_drift
from napari_sparse.methods.phase.intensity import vignetting
from napari_sparse.methods.phase.spectra import Rings
from napari_sparse.methods.phase.substrate import Substrate
from napari_sparse.operators.bright_field import SQUARES, Imaging, Optics, on_grid
from napari_sparse.operators.defocus import extend
from napari_sparse.operators.fourier import Mirrored, Periodic, fast_shape
from napari_sparse.solvers.lbfgs import lbfgs
from napari_sparse.solvers.nuisance import Misfit

# Cells hold far more than the field's mean power, so the priors allow this many times as much:
# at the longest periods, which carry the mass, at 25 pixels, and in detail.
_HEADROOM = (5.5, 3.5, 1.6)
# The steps of each round, and the round in which the error of a single mode is measured.
_ROUNDS, _CORRECTED = (6, 8, 8, 8), 2
# The least precisions of the amplitude and of the pattern. Defocus hardly tells them apart at the
# scale of a cell, where absorption is the likelier, and matters more.
_LEAST_PRECISION = np.array([[0.001], [0.1]])
# A residual of this many variances halves its pixel's weight (Student's t).
_OUTLIER = 25
# Rays that a cell bends by up to this many cycles per pixel are followed into the margin.
_BENT = 0.15
# In pixels: the scale at which the objects' relief is measured, and the margin's range.
_OBJECT = 30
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
        That of each plane's residual, or of its noise if that is more.
    relief
        The first estimate's usual height in radians, at the scale of an object.
    coherent
        Whether the condenser blurs no plane by more than two pixels.
    """

    def __init__(self, stack: Stack, rings: Rings, optics: Optics, uniform: bool = False) -> None:
        self.stack, self.optics = stack, optics
        self.noise = noise = float(stack.noise.max())
        field, defocus = stack.intensity.shape[1:], stack.defocus
        reach = optics.spread(np.abs(defocus).max(), min(optics.pupil, optics.source + _BENT))
        self.coherent = optics.spread(np.abs(defocus).max(), optics.source) < 2
        margin = int(np.clip(2 * reach + 8, *_MARGIN) + np.ptp(stack.shifts))
        shape = field if stack.periodic else fast_shape([n + margin for n in field])
        self.basis, self.window = Periodic(shape), tuple(map(slice, field))
        self.small = Periodic(field) if stack.periodic else Mirrored(field)
        self.inside = np.zeros(shape, bool)
        self.inside[self.window] = stack.seen.any(axis=0)
        self._response = optics.weak_table(defocus)
        self.model = Imaging(self.basis, optics, defocus, self._response)
        spectra = rings.fit(optics, defocus)
        power = np.interp(SQUARES, [0, 0.04**2, 0.15**2], _HEADROOM) * spectra.tables()
        precision = (noise**2 / np.stack([power[0], power[1], 4 * power[1]])).clip(0, 1e3)
        precision[:, 0] = 0
        precision[1:] += _LEAST_PRECISION
        precision[1:] += 1e3 * uniform
        self._priors = [on_grid(each, self.basis) for each in precision[:2]]
        self._pattern_prior = on_grid(precision[2], self.small)
        self._first_estimate(rings.wiener(spectra, self._response), uniform)
        self.gains, self.shifts = np.ones(len(defocus)), stack.shifts.copy()
        # At first, the terms of second order are as good as noise.
        contrast = (stack.intensity.var(axis=(1, 2)) - stack.noise**2).clip(0)
        self.variance = stack.noise**2 + 0.1 * contrast**2
        self._weights = stack.seen * _by_plane(self._trust)
        self.curvature = Curvature(
            self.basis, self.inside, optics, defocus, self._response, precision
        )
        self.curvature.weigh(self._trust)
        self.springs = np.zeros(shape, np.float32)
        self._defect: Array | float = 0.0
        self._anchor: Array | float = 0.0

    def _first_estimate(self, filters: Array, uniform: bool) -> None:
        stack, small, shape = self.stack, self.small, self.basis.shape
        # Vignetting stays where it is. Moved with the planes, it would pass for a huge phase.
        self._beam = beam = vignetting(
            stack.intensity[np.argmin(np.abs(stack.defocus))], self.inside[self.window]
        )
        if uniform or stack.periodic:
            beam[...] = 1
        aligned = undo_drift(stack.intensity / beam, stack.shifts, periodic=stack.periodic)
        spectra = small.forward(aligned - 1)
        phase, amplitude, pattern = (
            small.inverse(np.einsum("kyx,kyx->yx", [on_grid(f, small) for f in row], spectra))
            for row in filters
        )
        slow = self._smoothed(pattern, 4)
        amplitude, pattern = amplitude + slow / 2, pattern - slow
        self.x = np.stack([extend(phase, shape), extend(amplitude * (not uniform), shape)])
        self.pattern = pattern * (not uniform)
        scale = 4 * (np.pi * _OBJECT) ** 2 * SQUARES
        bumps = small.filter(phase, on_grid(scale * np.exp(-scale / 2), small))
        self.relief = float(np.percentile(np.abs(bumps[::4, ::4]), 80))
        if not stack.periodic:
            edges = edge_correction(phase, self.inside[self.window], stop=False)
            self.x[0] += extend(edges, shape, slopes=True)

    def _smoothed(self, image: Array, width: float) -> Array:
        return self.small.filter(
            image, on_grid(np.exp(-2 * (np.pi * width) ** 2 * SQUARES), self.small)
        )

    @property
    def _trust(self) -> Array:
        return self.noise**2 / self.variance

    def solve(
        self,
        substrate: Substrate | None,
        rounds: tuple[int, ...] = _ROUNDS,
        *,
        gains: bool = True,
        shifts: bool = True,
    ) -> None:
        """Run all rounds. The `gains` and the `shifts` are refined if they are true."""
        self._damping = self.noise**2 * np.where([gains, shifts, shifts], [1, 10, 10], np.inf)
        if substrate:
            substrate.begin()
        elif not self.stack.periodic:
            # Nothing else holds the harmonic functions, so they stay as they were first estimated.
            self.springs[...], self._anchor = self.noise**2, self.x[0].copy()
        for turn, steps in enumerate(rounds):
            checkpoint("Fitting the microscope's model")
            self._linearise(corrected=turn == min(_CORRECTED, len(rounds) - 1))
            if substrate and turn:
                substrate.renew()
            else:
                self.curvature.hold(self.springs)
            self.x, _ = lbfgs(self._objective, self.curvature.preconditioner(), self.x, steps)
            self._take_in()
        if substrate:
            substrate.finish()
        self._register()

    def residual(self, phase: Array) -> Array:
        """Return the planes less their prediction for a phase, in standard deviations."""
        x = self.x.copy()
        x[0][self.window] = phase
        self.misfit(self.predict(x))
        deviation = _by_plane(self.stack.noise) * np.sqrt(self._light.clip(1))
        return self.misfit.rest * self.stack.seen / deviation

    def darkening(self) -> float:
        """Return how much the sample changes the brightness, per radian of its phase."""
        phase, amplitude = (each[self.window] for each in self.x)
        amplitude = amplitude - self._smoothed(np.ascontiguousarray(amplitude), _OBJECT)
        return 2 * float(amplitude.std() / (phase.std() + self.noise))

    def flattened(self) -> float:
        """Return how much of the planes' slow contrast the fit leaves out, as springs make it."""
        width = self.curvature.period / 4
        lever = (self.stack.defocus - self.stack.defocus.mean()).astype(np.float32)
        rest, light = (
            self._smoothed(np.einsum("k,kyx,kyx->yx", lever, each, self.stack.seen), width).var()
            for each in (self.misfit.rest, self._light - 1)
        )
        noise = np.sum(lever**2 * self.stack.noise**2) / (4 * np.pi * width**2)
        return float(max(rest - 2 * noise, 0) / (rest + light + 1e-30)) ** 0.5

    def unexplained(self) -> float:
        """Return the residual's size beyond the noise, as a share of the contrast's."""
        excess = np.sum(self.squares - self.stack.noise**2)
        contrast = self._light.var(axis=(1, 2)).sum() + excess + np.sum(self.stack.noise**2)
        return float(max(excess, 0) / contrast) ** 0.5

    def predict(self, x: Array, model: Imaging | None = None) -> Array:
        """Return the planes that the camera would see, before its gains and its pattern."""
        return (model or self.model).forward(x[0], 1 + x[1], self.shifts, self.small.shape)

    def _linearise(self, *, corrected: bool) -> None:
        predicted, stack = self.predict(self.x), self.stack
        if corrected and not self.coherent:
            # The quick model takes the steps, towards data that are corrected for its error.
            finer = Imaging(self.basis, self.optics, stack.defocus, self._response, rings=2)
            self._defect = self.predict(self.x, finer) - predicted
        target = stack.intensity / _by_plane(self.gains)
        target /= self._beam * (1 + self.pattern).clip(0.2)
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
        held = self.springs * (stretch := x[0] - self._anchor)
        value += (inner(pull, x) + inner(held, stretch)) / 2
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
        squares /= _by_plane(_OUTLIER * self.variance)
        self._weights = seen * _by_plane(self._trust) / (light * (1 + squares))

    def _register(self) -> None:
        """Move the specimen to where the plane of focus sees it."""
        defocus, order = self.stack.defocus, np.argsort(self.stack.defocus)
        shift = np.array([np.interp(0, defocus[order], each[order]) for each in self.shifts.T])
        moved = undo_drift(
            np.stack([*self.x, self.gradient]), np.stack([-shift] * 3), periodic=True
        )
        self.x, self.gradient = moved[:2], moved[2]
        self.shifts -= shift


def _by_plane(values: Array) -> Array:
    return values.astype(np.float32)[:, None, None]
