"""Denoising with Schatten-norm priors, by accelerated ascent on the dual problem.

It minimises ``½‖x − y‖² + τ·Σ‖Lx‖`` through x = y − τLᵀp, with p in the dual norm's ball
(Bostan 2016, algorithm 7). Where weights or gaps take away the strong convexity that this needs,
the same two passes run as the primal-dual method of Chambolle and Pock (2011).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators.masked import RUN, MaskedDifferences, add_taps
from napari_sparse.priors.schatten import BLOCK, CODES, SCRATCH, measure_block, project_block
from napari_sparse.solvers.run import Run

# Measuring the gap costs about as much as a step.
_GAP_EVERY = 8
# For data of unit scale: below these, τ, the objective and a difference are lost in rounding.
_SMALLEST_TAU = 1e-12
_SMALLEST_OBJECTIVE = 1e-5
_ROUNDING = 1e-7
_CONSTRAINT = -1
# The primal-dual method's primal step, found by trial: a part in proportion to τ, and a part
# that keeps gaps moving when τ is small.
_PACE, _PACE_IN_GAPS = 0.15, 0.005
# That method's gap counts the descent of its last step this many times over.
_STEPS_LEFT = 20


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
        y, of shape ``(channels, *grid)`` and about unit scale. In gaps it is the first estimate.
    operator, terms
        L, and how its rows are grouped.
    tau, tol
        The prior's weight, and the bound on the gap relative to the objective.
    weights
        w at each grid point, about 1 where the data are good; None for 1 everywhere.
    strength
        A positive factor on the prior at each grid point; None for 1 everywhere.
    start
        The first estimate, if it is not `data`. Only the primal-dual method can use one.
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
            [(t.rows, t.columns, CODES[t.norm] if t.norm else _CONSTRAINT) for t in terms], np.int64
        )
        self._radii = np.array([term.weight for term in terms], np.float32)
        self._x = np.array(data if start is None else start, np.float32).reshape(self._y.shape)
        self._ahead = self._x.copy()
        self._p, self._older = np.zeros((2, len(operator.rows), self._y.shape[1]), np.float32)
        self._t, self._momentum, self._age = 1.0, 0.0, 0

    @property
    def estimate(self) -> Array:
        """The primal solution that goes with the present dual one."""
        return self._x.reshape(-1, *self._operator.grid)

    def warm_start(self, previous: Run) -> None:
        """Copy the dual variable of a run of the same shape."""
        if isinstance(previous, DualFista) and previous._p.shape == self._p.shape:
            self._p[...] = previous._p
            self._retune(self.tau)

    def _retune(self, previous: float) -> None:
        # With a larger τ, keeping τ·p keeps x; with a smaller one, keeping p keeps it feasible.
        if previous < self.tau:
            self._p *= previous / self.tau
        self._t, self._momentum, self._age = 1.0, 0.0, 0
        self._move_primal(0.0)

    def _advance(self) -> float:
        over_slabs(
            _ascend,
            -(-self._y.shape[1] // BLOCK),
            self._p.size,
            self._ahead,
            *self._operator.tables,
            self._terms,
            self._radii,
            self._strength,
            np.float32(1 / (self._bound * self._stride())),
            np.float32(self._momentum),
            self._p,
            self._older,
        )
        self._p, self._older = self._older, self._p
        if self._weights.size:
            moved = self._move_primal(1.0)
        else:
            t, self._t = self._t, (1 + math.sqrt(1 + 4 * self._t**2)) / 2
            self._momentum = (t - 1) / self._t
            moved = self._move_primal(self._momentum)
        self._age += 1
        if (self._age - 1) % _GAP_EVERY:
            return self.residual
        return self._relative_gap(moved)

    def _stride(self) -> float:
        """Return how far x moves per unit of Lᵀp."""
        tau = max(self.tau, _SMALLEST_TAU)
        if not self._weights.size:
            return tau
        return (_PACE * min(tau, 1.0) + _PACE_IN_GAPS) / math.sqrt(self._bound)

    def _move_primal(self, overshoot: float) -> float:
        """Update x and the point ahead of it, and return the squared length of the move."""
        stride = self._stride()
        return sum(
            over_slabs(
                _descend,
                -(-self._y.shape[1] // RUN),
                self._p.size,
                self._p,
                *self._operator.tables,
                self._y,
                self._weights,
                np.float32(stride),
                np.float32(stride / max(self.tau, _SMALLEST_TAU)),
                np.float32(overshoot),
                self._x,
                self._ahead,
            )
        )

    def _relative_gap(self, moved: float) -> float:
        slabs = over_slabs(
            _measure,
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
            gap += _STEPS_LEFT * moved * self.tau / self._stride()
        floor = _SMALLEST_OBJECTIVE * error.size * max(self.tau, _SMALLEST_TAU)
        return gap / (misfit + self.tau * prior + floor)


@kernel
def _scale(block: Array, factors: Array, divide: bool) -> None:
    for start in range(0, len(block), BLOCK):
        values = block[start:]
        for i in range(len(factors)):
            values[i] = values[i] / factors[i] if divide else values[i] * factors[i]


@kernel
def _ascend(
    start: int,
    stop: int,
    x: Array,
    taps: Array,
    weights: Array,
    gates: Array,
    terms: Array,
    radii: Array,
    strength: Array,
    step: float,
    momentum: float,
    p: Array,
    older: Array,
) -> None:
    """Overwrite `older` with the projection of ``p + momentum·(p − older) + step·Lx``."""
    block, work = np.empty(len(p) * BLOCK, np.float32), np.zeros(SCRATCH, np.float32)
    scaled = weights * step
    for first in range(start * BLOCK, stop * BLOCK, BLOCK):
        at, count = np.uint64(first), np.uint64(min(BLOCK, p.shape[1] - first))
        for row in range(len(p)):
            here = np.uint64(row * BLOCK)
            for i in range(count):
                block[here + i] = p[row, at + i] + momentum * (p[row, at + i] - older[row, at + i])
            for i in range(count, np.uint64(BLOCK)):
                block[here + i] = 0
        add_taps(x, taps, scaled, gates, False, first, BLOCK, block)
        local = strength[first : first + BLOCK]
        _scale(block, local, True)
        offset = 0
        for term in range(len(terms)):
            rows, columns, norm = terms[term, 0], terms[term, 1], terms[term, 2]
            if norm != _CONSTRAINT:
                project_block(block[offset:], rows, columns, norm, radii[term], work)
            offset += rows * columns * BLOCK
        _scale(block, local, False)
        for row in range(len(p)):
            here = np.uint64(row * BLOCK)
            for i in range(count):
                older[row, at + i] = block[here + i]


@kernel
def _descend(
    start: int,
    stop: int,
    p: Array,
    taps: Array,
    weights: Array,
    gates: Array,
    y: Array,
    trust: Array,
    stride: float,
    pull: float,
    overshoot: float,
    x: Array,
    ahead: Array,
) -> float:
    back = np.empty(len(x) * RUN, np.float32)
    one, total = np.float32(1), 0.0
    for first in range(start * RUN, stop * RUN, RUN):
        back[:] = 0
        add_taps(p, taps, weights, gates, True, first, RUN, back)
        for c in range(len(x)):
            now, data, beyond = x[c, first : first + RUN], y[c, first:], ahead[c, first:]
            new, w = back[c * RUN :], trust[first:]
            if len(trust):
                for i in range(len(now)):
                    hold = pull * w[i]
                    new[i] = (now[i] - stride * new[i] + hold * data[i]) / (one + hold)
            else:
                for i in range(len(now)):
                    new[i] = data[i] - stride * new[i]
            moved = np.float32(0)
            for i in range(len(now)):
                change = new[i] - now[i]
                now[i], beyond[i] = new[i], new[i] + overshoot * change
                moved += change * change
            total += float(moved)
    return total


@kernel
def _measure(
    start: int,
    stop: int,
    x: Array,
    taps: Array,
    weights: Array,
    gates: Array,
    terms: Array,
    radii: Array,
    strength: Array,
    p: Array,
) -> tuple[float, float, float]:
    """Return the prior's value, ⟨p, Lx⟩ and the squared violation of the constraints."""
    block, work = np.empty(len(p) * BLOCK, np.float32), np.zeros(SCRATCH, np.float32)
    prior = paired = violation = 0.0
    for first in range(start * BLOCK, stop * BLOCK, BLOCK):
        block[:] = 0
        add_taps(x, taps, weights, gates, False, first, BLOCK, block)
        row = 0
        for term in range(len(terms)):
            rows, columns, norm = terms[term, 0], terms[term, 1], terms[term, 2]
            for entry in range(row, row + rows * columns):
                dual, lx = p[entry, first : first + BLOCK], block[entry * BLOCK :]
                product = square = np.float32(0)
                for i in range(len(dual)):
                    product += dual[i] * lx[i]
                    square += lx[i] * lx[i]
                paired += float(product)
                violation += float(square) * (norm == _CONSTRAINT)
            if norm != _CONSTRAINT:
                measure_block(block[row * BLOCK :], rows, columns, norm, work)
                _scale(work[:BLOCK], strength[first : first + BLOCK], False)
                prior += float(radii[term] * work[:BLOCK].sum())
            row += rows * columns
    return prior, paired, violation
