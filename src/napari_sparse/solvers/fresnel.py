"""ADMM's data step for the nonlinear misfit of coherent light.

ADMM meets it as a sequence of quadratic upper bounds that are diagonal in the Fourier basis, so
every prior works unchanged. The bound's curvature is the CTF's plus a term for the way a smooth
phase moves existing fringes sideways. That term dominates at low frequencies, and a Gauss-Newton
step without it diverges.
"""

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.operators.fresnel import Fresnel
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.diagonal import DiagonalStep

# The gradient costs several ADMM steps, so each bound serves a few of them.
_STEPS_PER_BOUND = 3
# Damping that one hard stretch called for wears off by this factor with each bound.
_EASING = 0.95


class FresnelStep(DataStep):
    """ADMM's data step on the present upper bound of a `Fresnel` misfit."""

    def __init__(self, model: Fresnel, symbol: Array, start: Array) -> None:
        self._model, self._basis = model, model.basis
        self._curvature = model.curvature(start) + model.floor()
        self._damping = 1.0
        self._phase, self._spectrum = start, self._basis.forward(start)
        self._step = DiagonalStep(self._basis, self._curvature.copy(), 0 * self._spectrum, symbol)
        self._anchor: tuple[Array, Array] | None = None
        self._age = 0
        self.residual = self.misfit = np.inf

    def solve(self, pull: Array, penalty: float) -> Array:
        """Minimise the bound, after renewing it if it is due."""
        if self._age % _STEPS_PER_BOUND == 0:
            self._renew()
        self._age += 1
        self._spectrum = self._step.solve_spectrum(pull, penalty)
        self._phase = self._basis.inverse(self._spectrum)
        return self._phase

    def warm_start(self, previous: DataStep) -> None:
        """Take the first bound at the previous solution."""
        if isinstance(previous, FresnelStep):
            self._phase, self._spectrum = previous._phase, previous._spectrum

    def _renew(self) -> None:
        gradient, self.misfit = self._model.gradient(self._phase)
        slope = self._basis.forward(gradient)
        if self._anchor is not None:
            move = self._spectrum - self._anchor[0]
            bound = inner(move, self._curvature * move)
            if bound > 0:
                met = inner(move, slope - self._anchor[1]) / bound
                # The curvature met along the last move shows whether the bound held.
                self._damping = max(1.0, _EASING * self._damping, met)
            signal = inner(self._spectrum, self._curvature * self._spectrum)
            self.residual = (bound / signal) ** 0.5 / _STEPS_PER_BOUND if signal else 0.0
        self._anchor = self._spectrum, slope
        np.multiply(self._curvature, self._damping, out=self._step.gram)
        np.subtract(self._step.gram * self._spectrum, slope, out=self._step.back)
