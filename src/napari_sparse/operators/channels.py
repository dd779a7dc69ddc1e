"""Complex images as two real channels, the form in which the compiled priors take them."""

import numpy as np
import scipy.fft

from napari_sparse.core.arrays import Array
from napari_sparse.core.threads import workers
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
        count = workers(image.size)
        return scipy.fft.fftn(from_channels(image), norm="ortho", overwrite_x=True, workers=count)

    def inverse(self, spectrum: Array, *, overwrite: bool = False) -> Array:
        """Return the two channels."""
        count = workers(2 * spectrum.size)
        return to_channels(
            scipy.fft.ifftn(spectrum, norm="ortho", overwrite_x=overwrite, workers=count)
        )

    def frequencies(self) -> list[Array]:
        """Return the FFT's frequencies."""
        return list(np.ix_(*(np.fft.fftfreq(n).astype(np.float32) for n in self.shape)))
