"""Complex images as two real channels, the form in which the compiled priors take them."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.operators.coherent import fft, ifft
from napari_sparse.operators.fourier import Basis


def to_channels(image: Array) -> Array:
    """Return the real and imaginary parts along a new first axis."""
    return np.array([image.real, image.imag], np.float32)


def from_channels(channels: Array) -> Array:
    """Return the complex image."""
    image = np.empty(channels.shape[1:], np.complex64)
    image.real, image.imag = channels
    return image


class ComplexPeriodic(Basis):
    """The orthonormal FFT of a complex image that is held as two channels."""

    periodic = True

    def forward(self, image: Array, *, overwrite: bool = False) -> Array:
        """Return the whole spectrum, without a channel axis."""
        return fft(from_channels(image))

    def inverse(self, spectrum: Array, *, overwrite: bool = False) -> Array:
        """Return the two channels."""
        return to_channels(ifft(spectrum if overwrite else spectrum.copy()))

    def frequencies(self) -> list[Array]:
        """Return the FFT's frequencies."""
        return list(np.ix_(*(np.fft.fftfreq(n).astype(np.float32) for n in self.shape)))
