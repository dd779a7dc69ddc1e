"""Denoising with Schatten-norm priors, through the dual problem.

The objective is ``½Σ w·|x − y|² + τ·Σ s·‖Lx‖``, with the data y and their weights w, the
differences L and the prior's local strength s. A norm is the largest ⟨p, Lx⟩ over the p in its dual
ball, and P projects on that ball, scaled by s. B bounds ‖L‖².

Where w is 1 everywhere, x follows from p, and FISTA climbs the dual (Bostan 2016, algorithm 7):

    p ← P(p + m·(p − p′) + L·x̄/(B·τ)),    x ← y − τ·Lᵀp,    x̄ ← x + m·(x − x′).

A prime marks the value of the step before, and m is Nesterov's momentum. Other weights take away
the strong convexity that this needs. Then the same two passes over the grid make the primal-dual
method of Chambolle and Pock (2011), with the stride h:

    p ← P(p + L·x̄/(B·h)),    x ← (x − h·Lᵀp + (h/τ)·w·y)/(1 + (h/τ)·w),    x̄ ← 2x − x′.

Once x̄ is set, p and x each go on to a multiple of their move (Condat 2013).

Both methods stop on the duality gap, ``τ·(Σ s·‖Lx‖ − ⟨p, Lx⟩)``, as a share of the objective. It
bounds how far the objective is above its minimum.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators.fourier import Basis
from napari_sparse.operators.masked import RUN, MaskedDifferences
from napari_sparse.priors.schatten import BLOCK, CODES
from napari_sparse.solvers.dual_kernels import CONSTRAINT, ascend, descend, measure
from napari_sparse.solvers.run import Run

# Measuring the duality gap costs about as much as a step.
_MEASURE_EVERY = 8
# For data of unit scale: below these, τ, the objective and a difference are lost in rounding.
_SMALLEST_TAU = 1e-12
_SMALLEST_OBJECTIVE = 1e-5
_ROUNDING = 1e-7
# The primal-dual method's primal step, found by trial: a part in proportion to τ, and a part
# that keeps points of weight 0 moving when τ is small.
_PACE, _PACE_UNMEASURED = 0.15, 0.005
# Below 2, that method converges, and the sooner the nearer to it.
_RELAXATION = 1.8
# That method's duality gap counts the descent of its last step this many times over.
_STEPS_LEFT, _FILTERED_STEPS_LEFT = 20, 4
# Beyond these values of τ the filtered step gives the same result, but for rounding.
_LEAST_PULL, _MOST_PULL = 1e-6, 1e4
# τ over the filtered step's penalty, a length on the scale of Lx.
_THRESHOLD = 0.7


class Term(NamedTuple):
    """Consecutive rows of L that form one matrix, row by row, and the norm that is taken of it."""

    rows: int
    columns: int
    norm: str | None
    """A Schatten norm, or None to hold these differences at zero."""
    weight: float = 1.0


class DualFista(Run):
    """Minimises ``½Σ w·|x − y|² + τ·Σ weight·‖Lx‖``, and stops on the relative duality gap.

    Parameters
    ----------
    data
        y, of shape ``(channels, *grid)`` and about unit scale. It is also the first estimate.
    operator, terms
        L, and how its rows are grouped.
    tau, tol
        The prior's weight, and the bound on the duality gap relative to the objective.
    weights
        w at each grid point, about 1 where the data are good; None for 1 everywhere.
    strength
        A positive factor on the prior at each grid point; None for 1 everywhere.
    start
        Another first estimate. Only the primal-dual method can use one.
    """

    def __init__(
        self,
        data: Array,
        operator: MaskedDifferences,
        terms: Sequence[Term],
        tau: float,
        tol: float,
        weights: Array | None = None,
        strength: Array | None = None,
        start: Array | None = None,
    ) -> None:
        super().__init__(tau, tol)
        self._operator, self._bound = operator, operator.bound() or 1.0
        self._y = np.ascontiguousarray(data, np.float32).reshape(len(data), -1)
        self._weights, self._strength = (
            np.ravel([] if each is None else each).astype(np.float32)
            for each in (weights, strength)
        )
        self._terms = np.array(
            [(t.rows, t.columns, CODES[t.norm] if t.norm else CONSTRAINT) for t in terms], np.int64
        )
        self._radii = np.array([term.weight for term in terms], np.float32)
        self._x = np.array(data if start is None else start, np.float32).reshape(self._y.shape)
        self._ahead = self._x.copy()
        self._p = np.zeros((len(operator.rows), self._y.shape[1]), np.float32)
        # The primal-dual method has no momentum, and updates p in place.
        self._older = self._p if self._weights.size else np.zeros_like(self._p)
        self._t, self._momentum, self._age = 1.0, 0.0, 0
        self._relaxation = _RELAXATION if self._weights.size else 1.0

    @property
    def estimate(self) -> Array:
        """The primal solution that goes with the present dual one."""
        return self._x.reshape(-1, *self._operator.grid)

    def _retune(self, previous: float) -> None:
        # With a larger τ, keeping τ·p keeps x; with a smaller one, keeping p keeps it feasible.
        if previous < self.tau:
            self._p *= previous / self.tau
        self._t, self._momentum, self._age = 1.0, 0.0, 0
        self._move_primal(0.0, 1.0)

    def _advance(self) -> float:
        over_slabs(
            ascend,
            -(-self._y.shape[1] // BLOCK),
            self._p.size,
            self._ahead,
            *self._operator.tables,
            self._terms,
            self._radii,
            self._strength,
            np.float32(1 / (self._bound * self._stride())),
            np.float32(self._momentum),
            np.float32(self._relaxation),
            self._p,
            self._older,
        )
        self._p, self._older = self._older, self._p
        if self._weights.size:
            descent = self._move_primal(1.0, self._relaxation)
        else:
            t, self._t = self._t, (1 + math.sqrt(1 + 4 * self._t**2)) / 2
            self._momentum = (t - 1) / self._t
            descent = self._move_primal(self._momentum, 1.0)
        self._age += 1
        if (self._age - 1) % _MEASURE_EVERY:
            return self.residual
        return self._duality_gap(descent)

    def _stride(self) -> float:
        """Return how far x moves per unit of Lᵀp."""
        tau = max(self.tau, _SMALLEST_TAU)
        if not self._weights.size:
            return tau
        return (_PACE * min(tau, 1.0) + _PACE_UNMEASURED) / math.sqrt(self._bound)

    def _move_primal(self, overshoot: float, relaxation: float) -> float:
        """Update x and the point ahead of it, and return how far that lowers the objective."""
        stride = self._stride()
        moves = over_slabs(
            descend,
            -(-self._y.shape[1] // RUN),
            self._p.size,
            self._p,
            *self._operator.tables,
            self._y,
            self._weights,
            np.float32(stride),
            np.float32(stride / max(self.tau, _SMALLEST_TAU)),
            np.float32(overshoot),
            np.float32(relaxation),
            self._x,
            self._ahead,
        )
        return self.tau / stride * relaxation * sum(moves)

    def _duality_gap(self, descent: float) -> float:
        """Return it as a share of the objective, which the last step lowered by about `descent`."""
        slabs = over_slabs(
            measure,
            -(-self._y.shape[1] // BLOCK),
            self._p.size,
            self._x,
            *self._operator.tables,
            self._terms,
            self._radii,
            self._strength,
            self._p,
        )
        prior, paired, violation = map(sum, zip(*slabs, strict=True))
        error = self._x - self._y
        misfit = inner(error, error * self._weights if self._weights.size else error) / 2
        gap = self.tau * max(abs(prior - paired) - _ROUNDING * error.size, 0) + violation
        if self._weights.size:
            gap += _STEPS_LEFT * descent
        floor = _SMALLEST_OBJECTIVE * error.size * max(self.tau, _SMALLEST_TAU)
        return gap / (misfit + self.tau * prior + floor)


class FilteredPrimalDual(DualFista):
    """The primal-dual method for second differences, whose broad modes plain steps hardly move.

    Its primal step is taken in the metric ``M = max(w) + ρ·K``, where K is at least LᵀL and is
    diagonal in a `basis`, with the eigenvalues `symbol`. That is ADMM where w is 1 and K is LᵀL:

        p ← P(p + (ρ/τ)·L·x̄),    x ← x − M⁻¹·(w·(x − y) + τ·Lᵀp),    x̄ ← 2x − x′.

    The penalty ρ is in proportion to τ.
    """

    def __init__(self, *arguments: Any, basis: Basis, symbol: Array) -> None:
        super().__init__(*arguments)
        self._basis, self._symbol = basis, symbol
        self._response: Array | None = None

    def _retune(self, previous: float) -> None:
        self._response = None
        super()._retune(previous)

    def _stride(self) -> float:
        return _THRESHOLD / self._bound

    def _move_primal(self, overshoot: float, relaxation: float) -> float:
        # Even at τ = 0 the prior must fill the points of weight 0.
        tau = min(max(self.tau, _LEAST_PULL), _MOST_PULL)
        if self._response is None:
            self._response = 1 / (self._weights.max() + np.float32(tau / _THRESHOLD) * self._symbol)
        slope = self._operator.adjoint(self._p).reshape(self._x.shape)
        slope *= tau
        np.subtract(self._x, self._y, out=self._ahead)
        self._ahead *= self._weights
        slope += self._ahead
        move = self._basis.filter(slope.reshape(self.estimate.shape), self._response).reshape(
            slope.shape
        )
        np.multiply(move, -1 - overshoot, out=self._ahead)
        self._ahead += self._x
        move *= relaxation
        self._x -= move
        return inner(move, slope) / _STEPS_LEFT * _FILTERED_STEPS_LEFT
