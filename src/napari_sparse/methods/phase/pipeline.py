"""From corrected planes to a running solver, with every automatic choice on the way."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array, as_mask
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Values
from napari_sparse.methods.phase import choice
from napari_sparse.methods.phase.background import Background
from napari_sparse.methods.phase.boundary import (
    edge_correction,
    edges_join,
    edges_matter,
    wraps_round,
)
from napari_sparse.methods.phase.drift import find_drift, undo_drift
from napari_sparse.methods.phase.fresnel import Fresnel, FresnelStep
from napari_sparse.methods.phase.intensity import in_focus, transport_correction, varies
from napari_sparse.methods.phase.linear import Apertures, LinearProblem, linear_problem
from napari_sparse.methods.phase.planes import prepare
from napari_sparse.methods.phase.settings import PhaseSettings
from napari_sparse.operators.fourier import Basis, Mirrored, Periodic
from napari_sparse.priors.stencil import StencilSplit
from napari_sparse.solvers.regularised import regularised, stencil_for
from napari_sparse.solvers.run import Mapped, Run

# No model fits the contrast better than this, so even noise-free planes need a little prior.
_MODEL_ERROR = {"tie": 0.03, "ctf": 0.03, "fresnel": 0.003}
# The approach to the nonlinear solution uses TV at this weight, in units of the noise variance.
_APPROACH_TAU = 5.0
_APPROACH_STEPS = 30
_STUDENT_WEIGHT = 1.5
# The rim of a field stop diffracts; this many pixels of it are left out of the result.
_RIM = 3


class Pipeline:
    """The stages of one retrieval. Each records what it chose in `choices` and `notes`."""

    def __init__(self, stack: Any, settings: PhaseSettings, inputs: Values) -> None:
        self.settings = settings
        self.planes, focus = prepare(stack, settings, inputs)
        self.notes = self.planes.notes
        self.choices: dict[str, Any] = {"focus": focus} if settings.focus == "auto" else {}
        self.apertures = Apertures.of(settings)
        self.marked = self._marked_background(inputs)
        self.stopped = not self.planes.lit.all()
        self.seamless = settings.boundary == "periodic"

    def start(self) -> Run:
        """Run the stages and return the solver."""
        self.basis = self._align_and_bound()
        self.brightness = self._brightness()
        wanted = self.settings.model == "fresnel" or self._worth_trying()
        nonlinear = self._approach() if wanted else None
        if nonlinear:
            fresnel, start = nonlinear
            problem, pilot = fresnel.linearised(start), start[fresnel.field_of_view]
        else:
            problem = self._linear(self.linear_model)
            pilot = start = problem.pilot()
        self._resolve("model", "fresnel" if nonlinear else self.linear_model)
        solver = self._solver(problem, start, nonlinear[0] if nonlinear else None)
        run = Mapped(solver, self._finisher(pilot))
        run.automatic_tau = run.tau if self.settings.tau == "auto" else None
        run.choices, run.notes = self.choices, self.notes
        if said := [f"{k} {self.choices[k]}" for k in ("model", "prior") if k in self.choices]:
            run.notes.insert(0, f"Chose {' and '.join(said)}.")
        return run

    def _resolve(self, name: str, automatic: Any) -> Any:
        """Return the user's value of a setting; if that is "auto", record and return ours."""
        if (value := getattr(self.settings, name)) != "auto":
            return value
        return self.choices.setdefault(name, automatic)

    def _marked_background(self, inputs: Values) -> Array | None:
        if "background_region" not in inputs:
            return None
        region = inputs["background_region"]
        if np.ndim(region) == 3:  # Labels that were painted on any plane of the stack.
            region = np.any(region, axis=0)
        marked = as_mask(region, "background_region", self.planes.shape) & self.planes.lit
        if not marked.any():
            raise ValueError("background_region is empty. Mark some bare background in it.")
        return marked

    def _align_and_bound(self) -> Basis:
        """Undo any drift and decide on the boundary, which depend on each other."""
        planes = self.planes
        raw, drift = planes.intensity, np.zeros(1)
        if self.settings.align:
            checkpoint("Aligning the planes")
            drift = find_drift(raw, planes.defocus, planes.lit)
        if drift.any():
            self.notes.append(f"Undid a drift of up to {np.hypot(*drift.T).max():.1f} pixels.")
            planes.intensity = undo_drift(raw, drift, periodic=True)
            if planes.trusted is not None:
                moves = zip(planes.trusted, -np.rint(drift).astype(int), strict=True)
                planes.trusted = np.stack([np.roll(mask, by, (0, 1)) for mask, by in moves])
        self.linear_model = self._linear_model()
        periodic = self.seamless
        if self.settings.boundary == "auto" and not self.stopped:
            periodic = self.seamless = edges_join(planes.intensity)
            if not periodic:
                pilots = [self._problem(self.linear_model, b).pilot() for b in (Periodic, Mirrored)]
                self.seamless = wraps_round(*pilots)
                periodic = self.seamless or not edges_matter(pilots[0])
        self._resolve("boundary", "periodic" if periodic else "unknown")
        if drift.any() and not periodic:
            planes.intensity = undo_drift(raw, drift, periodic=False)
        return (Periodic if periodic else Mirrored)(planes.shape)

    def _linear_model(self) -> str:
        if self.settings.model != "auto":
            return "tie" if self.settings.model == "tie" else "ctf"
        known = self.settings.condenser_na is not None
        return "ctf" if known or choice.shows_fringes(self.planes) else "tie"

    def _brightness(self) -> Array | None:
        """Return the brightness in focus, or None if it is uniform."""
        if self.settings.intensity == "uniform":
            return None
        brightness = in_focus(self.planes, self.basis)
        found = "varying" if varies(brightness, self.planes) else "uniform"
        return brightness if self._resolve("intensity", found) == "varying" else None

    def _noise(self, model: str) -> float:
        return max(self.planes.noise, _MODEL_ERROR[model] * self.planes.contrast() ** 0.5, 1e-6)

    def _problem(self, model: str, basis: type[Basis]) -> LinearProblem:
        planes = self.planes
        return linear_problem(
            model,
            planes.intensity,
            planes.defocus,
            self._noise(model),
            basis(planes.shape),
            self.apertures,
        )

    def _linear(self, model: str) -> LinearProblem:
        """Return a linear model's data term, corrected for the brightness and the edges."""
        checkpoint("Solving the linear model")
        problem, lit = self._problem(model, type(self.basis)), self.planes.lit
        if self.brightness is not None:
            problem.add(transport_correction(problem.pilot(), self.brightness, self.basis))
        if not self.basis.periodic:
            problem.add(edge_correction(problem.pilot(), lit))
        return problem

    def _worth_trying(self) -> bool:
        eligible = self.settings.model == "auto" and not self.settings.condenser_na
        # The model needs the amplitude in full detail, which only a plane in focus gives.
        amplitude_known = self.brightness is None or (self.planes.defocus == 0).any()
        return eligible and amplitude_known and choice.is_nonlinear(self.planes)

    def _approach(self) -> tuple[Fresnel, Array] | None:
        """Come near the nonlinear solution; return None if "auto" finds that it does not fit."""
        linear = self._linear("ctf")
        checkpoint("Fitting the Fresnel model")
        tau = _APPROACH_TAU * linear.noise**2
        rough = choice.linear_run(linear, "tv", linear.pilot(), tau, 0).solve(10).estimate
        amplitude = np.ones_like(rough) if self.brightness is None else np.sqrt(self.brightness)
        planes = replace(self.planes, noise=self._noise("fresnel"))
        model = Fresnel(planes, amplitude, self.apertures.pupil, periodic=self.basis.periodic)
        stencil, start = stencil_for("tv", (1, 1), periodic=True), model.extend(rough)
        step = FresnelStep(model, stencil.symbol(model.basis), start)
        run = regularised("tv", step, stencil, start, tau, 0).solve(_APPROACH_STEPS)
        if self.settings.model == "auto" and not choice.explains(step.misfit, self.planes):
            return None
        model.close_margin(run.estimate)
        return model, run.estimate

    def _solver(self, problem: LinearProblem, start: Array, fresnel: Fresnel | None) -> Run:
        settings, epsilon = self.settings, None
        prior, tau = settings.prior, settings.tau
        if tau == "auto":
            lit = self.planes.lit
            lit = np.pad(lit, [(0, n - m) for n, m in zip(start.shape, lit.shape, strict=True)])
            found, tau = choice.choose_prior(problem, "tv" if prior == "student" else prior, lit)
        else:
            found = "tv"
        prior = self._resolve("prior", found)
        stencil = stencil_for(prior, (1, 1), periodic=problem.basis.periodic)
        if prior == "student":
            smooth = choice.linear_run(problem, "tv", start, 10 * problem.noise**2, 0).solve(10)
            typical = float(StencilSplit(stencil).magnitude(smooth.estimate).mean())
            epsilon = self._resolve("epsilon", max(typical, 1e-6))
            tau *= _STUDENT_WEIGHT * epsilon if settings.tau == "auto" else 1
        if fresnel is None:
            return choice.linear_run(problem, prior, start, tau, settings.tol, epsilon)
        step = FresnelStep(fresnel, stencil.symbol(fresnel.basis), start)
        return regularised(prior, step, stencil, start, tau, settings.tol, epsilon)

    def _finisher(self, pilot: Array) -> Callable[[Array], Array]:
        """Return the map from the solver's estimate to the result."""
        lit, window = self.planes.lit, tuple(map(slice, self.planes.shape))
        dark = ndimage.maximum_filter(~lit, 2 * _RIM + 1) if self.stopped else None
        remove: Callable[[Array], Array] = _centre
        if self.settings.background != "none":
            checkpoint("Finding the background")
            background = Background(pilot, lit, self.marked)
            # Clouds come from a real illumination and real edges, which a seamless stack lacks.
            cloudy = background.exists and background.uneven and not self.seamless
            wanted = cloudy or self.marked is not None
            mode = self._resolve("background", "flatten" if wanted else "offset")
            remove = background.flatten if mode == "flatten" else background.offset
            if background.exists and background.negative:
                self.notes.append("The objects came out negative. If they are cells, reverse z.")

        def finish(estimate: Array) -> Array:
            phase = remove(estimate[window])
            if dark is not None:
                phase[dark] = 0
            return phase

        return finish


def _centre(phase: Array) -> Array:
    return phase - phase.mean()
