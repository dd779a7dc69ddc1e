"""A measured field in the form that the solvers take."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array, norm
from napari_sparse.operators.leray import PoissonInverse, divergence_row
from napari_sparse.operators.masked import MaskedDifferences, Row, derivative
from napari_sparse.priors.eddies import Process
from napari_sparse.solvers.cg import conjugate_gradient

Derivative = tuple[tuple[int, ...], float]
"""The order along each axis of the grid, and a factor."""

NOISELESS = 1e-4
"""Of the field's variation: below this noise level, single precision cannot measure a risk."""

# The furthest that a second difference reaches from a measured vector.
_NEAR = 2
_PROJECTION_STEPS = 500
_ROUNDING = 2e-7


@dataclass(frozen=True, eq=False)
class Field:
    """Vectors of about unit size on a grid whose shortest step is 1.

    Attributes
    ----------
    values
        Shaped ``(components, *grid)``, where the grid of a series starts with time. Gaps hold a
        first guess.
    weights
        The trust in each vector: 0 in gaps and outside the domain, about 1 for a good one.
    domain
        Where there is fluid.
    steps
        The spacing of each axis of space.
    velocity
        Whether the components follow the axes, unlike an image's channels.
    periodic
        Whether the field repeats in space.
    time_weight
        The reciprocal of the step that one frame counts as.
    noise
        The standard deviation of a value of weight 1.
    balance
        Each component's share in that, as a factor near 1.
    window
        How many samples apart two vectors have independent noise: the interrogation window.
    process
        For a plane, the statistics of its eddies and of its noise, where they have been fitted.
    sharpen
        The share of the window's blur that the estimate from those statistics undoes.
    """

    values: Array
    weights: Array
    domain: Array
    steps: tuple[float, ...]
    velocity: bool = True
    periodic: bool = False
    time_weight: float = 0.0
    noise: float = 0.0
    balance: tuple[float, ...] = (1.0,)
    window: float = 1.0
    process: Process | None = None
    sharpen: float = 0.0

    @property
    def grain(self) -> int:
        """The window in whole samples."""
        return round(self.window)

    @property
    def series(self) -> bool:
        """Whether the grid starts with time."""
        return self.domain.ndim > len(self.steps)

    @property
    def repeats(self) -> list[bool]:
        """Whether the field is periodic along each axis of the grid."""
        return [False] * self.series + [self.periodic] * len(self.steps)

    @property
    def has_divergence(self) -> bool:
        """Whether every term of the divergence was measured, unlike in a stereo plane."""
        shape = self.domain.shape[self.series :]
        return self.velocity and len(self.values) == len(shape) and min(shape) > 2

    @cached_property
    def gaps(self) -> Array:
        """Where there is fluid but no trusted vector."""
        return self.domain & (self.weights == 0)

    @cached_property
    def depth(self) -> Array:
        """How many samples from the nearest trusted vector each missing one lies; 0 elsewhere."""
        return self._distance(self.weights > 0)

    @cached_property
    def nearest(self) -> Array:
        """The indices of each point's nearest trusted vector; in its frame, if that has one."""
        apart = [sum(self.domain.shape)] * self.series + [1] * len(self.steps)
        return ndimage.distance_transform_edt(self.weights == 0, apart, False, True)

    @cached_property
    def reach(self) -> Array:
        """How many samples each point lies beyond the data; 0 with data on two opposite sides."""
        trusted = self.weights > 0
        between = trusted.copy()
        for axis in range(self.series and not self.time_weight, trusted.ndim):
            before = np.logical_or.accumulate(trusted, axis)
            between |= before & np.flip(
                np.logical_or.accumulate(np.flip(trusted, axis), axis), axis
            )
        return self._distance(between)

    @property
    def near_data(self) -> Self:
        """The field without the depths of its gaps, which are slow to solve and touch no datum."""
        if "near" not in self.shared and (deep := self.depth > _NEAR).any():
            self.shared["near"] = replace(self, domain=self.domain & ~deep)
        near: Self = self.shared.get("near", self)
        return near

    @cached_property
    def shared(self) -> dict[object, Any]:
        """Costly intermediate results, kept for the other priors that start from this field."""
        return {}

    def derivatives(self, order: int) -> list[Derivative]:
        """Return those in space, scaled so that the sum of their squares ignores rotation."""
        found = []
        for orders in product(range(order, -1, -1), repeat=len(self.steps)):
            if sum(orders) == order:
                repeats = math.factorial(order) / math.prod(map(math.factorial, orders))
                unit = math.prod(h**n for h, n in zip(self.steps, orders, strict=True))
                found.append(((0,) * self.series + orders, math.sqrt(repeats) / unit))
        return found

    def time_derivatives(self, order: int) -> list[Derivative]:
        """Return the derivative along time, if time is regularised."""
        order = min(order, len(self.domain) - 1)
        if not (self.series and self.time_weight and order):
            return []
        return [((order, *(0,) * len(self.steps)), self.time_weight**order)]

    def rows(self, derivatives: list[Derivative]) -> list[Row]:
        """Return each derivative of each component, the components running fastest."""
        channels = range(len(self.values))
        return [derivative(c, orders, factor) for orders, factor in derivatives for c in channels]

    def operator(self, rows: list[Row]) -> MaskedDifferences:
        """Return the differences on this field's domain."""
        return MaskedDifferences(rows, len(self.values), self.domain, self.repeats)

    def without(self, hidden: Array) -> Self:
        """Return the field with more gaps, each holding the mean of its body of fluid."""
        weights = np.where(hidden, np.float32(0), self.weights)
        bodies, count = ndimage.label(self.domain)
        totals = np.maximum(np.bincount(bodies.ravel(), weights.ravel(), count + 1), 1e-30)
        values = self.values.copy()
        for part in values:
            means = np.bincount(bodies.ravel(), (weights * part).ravel(), count + 1) / totals
            np.copyto(part, means[bodies], where=weights == 0)
        return replace(self, values=values, weights=weights)

    def crop(self, window: tuple[slice, ...]) -> Self:
        """Return a part of the field."""
        index: Any = (..., *window)
        values, weights, domain = (
            np.ascontiguousarray(each[index]) for each in (self.values, self.weights, self.domain)
        )
        periodic = self.periodic and domain.shape == self.domain.shape
        process = self.process and self.process.crop(window)
        return replace(
            self, values=values, weights=weights, domain=domain, periodic=periodic, process=process
        )

    def solenoidal(self, values: Array, error: float = _ROUNDING) -> Array:
        """Return the nearest field whose central differences show no divergence in the domain.

        The divergence that is left is at most `error` times the field, in norm.
        """
        operator, inverse, inside = self._poisson
        source = operator.forward(values)
        pressure, _ = conjugate_gradient(
            lambda p: operator.forward(operator.adjoint(p)),
            source,
            np.zeros_like(source),
            max_iter=_PROJECTION_STEPS,
            tol=error * norm(values) / (norm(source) or 1),
            precondition=lambda rest: inverse(rest) * inside,
        )
        return values - operator.adjoint(pressure)

    def _distance(self, known: Array) -> Array:
        if not (self.domain & ~known).any():
            return np.zeros(self.domain.shape, np.float32)
        apart = [1 if self.time_weight else max(self.domain.shape)] * self.series
        distance = ndimage.distance_transform_edt(~known, apart + [1] * len(self.steps))
        return (distance * self.domain).astype(np.float32)

    @cached_property
    def _poisson(self) -> tuple[MaskedDifferences, PoissonInverse, Array]:
        operator = self.operator([divergence_row(self.steps, self.domain.ndim)])
        inside = np.reshape(operator.tables[2].any(axis=0), self.domain.shape)
        shape = self.domain.shape[self.series :]
        return operator, PoissonInverse(shape, self.steps, self.periodic), inside
