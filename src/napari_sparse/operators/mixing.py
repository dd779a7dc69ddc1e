"""Sums of convolutions, ``y[k] = Σₛ h[k, s] ∗ x[s]``: one small matrix H at each frequency."""

import numpy as np
import scipy.fft

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.core.watch import checkpoint

# Frequencies per pass, so that all rows' share stays in the cache.
_BLOCK = 1024
# Gains below this, relative to the strongest, are the rounding of single-precision kernels.
_ROUNDING = 1e-12
# Stands in for a zero eigenvalue of LᵀL where its inverse square root is needed.
_SLACK = 1e-10


def multiply(matrices: Array, spectra: Array, *, adjoint: bool = False) -> Array:
    """Multiply ``(columns, *frequencies)`` by ``(rows, columns, *frequencies)``, or its adjoint."""
    size = spectra[0].size
    out = np.empty((matrices.shape[int(adjoint)], *spectra.shape[1:]), np.complex64)
    flat = matrices.reshape(*matrices.shape[:2], size), spectra.reshape(-1, size)
    over_slabs(_multiply, -(-size // _BLOCK), matrices.size, *flat, adjoint, out.reshape(-1, size))
    return out


def source_cosines(count: int) -> Array:
    """Return the orthonormal DCT across `count` sources, one cosine to a row."""
    return scipy.fft.dct(np.eye(count), norm="ortho", axis=0)


def source_symbol(count: int) -> Array:
    """Return the eigenvalue of squared differences across sources for each of their cosines."""
    return 4 * np.sin(np.pi / 2 * np.arange(count) / count).reshape(-1, 1, 1) ** 2


class Modes:
    """At each frequency, the combinations T of sources that make HᴴH and LᵀL both diagonal.

    ``(HᴴH + μLᵀL)⁻¹ = T·diag(1/(gains + μ·symbol))·Tᴴ`` for every μ, so one factorisation serves
    however the penalty adapts.

    Parameters
    ----------
    transfer
        H, of shape ``(K, S, fy, fx)``.
    symbol
        The eigenvalues of LᵀL: ``(fy, fx)`` if it treats each source alike and alone, else
        ``(S, fy, fx)`` with one plane for each of the `source_cosines`.

    Attributes
    ----------
    vectors, responses
        T, whose columns have unit length, and HT.
    gains, symbol
        The diagonals of TᴴHᴴHT and TᴴLᵀLT, ``(S, fy, fx)``.
    """

    def __init__(self, transfer: Array, symbol: Array | float) -> None:
        _, sources, *grid = transfer.shape
        self.vectors = np.empty((sources, sources, *grid), np.complex64)
        self.responses = np.empty(transfer.shape, np.complex64)
        self.gains = np.empty((sources, *grid), np.float32)
        self.symbol = np.broadcast_to(symbol, self.gains.shape).astype(np.float32, order="C")
        # Symmetric kernels give real matrices, which are factored in half the time.
        if np.abs(transfer.imag).max() < 1e-6 * np.abs(transfer.real).max():
            transfer = transfer.real
        rows = max(1, _BLOCK // grid[-1])
        for first in range(0, grid[0], rows):
            checkpoint()
            self._factor(transfer, slice(first, first + rows), coupled=np.ndim(symbol) == 3)
        self.ignore(self.gains < _ROUNDING * self.gains.max())

    def ignore(self, unseen: Array) -> None:
        """Leave the modes marked in `unseen` to the prior; without one, they become zero."""
        self.gains[unseen] = 0
        self.responses *= ~unseen

    def _factor(self, transfer: Array, rows: slice, *, coupled: bool) -> None:
        matrices = np.moveaxis(transfer[:, :, rows], (0, 1), (2, 3)) * np.float64(1)
        if coupled:
            roots = np.sqrt(np.moveaxis(self.symbol[:, rows], 0, -1) + np.float64(_SLACK))
            whiten = source_cosines(len(self.symbol)).T / roots[..., None, :]
            vectors = whiten @ _right_singular_vectors(matrices @ whiten)
            squares = (np.abs(vectors) ** 2).sum(axis=-2)
            vectors /= np.sqrt(squares)[..., None, :]
            self.symbol[:, rows] = np.moveaxis((squares < 0.1 / _SLACK) / squares, -1, 0)
        else:
            vectors = _right_singular_vectors(matrices)
        responses = matrices @ vectors
        self.vectors[:, :, rows] = np.moveaxis(vectors, (2, 3), (0, 1))
        self.responses[:, :, rows] = np.moveaxis(responses, (2, 3), (0, 1))
        self.gains[:, rows] = np.moveaxis((np.abs(responses) ** 2).sum(axis=-2), -1, 0)


def _right_singular_vectors(matrices: Array) -> Array:
    return np.linalg.eigh(matrices.conj().swapaxes(-1, -2) @ matrices).eigenvectors


@kernel
def _multiply(
    start: int, stop: int, matrices: Array, spectra: Array, adjoint: bool, out: Array
) -> None:
    for block in range(start, stop):
        part = slice(block * _BLOCK, (block + 1) * _BLOCK)
        for row in range(len(out)):
            total = out[row, part]
            total[:] = 0
            for column in range(len(spectra)):
                x = spectra[column, part]
                if adjoint:
                    h = matrices[column, row, part]
                    for i in range(len(total)):
                        total[i] += h[i].conjugate() * x[i]
                else:
                    h = matrices[row, column, part]
                    for i in range(len(total)):
                        total[i] += h[i] * x[i]
