"""Meyer's isotropic wavelets, as an undecimated tight frame (Bostan 2016, section 7.4.2)."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate

from napari_sparse.core.arrays import Array
from napari_sparse.operators.fourier import Basis
from napari_sparse.operators.masked import MaskedDifferences

# Enough terms to resolve the third band, which ends at 1/32 cycle per sample.
_CHEBYSHEV_TERMS = 64


def meyer_bands(frequency: Array, levels: int) -> list[Array]:
    """Return the responses of the bands, finest first, then of the low-pass rest.

    Their squares sum to one. The finest band keeps everything above 1/4 cycle per sample.
    """
    below = [np.ones_like(frequency)]
    for level in range(levels):
        t = np.clip(8 * 2**level * frequency - 1, 0, 1)
        below.append(np.cos(np.pi / 2 * t**3 * (10 - 15 * t + 6 * t**2)) ** 2)
    squares = [*(upper - lower for upper, lower in pairwise(below)), below[-1]]
    return [np.sqrt(np.maximum(square, 0)) for square in squares]


class MeyerFrame:
    """The frame on a whole grid, periodic or mirrored as `basis` is, with samples `steps` apart."""

    def __init__(self, basis: Basis, steps: Sequence[float], levels: int) -> None:
        self._basis = basis
        squares = ((f / h) ** 2 for f, h in zip(basis.frequencies(), steps, strict=True))
        self._bands = meyer_bands(np.sqrt(sum(squares), dtype=np.float32), levels)

    def forward(self, field: Array) -> Array:
        """Return the coefficients, with the bands along a new first axis and the rest last."""
        spectrum = self._basis.forward(field)
        return np.stack([self._basis.inverse(spectrum * band) for band in self._bands])

    def adjoint(self, coefficients: Array) -> Array:
        """Return the field, since the frame is tight."""
        parts = zip(coefficients, self._bands, strict=True)
        return self._basis.inverse(np.sum([self._basis.forward(c) * h for c, h in parts], axis=0))


class WalledMeyerFrame:
    """Three levels of the frame inside walls, as polynomials of the domain's own Laplacian.

    The polynomials make it tight only approximately, but no wavelet reaches through a wall
    (Hammond, Vandergheynst and Gribonval 2011).
    """

    def __init__(self, gradient: MaskedDifferences) -> None:
        self._gradient, self._half = gradient, gradient.bound() / 2

        def response(level: int) -> Callable[[Any], Any]:
            return lambda x: meyer_bands(np.sqrt((x + 1) * self._half) / (2 * np.pi), 3)[level]

        series = [chebinterpolate(response(level), _CHEBYSHEV_TERMS - 1) for level in range(4)]
        self._series = np.array(series, np.float32).T

    def forward(self, field: Array) -> Array:
        """Return the coefficients, as `MeyerFrame` does."""
        out = np.zeros((self._series.shape[1], *field.shape), np.float32)
        for factors, power in zip(self._series, self._powers(field), strict=False):
            out += np.multiply.outer(factors, power)
        return out

    def adjoint(self, coefficients: Array) -> Array:
        """Sum the bands' polynomials by Clenshaw's recurrence."""
        last = before = np.zeros_like(coefficients[0])
        for factors in self._series[:0:-1]:
            term = np.einsum("b,b...", factors, coefficients)
            last, before = term + 2 * self._shifted(last) - before, last
        return np.einsum("b,b...", self._series[0], coefficients) + self._shifted(last) - before

    def _shifted(self, field: Array) -> Array:
        return self._gradient.adjoint(self._gradient.forward(field)) / self._half - field

    def _powers(self, field: Array) -> Iterator[Array]:
        before, last = field, self._shifted(field)
        while True:
            yield before
            before, last = last, 2 * self._shifted(last) - before
