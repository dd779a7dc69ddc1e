"""The two bases in which convolutions are diagonal: periodic (FFT) and mirrored (DCT)."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy.fft

from napari_sparse.core.arrays import Array
from napari_sparse.core.threads import workers


def fast_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Return the next shape, at least as large, that real transforms are quick on."""
    return tuple(scipy.fft.next_fast_len(int(length), real=True) for length in shape)


def fft2(field: Array, band: Sequence[int] | None = None, *, overwrite: bool = False) -> Array:
    """Return the unnormalised FFT over the last two axes; leading axes are a batch.

    With `band`, a shape no larger than the field's, only that many of the lowest frequencies are
    returned, in the FFT's order. With `overwrite`, `field` may be destroyed or reused.
    """
    count = workers(2 * field.size)
    for axis in -1, -2:
        field = scipy.fft.fft(field, axis=axis, overwrite_x=overwrite, workers=count)
        field, overwrite = _resized(field, axis, (band or field.shape)[axis]), True
    return field


def ifft2(spectrum: Array, shape: Sequence[int] | None = None, *, overwrite: bool = False) -> Array:
    """Return the inverse of `fft2`, on a grid of `shape` whose higher frequencies are zero."""
    for axis in -2, -1:
        padded = _resized(spectrum, axis, (shape or spectrum.shape)[axis])
        overwrite, count = overwrite or padded is not spectrum, workers(2 * padded.size)
        spectrum = scipy.fft.ifft(padded, axis=axis, overwrite_x=overwrite, workers=count)
        overwrite = True
    return spectrum


def _resized(spectrum: Array, axis: int, length: int) -> Array:
    """Drop the highest frequencies along `axis`, or add them as zeros."""
    if length == spectrum.shape[axis]:
        return spectrum
    shape, kept = list(spectrum.shape), min(length, spectrum.shape[axis])
    shape[axis] = length
    out = np.zeros(shape, spectrum.dtype)
    source, target = np.moveaxis(spectrum, axis, 0), np.moveaxis(out, axis, 0)
    target[: (kept + 1) // 2] = source[: (kept + 1) // 2]
    target[length - kept // 2 :] = source[len(source) - kept // 2 :]
    return out


class Basis(ABC):
    """A transform over the last ``len(shape)`` axes of real arrays; leading axes are a batch."""

    periodic: bool

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = tuple(shape)
        self.axes = tuple(range(-len(self.shape), 0))

    @abstractmethod
    def forward(self, image: Array, *, overwrite: bool = False) -> Array:
        """Return the spectrum. With `overwrite`, `image` may be destroyed or reused for it."""

    @abstractmethod
    def inverse(self, spectrum: Array, *, overwrite: bool = False) -> Array:
        """Return the image. With `overwrite`, `spectrum` may be destroyed or reused for it."""

    @abstractmethod
    def frequencies(self) -> list[Array]:
        """Return each axis's frequencies in cycles per sample, shaped to broadcast."""

    def squared_frequency(self) -> Array:
        """Return |f|² on the spectrum's grid, in cycles² per sample²."""
        return sum((f**2 for f in self.frequencies()), np.zeros((), np.float32))

    def filter(self, image: Array, response: Array) -> Array:
        """Multiply the spectrum of `image` by `response`."""
        spectrum = self.forward(image)
        spectrum *= response
        return self.inverse(spectrum, overwrite=True)


class Periodic(Basis):
    """The real FFT, unnormalised: the image repeats."""

    periodic = True

    def forward(self, image: Array, *, overwrite: bool = False) -> Array:
        """Return the half spectrum."""
        return scipy.fft.rfftn(image, axes=self.axes, workers=workers(image.size))

    def inverse(self, spectrum: Array, *, overwrite: bool = False) -> Array:
        """Return the image."""
        # In two calls, because irfftn would allocate a second spectrum on every step.
        count = workers(2 * spectrum.size)
        if len(self.axes) > 1:
            spectrum = scipy.fft.ifftn(
                spectrum, axes=self.axes[:-1], overwrite_x=overwrite, workers=count
            )
        return scipy.fft.irfft(spectrum, self.shape[-1], workers=count)

    def frequencies(self) -> list[Array]:
        """Return the FFT's frequencies, only the non-negative ones along the last axis."""
        lines = [*map(np.fft.fftfreq, self.shape[:-1]), np.fft.rfftfreq(self.shape[-1])]
        return list(np.ix_(*(line.astype(np.float32) for line in lines)))


class Mirrored(Basis):
    """The orthonormal DCT-II: the image is reflected at its edges, so they need not match."""

    periodic = False

    def forward(self, image: Array, *, overwrite: bool = False) -> Array:
        """Return the cosine coefficients."""
        return scipy.fft.dctn(
            image, axes=self.axes, norm="ortho", overwrite_x=overwrite, workers=workers(image.size)
        )

    def inverse(self, spectrum: Array, *, overwrite: bool = False) -> Array:
        """Return the image."""
        count = workers(spectrum.size)
        return scipy.fft.idctn(
            spectrum, axes=self.axes, norm="ortho", overwrite_x=overwrite, workers=count
        )

    def frequencies(self) -> list[Array]:
        """Return the frequencies of the cosines."""
        return list(np.ix_(*(np.arange(n, dtype=np.float32) / (2 * n) for n in self.shape)))
