"""Priors g(Lx) in the form that ADMM takes: split off as z = Lx, with their own state.

A split stores only v = z + u, the point at which the proximal map is taken, because the auxiliary
variable z = prox(v) and the scaled multiplier u = v − z follow from it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from napari_sparse.core.arrays import Array, inner


class Sums(NamedTuple):
    """The squared norms from which ADMM's residuals are formed."""

    primal: float
    """‖Lx − z‖²"""
    dual: float
    """‖z − previous z‖²"""
    signal: float
    """‖Lx‖²"""
    multiplier: float
    """‖u‖²"""


class Split(ABC):
    """The prior's half of an ADMM step. `threshold` is τ/μ throughout."""

    max_threshold = np.inf
    """The largest threshold at which ADMM is stable. It is finite for a non-convex prior."""

    state: tuple[Array, ...]
    """The arrays that a warm start copies."""

    @abstractmethod
    def reset(self, x: Array) -> float:
        """Start from z = Lx and u = 0, and return the typical magnitude of Lx."""

    @abstractmethod
    def update(self, x: Array, threshold: float, relaxation: float) -> Sums:
        """Set v ← v + relaxation·(Lx − z) and z ← prox(v)."""

    @abstractmethod
    def pull(self, out: Array) -> None:
        """Write Lᵀ(z − u) to `out`."""

    @abstractmethod
    def rescale(self, factor: float) -> None:
        """Multiply u by `factor`, as a change of the penalty μ requires."""


class ProxSplit(Split):
    """A prior from plain callables, for transforms that have no fused kernel.

    Parameters
    ----------
    forward, adjoint
        L and Lᵀ.
    prox
        ``prox(v, threshold)``, which returns a new array.
    """

    def __init__(
        self,
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        prox: Callable[[Array, float], Array],
    ) -> None:
        self._forward, self._adjoint, self._prox = forward, adjoint, prox

    def reset(self, x: Array) -> float:
        """Start from z = Lx and u = 0."""
        v = np.array(self._forward(x))
        self.state = v, v.copy()
        return float(np.abs(v).mean())

    def update(self, x: Array, threshold: float, relaxation: float) -> Sums:
        """Move v and take its proximal map."""
        v, previous = self.state
        lx = self._forward(x)
        v += relaxation * (lx - previous)
        z = self._prox(v, threshold)
        self.state = v, z
        previous -= z
        return Sums(*(inner(each, each) for each in (lx - z, previous, lx, v - z)))

    def pull(self, out: Array) -> None:
        """Write Lᵀ(2z − v)."""
        v, z = self.state
        out[...] = self._adjoint(2 * z - v)

    def rescale(self, factor: float) -> None:
        """Multiply v − z by `factor`."""
        v, z = self.state
        v *= factor
        v += (1 - factor) * z
