"""The fit of the bright-field model to the planes: the phase φ, the amplitude b, and the camera.

It minimises

    misfit(Imaging(φ, b)) + ½·‖φ‖²_Pφ + ½·‖b − 1‖²_Pb + ½·Σ springs·φ²

on a grid with a margin in which nothing is measured. The misfit is that of `solvers.nuisance`.
The precisions P are the inverses of the spectra that `Rings` found, and the springs hold the bare
substrate at zero. Between rounds of L-BFGS, the brightness, drift and fixed pattern that the misfit
found are taken into the model, and the weights and the springs are renewed. All rounds but the last
run on a coarse grid.
"""

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.phase.curvature import Curvature
from napari_sparse.methods.phase.drift import undo_drift
from napari_sparse.methods.phase.grid import Grid, Stack, doubled
from napari_sparse.methods.phase.spectra import Rings
from napari_sparse.methods.phase.start import OBJECT, first_estimate
from napari_sparse.methods.phase.substrate import Substrate
from napari_sparse.operators.bright_field import SQUARES, Optics
from napari_sparse.operators.imaging import Imaging
from napari_sparse.solvers.lbfgs import lbfgs
from napari_sparse.solvers.nuisance import Misfit

# Cells hold far more than the field's mean power, so the priors allow this many times as much:
# at the longest periods, which carry the mass, at 25 pixels, and in detail.
_HEADROOM = (5.5, 3.5, 1.6)
# The most steps of each coarse round, and the round that measures the error of a single mode.
_ROUNDS, _CORRECTED = (6, 8, 8, 8), 2
_FINE_STEPS = 2
# A round ends once three steps together change the phase by this share, on average over the field.
_SETTLED = 0.004
# The least precisions of the amplitude and of the pattern. Defocus hardly tells them apart at the
# scale of a cell, where absorption is the likelier, and matters more.
_LEAST_PRECISION = np.array([[0.001], [0.1]])
# A residual of this many variances halves its pixel's weight (Student's t).
_OUTLIER = 25
# Rays that a cell bends by up to this many cycles per pixel are followed into the margin.
_BENT = 0.15
# Without a substrate, springs of this many noise variances hold the first estimate.
_ANCHOR = 0.1
_MARGIN = (24, 96)  # pixels


