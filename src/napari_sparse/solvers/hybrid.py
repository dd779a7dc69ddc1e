"""The hybrid prior, and its ADMM."""

from dataclasses import dataclass

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.priors.registry import StencilPrior
from napari_sparse.priors.stencil import StencilSplit
from napari_sparse.solvers.admm import Admm
from napari_sparse.solvers.blurred import BlurredStep
from napari_sparse.solvers.diagonal import DiagonalStep


@dataclass(frozen=True)
class Hybrid(StencilPrior):
    """``Σ |∇x| + ‖(−Δ)^(γ/2) x‖²/ε``, for the order γ. Only `HybridAdmm` solves it."""

    order: float
    epsilon: float


class HybridAdmm(Admm):
    """ADMM for TV, with the prior's quadratic term added to the symbol of the linear step."""

    def __init__(
        self, data: DiagonalStep | BlurredStep, prior: Hybrid, start: Array, tau: float, tol: float
    ) -> None:
        super().__init__(data, StencilSplit(prior.stencil), start, tau, tol)
        self._symbol, self._laplacian = data.symbol, data.symbol.copy()
        self._stiffness = data.symbol**prior.order * np.float32(2 / prior.epsilon)
        self._symbol_at = 0.0

    def _advance(self) -> float:
        # The step multiplies the symbol by μ, and the term needs τ, which is μ times the threshold.
        if self._symbol_at != self.threshold:
            np.multiply(self._stiffness, self.threshold, out=self._symbol)
            self._symbol += self._laplacian
            self._symbol_at = self.threshold
        return super()._advance()
