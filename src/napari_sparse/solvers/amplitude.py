"""The data step of a wave that is recorded without its phase.

The data term is ``D(x) = ½·Σ (|1 + Px| − y)²`` over the camera's pixels, for the scattered field x
and a propagation P. It is split off as w = 1 + Px, with the scaled multiplier s and ADMM's own
penalty μ, so that both halves are exact:

    x ← (PᴴP + LᵀL)⁻¹ (Pᴴ(w − s − 1) + pull)
    v ← 1 + Px + s
    w ← v/|v| · (y + μ|v|)/(1 + μ) on the camera, and v beside it
    s ← v − w
"""

import numpy as np

from napari_sparse.core.arrays import Array, norm
from napari_sparse.operators.channels import ComplexPeriodic, to_channels
from napari_sparse.operators.coherent import fft, ifft
from napari_sparse.solvers.admm import DataStep


class AmplitudeStep(DataStep):
    """Takes x as two channels, on a periodic grid whose first rows and columns are the camera.

    Parameters
    ----------
    response
        The eigenvalues of P.
    amplitude
        y: the root of the intensity, relative to that of the empty field.
    symbol
        The eigenvalues of LᵀL.
    """

    def __init__(self, response: Array, amplitude: Array, symbol: Array) -> None:
        self._response, self._amplitude = response, amplitude
        self._basis = ComplexPeriodic(response.shape)
        self._camera = tuple(map(slice, amplitude.shape))
        self._inverse = 1 / np.maximum(np.abs(response) ** 2 + symbol, 1e-12)
        self._wave = np.ones(response.shape, np.complex64)
        self._wave[self._camera] = amplitude
        self._multiplier = np.zeros_like(self._wave)

    def back_propagation(self) -> Array:
        """Return Pᴴ(w − s − 1). At first that is the conventional image, with its twin."""
        return to_channels(ifft(self._back()))

    def solve(self, pull: Array, penalty: float) -> Array:
        """Update x, w and s once, and return x."""
        spectrum = (self._back() + self._basis.forward(pull)) * self._inverse
        predicted = 1 + ifft(spectrum * self._response)
        v = predicted + self._multiplier
        size, mu = np.abs(v[self._camera]), np.float32(penalty)
        self._wave = v.copy()
        self._wave[self._camera] *= (self._amplitude / np.maximum(size, 1e-12) + mu) / (1 + mu)
        self._multiplier = v - self._wave
        self.residual = norm(predicted - self._wave) / (norm(predicted - 1) or 1.0)
        return self._basis.inverse(spectrum, overwrite=True)

    def _back(self) -> Array:
        return fft(self._wave - self._multiplier - 1) * self._response.conj()
