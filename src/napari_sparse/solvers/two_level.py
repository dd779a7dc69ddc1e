"""An approximate inverse B of the Hessian of `solvers.reweighted`'s objective.

Near a place r, that Hessian acts on each frequency as ``c(r)·|H|² + λ(r)·S``. H is the transfer
function, S the prior's symbol and λ its precision. ``c = x′(u)²·Hᵀ(1/variance)`` is the data's
curvature: 1 on an even specimen, far less in a dark place under haze, and more at a bright point.

    B = Q·(c·mean|H|² + p)⁻¹·Q + P·D·(|H|² + λ₀S + ρ)⁻¹·D·Pᵀ/n,    Q = 1 − P·Pᵀ/n.

P interpolates from the blocks of n voxels of `operators.blocks`, so Q leaves the fine detail. The
first term settles that by the inverse of the diagonal, of which p is the prior's part. The second
settles the smooth part by a filter on the grid of the blocks, at an nth of the cost. λ₀ is a
typical λ/c, and ``D⁻² = a·c + (1 − a)·λ/λ₀``.
"""

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.operators import blocks
from napari_sparse.operators.convolution import Blur, Support
from napari_sparse.operators.fft.plans import lowest
from napari_sparse.priors.adaptive import AdaptivePrior

# a, ρ, and the prior's windows over which c is smoothed. They set the speed, not the solution.
_DATA_SHARE, _RIDGE, _WINDOWS = 0.3, 0.001, 2.0


class TwoLevel:
    """B for a blur and its prior. Arrays are volumes ``(z, y, x)``; `seen` is Hᵀ1 in each block."""

    def __init__(self, blur: Blur, prior: AdaptivePrior, seen: Array) -> None:
        self._prior, self._seen, shape = prior, seen, blur.support.shape
        self._coarse = coarse = Support(blocks.block_shape(shape))
        bins = [*map(lowest, coarse.shape[:-1], shape), np.arange(coarse.shape[-1] // 2 + 1)]
        self._gram = np.abs(blur.transfer[np.ix_(*bins)]) ** 2 + np.float32(_RIDGE)
        self._symbol = prior.symbol(bins)

    def renew(self, u: Array, curvature: Array) -> None:
        """Follow the prior's new weights. `u` and `curvature`, c, have a value for each block."""
        prior = self._prior
        window = np.minimum(prior.window, prior.window[1:].max()) * _WINDOWS
        curvature = blocks.smooth(curvature, window) + np.float32(1e-3)
        # Dark and unseen blocks count little in λ₀.
        light = np.sqrt(np.abs(u) * self._seen) + 1e-6
        mean_log = inner(light, np.log(prior.precision / curvature)) / light.sum()
        typical = np.float32(np.exp(mean_log))
        mixed = _DATA_SHARE * curvature + (1 - _DATA_SHARE) / typical * prior.precision
        self._scale = 1 / np.sqrt(mixed)
        self._filter = 1 / prior.block_size / (self._gram + typical * self._symbol)
        self._fine = 1 / (prior.mean_gram * curvature + prior.diagonal)

    def apply(self, gradient: Array, length: float) -> None:
        """Replace a gradient by `length` times B times it."""
        share = np.float32(-1 / self._prior.block_size)
        sums = blocks.restrict(gradient)
        smooth = self._coarse.filter((sums * self._scale).reshape(self._coarse.shape), self._filter)
        smooth = smooth.reshape(sums.shape) * self._scale * np.float32(length)
        blocks.add_and_scale(gradient, share * sums, self._fine * np.float32(length))
        blocks.add_and_scale(gradient, smooth + share * blocks.restrict(gradient))
