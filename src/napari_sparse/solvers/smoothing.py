"""Smoothing splines on a grid with gaps and walls, by preconditioned conjugate gradients."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce

import numpy as np
import scipy.sparse

from napari_sparse.core.arrays import Array, inner, norm
from napari_sparse.operators.masked import MaskedDifferences
from napari_sparse.operators.separable import along_axes, line_differences, separable_filter
from napari_sparse.solvers.run import Run

# On a grid of unit steps. Gaps still need a penalty to be filled by when τ is 0, and single
# precision cannot hold a stiffer system than the largest gives.
_SMALLEST_TAU, _LARGEST_TAU = 1e-9, 1e9
# The preconditioned residual understates the error by about this factor.
_CAUTION = 5
# Rounding takes over below this residual, and further steps would amplify it.
_ROUNDING = 1e-7
# The updated residual keeps the rounding errors of its first, far larger, value. So it is computed
# anew each time that its energy has fallen by this factor.
_RENEWAL = 1e-6


class Smoothing(Run):
    """Minimises ``½Σ w·|x − y|² + τ·‖Lx‖²``, one conjugate-gradient iteration a step.

    Parameters
    ----------
    data
        y, of shape ``(channels, *grid)`` and about unit scale. In gaps it is the first estimate.
    operator
        L.
    preconditioner
        Returns, for a value of 2τ, an approximate inverse of W + 2τLᵀL. If its results lie in a
        subspace that holds `start`, the minimum is taken over that subspace.
    tau, tol
        The prior's weight, and the bound on the estimated error per value.
    weights
        w at each grid point.
    start
        The first estimate, if it is not `data`.
    further
        A positive semi-definite map that is added to LᵀL.
    """

    def __init__(
        self,
        data: Array,
        operator: MaskedDifferences,
        preconditioner: Callable[[float], Callable[[Array], Array]],
        tau: float,
        tol: float,
        weights: Array,
        start: Array | None = None,
        further: Callable[[Array], Array] | None = None,
    ) -> None:
        super().__init__(tau, tol)
        self._y, self._operator, self._weights = data, operator, weights
        self._preconditioner, self._further = preconditioner, further
        self._x = (data if start is None else start).copy()
        self._differences = np.empty((len(operator.rows), *operator.grid), np.float32)
        self._direction: Array | None = None
        self._error = math.inf

    @property
    def estimate(self) -> Array:
        """The present iterate."""
        return self._x

    def _retune(self, previous: float) -> None:
        self._direction, self._error = None, math.inf

    def _bending(self, x: Array) -> Array:
        out = self._operator.adjoint(self._operator.forward(x, self._differences))
        if self._further:
            out += self._further(x)
        out *= self._stiffness
        return out

    def _restart(self) -> Array:
        self._stiffness = 2 * min(max(self.tau, _SMALLEST_TAU), _LARGEST_TAU)
        self._inverse = self._preconditioner(self._stiffness)
        self._rest = self._weights * (self._y - self._x) - self._bending(self._x)
        direction = self._inverse(self._rest)
        self._energy = self._first_energy = inner(self._rest, direction)
        return direction

    def _advance(self) -> float:
        direction = self._direction = (
            self._restart() if self._direction is None else self._direction
        )
        if self._error < _ROUNDING:
            return self._error
        image = self._bending(direction) + self._weights * direction
        curvature = inner(direction, image)
        if curvature <= 0 or self._energy <= 0:
            return 0.0
        length = self._energy / curvature
        self._x += length * direction
        self._rest -= length * image
        descent = self._inverse(self._rest)
        moved = length * norm(direction)
        previous, self._energy = self._energy, inner(self._rest, descent)
        if self._energy < _RENEWAL * self._first_energy:
            descent = self._direction = self._restart()
        else:
            direction *= self._energy / previous
            direction += descent
        self._error = max(_CAUTION * norm(descent), moved) / math.sqrt(descent.size)
        return self._error


class SplinePreconditioner:
    """An approximate inverse of W + s·LᵀL, where L takes all derivatives of one order.

    On a whole grid of unit weights, one basis per axis nearly diagonalises it. What that inverse
    lacks where data are missing is added scale by scale, on coarser and coarser grids of cubic
    B-splines (Bramble, Pasciak and Xu 1990), so that a gap of any size fills in few steps.

    Parameters
    ----------
    derivatives
        Each derivative's order along each axis, and the factor of its square in ‖Lx‖².
    operator
        L.
    weights, domain
        The diagonal of W, and where the field exists.
    periodic
        For each axis, whether the field repeats.
    """

    def __init__(
        self,
        derivatives: Sequence[tuple[Sequence[int], float]],
        operator: MaskedDifferences,
        weights: Array,
        domain: Array,
        periodic: Sequence[bool],
    ) -> None:
        self._derivatives, self._weights, self._domain = derivatives, weights, domain
        highest = np.max([orders for orders, _ in derivatives], axis=0).tolist()
        lines = list(map(_line_basis, domain.shape, highest, periodic))
        self._bases = [basis for basis, _ in lines]
        self._symbol = self._bending([energies for _, energies in lines])
        self._whole = bool((weights == 1).all())
        if not self._whole:
            self._diagonal = operator.diagonal().mean(axis=0)
            self._coarsen(max(highest))

    def __call__(self, stiffness: float) -> Callable[[Array], Array]:
        """Return the approximate inverse at s = `stiffness`."""
        response = 1 / (1 + stiffness * self._symbol)
        if self._whole:
            return lambda rest: separable_filter(rest, self._bases, response)
        gains = [_shortfall(self._weights, 1.0, stiffness * self._diagonal)]
        gains += [_shortfall(mass, full, stiffness * bend) for mass, full, bend in self._levels]
        # Where a wall cuts off most differences, the whole grid's inverse is too stiff.
        loose = 1 / (1 + stiffness * self._diagonal) - 1 / (1 + stiffness * self._diagonal.max())
        gains[0] += loose

        def inverse(rest: Array) -> Array:
            smooth = separable_filter(rest, self._bases, response)
            return (smooth + self._by_scales(rest, gains, 0)) * self._domain

        return inverse

    def _by_scales(self, rest: Array, gains: list[Array], level: int) -> Array:
        out = rest * gains[level]
        if level < len(self._refinements):
            down, up = self._refinements[level]
            out += along_axes(self._by_scales(along_axes(rest, down), gains, level + 1), up)
        return out

    def _bending(self, energies: Sequence[Sequence[Array]]) -> Array:
        """Return ‖Lv‖² for products v of one vector per axis, from their differences' energies."""
        total = np.zeros([len(line[0]) for line in energies], np.float32)
        for orders, factor in self._derivatives:
            lines = [line[order] for line, order in zip(energies, orders, strict=True)]
            total += factor * reduce(np.multiply.outer, lines)
        return total

    def _coarsen(self, order: int) -> None:
        self._refinements, self._levels = [], []
        mass, full = self._weights, self._domain.astype(np.float32)
        splines = [np.ones(1)] * mass.ndim
        spacing = 1
        while max(mass.shape) > 6:
            down, up = zip(*map(_refinement, mass.shape), strict=True)
            mask = np.zeros(4 * spacing + 1)
            mask[::spacing] = _CUBIC
            splines = [
                np.convolve(spline, mask) if length > 6 else spline
                for spline, length in zip(splines, mass.shape, strict=True)
            ]
            mass, full, spacing = along_axes(mass, down), along_axes(full, down), 2 * spacing
            energies = [
                [np.atleast_1d(np.sum(np.diff(np.pad(s, k), k) ** 2)) for k in range(order + 1)]
                for s in splines
            ]
            self._refinements.append((down, up))
            self._levels.append((mass, full, self._bending(energies)))