class Fit:
    """The state of the fit. A `uniform` one fits no amplitude, and a `coarse` one starts coarse.

    Attributes
    ----------
    x
        φ and b − 1, on the present `grid`.
    gains, shifts, pattern
        Each plane's brightness and (y, x) move, and the relative pattern on the camera.
    excess, variance
        The variance of each plane's residual less that of its noise, and the larger of the two.
    relief
        The first estimate's usual height in radians, at the scale of an object.
    coherent
        Whether the condenser blurs no plane by more than two pixels.
    """

    def __init__(
        self,
        stack: Stack,
        rings: Rings,
        optics: Optics,
        *,
        uniform: bool = False,
        coarse: bool = True,
    ) -> None:
        self.stack, self.optics = stack, optics
        self.noise = noise = float(stack.noise.max())
        defocus, farthest = stack.defocus, np.abs(stack.defocus).max()
        self.coherent = optics.spread(farthest, optics.source) < 2
        self._response, spectra = optics.weak_table(defocus), rings.fit(optics, defocus)
        power = np.interp(SQUARES, [0, 0.04**2, 0.15**2], _HEADROOM) * spectra.tables()
        self._precision = (noise**2 / np.stack([power[0], power[1], 4 * power[1]])).clip(0, 1e3)
        self._precision[:, 0] = 0
        self._precision[1:] += _LEAST_PRECISION + 1e3 * uniform
        reach = optics.spread(farthest, min(optics.pupil, optics.source + _BENT))
        margin = int(np.clip(2 * reach + 8, *_MARGIN) + np.ptp(stack.shifts))
        self._use(Grid.first(stack, margin, coarse))
        self.x, self.pattern, self._beam, self.relief = first_estimate(
            stack, self.grid, rings.wiener(spectra, self._response), uniform
        )
        self.gains, self.shifts = np.ones(len(defocus)), stack.shifts.copy()
        # At first, the terms of second order are as good as noise.
        contrast = (np.array([each.var() for each in stack.intensity]) - stack.noise**2).clip(0)
        self.variance = stack.noise**2 + 0.1 * contrast**2
        self._weights = self.grid.seen * _by_plane(self._trust)
        self.curvature = Curvature(self.grid, optics, defocus, self._response, self._precision)
        self.curvature.weigh(self._trust)
        self.springs, self._anchor = np.zeros_like(self.x)
        self._defect: list[Array] = []

    def _use(self, grid: Grid) -> None:
        self.grid, self._model = grid, self._imaging(grid, rings=0)
        self._priors = np.stack([grid.radial(each) for each in self._precision[:2]])
        self._pattern_prior = grid.radial(self._precision[2], field=True)

    def _imaging(self, grid: Grid, rings: int) -> Imaging:
        return Imaging(
            grid.basis, self.optics, self.stack.defocus, self._response, rings, grid.step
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
        """Run the coarse rounds. The `gains` and the `shifts` are refined if they are true."""
        self._damping = self.noise**2 * np.where([gains, shifts, shifts], [1, 10, 10], np.inf)
        if substrate:
            substrate.begin()
        elif not self.stack.periodic:
            # Nothing else holds the harmonic functions, so they stay as they were first estimated.
            self.springs[...], self._anchor = _ANCHOR * self.noise**2, self.x[0].copy()
        for turn, steps in enumerate(rounds):
            self._linearise(corrected=turn == min(_CORRECTED, len(rounds) - 1))
            if substrate and turn:
                substrate.renew()
            else:
                self.curvature.hold(self.springs)
            self._descend(steps, plate=True)

    def finish(self, substrate: Substrate | None) -> None:
        """Fit the detail on the camera's own grid, and leave the data's `gradient` by φ.

        The residual of the missing detail would mislead the long periods, so they stay as they are.
        """
        if self.grid.step > 1:
            self._refine()
        self._linearise(corrected=False)
        self._defect = []
        gradient = self._descend(_FINE_STEPS, plate=False)[0]
        self.gradient = gradient - self.grid.basis.filter(self.x[0], self._priors[0])
        if substrate:
            substrate.finish()
        self._register()

    def residual(self, phase: Array) -> Array:
        """Return the planes less their prediction for a phase, in standard deviations."""
        x = self.x.copy()
        x[0][self.grid.window] = phase
        self.misfit(self._predict(x))
        deviation = _by_plane(self.stack.noise) * np.sqrt(self.misfit.earlier.clip(1))
        return self.misfit.rest * self.stack.seen / deviation

    def darkening(self) -> float:
        """Return how much the sample changes the brightness, per radian of its phase."""
        phase, amplitude = (each[self.grid.window] for each in self.x)
        amplitude = amplitude - self.grid.smoothed(amplitude, OBJECT)
        return 2 * float(amplitude.std() / (phase.std() + self.noise))

    def flattened(self) -> float:
        """Return how much of the planes' slow contrast the fit leaves out, as springs make it."""
        width, grid = self.curvature.period / 4, self.grid
        lever = (self.stack.defocus - self.stack.defocus.mean()).astype(np.float32)
        rest, light = (
            grid.smoothed(np.einsum("k,kyx,kyx->yx", lever, each, grid.seen), width).var()
            for each in (self.misfit.rest, self.misfit.earlier - 1)
        )
        noise = np.sum(lever**2 * self.stack.noise**2) / (4 * np.pi * width**2)
        return float(max(rest - 2 * noise, 0) / (rest + light + 1e-30)) ** 0.5

    def unexplained(self) -> float:
        """Return the residual's size beyond the noise, as a share of the contrast's."""
        excess = max(self.excess.sum(), 0)
        contrast = self.misfit.earlier.var(axis=(1, 2)).sum() + excess + np.sum(self.stack.noise**2)
        return float(excess / contrast) ** 0.5

    def _predict(self, x: Array, model: Imaging | None = None) -> Array:
        """Return the planes that the camera would see, before its gains and its pattern."""
        return (model or self._model).forward(x, self.shifts, self.grid.field.shape)

    def _refine(self) -> None:
        area, grid = self.grid.basis.shape, Grid(self.stack, self.grid.extent, 1)
        self._use(grid)
        self.x = grid.take(self.x)
        self._beam, self.pattern, *self._defect = (
            grid.take_field(each, area) for each in (self._beam, self.pattern, *self._defect)
        )
        self.springs, self._anchor = doubled(self.springs), grid.take(self._anchor)
        self._weights = doubled(self._weights)[:, grid.window[0], grid.window[1]] * grid.seen

    def _linearise(self, *, corrected: bool) -> None:
        checkpoint("Fitting the microscope's model")
        grid, predicted = self.grid, self._predict(self.x)
        if corrected and not self.coherent:
            # The quick model takes the steps, towards data that are corrected for its error.
            self._defect = list(self._predict(self.x, self._imaging(grid, rings=2)) - predicted)
        target = grid.planes / _by_plane(self.gains)
        target /= self._beam * (1 + self.pattern).clip(0.2)
        for plane, defect in zip(target, self._defect, strict=False):
            plane -= defect
        self.misfit = Misfit(
            target,
            self._weights,
            predicted,
            self._trust.sum(),
            self._damping * [grid.step**-2, 1, 1],
            self.pattern,
            grid.field,
            self._pattern_prior,
        )
        self.curvature.weigh(self._trust)
        contrast = np.array([each.var() for each in predicted])
        self.curvature.shear(grid, self.misfit.slopes, self._trust * contrast)
        del self.misfit.slopes

    def _descend(self, steps: int, *, plate: bool) -> Array:
        """Take the steps of a round, and return the gradient at its end."""
        precondition = self.curvature.preconditioner(self.grid, plate)
        sample = self.grid.inside[::4, ::4]

        def size(x: Array) -> float:
            return float(np.abs(x[0, ::4, ::4][sample]).sum())

        tolerance = _SETTLED * size(self.x) + 1e-30
        self.x, gradient = lbfgs(
            self._objective, precondition, self.x, steps, lambda move: size(move) / tolerance
        )
        self._take_in()
        return gradient

    def _objective(self, x: Array) -> tuple[float, Array]:
        value, slope = self.misfit(self._predict(x))
        pull = self._model.spectra * self._priors
        held = self.springs * (stretch := x[0] - self._anchor)
        value += (self.grid.basis.inner(pull, self._model.spectra) + inner(held, stretch)) / 2
        gradient = self._model.adjoint(slope, pull)
        gradient[0] += held
        return value, gradient

    def _take_in(self) -> None:
        misfit, grid = self.misfit, self.grid
        self.gains *= 1 + misfit.amounts[:, 0].clip(-0.5, 0.5)
        self.shifts += misfit.amounts[:, 1:].clip(-1, 1) * grid.step
        self.pattern += (1 + self.pattern) * misfit.pattern_change.clip(-0.5, 0.5)
        # Photon noise rises with the light.
        weights = grid.seen / self.misfit.earlier.clip(1)
        squares = np.square(misfit.rest) * weights
        mean = squares.sum(axis=2).sum(axis=1, dtype=float) / grid.seen.sum(axis=(1, 2)).clip(1)
        self.excess = mean - (self.stack.noise / grid.step) ** 2
        self.variance = self.stack.noise**2 + self.excess.clip(0)
        squares /= _by_plane(_OUTLIER * self.variance)
        self._weights = weights * _by_plane(self._trust) / (1 + squares)

    def _register(self) -> None:
        """Move the specimen to where the plane of focus sees it.

        That plane has the least contrast, so its place among the others is the first estimate's.
        """
        first, order = self.stack.shifts, np.argsort(self.stack.defocus)
        shift = np.mean(self.shifts - first, axis=0)
        shift += [np.interp(0, self.stack.defocus[order], each[order]) for each in first.T]
        moved = undo_drift(
            np.stack([*self.x, self.gradient]), np.stack([-shift] * 3), periodic=True
        )
        self.x, self.gradient = moved[:2], moved[2]
        self.shifts -= shift


def _by_plane(values: Array) -> Array:
    return values.astype(np.float32)[:, None, None]
