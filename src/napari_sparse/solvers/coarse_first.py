"""Deconvolution under the adaptive prior, started from its solution on pixels twice as wide.

Most steps of `solvers.reweighted` go into the smooth part of a stack: they decide from which plane
the haze comes. On the binned image those steps cost a quarter.
"""

from collections.abc import Sequence

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.operators.blocks import LINEAR, convolved
from napari_sparse.operators.convolution import Blur
from napari_sparse.priors.adaptive import AdaptivePrior
from napari_sparse.solvers.counts import Counts
from napari_sparse.solvers.reweighted import Reweighted
from napari_sparse.solvers.run import Run

_COARSE_STEPS = 50


class CoarseFirst(Run):
    """The solver for a stack with this `spacing`. Its estimate is x on the blur's support.

    The coarse steps take at most half of the `limit` on all steps.
    """

    def __init__(
        self,
        counts: Counts,
        blur: Blur,
        spacing: Sequence[float],
        tau: float,
        tol: float,
        limit: int = 2 * _COARSE_STEPS,
    ) -> None:
        super().__init__(tau, tol)
        self._counts, self._blur, self._spacing = counts, blur, spacing
        self._steps = min(_COARSE_STEPS, limit // 2)
        binned, steps = blur.binned(), np.multiply(spacing, (1, 2, 2))
        prior = AdaptivePrior(binned, tuple(steps / steps.min()))
        self._run, self._coarse = Reweighted(counts.binned(), binned, prior, tau, tol), True

    @property
    def estimate(self) -> Array:
        """The present x, interpolated while it is still coarse."""
        if not self._coarse:
            return self._run.estimate
        _, rows, columns = self._blur.support.shape
        x = (self._run.estimate / 4).repeat(2, 2)[..., :columns].take(np.arange(rows) // 2, 1)
        return convolved(convolved(x, LINEAR, 1), LINEAR, 2)

    def warm_start(self, previous: Run) -> None:
        """Begin at the x of a run of the same shape, without the coarse steps."""
        if not isinstance(previous, CoarseFirst) or previous._coarse:
            return
        if previous._blur.support.shape == self._blur.support.shape:
            self._refine(previous.estimate)

    def _retune(self, previous: float) -> None:
        self._run.tau = self.tau

    def _advance(self) -> float:
        if self._coarse and (self._run.converged or self.iterations >= self._steps):
            self._refine(self.estimate)
        self._run.step()
        return 1.0 if self._coarse else self._run.residual

    def _refine(self, x: Array) -> None:
        del self._run
        prior, self._coarse = AdaptivePrior(self._blur, self._spacing), False
        self._run = Reweighted(self._counts, self._blur, prior, self.tau, self.tol, start=x)
