"""Estimates of a solution's error that need no truth.

Throughout, y are the data, ŷ(y) their prediction by the solution, W is `Measurement.weigh`, and
Σ the noise's covariance.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from napari_sparse.core.arrays import Array, inner, norm
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.measurement import Measurement

M = TypeVar("M", bound=Measurement)

# In standard deviations: small enough for a derivative, large against a solver's own error.
_PROBE = 0.2
# In shares of the misfit: clear of rounding, yet within the noise.
_NUDGE = 0.5


class Stein(Generic[M]):
    """Stein's unbiased risk estimate, with random probes for its trace (Ramani et al. 2008).

    For additive noise of known covariance, ``E‖W(ŷ − Ey)‖²`` is the mean of

        ‖W(ŷ − y)‖² + 2·⟨Wp, W·Jp⟩ − ‖Wp‖²,

    where p is a probe with the covariance Σ, and ``Jp = (ŷ(y + εp) − ŷ(y))/ε`` is how the
    prediction follows it. Risks are given as shares of ‖Wp‖², so the data themselves score 1.

    Attributes
    ----------
    measurements
        The measurement, then a copy with each probe added. Solve them all in the same way.
    """

    def __init__(self, measurement: M, probes: int = 1) -> None:
        rng = np.random.default_rng(0)
        noises = [measurement.draw_noise(rng) for _ in range(probes)]
        shaken = [measurement.with_data(measurement.data + _PROBE * each) for each in noises]
        self.measurements = [measurement, *shaken]
        self._probes = np.stack([measurement.weigh(each) for each in noises])
        self._power = inner(self._probes, self._probes) / probes or 1.0

    def terms(self, solutions: Sequence[Array]) -> tuple[Array, float]:
        """Return W(ŷ − y) and ⟨Wp, W·Jp⟩, scaled so that the risk is ``‖first‖² + 2·second − 1``.

        Both are linear in ŷ, so the risk of any mixture of estimates follows from them.
        """
        measurement = self.measurements[0]
        fit, *shaken = map(measurement.predict, solutions)
        changes = np.stack([measurement.weigh(each - fit) for each in shaken])
        freedom = inner(self._probes, changes) / (_PROBE * len(shaken) * self._power)
        return measurement.weigh(fit - measurement.data) / self._power**0.5, freedom

    def risk(self, solutions: Sequence[Array]) -> float:
        """Return the estimated error, given a solution for each of the `measurements`."""
        misfit, freedom = self.terms(solutions)
        # Only a solver that has not settled moves against the probe, and that is no merit.
        return inner(misfit, misfit) + 2 * abs(freedom) - 1

    def curve(self, prior: Any, steps: int, tol: float = 0) -> Callable[[float], float]:
        """Return the risk as a function of τ, which steers warm solvers for up to `steps` steps."""
        runs: list[Run] = []

        def risk(tau: float) -> float:
            if not runs:
                runs.extend(each.solver(prior, tau, tol) for each in self.measurements)
            return self.risk(solve_in_step(runs, tau, steps))

        return risk


def solve_in_step(runs: Sequence[Run], tau: float, steps: int) -> list[Array]:
    """Steer the runs to τ, give each as many steps as the first takes, and return their estimates.

    The same number of steps leaves the same error in all, which then cancels.
    """
    for run in runs:
        run.tau = tau
    runs[0].solve(steps)
    for run in runs[1:]:
        while run.iterations < runs[0].iterations:
            run.step()
    return [run.estimate for run in runs]


def held_out(measurement: M, hidden: Array, solve: Callable[[M], Array]) -> float:
    """Return ‖W(ŷ − y)‖² over the `hidden` samples, for a solution that has not seen them.

    It needs no noise level, and takes errors of the model into account.
    """
    kept = measurement.without(~hidden)
    errors = kept.weigh(kept.predict(solve(measurement.without(hidden))) - kept.data)
    return inner(errors, errors)


def generalised_cross_validation(
    measurement: M, solve: Callable[[M], Array], freedom_cost: float = 1
) -> float:
    """Return ``‖ŷ − y‖²/(1 − c·tr J/n)²``, where c is the `freedom_cost`.

    It needs no noise level, and hides no sample. The trace of J = ∂ŷ/∂y comes from one probe.
    """
    fit = measurement.predict(solve(measurement))
    power = norm(measurement.data - fit) ** 2
    if not power:
        return 0.0
    probe = measurement.draw_noise(np.random.default_rng(0))
    probe *= _NUDGE * power**0.5 / norm(probe)
    change = measurement.predict(solve(measurement.with_data(measurement.data + probe))) - fit
    unfitted = 1 - freedom_cost * inner(change, probe) / inner(probe, probe)
    # A nearly perfect fit has no score. It gets a huge one that leads to larger misfits.
    return power / unfitted**2 if unfitted > 0 else 1e30 / power
