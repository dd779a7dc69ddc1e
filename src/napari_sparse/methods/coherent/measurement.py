"""A system as a measurement of unit size, and the choices that are made on it."""

import numpy as np
from scipy.special import ndtri

from napari_sparse.core.arrays import Array, inner, norm
from napari_sparse.methods.coherent.system import System
from napari_sparse.operators.base import Operator
from napari_sparse.priors.magnitude import MagnitudePrior
from napari_sparse.solvers.half_quadratic import HalfQuadratic
from napari_sparse.tuning.measurement import Measurement

# Relative to the typical magnitude. A smaller ε locks the phases of even regions and slows the
# solver; points need one, because all that is fainter than ε is left in place.
EPSILON = {"tv": 0.02, "tv-anisotropic": 0.02, "sparse": 0.002}
# Well above the contrast of speckle, or the saturating potential would spare that too.
DELTA = 2.0
# The size of feature at which the potentials of every p are given the slope of p = 1.
_FEATURE = {"tv": 0.1, "tv-anisotropic": 0.1, "sparse": 0.5}

# A scene is made of points if most of its energy lies in few resolution cells, or in few pixels.
_MOST = 0.7
_FEW_CELLS = 8
_FEW_PIXELS = 0.01

_PILOT_ROUNDS = 8
_PILOT_STEPS = 6
_PILOT_SETTLED = 0.08
# The best τ grows a little faster than the roughness, from noise-free data to full speckle.
_TAU_PER_ROUGHNESS = 1.3
_ROUGHNESS_POWER = 4 / 3
# Complex noise exceeds three times its median magnitude in one pixel of 500.
_TAU_PER_MEDIAN_MISFIT = 3.0
_TAU_RANGE = (0.002, 0.4)

# The shrinkage's weight where a quarter of the field or more is unmeasured, and the τ above which
# it stops growing with τ, so that despeckling does not blacken dim regions.
_SHRINKAGE = 2.0
_UNMEASURED = 0.25
_SHRINKAGE_KNEE = 0.08


class _Scaled(Operator):
    def __init__(self, operator: Operator, gain: float) -> None:
        self._operator, self._factor = operator, 1 / gain
        self.input_shape, self.output_shape = operator.input_shape, operator.output_shape

    def forward(self, image: Array) -> Array:
        return self._operator.forward(image) * self._factor

    def adjoint(self, data: Array) -> Array:
        return self._operator.adjoint(data) * self._factor

    def normal(self, image: Array) -> Array:
        return self._operator.normal(image * self._factor) * self._factor


