"""The priors of a flow, each as the solver that minimises its objective."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.flow.eddies import Kriged
from napari_sparse.methods.flow.field import Field
from napari_sparse.methods.flow.steering import steered_bending
from napari_sparse.operators.fourier import Mirrored, Periodic
from napari_sparse.operators.leray import divergence_row, project_periodic
from napari_sparse.operators.masked import Parts, Row, derivative
from napari_sparse.operators.meyer import MeyerFrame, WalledMeyerFrame
from napari_sparse.solvers.dual import DualFista, FilteredPrimalDual, Term
from napari_sparse.solvers.run import Direct, Mapped, Run
from napari_sparse.solvers.smoothing import Smoothing, SplinePreconditioner

QUADRATIC = ("smooth", "div-curl-quadratic")
FOURIER = ("wavelet", "leray")

# A first guess for the gaps follows the data closely, and need not be exact.
_FILL_TAU, _FILL_TOL, _FILL_STEPS = 0.01, 3e-3, 200
_GUIDE_TOL, _GUIDE_STEPS = 0.01, 150
# An adaptive prior has half its strength where its guide varies by this many noise levels.
_EDGE = 0.5


@dataclass(frozen=True)
class Prior:
    """A prior with all its settings but τ.

    Attributes
    ----------
    name
        As in the settings.
    order
        The order of its derivatives.
    adaptive
        Whether it follows the edges that a first pass finds: a sparse prior is weakened at
        them, and a spline is stiffened along them.
    div_weight, curl_weight
        The factors of the div-curl priors.
    incompressible
        Whether the result is held free of divergence.
    """

    name: str
    order: int = 1
    adaptive: bool = False
    div_weight: float = 1.0
    curl_weight: float = 1.0
    incompressible: bool = False

    def tau_unit(self, speed: float, length: float) -> float:
        """Return the τ, in the data's units, that is 1 for a field of unit scale and spacing."""
        if self.name in QUADRATIC:
            return length ** (2 * self.order)
        return speed if self.name in FOURIER else speed * length**self.order

    def typical_tau(self, field: Field) -> float:
        """Return a τ to start a search from."""
        if self.name in QUADRATIC:
            return min(field.noise * 10 ** (self.order - 1), 1.0)
        # The less noise hides the edges, the more an adaptive prior can smooth between them.
        boost = min(1.3 / math.sqrt(field.noise), 6) if self.adaptive else 1
        return field.noise * field.grain * boost

    def start(self, field: Field, tau: float, tol: float) -> Run:
        """Return a solver that has taken no step."""
        if self.name == "eddies":
            return Kriged(field, tau, tol)
        if self.name in FOURIER:
            return Direct(self._fourier(field), tau, tol)
        solver = (self._quadratic if self.name in QUADRATIC else self._sparse)(field, tau, tol)
        # The solvers meet the constraint to their tolerance at best; this meets it to rounding.
        return Mapped(solver, field.solenoidal) if self.incompressible else solver

    def _sparse(self, field: Field, tau: float, tol: float) -> Run:
        rows, terms = self._terms(field)
        strength = _edge_strength(field, self.order) if self.adaptive else None
        if in_time := field.rows(field.time_derivatives(self.order)):
            rows, terms = rows + in_time, [*terms, Term(len(in_time), 1, "frobenius")]
        if self.incompressible:
            rows.append(divergence_row(field.steps, field.domain.ndim))
            terms.append(Term(1, 1, None))
        operator = field.operator(rows)
        # The best τ of a sparse prior goes with the noise's deviation, not with its variance.
        weights = np.sqrt(field.weights)
        if self.order == 1:
            varied = None if (weights == field.domain).all() else weights
            return DualFista(field.values, operator, terms, tau, tol, varied, strength)
        # Second differences are slow to remove broad noise, which the guide has none of.
        start = np.where(field.gaps, filled(field, 2).values, _guide(field))
        arguments = field.values, operator, terms, tau, tol, weights, strength, start
        if self.incompressible or field.periodic:
            return DualFista(*arguments)
        basis = Mirrored(field.domain.shape)
        lines = [4 * np.sin(np.pi * f) ** 2 for f in basis.frequencies()]
        symbol = sum(
            factor**2 * math.prod(line**n for line, n in zip(lines, orders, strict=True))
            for orders, factor in field.derivatives(2) + field.time_derivatives(2)
        )
        return FilteredPrimalDual(*arguments, basis=basis, symbol=np.asarray(symbol, np.float32))

    def _terms(self, field: Field) -> tuple[list[Row], list[Term]]:
        if self.name == "div-curl":
            div, *curl = _div_curl(field, 1, 1)
            curl_term = Term(len(curl), 1, "frobenius", self.curl_weight)
            return [div, *curl], [Term(1, 1, "frobenius", self.div_weight), curl_term]
        rows, channels = field.rows(field.derivatives(self.order)), len(field.values)
        count = len(rows) // channels
        by_channel = [row for channel in range(channels) for row in rows[channel::channels]]
        if self.name == "separable":
            return by_channel, [Term(count, 1, "frobenius")] * channels
        norm = "nuclear" if self.name == "hessian" else self.name
        if channels <= 3:
            return rows, [Term(count, channels, norm)]
        # The closed form takes three columns; beyond that on both sides, Frobenius stands in.
        return by_channel, [Term(channels, count, norm if count <= 3 else "frobenius")]

    def _quadratic(self, field: Field, tau: float, tol: float) -> Run:
        in_space, in_time = field.derivatives(self.order), field.time_derivatives(self.order)
        rows = field.rows(in_space)
        if self.name != "smooth":
            rows = _div_curl(field, math.sqrt(self.div_weight), math.sqrt(self.curl_weight))
        operator = field.operator(rows + field.rows(in_time))
        squares = [(orders, factor**2) for orders, factor in in_space + in_time]
        plain = SplinePreconditioner(squares, operator, field.weights, field.domain, field.repeats)
        steering = steered_bending(field, filled(field, 2).values) if self.adaptive else None
        if not self.incompressible:
            return Smoothing(field.values, operator, plain, tau, tol, field.weights, None, steering)

        def projected(stiffness: float) -> Callable[[Array], Array]:
            inverse = plain(stiffness)
            return lambda rest: field.solenoidal(inverse(field.solenoidal(rest)))

        start = field.solenoidal(field.values)
        return Smoothing(field.values, operator, projected, tau, tol, field.weights, start)

    def _fourier(self, field: Field) -> Callable[[float], Array]:
        walled = not field.domain.all()

        def project(values: Array) -> Array:
            if field.periodic and not walled:
                return project_periodic(values, field.steps)
            return field.solenoidal(values)

        start = project(filled(field, 2).values)
        if self.name == "leray":
            return lambda tau: start
        shape = field.domain.shape[field.series :]
        frame: MeyerFrame | WalledMeyerFrame
        if walled:
            frame = WalledMeyerFrame(field.operator(field.rows(field.derivatives(1))))
        else:
            levels = max(3, int(math.log2(max(shape))) - 4)
            frame = MeyerFrame(
                (Periodic if field.periodic else Mirrored)(shape), field.steps, levels
            )
        coefficients = frame.forward(start)
        # Each band's threshold follows the share of white noise that it passes (section 7.6.1).
        white = np.random.default_rng(0).standard_normal(start.shape, np.float32)
        passed = frame.forward(white)[..., field.domain].std(axis=(1, 2))
        gains = np.append(passed[:-1], 0).astype(np.float32).reshape(-1, *(1,) * start.ndim)

        def shrink(tau: float) -> Array:
            return project(start - frame.adjoint(coefficients.clip(-tau * gains, tau * gains)))

        return shrink


