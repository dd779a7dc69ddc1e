"""What the operators on complex fields share, and the simplest of them: a complex PSF."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.operators.base import Operator
from napari_sparse.operators.fourier import fast_shape, fft_along


def fft(field: Array, shape: Sequence[int] | None = None) -> Array:
    """Return the orthonormal FFT over all axes in single precision, zero-padded to `shape`."""
    spectrum = np.zeros(shape or field.shape, np.complex64)
    np.multiply(
        field, np.float32(spectrum.size**-0.5), out=spectrum[tuple(map(slice, field.shape))]
    )
    return fft_along(spectrum, range(-field.ndim, 0))


def ifft(spectrum: Array) -> Array:
    """Invert `fft`. The spectrum may be destroyed."""
    field = fft_along(spectrum, range(-spectrum.ndim, 0), inverse=True)
    field *= np.float32(field.size**0.5)
    return field


def convolve(field: Array, response: Array) -> Array:
    """Multiply the spectrum by `response`, on a grid that is padded to the response's shape."""
    spectrum = fft(field, response.shape)
    spectrum *= response
    return np.ascontiguousarray(ifft(spectrum)[tuple(map(slice, field.shape))])


def centred(length: int) -> Array:
    """Return the indices of an axis, counted from its centre at ``length // 2``."""
    return np.arange(length) - length // 2


def central(part: Sequence[int], whole: Sequence[int]) -> tuple[Array, ...]:
    """Index the centred block of shape `part` in an unshifted FFT of shape `whole`."""
    return np.ix_(*(centred(m) % n for m, n in zip(part, whole, strict=True)))


def as_shape(value: Any, name: str = "shape", ndim: int | None = None) -> tuple[int, ...]:
    """Return a user's shape as a tuple, with `ndim` entries if that is given."""
    lengths = np.atleast_1d(value)
    if lengths.ndim != 1 or lengths.dtype.kind not in "iu" or lengths.min() < 1:
        raise ValueError(f"{name} must be whole numbers of pixels, 1 or more, not {value!r}.")
    if ndim not in (None, len(lengths)):
        raise ValueError(f"{name} must have {ndim} entries, one per axis, not {value!r}.")
    return tuple(lengths.tolist())


def as_positive(value: ArrayLike, name: str, count: int | None = None) -> Array:
    """Return positive numbers as a row. With `count`, there are that many, or one for all."""
    numbers = as_numbers(value, name, np.float64).ravel()
    if numbers.min() <= 0:
        raise ValueError(f"{name} must be positive, not {numbers.min():g}.")
    if count is not None and len(numbers) not in (1, count):
        raise ValueError(f"Give at most {count} number(s) for {name}, not {len(numbers)}.")
    return np.resize(numbers, count or len(numbers))


class ComplexPsf(Operator):
    """Convolution with a complex point spread function. The data are shaped like the field.

    Parameters
    ----------
    shape
        The field's shape.
    psf
        The amplitude response, with its centre at index ``n // 2``. It is not normalised, because
        that of a band-pass system sums to zero.
    periodic
        Whether the field repeats beyond its edges. Otherwise it is zero there.
    """

    def __init__(self, shape: Sequence[int], psf: ArrayLike, *, periodic: bool = False) -> None:
        self.input_shape = self.output_shape = grid = as_shape(shape)
        psf = as_numbers(psf, "the PSF", np.complex64)
        if psf.ndim != len(grid):
            raise ValueError(f"The PSF has {psf.ndim} axes, but the field has {len(grid)}.")
        if not psf.any():
            raise ValueError("The PSF is zero everywhere. Check the file or layer.")
        if not periodic:
            grid = fast_shape(np.add(grid, np.floor_divide(psf.shape, 2)).tolist())
        kernel = np.zeros(grid, np.complex64)
        np.add.at(kernel, central(psf.shape, grid), psf)
        self._response = fft(kernel) * kernel.size**0.5

    def forward(self, image: Array) -> Array:
        """Return the blurred field."""
        return convolve(image, self._response)

    def adjoint(self, data: Array) -> Array:
        """Return the correlation with the PSF."""
        return convolve(data, self._response.conj())
