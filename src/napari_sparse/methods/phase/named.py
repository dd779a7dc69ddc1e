"""The classic models, "tie", "ctf" and "fresnel", with their corrections one after another."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Values
from napari_sparse.methods.phase import checks
from napari_sparse.methods.phase.background import Background
from napari_sparse.methods.phase.boundary import edge_correction, edges_matter, repeats
from napari_sparse.methods.phase.choice import Choices
from napari_sparse.methods.phase.drift import find_drift, undo_drift
from napari_sparse.methods.phase.intensity import in_focus, transport_correction, varies
from napari_sparse.methods.phase.measurement import Diagonal
from napari_sparse.methods.phase.planes import (
    behind_the_stop,
    find_focus,
    marked_background,
    prepare,
)
from napari_sparse.methods.phase.settings import PhaseSettings
from napari_sparse.methods.phase.tie_ctf import LinearModel
from napari_sparse.operators.defocus import extend
from napari_sparse.operators.fourier import Basis, Mirrored, Periodic
from napari_sparse.operators.fresnel import Fresnel
from napari_sparse.priors.registry import Tv
from napari_sparse.solvers.fresnel import FresnelStep
from napari_sparse.solvers.regularised import solver_for
from napari_sparse.solvers.run import Run

# No model fits the contrast better than this, so even noise-free planes need a little prior.
MODEL_ERROR = {"tie": 0.03, "ctf": 0.03, "fresnel": 0.003}
# The approach to the nonlinear solution uses TV at this weight, in units of the noise variance.
_APPROACH_TAU = 5.0
_APPROACH_STEPS = 30


class Named(Choices):
    """The stages of a retrieval with a classic model."""

    def __init__(self, stack: Any, settings: PhaseSettings, inputs: Values) -> None:
        super().__init__(settings)
        self.planes = planes = prepare(stack, settings, inputs, self)[0]
        self.marked = marked_background(inputs, planes)
        z = np.array(settings.positions(len(planes.defocus)))
        focus = self.resolve("focus", find_focus(planes, z) if settings.focus == "auto" else 0)
        if self.choices.get("focus"):
            self.notes.append(f"The focus is at z = {focus:.3g} µm.")
        planes.defocus = settings.defocus_per_micrometre * (z - focus)
        self.optics = settings.optics if settings.na else replace(settings.optics, pupil=np.inf)
        self.linear_model = "tie" if settings.model == "tie" else "ctf"

    def start(self) -> Run:
        """Run the stages and return the solver."""
        planes, settings = self.planes, self.settings
        self.basis = self._align_and_bound()
        self.brightness = self._brightness()
        measurement = self._linear()
        if settings.model == "fresnel":
            measurement = self._approach(measurement)
        pilot = measurement.start[tuple(map(slice, planes.shape))]
        checks.units(self, settings, planes.defocus)
        checks.condenser(self, self.optics)
        measurement.finish = self._finisher(pilot)
        return self.run(measurement, planes.lit)

    def _align_and_bound(self) -> Basis:
        """Decide on the boundary and undo any drift."""
        planes, boundary = self.planes, self.settings.boundary
        periodic = self.seamless = boundary == "periodic"
        if boundary == "auto" and planes.lit.all():
            pilots = [
                self._measure(self._model(b(planes.shape))).pilot() for b in (Periodic, Mirrored)
            ]
            self.seamless = repeats(planes.intensity, *pilots)
            periodic = self.seamless or not edges_matter(pilots[0])
        self.resolve("boundary", "periodic" if periodic else "unknown")
        checkpoint("Aligning the planes")
        if (
            self.settings.align
            and (drift := find_drift(planes.intensity, planes.defocus, planes.lit)).any()
        ):
            self.notes.append(f"Undid a drift of up to {np.hypot(*drift.T).max():.1f} pixels.")
            planes.intensity = undo_drift(planes.intensity, drift, periodic=periodic)
            if planes.trusted is not None:
                moves = zip(planes.trusted, -np.rint(drift).astype(int), strict=True)
                planes.trusted = np.stack([np.roll(mask, by, (0, 1)) for mask, by in moves])
        return (Periodic if periodic else Mirrored)(planes.shape)

    def _brightness(self) -> Array | None:
        """Return the brightness in focus, or None if it is uniform."""
        if self.settings.intensity == "uniform":
            return None
        brightness = in_focus(self.planes, self.basis)
        found = "varying" if varies(brightness, self.planes) else "uniform"
        return brightness if self.resolve("intensity", found) == "varying" else None

    def _noise(self, model: str) -> float:
        return max(self.planes.noise, MODEL_ERROR[model] * self.planes.contrast() ** 0.5, 1e-6)

    def _model(self, basis: Basis) -> LinearModel:
        return LinearModel(self.linear_model, self.planes.defocus, basis, self.optics)

    def _measure(self, model: LinearModel) -> Diagonal:
        return model.measurement(self.planes.intensity, self._noise(self.linear_model))

    def _linear(self) -> Diagonal:
        """Return a linear model's data term, corrected for the brightness and the edges."""
        checkpoint("Solving the linear model")
        planes, measurement = self.planes, self._measure(self._model(self.basis))
        added = np.zeros(planes.shape, np.float32)
        if self.brightness is not None:
            added += transport_correction(measurement.pilot(), self.brightness, self.basis)
            measurement.add(added)
        if not self.basis.periodic:
            measurement.add(edges := edge_correction(measurement.pilot(), planes.lit))
            added += edges
        noise = np.float32(measurement.noise)

        def explain(phase: Array) -> Array:
            errors = self._model(self.basis).errors(planes.intensity, phase - added)
            return np.stack(list(errors)) * planes.seen() / noise

        measurement.explain = explain
        return measurement

    def _approach(self, linear: Diagonal) -> Diagonal:
        """Come near the nonlinear solution, and return the data term as it looks from there."""
        checkpoint("Fitting the Fresnel model")
        planes, tau, noise = self.planes, _APPROACH_TAU * linear.noise**2, self._noise("fresnel")
        rough = linear.solver(linear.prior("tv"), tau, 0).solve(10).estimate
        amplitude = np.ones_like(rough) if self.brightness is None else np.sqrt(self.brightness)
        known = planes.intensity, planes.seen(), planes.defocus, amplitude, self.optics.pupil
        model, tv = Fresnel(*known, periodic=self.basis.periodic), Tv((1, 1), periodic=True)
        start = extend(rough, model.basis.shape)
        step = FresnelStep(model, tv.symbol(model.basis), start)
        phase = solver_for(tv, step, start, tau, 0).solve(_APPROACH_STEPS).estimate
        model.close_margin(phase)
        gram = model.curvature(phase)
        back = gram * model.basis.forward(phase) - model.basis.forward(model.gradient(phase)[0])
        back[gram == 0] = 0  # The mean phase is not seen; what is there is rounding.
        measurement = Diagonal(model.basis, gram, back, noise)
        measurement.start = phase
        measurement.step = lambda symbol: FresnelStep(model, symbol, phase)
        measurement.explain = lambda x: model.errors(x) / np.float32(noise)
        return measurement

    def _finisher(self, pilot: Array) -> Callable[[Array], Array]:
        """Return the map from the solver's estimate to the result."""
        background, mode = None, self.settings.background
        if mode != "none":
            checkpoint("Finding the background")
            background = Background(pilot, self.planes.lit, self.marked)
            # Clouds come from a real illumination and real edges, which a seamless stack lacks.
            cloudy = background.exists and background.uneven and not self.seamless
            wanted = cloudy or self.marked is not None
            mode = self.resolve("background", "flatten" if wanted else "offset")
            if background.exists and background.negative:
                checks.reversed_z(self, self.settings)
            if not (background.exists or self.seamless or wanted):
                checks.no_substrate(self)
        return finisher(background, mode, self.planes.lit)


def finisher(background: Background | None, mode: str, lit: Array) -> Callable[[Array], Array]:
    """Return the map that crops an estimate, takes its background away and darkens the stop."""
    window, dark = tuple(map(slice, lit.shape)), np.nonzero(behind_the_stop(lit))

    def finish(estimate: Array) -> Array:
        phase = estimate[window]
        if background:
            phase = background.offset(phase) if mode == "offset" else background.flatten(phase)
        else:
            phase = phase - (phase.mean() if mode == "none" else 0)
        phase[dark] = 0
        return phase

    return finish
