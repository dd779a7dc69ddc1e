"""The automatic choices of the prior and τ, and the run that follows from them."""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.phase.measurement import Diagonal
from napari_sparse.methods.phase.settings import PhaseSettings
from napari_sparse.priors.stencil import StencilSplit
from napari_sparse.solvers.run import Remarks, Run
from napari_sparse.tuning.risk import Stein
from napari_sparse.tuning.samples import fitting_shape, typical_boxes
from napari_sparse.tuning.search import Found, search
from napari_sparse.tuning.start import start_run

# τ is chosen on a part of this many pixels, if the field has over four times as many.
_SAMPLE = 160**2
_STEPS_PER_TRIAL = 20
# Where the search starts, in units of the noise variance.
FIRST_TAU = {"tikhonov": 100.0, "tv": 15.0, "hessian": 20.0}
# The Hessian prior does nothing against clouds of noise, so it competes only where their
# variance is below this share of the phase's, or TV does harm.
_FAINT_CLOUDS = 0.015
_CLOUDS = 1 / 32  # cycles per pixel
# Removing the clouds moves the large scales by their variance. Beyond this many times that, the
# prior has done more harm than the noise.
_LARGEST_MOVE = 2.2
# On a smooth phase TV flattens real slopes along with the clouds, so it is given less weight.
_ON_SMOOTH = 0.5
_STUDENT_WEIGHT = 1.5


class Choices(Remarks):
    """What the stages of one retrieval chose and had to say."""

    def __init__(self, settings: PhaseSettings) -> None:
        super().__init__()
        self.settings = settings
        self.choices: dict[str, Any] = {}

    def resolve(self, name: str, automatic: Any) -> Any:
        """Return the user's value of a setting; if that is "auto", record and return ours."""
        if (value := getattr(self.settings, name)) not in ("auto", None):
            return value
        return self.choices.setdefault(name, automatic)

    def run(self, measurement: Diagonal, lit: Array) -> Run:
        """Choose the prior and τ, and return the run with all that was chosen and said."""
        settings, epsilon = self.settings, None
        name: str = "tv" if settings.prior in ("auto", "student") else settings.prior
        found = Found(0)
        if settings.tau == "auto":
            name, found = _choose(measurement, name, settings.prior == "auto", lit)
        if (name := self.resolve("prior", name)) == "student":
            tv = measurement.prior("tv")
            smooth = measurement.linear().solver(tv, 10 * measurement.noise**2, 0).solve(10)
            typical = float(StencilSplit(tv.stencil).magnitude(smooth.estimate).mean())
            epsilon = self.resolve("epsilon", max(typical, 1e-6))
            found = found.times(_STUDENT_WEIGHT * epsilon)
        prior = measurement.prior(name, epsilon=epsilon)
        run = start_run(measurement, prior, settings.tau, settings.tol, lambda: found)
        run.choices = self.choices
        if said := [f"{k} {self.choices[k]}" for k in ("model", "prior") if k in self.choices]:
            run.notes.insert(0, f"Chose {' and '.join(said)}.")
        run.take(self)
        return run


def _choose(whole: Diagonal, name: str, free: bool, lit: Array) -> tuple[str, Found]:
    """Return the prior, which may change from TV if it is `free`, and the τ of least risk."""
    checkpoint("Choosing τ")
    whole = sample = whole.linear()
    if lit.size > 4 * _SAMPLE:
        contrast = np.where(lit, whole.predict(whole.start)[tuple(map(slice, lit.shape))], np.nan)
        size = fitting_shape(lit.shape, _SAMPLE)
        sample = whole.crop(typical_boxes(lit.shape, contrast.__getitem__, size)[0])
    found = _least_risk(sample, name)
    smooth = _least_risk(sample, "hessian") if name == "tv" else found
    if name == "hessian" or whole.anchored:
        return ("hessian", smooth) if free and smooth.risk < found.risk else (name, found)
    # The planes barely show the large scales, so their risk misses what a prior does there.
    clouds, moved = _large_scales(whole, whole.solver(whole.prior(name), found.value, 3e-3))
    biased = moved > _LARGEST_MOVE * clouds
    if smooth.risk < found.risk:
        if free and (biased or clouds < _FAINT_CLOUDS * whole.start.var()):
            return "hessian", smooth
        found = found.times(_ON_SMOOTH)
    return name, found.times(max(clouds / moved, 0.1) ** 0.8 if biased else 1)


def _least_risk(sample: Diagonal, name: str) -> Found:
    first = FIRST_TAU[name] * sample.noise**2
    risk = Stein(sample).curve(sample.prior(name), _STEPS_PER_TRIAL, 1e-4)
    risk(first)
    # The start is reasoned, and a τ at the end of this short walk is still a sound one.
    return search(risk, first, max_trials=5)._replace(edge=0)


def _large_scales(problem: Diagonal, run: Run) -> tuple[float, float]:
    """Return the variance that noise adds at large scales, and how far the prior moves them."""
    basis, squared = problem.basis, problem.basis.squared_frequency()
    # Near the CTF's zeros the priors fill in, so the response counts as at least its envelope.
    envelope = np.maximum(problem.gram, np.minimum(problem.rising(), 1)).clip(1e-30)
    inverse = ((squared > 0) & (squared < _CLOUDS**2)) / envelope
    spectrum = basis.forward(run.solve(2 * _STEPS_PER_TRIAL).estimate)
    move = basis.inverse((problem.gram * spectrum - problem.back) * inverse)
    return problem.noise**2 * float(inverse.mean()), float(move.var())
