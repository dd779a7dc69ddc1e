"""The half-quadratic method for complex fields (Çetin, Karl and Willsky 2006, section 2.3).

It minimises ``½‖Tf − y‖² + τ·Σ ψ(D|f|)``. Each step freezes the phase and the weights, which gives
a quadratic that lies above the cost, and descends on that by conjugate gradients. The steps carry
momentum, which is dropped whenever it would raise the cost.
"""

from collections import deque

import numpy as np

from napari_sparse.core.arrays import Array, norm
from napari_sparse.operators.base import Operator
from napari_sparse.priors.magnitude import MagnitudePrior
from napari_sparse.solvers.cg import conjugate_gradient
from napari_sparse.solvers.run import Run

# The quadratic changes with every step, so it does not pay to solve it closely.
_CG_REDUCTION = 0.3
_CG_STEPS = 12
# A step just after the momentum is dropped is short, and must not pass for convergence.
_STEPS_AT_REST = 4


class HalfQuadratic(Run):
    """A run whose `cost` never rises while τ stays the same.

    Parameters
    ----------
    operator, data
        T and y.
    diagonal
        The mean of the diagonal of TᴴT, for the Jacobi preconditioner.
    prior
        The penalty on the magnitude.
    start
        The first field. The problem is not convex, so it decides which minimum is found.
    """

    def __init__(
        self,
        operator: Operator,
        data: Array,
        diagonal: float,
        prior: MagnitudePrior,
        start: Array,
        tau: float,
        tol: float,
    ) -> None:
        super().__init__(tau, tol)
        self.operator, self.data, self.prior = operator, data, prior
        self._diagonal = diagonal
        self._back = operator.adjoint(data)
        self._field = self._previous = start
        self.restart()

    @property
    def estimate(self) -> Array:
        """The complex field."""
        return self._field

    @property
    def cost(self) -> float:
        """The objective at the estimate."""
        return self._cost

    def misfit(self, field: Array) -> Array:
        """Return Tᴴ(y − Tf): what the data hold beyond `field`, in the image's plane."""
        return self._back - self.operator.normal(field)

    def restart(self) -> None:
        """Drop the momentum and take stock of the cost, as a change of τ or the prior requires."""
        self._cost = self._cost_of(self._field)
        self._streak = 0
        self._changes = deque[float](maxlen=_STEPS_AT_REST)

    def _retune(self, previous: float) -> None:
        self.restart()

    def _cost_of(self, field: Array) -> float:
        error = norm(self.operator.forward(field) - self.data)
        return error**2 / 2 + self.tau * self.prior.value(field)

    def _advance(self) -> float:
        momentum = self._streak / (self._streak + 3)
        field = self._descend(self._field + momentum * (self._field - self._previous))
        cost = self._cost_of(field)
        if cost > self._cost and momentum:
            self._streak = 0
            return self._advance()
        if np.isnan(cost):
            return cost
        if cost > self._cost:
            # Without momentum only rounding can raise the cost: this is as low as it gets.
            field, cost = self._field, self._cost
        moved = norm(field - self._field) / (norm(field) or 1.0)
        self._changes.append(max(moved, 1 - cost / self._cost if self._cost else 0.0))
        self._previous, self._field, self._cost = self._field, field, cost
        self._streak += 1
        return max(self._changes) + (self.tol if len(self._changes) < _STEPS_AT_REST else 0)

    def _descend(self, field: Array) -> Array:
        """Lower the quadratic that touches the cost at `field`, starting there."""
        bound = self.prior.bound(field, self.tau)
        inverse = 1 / (bound.diagonal + self._diagonal)

        def apply(x: Array) -> Array:
            return bound.add_product(x, self.operator.normal(x)) if x.any() else x

        # Solving for the correction makes the tolerance relative to the present gradient.
        correction, _ = conjugate_gradient(
            apply,
            self._back - apply(field),
            np.zeros_like(field),
            max_iter=_CG_STEPS,
            tol=_CG_REDUCTION,
            precondition=lambda residual: residual * inverse,
        )
        return field + correction
