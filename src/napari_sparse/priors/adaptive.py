"""A Gaussian prior whose strength is estimated at each place and in each direction.

It acts on u, the image on a scale where the noise has the same deviation at every brightness.
With eₖ the roughness along direction k (see `operators.directional`) and G a Gaussian window,

    R(u) = Σₖ sₖ Σᵣ Φ(G ∗ eₖ / sₖ),    where Φ′(e) = λ(e)/2.

λ(e) is the precision that the evidence favours for a specimen whose estimate has the roughness e:
it solves ``λ·e = d(λ)`` (MacKay 1992), where ``d(λ) = mean(|H|²/(|H|² + λS))`` is the share of the
frequencies that the data determine, H the transfer function and S the symbol of Σₖ eₖ. sₖ is the
part of d that falls to direction k. So Φ follows from the PSF, and τ is near 1 for any image.
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators import directional
from napari_sparse.operators.blocks import along_rows, block_shape, smooth
from napari_sparse.operators.convolution import Blur

_STEPS = np.array([(0, 0, 1), (0, 1, 0), (0, 1, 1), (0, 1, -1), (1, 0, 0)])
_SAMPLED_FREQUENCIES = 4000
_LOG_PRECISIONS = np.linspace(14, -24, 77)
_TABLE_SIZE = 2048
# Multiples of these, modulo 1, fill a cube evenly.
_IRRATIONAL = 1.2207440846 ** -np.arange(1.0, 4.0)
# These five are compared with their neighbours by `benchmarks.fit_deconvolution`.
# β for a step as long as the PSF's core is wide.
_SLOPE = 0.08
# G's standard deviation in a plane and along z, in units of the core's.
_WINDOW, _AXIAL_WINDOW = 1.0, 4.0
# The weight of the axial roughness. Widefield data say least about it.
_AXIAL = 30.0
# λ stops growing where d is this share of the mean of |H|, so that flat regions stay solvable.
_LEAST_DETERMINED = 0.3


class AdaptivePrior:
    """R for one blur. It is minimised through the quadratic ``½ Σ w·e`` that touches it from above.

    `core` holds the widths that set β and G, by default those of the PSF's core.

    Attributes
    ----------
    precision, diagonal
        In each block as of the last `reweigh`: λ, averaged over the directions, and the diagonal
        of the quadratic's Hessian.
    window
        G's standard deviations, in blocks.
    mean_gram
        The mean of |H|².
    """

    def __init__(self, blur: Blur, spacing: Sequence[float], core: Array | None = None) -> None:
        support, lead = blur.support, 3 - len(spacing)
        self.shape = (1,) * lead + support.shape
        sides = np.array([np.inf] * lead + list(spacing))
        lengths = np.linalg.norm(np.where(_STEPS, sides, 0), axis=1)
        used = np.isfinite(lengths)
        self._field = (1,) * lead + support.field
        self._steps, lengths = _STEPS[used], lengths[used]
        widths = np.r_[[0] * lead, blur.core if core is None else core]
        width = max((widths * np.nan_to_num(sides, posinf=0))[1:].max(), 0.5)
        self._slopes = (_SLOPE * (lengths / width) ** 2).astype(np.float32)
        self._scales = np.where(self._steps[:, 0], _AXIAL, 1) / lengths**4
        self.window = np.maximum(widths / 2 * [_AXIAL_WINDOW, _WINDOW, _WINDOW], 0.5)
        self.window[~np.isfinite(sides)] = 0
        rows = block_shape(self.shape)[:2]
        self._weights = np.empty((len(self._steps), *rows, self.shape[2]), np.float32)

        self.block_size = int(np.prod(np.minimum(self.shape, 2)))
        self._frequencies = [each.ravel() for each in support.frequencies()]
        picks = _spread(blur.transfer.shape)
        transfer = np.abs(blur.transfer[picks]).astype(np.float64)
        self.mean_gram = float(np.mean(transfer**2))
        self._tabulate(transfer, np.array(np.broadcast_arrays(*self._symbols(picks))))

    def symbol(self, bins: Sequence[Array]) -> Array:
        """Return S on a grid of the spectrum, which has these indices along each axis."""
        return sum(self._symbols(np.ix_(*bins)), np.zeros((), np.float32))

    def reweigh(self, u: Array, tau: float) -> None:
        """Set the weights w for the estimate u, on the scale where its noise is 1."""
        parts = over_slabs(self._reweigh, len(self._steps), u.size, u.reshape(self.shape), tau)
        self.precision = np.full(block_shape(self.shape), 1e-12, np.float32)
        self.diagonal = self.precision.copy()
        for k, precision in enumerate(each for part in parts for each in part):
            self.precision += np.float32(tau * self._shares[k]) * precision
            self.diagonal += (
                np.float32(tau * self._scales[k] * (6 + 2 * self._slopes[k])) * precision
            )

    def _reweigh(self, start: int, stop: int, u: Array, tau: float) -> list[Array]:
        """Set the weights of some directions, and return their λ."""
        found = []
        for k in range(start, stop):
            blocks = directional.block_roughness(u, self._steps[k], self._slopes[k])
            blocks = smooth(blocks, self.window)
            blocks *= np.float32(self._scales[k] / self._shares[k] / self.block_size / self._least)
            _look_up(np.log1p(blocks, out=blocks).reshape(-1), self._rows_per_log, self._table)
            found.append(smooth(blocks, self.window))
            along_rows(np.float32(tau * self._scales[k]) * found[-1], self._weights[k])
        return found

    def add_gradient(self, u: Array, out: Array) -> float:
        """Return ``½ Σ w·e``, and add its gradient to `out`."""
        u, out = u.reshape(self.shape), out.reshape(self.shape)
        return directional.add_gradient(u, self._steps, self._slopes, self._weights, out)

    def complexity(self, curvature: Array) -> float:
        """Return what the evidence charges for λ: ``½ Σ mean log(1 + c·|H|²/λS)`` over the field.

        c is the data's `curvature` in each block. Near the floor it vanishes, as x does.
        """
        blocks = tuple(map(slice, block_shape(self._field)))
        total = 0.0
        for each, scale, share in zip(self._weights, self._scales, self._shares, strict=True):
            ratios = (curvature[blocks] + 1e-9) / (each[..., ::2][blocks] / scale + 1e-30)
            costs = np.interp(np.log(ratios), -_LOG_PRECISIONS, self._costs)
            total += share * costs.mean()
        return total * math.prod(self._field) / 2

    def _symbols(self, bins: Sequence[Array]) -> list[Array]:
        """Return each direction's part of S at these indices of the spectrum."""
        frequencies = [line[at] for line, at in zip(self._frequencies, bins, strict=True)]
        parts = []
        for step, slope, scale in zip(self._steps, self._slopes, self._scales, strict=True):
            turns = sum(d * f for d, f in zip(step[::-1], frequencies[::-1], strict=False) if d)
            first = 4 * np.sin(np.pi * turns) ** 2
            parts.append((scale * first * (first + slope)).astype(np.float32))
        return parts

    def _tabulate(self, transfer: Array, parts: Array) -> None:
        """Sample λ(e) evenly in the logarithm of e, from the transfer and the symbols."""
        symbol, gram = parts.sum(axis=0) + 1e-12, transfer**2 + 1e-14
        passed = gram / (gram + np.exp(_LOG_PRECISIONS)[:, None] * symbol)
        determined = passed.mean(axis=1)
        log_roughness = np.log(determined) - _LOG_PRECISIONS
        typical = passed[np.abs(determined - min(2 * transfer.mean(), 0.7)).argmin()]
        self._shares = (parts / symbol) @ typical / typical.sum() + 1e-9
        least = np.interp(_LEAST_DETERMINED * min(transfer.mean(), 0.35), determined, log_roughness)
        rows = np.linspace(least, log_roughness[-1], _TABLE_SIZE)
        self._table = np.exp(np.interp(rows, log_roughness, _LOG_PRECISIONS)).astype(np.float32)
        self._costs = np.log1p(gram / symbol / np.exp(_LOG_PRECISIONS)[:, None]).mean(axis=1)
        self._least, self._rows_per_log = np.exp(least), np.float32(1 / (rows[1] - rows[0]))


def _spread(shape: tuple[int, ...]) -> tuple[Array, ...]:
    """Return indices that cover a half spectrum evenly, at the same frequencies for any shape."""
    points = np.arange(1, _SAMPLED_FREQUENCIES)[:, None] * _IRRATIONAL[-len(shape) :] % 1
    indices = np.round(points * [*shape[:-1], shape[-1] - 1]).astype(int) % shape
    return tuple(indices[indices.any(axis=1) | (max(shape) == 1)].T)


@kernel
def _look_up(values: Array, rows_per_unit: float, table: Array) -> None:
    last = np.float32(len(table) - 1.001)
    for i in range(len(values)):
        position = values[i] * rows_per_unit
        position = position if position < last else last
        row = int(position)
        values[i] = table[row] + (position - np.float32(row)) * (table[row + 1] - table[row])