def filled(field: Field, order: int) -> Field:
    """Return the field with a spline of this order in its gaps."""
    if not field.gaps.any():
        return field
    if order not in field.shared:
        spline = Prior("smooth", order).start(field, _FILL_TAU, _FILL_TOL).solve(_FILL_STEPS)
        field.shared[order] = np.where(field.gaps, spline.estimate, field.values)
    return replace(field, values=field.shared[order])


def _div_curl(field: Field, div_gain: float, curl_gain: float) -> list[Row]:
    """Return the divergence, then the curl. Nothing is taken to vary across a stereo plane."""
    slopes = field.derivatives(1)

    def combine(*parts: tuple[int, int, float]) -> Row:
        row = Parts()
        for channel, axis, gain in parts:
            if axis < len(slopes):
                orders, factor = slopes[axis]
                row.update(derivative(channel, orders, gain * factor))
        return row

    channels = range(len(field.values))
    div = combine(*((c, c, div_gain) for c in channels))
    pairs = combinations(channels, 2)
    return [div, *(combine((b, a, curl_gain), (a, b, -curl_gain)) for a, b in pairs)]


def _guide(field: Field) -> Array:
    """Return a first pass of nuclear TV, at a τ that suits most flows."""
    if "guide" not in field.shared:
        first_pass = Prior("nuclear").start(field, field.noise * field.grain, _GUIDE_TOL)
        field.shared["guide"] = first_pass.solve(_GUIDE_STEPS).estimate
    return field.shared["guide"]


def _edge_strength(field: Field, order: int) -> Array:
    """Return a factor near 1 where the flow is even, and small at its walls and jumps.

    This is one round of reweighting towards a logarithmic penalty (Candès, Wakin and Boyd 2008).
    """
    guide = _guide(field)
    differences = field.operator(field.rows(field.derivatives(order))).forward(guide)
    size = np.sqrt(np.einsum("r...,r...->...", differences, differences))
    edge = max(_EDGE * field.noise * math.sqrt(len(guide)), np.median(size[field.domain]), 1e-6)
    return (edge / (edge + size)).astype(np.float32)
