"""From the name of a derivative prior to the solver that suits it."""

from collections.abc import Sequence

from napari_sparse.core.arrays import Array
from napari_sparse.operators.differences import Stencil
from napari_sparse.priors.potentials import Potential, Student
from napari_sparse.priors.stencil import StencilSplit
from napari_sparse.solvers.admm import Admm, DataStep, Quadratic
from napari_sparse.solvers.run import Run

# The convex stage only has to find the edges, not to converge.
_CONVEX_RESIDUAL = 5e-3
_CONVEX_STEPS = 100


def stencil_for(prior: str, spacing: Sequence[float], *, periodic: bool) -> Stencil:
    """Return the L of "tikhonov", "tv", "student" (the gradient), "hessian" or "sparse"."""
    if prior == "sparse":
        return Stencil.identity(len(spacing))
    kind = Stencil.hessian if prior == "hessian" else Stencil.gradient
    return kind(spacing, periodic=periodic)


def regularised(
    prior: str,
    data: DataStep,
    stencil: Stencil,
    start: Array,
    tau: float,
    tol: float,
    epsilon: float | None = None,
) -> Run:
    """Start a solver of ``D(x) + τ·Σ Φ(|Lx|)``, with `data` built for this `stencil`.

    Φ(m) is m² for "tikhonov", log(1 + m²/ε²) for "student", and m for the others.
    """
    if prior == "tikhonov":
        return Quadratic(data, start, tau, tol)
    if prior == "student":
        assert epsilon is not None
        return StudentLadder(data, stencil, start, tau, tol, epsilon)
    return Admm(data, StencilSplit(stencil), start, tau, tol)


class StudentLadder(Run):
    """Student's t prior, warm-started from the Laplace prior of the same steepest slope.

    The problem is not convex, so the start decides which minimum is found (Bostan 2016, 3.6).
    Another `potential` may take Student's place; `epsilon` is then 1 over its steepest slope.
    """

    def __init__(
        self,
        data: DataStep,
        stencil: Stencil,
        start: Array,
        tau: float,
        tol: float,
        epsilon: float,
        potential: Potential | None = None,
    ) -> None:
        super().__init__(tau, tol)
        self._student = StencilSplit(stencil, potential or Student(epsilon))
        self._epsilon = epsilon
        self._stage = Admm(data, StencilSplit(stencil), start, tau / epsilon, _CONVEX_RESIDUAL)

    @property
    def estimate(self) -> Array:
        """The estimate of the present stage."""
        return self._stage.estimate

    @property
    def _convex(self) -> bool:
        return self._stage.prior is not self._student

    def warm_start(self, previous: Run) -> None:
        """Start the convex stage from the state of a convex run."""
        self._stage.warm_start(previous)

    def _retune(self, previous: float) -> None:
        self._stage.tau = self.tau / self._epsilon if self._convex else self.tau

    def _advance(self) -> float:
        stage = self._stage
        if self._convex and (stage.converged or stage.iterations >= _CONVEX_STEPS):
            self._stage = self._climb(stage)
        self._stage.step()
        return self._stage.residual + (self.tol if self._convex else 0)

    def _climb(self, convex: Admm) -> Admm:
        # Both stages keep the same multiplier μu when their penalties μ = τ/threshold agree.
        threshold = min(convex.threshold * self._epsilon, self._student.max_threshold)
        stage = Admm(convex.data, self._student, convex.estimate, self.tau, self.tol, threshold)
        self._student.state = convex.prior.state
        self._student.rescale(threshold / (convex.threshold * self._epsilon))
        return stage
