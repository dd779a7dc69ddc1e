"""The alternating direction method of multipliers.

It minimises ``D(x) + τ·g(Lx)`` through the splitting z = Lx (Bostan 2016, section 3.6), with
over-relaxation and a penalty μ that balances the relative residuals.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.scratch import aligned_empty
from napari_sparse.priors.splits import Split, Sums
from napari_sparse.solvers.run import Run

_RELAXATION = 1.8
_ADAPT_EVERY = 5
# A penalty that changes only finitely often keeps ADMM's guarantee of convergence.
_ADAPTATIONS = 40
_IMBALANCE = 2.0
# Keeps μ positive at τ = 0, where the linear step may be singular.
_SMALLEST_TAU = 1e-20


class DataStep(ABC):
    """The data term's half of an ADMM step."""

    residual = 0.0
    """The relative residual of any splitting or iteration inside this step; 0 if it is exact."""

    @abstractmethod
    def solve(self, pull: Array, penalty: float) -> Array:
        """Return the x that minimises ``D(x) + μ·(½‖Lx‖² − ⟨x, pull⟩)``, with μ the `penalty`.

        For D = ½‖Ax − y‖² that solves ``(AᵀA + μLᵀL)x = Aᵀy + μ·pull``. The result is C-ordered.
        `pull` may be overwritten, and may be what is returned.
        """

    def warm_start(self, previous: "DataStep") -> None:  # noqa: B027
        """Take over the state of the same step on a similar frame, if there is any."""


class Admm(Run):
    """ADMM for ``D(x) + τ·g(Lx)``.

    The solver holds the threshold τ/μ rather than μ. The threshold is a length on the scale of Lx,
    whatever the data's units, and when τ is steered μ follows it, so the very next step shows it.

    Parameters
    ----------
    data
        The step that minimises the data term.
    prior
        The split of g(Lx).
    start
        The first estimate.
    tau, tol
        The prior's weight, and the bound on the relative primal and dual residuals.
    threshold
        The first τ/μ. By default it is the typical magnitude of L·start.
    """

    def __init__(
        self,
        data: DataStep,
        prior: Split,
        start: Array,
        tau: float,
        tol: float,
        threshold: float | None = None,
    ) -> None:
        super().__init__(tau, tol)
        self.data, self.prior = data, prior
        self._x = start
        self._pull = aligned_empty(start.shape, start.dtype)
        typical = prior.reset(start) or 1.0
        convex = math.isinf(prior.max_threshold)
        self.threshold = min(threshold or typical, prior.max_threshold)
        self._relaxation = _RELAXATION if convex else 1.0
        self._adaptations = _ADAPTATIONS
        self._largest_signal = 0.0

    @property
    def estimate(self) -> Array:
        """The result of the last linear step."""
        return self._x

    def warm_start(self, previous: Run) -> None:
        """Copy the auxiliary variables and the penalty of a run of the same shape."""
        if not isinstance(previous, Admm):
            return
        mine, theirs = self.prior.state, previous.prior.state
        if [array.shape for array in mine] == [array.shape for array in theirs]:
            for target, source in zip(mine, theirs, strict=True):
                target[...] = source
            self.threshold = min(previous.threshold, self.prior.max_threshold)
            self.data.warm_start(previous.data)

    def _retune(self, previous: float) -> None:
        self._adaptations = _ADAPTATIONS

    def _advance(self) -> float:
        self.prior.pull(self._pull)
        self._x = self.data.solve(self._pull, max(self.tau, _SMALLEST_TAU) / self.threshold)
        sums = self.prior.update(self._x, self.threshold, self._relaxation)
        if math.isnan(sum(sums)):
            return math.nan
        primal, dual = self._relative(sums)
        if (self.iterations + 1) % _ADAPT_EVERY == 0 and self._adaptations:
            self._balance(primal, dual)
        return max(primal, dual, self.data.residual)

    def _relative(self, sums: Sums) -> tuple[float, float]:
        # A large τ drives Lx to zero, where a residual relative to it alone would never fall.
        self._largest_signal = max(self._largest_signal, sums.signal)
        signal = max(sums.signal, 1e-4 * self._largest_signal)
        primal = math.sqrt(sums.primal / signal) if signal else 0.0
        dual = math.sqrt(sums.dual / sums.multiplier) if sums.multiplier else 0.0
        return primal, dual

    def _balance(self, primal: float, dual: float) -> None:
        if max(primal, dual) < 1e-6 or max(primal, dual) < _IMBALANCE * min(primal, dual):
            return
        factor = min(max(math.sqrt(dual / max(primal, 1e-30)), 0.25), 4.0)
        threshold = min(self.threshold * factor, self.prior.max_threshold)
        if threshold != self.threshold:
            self.prior.rescale(threshold / self.threshold)
            self.threshold = threshold
            self._adaptations -= 1


class Quadratic(Run):
    """The minimiser of ``D(x) + τ·‖Lx‖²``: one data step at μ = 2τ, repeated if that is inexact."""

    def __init__(self, data: DataStep, start: Array, tau: float, tol: float) -> None:
        super().__init__(tau, tol)
        self.data = data
        self._x = start

    @property
    def estimate(self) -> Array:
        """The result of the last step."""
        return self._x

    def warm_start(self, previous: Run) -> None:
        """Pass on the data step's state."""
        if isinstance(previous, Quadratic) and previous.estimate.shape == self._x.shape:
            self.data.warm_start(previous.data)

    def _advance(self) -> float:
        self._x = self.data.solve(np.zeros_like(self._x), 2 * max(self.tau, _SMALLEST_TAU))
        return self.data.residual
