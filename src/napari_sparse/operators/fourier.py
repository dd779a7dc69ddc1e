"""The two bases in which convolutions are diagonal: periodic (FFT) and mirrored (DCT)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.fft

from napari_sparse.core.arrays import Array, inner
from napari_sparse.operators.fft.lines import Lines
from napari_sparse.operators.fft.plans import Kind


def fast_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Return the next shape, at least as large, that real transforms are quick on."""
    return tuple(scipy.fft.next_fast_len(int(length), real=True) for length in shape)


def fft2(field: Array, band: Sequence[int] | None = None, *, overwrite: bool = False) -> Array:
    """Return the unnormalised FFT over the last two axes; leading axes are a batch.

    With `band`, a shape no larger than the field's, only that many of the lowest frequencies are
    returned, in the FFT's order. With `overwrite`, `field` may be destroyed or reused.
    """
    if field.dtype == np.float32:
        field, overwrite = field.astype(np.complex64), True
    for axis in -1, -2:
        lines = Lines("complex", field.shape[axis], axis, 2)
        field = lines.forward(field, (band or field.shape)[axis], overwrite=overwrite or axis == -2)
    return field


def ifft2(spectrum: Array, shape: Sequence[int] | None = None, *, overwrite: bool = False) -> Array:
    """Return the inverse of `fft2`, on a grid of `shape` whose higher frequencies are zero."""
    for axis in -2, -1:
        lines = Lines("complex", (shape or spectrum.shape)[axis], axis, 2)
        spectrum = lines.inverse(spectrum, overwrite=overwrite or axis == -1)
    return spectrum


def fft_along(field: Array, axes: Sequence[int], *, inverse: bool = False) -> Array:
    """Return the unnormalised FFT, or its inverse, along `axes`, which count from the end.

    The complex `field` may be destroyed or reused.
    """
    for axis in axes:
        lines = Lines("complex", field.shape[axis], axis, min(max(2, -min(axes)), field.ndim))
        field = (lines.inverse if inverse else lines.forward)(field, overwrite=True)
    return field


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


class _Separable(Basis):
    """A basis that transforms one axis after the other, the last one first.

    An image may be smaller than `shape`: it then lies at the grid's start, followed by zeros.
    `crop` is the shape of the part at the grid's start that is returned. Lines that hold only
    those zeros, or that lie outside the crop, are not transformed.
    """

    def forward(self, image: Array, *, overwrite: bool = False) -> Array:
        """Return the spectrum."""
        return self._forward(self.axes, image, overwrite)

    def inverse(
        self, spectrum: Array, *, overwrite: bool = False, crop: Sequence[int] | None = None
    ) -> Array:
        """Return the image."""
        return self._inverse(self.axes, spectrum, overwrite, crop or self.shape)

    def filter(
        self,
        image: Array,
        response: Array,
        *,
        crop: Sequence[int] | None = None,
        conjugate: bool = False,
    ) -> Array:
        """Multiply the spectrum by `response`, while the first axis's lines are in the cache.

        With `conjugate`, it is multiplied by the complex conjugate: that is the adjoint filter.
        """
        (first, *rest), crop = self.axes, crop or self.shape
        image = self._forward(rest, image, False)
        image = self._lines[first].filter(
            image, response, crop[first], overwrite=bool(rest), conjugate=conjugate
        )
        return self._inverse(rest, image, True, crop)

    @cached_property
    def _lines(self) -> list[Lines]:
        ndim = len(self.shape)
        kinds: list[Kind] = ["complex", "real"] if self.periodic else ["cosine", "cosine"]
        return [Lines(kinds[axis == -1], self.shape[axis], axis, ndim) for axis in self.axes]

    def _forward(self, axes: Sequence[int], array: Array, overwrite: bool) -> Array:
        for axis in reversed(axes):
            array, overwrite = self._lines[axis].forward(array, overwrite=overwrite), True
        return array

    def _inverse(
        self, axes: Sequence[int], array: Array, overwrite: bool, crop: Sequence[int]
    ) -> Array:
        for axis in axes:
            array = self._lines[axis].inverse(array, crop[axis], overwrite=overwrite)
            overwrite = True
        return array


class Periodic(_Separable):
    """The real FFT, unnormalised and halved along the last axis: the image repeats."""

    periodic = True

    def frequencies(self) -> list[Array]:
        """Return the FFT's frequencies, only the non-negative ones along the last axis."""
        lines = [*map(np.fft.fftfreq, self.shape[:-1]), np.fft.rfftfreq(self.shape[-1])]
        return list(np.ix_(*(line.astype(np.float32) for line in lines)))

    def inner(self, a: Array, b: Array) -> float:
        """Return the inner product of two images, given their single-precision spectra."""
        unpaired = [0] if self.shape[-1] % 2 else [0, -1]
        twice = 2 * inner(a.view(np.float32), b.view(np.float32))
        return (twice - inner(a[..., unpaired], b[..., unpaired])) / math.prod(self.shape)


class Mirrored(_Separable):
    """The orthonormal DCT-II: the image is reflected at its edges, so they need not match."""

    periodic = False

    def frequencies(self) -> list[Array]:
        """Return the frequencies of the cosines."""
        return list(np.ix_(*(np.arange(n, dtype=np.float32) / (2 * n) for n in self.shape)))