class Scattering(Measurement):
    """An operator of typical gain 1, with data whose image has a typical magnitude of 1.

    Attributes
    ----------
    coverage
        The effective share of the field's degrees of freedom that the operator measures.
    conventional
        The adjoint's image, scaled to fit the data best.
    """

    def __init__(self, system: System) -> None:
        operator, data = system.operator, system.data
        if len(operator.input_shape) > 3:
            raise ValueError(f"The field may have up to 3 axes, not shape {operator.input_shape}.")
        self.gain, self.coverage = _probe(operator)
        self.operator = _Scaled(operator, self.gain)
        peak = float(np.abs(data).max())
        data = (data / (peak or 1)).astype(np.complex64)
        image = self.operator.adjoint(data)
        if norm(image) <= 1e-6 * norm(data):
            raise ValueError("The data hold nothing within the operator's band. Check its options.")
        image *= (norm(image) / norm(self.operator.forward(image))) ** 2
        # Weighting by the magnitude makes this independent of how much darkness lies around.
        typical = norm(image) ** 2 / float(np.abs(image).sum(dtype=np.float64))
        self.data, self.conventional = data / typical, image / typical
        self.scale = peak * typical / self.gain
        self.variance = ((system.noise or 0) / (peak * typical)) ** 2

    def predict(self, x: Array) -> Array:
        """Return Tf."""
        return self.operator.forward(x)

    def solver(self, prior: MagnitudePrior, tau: float, tol: float) -> HalfQuadratic:
        """Start from the conventional image."""
        start = self.conventional
        return HalfQuadratic(self.operator, self.data, self.coverage, prior, start, tau, tol)

    def choose_prior(self) -> str:
        """Return "sparse" for a scene of a few points, and "tv" for any other."""
        point = np.zeros_like(self.conventional)
        point.flat[np.argmax(np.abs(self.conventional))] = 1
        few = max(_FEW_CELLS * _lit(self.operator.normal(point)), _FEW_PIXELS * point.size)
        return "sparse" if _lit(self.conventional) <= min(few, point.size / 5) else "tv"

    def choose_shrinkage(self, kind: str, slope: float) -> float:
        """Return the shrinkage's weight for a prior whose τ, at p = 1, is `slope`."""
        if kind == "sparse":
            return 0.0
        unmeasured = min(round(1 - self.coverage, 4) / _UNMEASURED, 1)
        return _SHRINKAGE * unmeasured / (1 + slope / _SHRINKAGE_KNEE)

    def choose_slope(self, kind: str, *, draft: bool = False) -> float:
        """Return the τ for p = 1 that matches what a short pilot run leaves unexplained.

        Speckle that only the missing band causes vanishes as the pilot proceeds, and τ falls with
        it. Noise, and speckle from detail finer than a pixel, stay and hold τ up. A `draft` skips
        the pilot.
        """
        field = misfit = self.conventional
        if kind != "sparse":
            misfit = np.zeros_like(field)
        tau = self._match(kind, field, misfit, _TAU_RANGE[1])
        pilot = self.solver(MagnitudePrior(kind, "power", 1, EPSILON[kind], DELTA), tau, 0)
        for _ in range(0 if draft else _PILOT_ROUNDS):
            shrinkage = self.choose_shrinkage(kind, tau)
            pilot.prior = MagnitudePrior(kind, "power", 1, EPSILON[kind], DELTA, shrinkage)
            pilot.tau = tau
            pilot.restart()
            field = pilot.solve(_PILOT_STEPS).estimate
            # A dense scene leaves a misfit of τ everywhere, which would drive a sparse τ upwards.
            tau = self._match(
                kind, field, pilot.misfit(field), tau if kind == "sparse" else _TAU_RANGE[1]
            )
            if abs(tau / pilot.tau - 1) < _PILOT_SETTLED:
                break
        return tau

    def _match(self, kind: str, field: Array, misfit: Array, ceiling: float) -> float:
        if kind == "sparse":
            tau = _TAU_PER_MEDIAN_MISFIT * float(np.median(np.abs(misfit)))
        else:
            # The data hold each pixel with a stiffness that is the coverage.
            roughness = _roughness(np.abs(field + misfit))
            tau = _TAU_PER_ROUGHNESS * self.coverage * roughness**_ROUGHNESS_POWER
        return min(max(tau, _TAU_RANGE[0]), ceiling)


def slope_per_tau(kind: str, p: float) -> float:
    """Return the slope of xᵖ at a typical feature, which converts τ between exponents."""
    return p * _FEATURE[kind] ** (p - 1)


def _probe(operator: Operator) -> tuple[float, float]:
    """Return the gain ``√(tr N²/tr N)`` and the coverage ``(tr N)²/(n·tr N²)`` of N = TᴴT."""
    phases = np.random.default_rng(0).random(operator.input_shape)
    # A flat spectrum makes the traces exact for every shift-invariant system.
    probe = np.fft.ifftn(np.exp(2j * np.pi * phases), norm="ortho").astype(np.complex64)
    size = float(np.abs(operator.forward(probe)).max())
    if not 0 < size < np.inf:
        raise ValueError("The operator passes nothing. Check its band and its units.")
    image = _Scaled(operator, size).normal(probe)
    first, second = inner(probe, image), inner(image, image)
    return size * (second / first) ** 0.5, min(first**2 / (second * probe.size), 1.0)


def _lit(field: Array) -> int:
    """Return how many of the brightest pixels hold most of the energy."""
    energy = np.cumsum(np.sort(np.abs(field).ravel().astype(np.float64) ** 2)[::-1])
    return int(np.searchsorted(energy, _MOST * energy[-1])) + 1


def _roughness(magnitude: Array) -> float:
    """Estimate the noise's standard deviation where the image is bright, as speckle is."""
    detail = weights = magnitude
    for axis in np.flatnonzero(np.array(magnitude.shape) > 1):
        detail = np.diff(detail, axis=axis) / 2**0.5
        weights = np.delete(weights, 0, axis) + np.delete(weights, -1, axis)
    median = np.quantile(np.abs(detail), 0.5, weights=weights + 1e-20, method="inverted_cdf")
    return float(median / ndtri(0.75))
