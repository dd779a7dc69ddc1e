"""Weighted least squares between stacks, with a camera's nuisance terms solved in closed form.

A stack y is compared with its prediction p by

    min over g, m, δ of  ½·Σ_k Σ w_k·(y_k − p_k − g_k·q_k + m_k·∇q_k − δ·q_k/n)² + ½·‖s + δ‖²_P.

q is an earlier prediction, which stays fixed. g_k is a small change of plane k's brightness, m_k a
small move, and δ a small change of the pattern s that is fixed on the camera, whose prior
precision P is diagonal in frequency. n² = Σ_k w_k·q_k² / T makes the curvature by δ the same
number T in every pixel. Eliminating them (variable projection) leaves a quadratic in p.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators.fourier import Basis


class Misfit:
    """The quadratic above. The Attributes are those of the last call.

    Parameters
    ----------
    target, weights, earlier
        y, w and q, each ``(plane, y, x)``.
    total
        T: the typical Σ_k w_k.
    damping
        The precision of the priors on g, and on the two parts of m. Infinity holds one at 0.
    pattern, basis, precision
        s, and P in that basis.

    Attributes
    ----------
    earlier
        q.
    amounts
        g and m, ``(plane, 3)``.
    pattern_change
        δ/n.
    rest
        The residual that is left.
    """

    def __init__(
        self,
        target: Array,
        weights: Array,
        earlier: Array,
        total: float,
        damping: Array,
        pattern: Array,
        basis: Basis,
        precision: Array,
    ) -> None:
        self._target, self._weights, self._basis = target, weights, basis
        self._earlier = np.pad(earlier, [(0, 0), (1, 1), (1, 1)], "edge")
        self.earlier = self._earlier[:, 1:-1, 1:-1]
        self.slopes = np.empty_like(target)
        """w·|∇q|²/2: how much a move of the light changes each pixel."""
        normal = sum(self._over(_normal, self.slopes))
        normal += np.diag(np.minimum(damping, 1e30))
        # A plane with next to no contrast must not move with the noise.
        normal[:, [1, 2], [1, 2]] += 3e-3 * self.slopes.sum(axis=(1, 2)).max()
        self._inverse = np.linalg.inv(normal)
        squares = np.einsum("kyx,kyx,kyx->yx", weights, earlier, earlier)
        self._scale = (squares / np.float32(total)).clip(0.25) ** -0.5
        self._held = basis.filter(pattern, precision)
        self._free = 1 / (np.float32(total) + precision)

    def __call__(self, prediction: Array) -> tuple[float, Array]:
        """Return the misfit, up to a constant, and its gradient by p.

        `prediction` is overwritten.
        """
        self.rest = np.subtract(self._target, prediction, out=prediction)
        force, none = np.zeros((2, *self.rest.shape[1:]), np.float32)
        moments = sum(self._over(_moments, self.rest, none))
        first = np.einsum("kab,kb->ka", self._inverse, moments)
        value = sum(self._over(_take_moves, self.rest, first.astype(np.float32), force))
        force *= self._scale
        force -= self._held
        change = self._basis.filter(force, self._free)
        value -= inner(force, change)
        self.pattern_change = change * self._scale
        moments = sum(self._over(_moments, self.rest, self.pattern_change))
        second = np.einsum("kab,kb->ka", self._inverse, moments)
        self._over(_take_moves, self.rest, second.astype(np.float32), none)
        self.amounts = first + second
        slope = self.rest * self._weights
        return value / 2, np.negative(slope, out=slope)

    def _over(self, function: Callable[..., Any], *arrays: Array) -> list[Any]:
        rows, size = self._target.shape[1], self._target.size
        return over_slabs(function, rows, size, self._earlier, self._weights, *arrays)


@kernel
def _normal(start: int, stop: int, q: Array, w: Array, slopes: Array) -> Array:
    sums, half = np.zeros((len(w), 3, 3)), np.float32(0.5)
    for k in range(len(w)):
        for j in range(start, stop):
            up, here, down, weight, out = q[k, j], q[k, j + 1], q[k, j + 2], w[k, j], slopes[k, j]
            gg = gy = gx = yy = yx = xx = np.float32(0)
            for i in range(len(weight)):
                g, c = here[i + 1], weight[i]
                y, x = half * (up[i + 1] - down[i + 1]), half * (here[i] - here[i + 2])
                gg, gy, gx = gg + c * g * g, gy + c * g * y, gx + c * g * x
                yy, yx, xx = yy + c * y * y, yx + c * y * x, xx + c * x * x
                out[i] = half * c * (y * y + x * x)
            for index, each in enumerate((gg, gy, gx, gy, yy, yx, gx, yx, xx)):
                sums[k, index // 3, index % 3] += each
    return sums


@kernel
def _moments(start: int, stop: int, q: Array, w: Array, rest: Array, change: Array) -> Array:
    """Take `change`·q from `rest`, and return its weighted products with q and −∇q."""
    sums = np.zeros((len(w), 3))
    for j in range(start, stop):
        for k in range(len(w)):
            up, here, down, weight, r = q[k, j], q[k, j + 1], q[k, j + 2], w[k, j], rest[k, j]
            taken = change[j]
            g = y = x = np.float32(0)
            for i in range(len(r)):
                r[i] -= taken[i] * here[i + 1]
                c = weight[i] * r[i]
                g += c * here[i + 1]
                y += c * (up[i + 1] - down[i + 1])
                x += c * (here[i] - here[i + 2])
            sums[k, 0] += g
            sums[k, 1] += y / 2
            sums[k, 2] += x / 2
    return sums


@kernel
def _take_moves(
    start: int, stop: int, q: Array, w: Array, rest: Array, amounts: Array, force: Array
) -> float:
    """Take the gains and moves from `rest`, add Σ w·q·rest to `force`, and return the misfit."""
    value, half = 0.0, np.float32(0.5)
    for j in range(start, stop):
        for k in range(len(w)):
            up, here, down, weight, r = q[k, j], q[k, j + 1], q[k, j + 2], w[k, j], rest[k, j]
            g, y, x, out = amounts[k, 0], half * amounts[k, 1], half * amounts[k, 2], force[j]
            total = np.float32(0)
            for i in range(len(r)):
                moved = y * (up[i + 1] - down[i + 1]) + x * (here[i] - here[i + 2])
                left = r[i] - g * here[i + 1] - moved
                total += weight[i] * left * r[i]
                out[i] += weight[i] * left * here[i + 1]
                r[i] = left
            value += float(total)
    return value
