"""Priors Σ ψ(D|f|) on the magnitude of a complex field, and the quadratics that bound them.

The potentials and both forms of the gradient are those of Çetin, Karl and Willsky (2006), table 1
and appendix 5.1.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators.differences import Stencil

# The shrinkage levels off sooner than the potentials do, so that it spares bright regions.
_DARKNESS_BELOW_DELTA = 5


@dataclass(frozen=True)
class MagnitudePrior:
    """Σ ψ(D|f|), where ψ is a function of ``u = (x² + ε²)^(p/2)``.

    Attributes
    ----------
    kind
        "tv" takes x as the length of the gradient, "tv-anisotropic" as each of its components, and
        "sparse" as the magnitude itself.
    potential
        ψ is u for "power", ``u/(1 + u/Δᵖ)`` for "saturating" and ``Δᵖ·log(1 + u/Δᵖ)`` for "log".
        They agree for small x, so that one τ suits all three.
    p, epsilon, delta
        The exponent in (0, 2], ε and Δ.
    shrinkage
        The weight of a second term, the "sparse" prior with the "log" potential. A gradient alone
        rewards filling dark regions with a field that the data cannot see, as that lowers edges.
    """

    kind: str
    potential: str
    p: float
    epsilon: float
    delta: float
    shrinkage: float = 0.0

    @property
    def degree(self) -> float:
        """How the prior grows with the field, when ε and Δ grow with it."""
        return self.p

    def value(self, field: Array) -> float:
        """Return the prior's value."""
        u, knee = self._squares(np.abs(field)) ** (self.p / 2), self.delta**self.p
        if self.potential == "saturating":
            u = u / (1 + u / knee)
        elif self.potential == "log":
            u = knee * np.log1p(u / knee)
        total = float(u.sum(dtype=np.float64))
        return total + self.shrinkage * self._darkness.value(field) if self.shrinkage else total

    def bound(self, field: Array, tau: float) -> "Bound":
        """Return the quadratic that, up to a constant, touches τ·prior at `field` from above."""
        magnitude = np.abs(field)
        squares = self._squares(magnitude)
        u = squares ** (self.p / 2)
        weights = tau * self.p * u / squares
        if self.potential != "power":
            weights /= (1 + u / self.delta**self.p) ** (2 if self.potential == "saturating" else 1)
        if self.kind == "sparse":
            bound = Bound(weights)
        else:
            # The phase of zero is taken as zero.
            phasor = np.divide(field, magnitude, out=np.ones_like(field), where=magnitude > 1e-18)
            bound = GradientBound(weights, phasor)
        if self.shrinkage:
            bound.diagonal += self._darkness.bound(field, tau * self.shrinkage).diagonal
        return bound

    @property
    def _darkness(self) -> "MagnitudePrior":
        knee = self.delta / _DARKNESS_BELOW_DELTA
        return replace(self, kind="sparse", potential="log", delta=knee, shrinkage=0.0)

    def _squares(self, magnitude: Array) -> Array:
        """Return x² + ε², with a leading axis of directions for a gradient."""
        if self.kind == "sparse":
            return magnitude**2 + self.epsilon**2
        squares = Stencil.gradient((1,) * magnitude.ndim, periodic=False).forward(magnitude) ** 2
        return (squares.sum(0, keepdims=True) if self.kind == "tv" else squares) + self.epsilon**2


class Bound:
    """The quadratic ½⟨f, Wf⟩ with a diagonal W."""

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal

    def add_product(self, field: Array, out: Array) -> Array:
        """Add Wf to `out`, and return that."""
        out += self.diagonal * field
        return out


class GradientBound(Bound):
    """W = SᴴDᵀBDS, where S takes out the present phase and B holds the weights."""

    def __init__(self, weights: Array, phasor: Array) -> None:
        # The coupling of each sample to the next one along each axis, phases included.
        links = np.zeros((phasor.ndim, *phasor.shape), np.complex64)
        diagonal = np.zeros(phasor.shape, np.float32)
        for axis, weight in enumerate(np.broadcast_to(weights, links.shape)):
            here, ahead = ((slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None)))
            links[axis][here] = weight[here] * phasor[here] * phasor[ahead].conj()
            diagonal[here] += weight[here]
            diagonal[ahead] += weight[here]
        super().__init__(diagonal)
        self._links = links.reshape(phasor.ndim, -1)
        self._strides = np.array([math.prod(phasor.shape[k + 1 :]) for k in range(phasor.ndim)])

    def add_product(self, field: Array, out: Array) -> Array:
        """Add Wf to `out`, and return that."""
        out = np.ascontiguousarray(out)
        flat = (each.reshape(-1) for each in (field, self.diagonal, out))
        over_slabs(_add_product, out.size, out.size, self._links, self._strides, *flat)
        return out


@kernel
def _add_product(
    start: int, stop: int, links: Array, strides: Array, field: Array, diagonal: Array, out: Array
) -> None:
    target, source, weight = out[start:stop], field[start:stop], diagonal[start:stop]
    for i in range(len(target)):
        target[i] += weight[i] * source[i]
    # Links that would cross an edge are zero, so the flattened array needs no more checks.
    for axis, stride in enumerate(strides):
        link, ahead = links[axis, start:stop], field[start + stride : stop + stride]
        for i in range(len(ahead)):
            target[i] -= link[i] * ahead[i]
        first = max(start, stride)
        rest, link, behind = out[first:stop], links[axis, first - stride :], field[first - stride :]
        for i in range(len(rest)):
            rest[i] -= link[i].conjugate() * behind[i]
