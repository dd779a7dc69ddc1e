"""A transform along one axis: by a compiled pass where that is faster, else by SciPy."""

import numpy as np
import scipy.fft

from napari_sparse.core.arrays import Array
from napari_sparse.core.threads import workers
from napari_sparse.operators.fft.passes import Pass, Task, pass_for
from napari_sparse.operators.fft.plans import Kind, lowest

_SCIPY = {
    "complex": (scipy.fft.fft, scipy.fft.ifft),
    "real": (scipy.fft.rfft, scipy.fft.irfft),
    "cosine": (scipy.fft.dct, scipy.fft.idct),
}


class Lines:
    """The transform of `length` samples along `axis`, which counts from the end.

    The last `ndim` axes make an item; those before are a batch. A "complex" or "real" FFT is
    unnormalised, and a "cosine" transform is the orthonormal DCT-II. A "real" one takes the last
    axis only. Samples that are missing at the end, and missing high frequencies, count as zeros.
    With `overwrite`, the input may be destroyed or reused.
    """

    def __init__(self, kind: Kind, length: int, axis: int, ndim: int) -> None:
        self.kind, self.length, self.axis, self.ndim = kind, int(length), axis, ndim
        self.bins = self.length // 2 + 1 if kind == "real" else self.length

    def forward(self, array: Array, bins: int | None = None, *, overwrite: bool = False) -> Array:
        """Return the spectrum, or its `bins` lowest frequencies."""
        bins = bins or self.bins
        self._check(array.shape[self.axis], bins)
        if compiled := self._compiled("forward", array, bins):
            return compiled(array, overwrite)
        array = self._scipy(False, array, overwrite)
        if self.kind == "complex" and bins < self.bins:
            return array.take(lowest(bins, self.length), self.axis)
        return self._first(array, bins)

    def inverse(
        self, array: Array, samples: int | None = None, *, overwrite: bool = False
    ) -> Array:
        """Return the signal, or its first `samples`."""
        samples, bins = samples or self.length, array.shape[self.axis]
        self._check(samples, bins)
        if compiled := self._compiled("inverse", array, samples):
            return compiled(array, overwrite)
        if self.kind == "complex" and bins < self.bins:
            band, overwrite = array.swapaxes(0, self.axis), True
            array = np.zeros(self._spectrum_shape(array), array.dtype)
            array.swapaxes(0, self.axis)[lowest(bins, self.length)] = band
        return self._first(self._scipy(True, array, overwrite), samples)

    def filter(
        self,
        array: Array,
        response: Array,
        samples: int | None = None,
        *,
        overwrite: bool = False,
        conjugate: bool = False,
    ) -> Array:
        """Return ``inverse(response·forward(array))``, if possible without storing the spectrum.

        With `conjugate`, the response's complex conjugate is taken.
        """
        samples, response = samples or self.length, np.asarray(response)
        self._check(max(samples, array.shape[self.axis]), self.bins)
        if (
            response.dtype in (np.float32, array.dtype)
            and response.ndim >= -self.axis
            and response.shape == self._spectrum_shape(array)[-response.ndim :]
            and (compiled := self._compiled("filter", array, samples))
        ):
            return compiled(array, overwrite, response, conjugate)
        spectrum = self.forward(array, overwrite=overwrite)
        spectrum *= response.conj() if conjugate else response
        return self.inverse(spectrum, samples, overwrite=True)

    def _check(self, samples: int, bins: int) -> None:
        if not (0 < samples <= self.length and 0 < bins <= self.bins):
            raise ValueError(
                f"A transform of {self.length} samples and {self.bins} frequencies has no room "
                f"for {samples} and {bins}."
            )

    def _compiled(self, task: Task, array: Array, size: int) -> Pass | None:
        found = pass_for(self.kind, self.length, self.axis, self.ndim, task, array.shape, int(size))
        return found if found and array.dtype == found.takes else None

    def _spectrum_shape(self, array: Array) -> tuple[int, ...]:
        return *array.shape[: self.axis], self.bins, *array.shape[self.axis :][1:]

    def _first(self, array: Array, count: int) -> Array:
        return array if count == array.shape[self.axis] else array.take(range(count), self.axis)

    def _scipy(self, inverse: bool, array: Array, overwrite: bool) -> Array:
        norm = "ortho" if self.kind == "cosine" else None
        overwrite, count = overwrite and array.flags.writeable, workers(array.nbytes // 4)
        return _SCIPY[self.kind][inverse](
            array, n=self.length, axis=self.axis, norm=norm, overwrite_x=overwrite, workers=count
        )
