"""The linear step of ADMM when AᵀA is diagonal in no basis: preconditioned conjugate gradients."""

from collections.abc import Callable

import numpy as np

from napari_sparse.core.arrays import Array, norm
from napari_sparse.operators.fourier import Basis
from napari_sparse.priors.registry import Prior
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.cg import conjugate_gradient
from napari_sparse.solvers.diagonal import DiagonalStep

# The data term's gradient is carried from step to step, and recomputed before rounding builds up.
_REFRESH_EVERY = 25
_PROBES = 8


class IterativeStep(DataStep):
    """Improves the last solution of ``(AᵀA + μLᵀL)x = Aᵀy + μ·pull`` by a few CG iterations.

    The preconditioner is the direct step of the convolution that is nearest to AᵀA.

    Parameters
    ----------
    normal, back
        The map AᵀA, and Aᵀy.
    prior
        It gives LᵀL.
    basis, gram
        A transform, and the approximate eigenvalues of AᵀA in it.
    start
        The first estimate.
    iterations
        The CG iterations of each step.
    support
        Where x may differ from `start`. By default everywhere.
    """

    def __init__(
        self,
        normal: Callable[[Array], Array],
        back: Array,
        prior: Prior,
        basis: Basis,
        gram: Array,
        start: Array,
        iterations: int,
        support: Array | None = None,
    ) -> None:
        self._normal, self._back, self._prior = normal, back, prior
        self._inverse = DiagonalStep(basis, gram, 0 * basis.forward(back), prior.symbol(basis))
        self._x = start
        self._iterations = iterations
        self._support = support
        self._descent = back
        self._steps = 0

    def solve(self, pull: Array, penalty: float) -> Array:
        """Return the improved solution."""

        def smooth(x: Array) -> Array:
            return penalty * self._prior.normal(x, self._inverse.basis)

        def apply(x: Array) -> Array:
            return self._confine(self._normal(x) + smooth(x))

        def precondition(residual: Array) -> Array:
            return self._confine(self._inverse.solve(residual / penalty, penalty))

        if self._steps % _REFRESH_EVERY == 0:
            self._descent = self._back - self._normal(self._x)
        self._steps += 1
        pull *= penalty
        residual = self._confine(self._descent + pull - smooth(self._x))
        self._x, _ = conjugate_gradient(
            apply,
            self._back,
            self._x,
            max_iter=self._iterations,
            precondition=precondition,
            residual=residual,
        )
        self._descent = residual - pull + smooth(self._x)
        # The preconditioned residual estimates the error of x; the plain one hides fine detail.
        self.residual = norm(precondition(residual)) / (norm(self._x) or 1.0)
        return self._x

    def warm_start(self, previous: DataStep) -> None:
        """Start from the solution of a similar frame."""
        if isinstance(previous, IterativeStep) and previous._x.shape == self._x.shape:
            self._x, self._steps = self._confine(previous._x.copy()), 0

    def _confine(self, x: Array) -> Array:
        if self._support is not None:
            x *= self._support
        return x


def probe_gram(normal: Callable[[Array], Array], basis: Basis, shape: tuple[int, ...]) -> Array:
    """Return the gain of AᵀA at each frequency, measured on noise with a flat spectrum.

    It is exact for a convolution, and never negative for anything else.
    """
    rng = np.random.default_rng(0)
    power = np.zeros((), np.float32)
    for _ in range(_PROBES):
        flat = np.sign(basis.forward(rng.standard_normal(shape, np.float32)))
        power = power + np.abs(basis.forward(normal(basis.inverse(flat)))) ** 2
    return np.sqrt(power / _PROBES)