_CUBIC = np.array([1, 4, 6, 4, 1]) / 8


def _shortfall(mass: Array, full: Array | float, bending: Array) -> Array:
    """Return how much larger the diagonal's inverse is than with all the data."""
    present = mass + bending
    gain = 1 / np.maximum(present, 1e-20) - 1 / np.maximum(full + bending, 1e-20)
    return np.where(present > 0, np.maximum(gain, 0), 0).astype(np.float32)


@lru_cache(maxsize=64)
def _refinement(length: int) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """Return Pᵀ and P, which samples cubic B-splines of twice the spacing; short axes are kept."""
    distance = np.clip(np.arange(length)[:, None] - np.arange(-2, length + 2, 2), -3, 3)
    up = np.pad(_CUBIC, 1)[distance + 3] if length > 6 else np.eye(length)
    return scipy.sparse.csr_array(up.T, dtype=np.float32), scipy.sparse.csr_array(
        up, dtype=np.float32
    )


@lru_cache(maxsize=16)
def _line_basis(length: int, order: int, periodic: bool) -> tuple[Array, list[Array]]:
    """Return the modes of a line's differences, and their energies under each order up to it."""
    identity = np.eye(length)
    highest, first = (line_differences(identity, k, periodic) for k in (order, 1))
    # A trace of the first order sorts the polynomials, which the highest order cannot tell apart.
    basis = np.linalg.eigh(highest.T @ highest + 1e-8 * first.T @ first)[1]
    energies = [np.sum(line_differences(basis, k, periodic) ** 2, axis=0) for k in range(order + 1)]
    return basis.astype(np.float32), energies
