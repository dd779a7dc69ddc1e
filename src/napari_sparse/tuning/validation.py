"""Choosing τ by cross-validation: the τ that best predicts unseen measurements wins.

That needs no noise level, and takes errors of the model into account.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cache, partial
from typing import Any

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.watch import checkpoint
from napari_sparse.priors.registry import Prior, StudentT, Tv, make_prior
from napari_sparse.priors.stencil import StencilSplit
from napari_sparse.tuning.measurement import Measurement
from napari_sparse.tuning.search import Found, search

# Under a non-convex prior, edges go on sharpening long after a convex one has settled.
_NON_CONVEX_PATIENCE = 7
# A search must lower the risk by this factor to overrule a reasoned guess.
_CLEAR_GAIN = 0.999
# A potential that levels off lets a spike of noise grow, unless it starts steeper than TV.
_SLOPE_PER_TV = 1.8


class Validated(Measurement):
    """A measurement that can judge a prior and τ by trials on altered copies of itself."""

    ndim = 2
    periodic = True
    """The image's number of axes, and whether it repeats beyond its edges."""
    first_tau: float
    """Where the search for the weight of TV starts."""
    first_epsilon = 0.01
    """Where the search for Student's ε starts."""
    trial_tol = 2e-3
    trial_steps: int
    """The steps after which an estimate is good enough to compare one τ with another."""

    @abstractmethod
    def risk(self, prior: Prior, tau: float) -> float:
        """Return how badly the solution predicts unseen data."""

    def prior(self, name: str, **parameters: Any) -> Prior:
        """Return the prior of this name on the image's grid."""
        return make_prior(name, (1,) * self.ndim, periodic=self.periodic, **parameters)

    def trial(self, prior: Prior, tau: float) -> Array:
        """Return a quick solution, good enough to compare with those of other τ."""
        steps = self.trial_steps * (_NON_CONVEX_PATIENCE if prior.convex_start() else 1)
        return self.solver(prior, tau, self.trial_tol).solve(steps).estimate


class CrossValidation:
    """The automatic choices for one measurement, in its scaled units.

    No trial starts from another τ's result: a τ too small to move it would inherit its merit.
    """

    def __init__(self, measurement: Validated) -> None:
        self._measurement = measurement
        self._tv = Tv((1,) * measurement.ndim, periodic=measurement.periodic)
        self._found: Found | None = None

    def tau(self, prior: Prior) -> Found:
        """Return the best weight of a prior."""
        if prior == self._tv:
            return self._slope
        if prior.degree == 2:
            return self._quadratic_tau(prior)
        if convex := prior.convex_start():
            return self._search(prior, _SLOPE_PER_TV * self._slope.value / convex[1], 1.6)
        return self._search(prior, self._measurement.first_tau, 3)

    def epsilon(self, prior: StudentT) -> float:
        """Return the best ε of Student's prior."""
        slope = _SLOPE_PER_TV * self._slope.value
        checkpoint("Choosing ε")

        def risk(epsilon: float) -> float:
            return self._measurement.risk(replace(prior, epsilon=epsilon), slope * epsilon)

        return search(risk, self._measurement.first_epsilon, factor=3).value

    @property
    def _slope(self) -> Found:
        """The best weight of TV, which guides that of the priors that start from it."""
        # Not a cached_property, whose one lock for all instances would stall other threads.
        self._found = self._found or self._search(self._tv, self._measurement.first_tau, 3)
        return self._found

    def _quadratic_tau(self, prior: Prior) -> Found:
        """Start where m² pulls on the edges as hard as the best TV does.

        That guess must often stand: a linear filter predicts no frequency from the others.
        """
        slope = self._slope.value
        steps = StencilSplit(self._tv.stencil).magnitude(self._measurement.trial(self._tv, slope))
        energy = inner(steps, steps)
        guess = slope * (float(steps.sum()) / (2 * energy) if energy else 1)
        risk = cache(partial(self._measurement.risk, prior))
        found = search(risk, guess, factor=3)
        return found if found.risk < _CLEAR_GAIN * risk(guess) else Found(guess)

    def _search(self, prior: Prior, first: float, factor: float) -> Found:
        checkpoint("Choosing τ")
        return search(partial(self._measurement.risk, prior), first, factor=factor)


class FirstGuesses(CrossValidation):
    """The values at which the searches would start, without a trial."""

    def epsilon(self, prior: StudentT) -> float:
        """Return the first ε."""
        return self._measurement.first_epsilon

    def _quadratic_tau(self, prior: Prior) -> Found:
        return self._slope.times(1 / (2 * self._measurement.first_epsilon))

    def _search(self, prior: Prior, first: float, factor: float) -> Found:
        return Found(first)
