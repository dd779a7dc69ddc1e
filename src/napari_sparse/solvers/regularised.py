"""From a prior to the solver that suits it."""

from typing import cast

from napari_sparse.core.arrays import Array
from napari_sparse.priors.registry import Prior
from napari_sparse.priors.splits import Split
from napari_sparse.solvers.admm import Admm, DataStep, Quadratic
from napari_sparse.solvers.run import Run

# The convex stage only has to find the edges, not to converge.
_CONVEX_RESIDUAL = 5e-3
_CONVEX_STEPS = 100


def solver_for(prior: Prior, data: DataStep, start: Array, tau: float, tol: float) -> Run:
    """Start a solver of ``D(x) + τ·R(x)``, with `data` built for the symbol of this prior R."""
    if (split := prior.split()) is None:
        return Quadratic(data, start, tau, tol)
    if (convex := prior.convex_start()) is None:
        return Admm(data, split, start, tau, tol)
    first, weight = convex
    return Ladder(data, split, cast(Split, first.split()), weight, start, tau, tol)


class Ladder(Run):
    """A non-convex prior, warm-started from a convex one of the same steepest slope.

    The start decides which minimum is found (Bostan 2016, section 3.6). The `convex` split has
    the weight ``slope·τ``, and a state of the same form as the `final` one.
    """

    def __init__(
        self,
        data: DataStep,
        final: Split,
        convex: Split,
        slope: float,
        start: Array,
        tau: float,
        tol: float,
    ) -> None:
        super().__init__(tau, tol)
        self._final, self._slope = final, slope
        self._stage = Admm(data, convex, start, tau * slope, _CONVEX_RESIDUAL)

    @property
    def estimate(self) -> Array:
        """The estimate of the present stage."""
        return self._stage.estimate

    @property
    def _convex(self) -> bool:
        return self._stage.prior is not self._final

    def warm_start(self, previous: Run) -> None:
        """Start the convex stage from the state of a convex run."""
        self._stage.warm_start(previous)

    def _retune(self, previous: float) -> None:
        self._stage.tau = self.tau * self._slope if self._convex else self.tau

    def _advance(self) -> float:
        stage = self._stage
        if self._convex and (stage.converged or stage.iterations >= _CONVEX_STEPS):
            self._stage = self._climb(stage)
        self._stage.step()
        return self._stage.residual + (self.tol if self._convex else 0)

    def _climb(self, convex: Admm) -> Admm:
        # Both stages keep the same multiplier μu when their penalties μ = τ/threshold agree.
        threshold = min(convex.threshold / self._slope, self._final.max_threshold)
        stage = Admm(convex.data, self._final, convex.estimate, self.tau, self.tol, threshold)
        self._final.state = convex.prior.state
        self._final.rescale(threshold / (convex.threshold / self._slope))
        return stage
