"""Potentials: even functions of a magnitude, with their proximal maps."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.optimize import isotonic_regression

from napari_sparse.core.arrays import Array


class Potential(ABC):
    """A function Φ(m) of a magnitude m ≥ 0 that does not fall as m grows."""

    max_threshold = np.inf
    """The largest ratio τ/μ at which ADMM is stable. It is finite where Φ is not convex."""

    @abstractmethod
    def __call__(self, magnitude: Array) -> Array:
        """Return Φ(m)."""

    @abstractmethod
    def prox(self, magnitude: Array, threshold: float) -> Array:
        """Return the u ≥ 0 that minimises ``threshold·Φ(u) + ½(u − m)²``."""


class Laplace(Potential):
    """Φ(m) = m, whose proximal map is the soft threshold."""

    def __call__(self, magnitude: Array) -> Array:
        """Return m."""
        return magnitude

    def prox(self, magnitude: Array, threshold: float) -> Array:
        """Return the soft threshold."""
        return np.maximum(magnitude - threshold, 0)


class Student(Potential):
    """Φ(m) = log(1 + m²/ε²), from Student's t distribution (Bostan 2016, section 3.6).

    Its steepest slope is 1/ε, so τ·Φ is the counterpart of a Laplace prior of weight τ/ε.
    """

    def __init__(self, epsilon: float) -> None:
        self.epsilon = epsilon
        # The proximal problem is convex up to 4ε²; ADMM needs a margin below that to settle.
        self.max_threshold = epsilon**2

    def __call__(self, magnitude: Array) -> Array:
        """Return log(1 + m²/ε²)."""
        return np.log1p((magnitude / self.epsilon) ** 2)

    def prox(self, magnitude: Array, threshold: float) -> Array:
        """Return the cheapest real root of u³ − m·u² + (ε² + 2·threshold)·u − ε²·m."""
        m = np.asarray(magnitude, np.float64) / self.epsilon
        weight = threshold / self.epsilon**2
        companion = np.zeros((*m.shape, 3, 3))
        companion[..., 1, 0] = companion[..., 2, 1] = 1
        companion[..., 0, 0] = companion[..., 0, 2] = m
        companion[..., 0, 1] = -(1 + 2 * weight)
        # The real part of a complex root is a harmless extra candidate: it cannot cost less.
        roots = np.linalg.eigvals(companion).real
        cost = weight * np.log1p(roots**2) + (roots - m[..., None]) ** 2 / 2
        return self.epsilon * np.take_along_axis(roots, cost.argmin(-1)[..., None], -1)[..., 0]


class Tabulated(Potential):
    """Any potential, given as a function of an array of magnitudes.

    Parameters
    ----------
    function
        Φ(m) for m ≥ 0.
    scale
        A typical magnitude. Φ is sampled from 10⁻⁵ to 10⁵ times this.
    """

    def __init__(self, function: Callable[[Array], Array], scale: float = 1.0) -> None:
        self._function = function
        self._knots = np.concatenate([[0], scale * np.geomspace(1e-5, 1e5, 16384)])
        values = np.asarray(function(self._knots), np.float64)
        if values.shape != self._knots.shape or not np.isfinite(values).all():
            raise ValueError("A potential must return one finite value for each magnitude ≥ 0.")
        self._widths = np.diff(self._knots)
        self._middles = self._knots[:-1] + self._widths / 2
        self._slopes = np.diff(values) / self._widths
        # Curvature is read on a coarse grid, away from the rounding noise and cusps near zero.
        coarse = slice(np.searchsorted(self._middles, scale / 100), None, 64)
        bend = np.min(np.diff(self._slopes[coarse]) / np.diff(self._middles[coarse]))
        if bend * scale < -1e-6 * np.abs(self._slopes[coarse]).max():
            self.max_threshold = float(-0.25 / bend)

    def __call__(self, magnitude: Array) -> Array:
        """Return Φ(m)."""
        return self._function(magnitude)

    def prox(self, magnitude: Array, threshold: float) -> Array:
        """Invert the slope of the convex hull of ``threshold·Φ(u) + ½u²``."""
        slopes = self._middles + threshold * self._slopes
        hull = isotonic_regression(slopes, weights=self._widths).x
        return np.interp(magnitude, hull, self._middles, left=0)
