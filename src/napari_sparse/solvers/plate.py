"""Smooth fields on a coarse grid of splines: a thin plate on springs, solved directly.

At long periods, defocus shows the Laplacian of the phase, and only where there are pixels. That
leaves modes which no Fourier filter can tell from the others: the harmonic functions, which the
substrate alone holds in place. They are few and smooth, so a sparse factorisation finds them.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from napari_sparse.core.arrays import Array

# The share of its energy that a free mode keeps, so that the system stays positive definite.
_KEPT = 1e-3


class Plate:
    """Periodic cubic B-splines on an image of `shape`, with knots about `spacing` pixels apart."""

    def __init__(self, shape: Sequence[int], spacing: float) -> None:
        self.shape = tuple(max(4, round(n / spacing)) for n in shape)
        self._down, self._across = map(_splines, shape, self.shape)
        steps = np.divide(shape, self.shape)
        self._area = float(steps.prod())
        eyes = [sparse.eye_array(n) for n in self.shape]
        dy, dx = (
            sparse.csr_array(np.roll(np.eye(n), 1, 1) - np.eye(n)) / step
            for n, step in zip(self.shape, steps, strict=True)
        )
        self._slopes = [sparse.kron(dy, eyes[1], "csr"), sparse.kron(eyes[0], dx, "csr")]
        self._laplacian = sum(each.T @ each for each in self._slopes)

    def gather(self, image: Array) -> Array:
        """Return the inner product of an image with each spline."""
        return (self._down.T @ image.astype(np.float32, copy=False) @ self._across).ravel()

    def expand(self, coefficients: Array) -> Array:
        """Return the image of the splines' sum."""
        table = coefficients.reshape(self.shape).astype(np.float32)
        return self._down @ np.ascontiguousarray(table @ self._across.T)

    def solver(
        self, bending: Array, tension: Array, springs: Array, free: Sequence[Array] = ()
    ) -> Callable[[Array], Array]:
        """Return the map from a force f to the u that minimises the energy, less ⟨f, u⟩.

        The energy is ``½·Σ bending·(∇²u)² + tension·|∇u|² + springs·u²``, and the three weights
        are given as `gather` returns them. `free` modes come from `free_bowl` and `free_tilts`.
        """
        matrix = self._laplacian @ sparse.diags_array(bending) @ self._laplacian
        matrix += sum(each.T @ sparse.diags_array(tension) @ each for each in self._slopes)
        matrix += sparse.diags_array(springs + 1e-10 * matrix.diagonal().max() + 1e-30)
        factors = splu(
            sparse.csc_array(matrix, dtype=np.float64),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        # Woodbury's identity takes vvᵀ from the matrix for each free mode v.
        modes = np.reshape(free, (len(free), len(springs))) * (1 - _KEPT) ** 0.5
        solved = np.reshape([factors.solve(mode) for mode in modes], modes.shape)
        update = np.linalg.solve(np.eye(len(modes)) - modes @ solved.T, solved)

        def solve(force: Array) -> Array:
            u = factors.solve(self.gather(force).astype(np.float64))
            return self.expand(u + np.einsum("m,mi->i", np.einsum("mi,i->m", modes, u), update))

        return solve

    def free_bowl(self, bending: Array) -> list[Array]:
        """Return the mode that frees the mean of ∇²u from these bending weights."""
        return [self._laplacian @ bending / (bending.sum() + 1e-30) ** 0.5]

    def free_tilts(self, tension: Array) -> list[Array]:
        """Return the modes that free the mean of ∇u from these weights of tension."""
        return [each.T @ tension / (tension.sum() + 1e-30) ** 0.5 for each in self._slopes]


def _splines(length: int, count: int) -> sparse.csr_array:
    position = (np.arange(length)[:, None] + 0.5) * count / length - 0.5
    knots = np.floor(position).astype(int) + np.arange(-1, 3)
    distance = np.abs(position - knots)
    values = ((2 - distance) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6
    rows = np.repeat(np.arange(length), 4)
    entries = values.astype(np.float32).ravel(), (rows, knots.ravel() % count)
    return sparse.csr_array(entries, (length, count))
