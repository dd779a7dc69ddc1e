"""Smooth fields on a coarse grid of splines: a thin plate on springs, solved directly.

At long periods, defocus shows the Laplacian of the phase, and only where there are pixels. That
leaves modes which no Fourier filter can tell from the others: the harmonic functions, which the
substrate alone holds in place. They are few and smooth, so a sparse factorisation finds them.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse

from napari_sparse.core.arrays import Array
from napari_sparse.solvers.cholesky import OFFSETS, factorise

# The weight of each (y, x) offset.
Difference = dict[tuple[int, int], float]

# The share of its energy that a free mode keeps, so that the system stays positive definite.
_KEPT = 1e-3


class Plate:
    """Periodic cubic B-splines, with knots about `spacing` pixels apart.

    They cover `extent` pixels, which an image may sample on a grid of any shape.
    """

    def __init__(self, extent: Sequence[int], spacing: float) -> None:
        self.shape, self._area = (
            tuple(max(4, round(n / spacing)) for n in extent),
            math.prod(extent),
        )
        y, x = np.divide(self.shape, extent).tolist()
        self._slopes: list[Difference] = [{(0, 0): -y, (1, 0): y}, {(0, 0): -x, (0, 1): x}]
        self._laplacian = {(1, 0): y**2, (-1, 0): y**2, (0, 1): x**2, (0, -1): x**2}
        self._laplacian[0, 0] = -2 * (y**2 + x**2)

    def gather(self, image: Array) -> Array:
        """Return the integral of an image's product with each spline."""
        down, across = map(_splines, image.shape, self.shape)
        sums = down.T @ image.astype(np.float32, copy=False) @ across
        return sums.astype(np.float64, order="C") * (self._area / image.size)

    def expand(self, coefficients: Array, shape: Sequence[int]) -> Array:
        """Return the image of the splines' sum."""
        down, across = map(_splines, shape, self.shape)
        table = coefficients.reshape(self.shape).astype(np.float32)
        return down @ np.ascontiguousarray(table @ across.T)

    def solver(
        self, bending: Array, tension: Array, springs: Array, free: Sequence[Array]
    ) -> Callable[[Array], Array]:
        """Return the map from a force f to the u that minimises the energy, less ⟨f, u⟩.

        The energy is ``½·Σ bending·(∇²u)² + tension·|∇u|² + springs·u²``, and the three weights
        are given as `gather` returns them. `free` modes come from `free_bowl` and `free_tilts`.
        """
        stencil = _normal(self._laplacian, bending)
        stencil += sum(_normal(each, tension) for each in self._slopes)
        diagonal = stencil[OFFSETS.index((0, 0))]
        diagonal += springs + 1e-10 * diagonal.max() + 1e-30
        inverse = factorise(stencil)
        # Woodbury's identity takes vvᵀ from the matrix for each free mode v.
        modes = np.reshape(free, (len(free), -1)) * (1 - _KEPT) ** 0.5
        solved = np.array([inverse(mode) for mode in modes])
        mixing = np.linalg.inv(np.eye(len(modes)) - np.einsum("mi,ni->mn", modes, solved))

        def solve(force: Array) -> Array:
            u = inverse(self.gather(force).ravel())
            u += np.einsum("m,mi->i", mixing @ np.einsum("mi,i->m", modes, u), solved)
            return self.expand(u, force.shape)

        return solve

    def free_bowl(self, bending: Array) -> list[Array]:
        """Return the mode that frees the mean of ∇²u from these bending weights."""
        return [_mean_mode(self._laplacian, bending)]

    def free_tilts(self, tension: Array) -> list[Array]:
        """Return the modes that free the mean of ∇u from these weights of tension."""
        return [_mean_mode(each, tension) for each in self._slopes]


def _normal(difference: Difference, weights: Array) -> Array:
    """Return the stencil of DᵀWD."""
    stencil = np.zeros((len(OFFSETS), *weights.shape))
    for (y, x), first in difference.items():
        moved = first * np.roll(weights, (y, x), (0, 1))
        for (v, u), second in difference.items():
            stencil[OFFSETS.index((v - y, u - x))] += second * moved
    return stencil


def _mean_mode(difference: Difference, weights: Array) -> Array:
    """Return Dᵀw/√Σw."""
    moved = [factor * np.roll(weights, offset, (0, 1)) for offset, factor in difference.items()]
    return np.sum(moved, axis=0) / (weights.sum() + 1e-30) ** 0.5


@lru_cache(8)
def _splines(length: int, count: int) -> sparse.csr_array:
    position = np.arange(length)[:, None] * count / length
    knots = np.floor(position).astype(int) + np.arange(-1, 3)
    distance = np.abs(position - knots)
    values = ((2 - distance) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6
    rows = np.repeat(np.arange(length), 4)
    entries = values.astype(np.float32).ravel(), (rows, knots.ravel() % count)
    return sparse.csr_array(entries, (length, count))
