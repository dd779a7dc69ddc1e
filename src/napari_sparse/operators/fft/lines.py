"""A transform along one axis: by the compiled kernels where they are faster, else by SciPy.

The choice depends on the type and on the shape of one item, never on the batch, the threads or a
clock, so that a result repeats to the bit.
"""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from napari_sparse.core.arrays import Array
from napari_sparse.core.threads import over_slabs, workers
from napari_sparse.operators.fft import kernels
from napari_sparse.operators.fft.butterflies import ELEMENT
from napari_sparse.operators.fft.plans import Kind, Plan, lowest, plan_for, radices
from napari_sparse.operators.fft.vectors import LANES

# A stage costs as much as its radix. Beyond this, SciPy's use of Bluestein's algorithm wins.
_LARGEST_RADIX = 127
# A block of lines this long takes 2 MiB, a second-level cache.
_LONGEST = 16384
# Items with fewer samples, or fewer lines, would leave most lanes empty.
_FEWEST_SAMPLES, _FEWEST_LINES = 1024, 8
# A float takes so little time here that this many are worth one element to `over_slabs`.
_FLOATS_PER_ELEMENT = 6
_NO_RESPONSE = np.empty((0, 0, 0), np.float32)
_local = threading.local()

# glibc returns freed memory to the system beyond twice the largest block, up to 32 MiB, that was
# ever freed. Fetching the pages back would take as long as a transform, so free one such block.
np.empty(31 << 20, np.uint8)


class Lines:
    """The transform of `length` samples along `axis`, which counts from the end.

    The last `ndim` axes make an item; those before are a batch. A "complex" or "real" FFT is
    unnormalised, and a "cosine" transform is the orthonormal DCT-II. An FFT takes missing samples
    at the end, and missing high frequencies, for zeros. With `overwrite`, an input may be reused.
    """

    def __init__(self, kind: Kind, length: int, axis: int, ndim: int) -> None:
        self.kind, self.length, self.axis, self.ndim = kind, int(length), axis, ndim
        self.bins = self.length // 2 + 1 if kind == "real" else self.length
        self._signal = np.dtype(np.complex64 if kind == "complex" else np.float32)
        self._spectrum = np.dtype(np.float32 if kind == "cosine" else np.complex64)
        self._quick = 1 < length <= _LONGEST and max(radices(self.length)) <= _LARGEST_RADIX

    def forward(self, array: Array, bins: int | None = None, *, overwrite: bool = False) -> Array:
        """Return the spectrum, or its `bins` lowest frequencies."""
        samples, bins = self._sizes(array.shape[self.axis], bins or self.bins)
        if array.dtype == self._signal and self._suits(array, min(samples, bins)):
            plan = plan_for(self.kind, self.length, samples, bins, False)
            return self._run(array, bins, self._spectrum, overwrite, plan)
        array = self._scipy(False, array, overwrite)
        if self.kind == "complex" and bins < self.bins:
            return array.take(lowest(bins, self.length), self.axis)
        return self._first(array, bins)

    def inverse(
        self, array: Array, samples: int | None = None, *, overwrite: bool = False
    ) -> Array:
        """Return the signal, or its first `samples`."""
        samples, bins = self._sizes(samples or self.length, array.shape[self.axis])
        if array.dtype == self._spectrum and self._suits(array, min(samples, bins)):
            plan = plan_for(self.kind, self.length, samples, bins, True)
            return self._run(array, samples, self._signal, overwrite, plan)
        if self.kind == "complex" and bins < self.bins:
            band, overwrite = array.swapaxes(0, self.axis), True
            array = np.zeros(self._resized(array, self.length), array.dtype)
            array.swapaxes(0, self.axis)[lowest(bins, self.length)] = band
        return self._first(self._scipy(True, array, overwrite), samples)

    def filter(
        self, array: Array, response: Array, samples: int | None = None, *, overwrite: bool = False
    ) -> Array:
        """Return ``inverse(response·forward(array))``, if possible without storing the spectrum."""
        given, samples = array.shape[self.axis], samples or self.length
        shape = self._resized(array, self._sizes(max(given, samples), self.bins)[1])
        response = np.asarray(response)
        if not (
            self.axis < -1
            and array.dtype == self._signal
            and response.dtype in (np.float32, self._spectrum)
            and response.ndim >= -self.axis
            and response.shape == shape[-response.ndim :]
            and self._suits(array, given)
        ):
            spectrum = self.forward(array, overwrite=overwrite)
            spectrum *= response
            return self.inverse(spectrum, samples, overwrite=True)
        there = plan_for(self.kind, self.length, given, self.bins, False)
        back = plan_for(self.kind, self.length, samples, self.bins, True)
        return self._run(array, samples, self._signal, overwrite, there, back, response)

    def _sizes(self, samples: int, bins: int) -> tuple[int, int]:
        if samples > self.length or bins > self.bins:
            raise ValueError(
                f"A transform of {self.length} samples and {self.bins} frequencies has no room "
                f"for {samples} and {bins}."
            )
        return int(samples), int(bins)

    def _suits(self, array: Array, shortest: int) -> bool:
        if not self._quick or not array.size:
            return False
        item = array.shape[-self.ndim :]
        others = math.prod(item) // item[self.axis]
        if others * self.length < _FEWEST_SAMPLES:
            return False
        if self.axis == -1:
            return others >= _FEWEST_LINES and shortest >= LANES
        return math.prod(item[self.axis + 1 :]) >= _FEWEST_LINES

    def _run(
        self,
        array: Array,
        size: int,
        dtype: np.dtype[Any],
        overwrite: bool,
        plan: Plan,
        back: Plan | None = None,
        response: Array | None = None,
    ) -> Array:
        shape = self._resized(array, size)
        if not array.flags.carray:
            array, overwrite = array.copy(), True
        reuse = overwrite and (shape, dtype) == (array.shape, array.dtype)
        out = array if reuse else _aligned(shape, dtype)
        source, target = self._floats(array), self._floats(out)
        args: tuple[Any, ...]
        if self.axis == -1:
            groups = 1 if self.kind == "complex" else 2
            kernel, args = kernels.rows, (plan, groups)
            blocks = math.ceil(source.shape[1] / (groups * LANES))
        else:
            if response is not None and not response.flags.carray:
                response = response.copy()
            factors = _NO_RESPONSE if response is None else self._floats(response)
            kernel, args = kernels.columns, (plan, back or plan, factors, self.kind == "cosine")
            blocks = math.ceil(source.shape[2] / ELEMENT)
        work = max(source.size, target.size) * (2 if back else 1) // _FLOATS_PER_ELEMENT
        over_slabs(_slab, len(source) * blocks, work, self.length, kernel, source, target, *args)
        return out

    def _floats(self, array: Array) -> Array:
        """View an array as the kernel takes it: (items, rows, line) or (before, line, after)."""
        shape = array.shape
        if self.axis == -1:
            return array.reshape(-1, math.prod(shape[-self.ndim : -1]), shape[-1]).view(np.float32)
        after = math.prod(shape[self.axis + 1 :])
        return array.reshape(-1, shape[self.axis], after).view(np.float32)

    def _resized(self, array: Array, size: int) -> tuple[int, ...]:
        shape = list(array.shape)
        shape[self.axis] = size
        return tuple(shape)

    def _first(self, array: Array, count: int) -> Array:
        return array if count == array.shape[self.axis] else array.take(range(count), self.axis)

    def _scipy(self, inverse: bool, array: Array, overwrite: bool) -> Array:
        function = {
            "complex": (scipy.fft.fft, scipy.fft.ifft),
            "real": (scipy.fft.rfft, scipy.fft.irfft),
            "cosine": (scipy.fft.dct, scipy.fft.idct),
        }[self.kind][inverse]
        return function(
            array,
            n=self.length,
            axis=self.axis,
            norm="ortho" if self.kind == "cosine" else None,
            overwrite_x=overwrite and array.flags.writeable,
            workers=workers(array.nbytes // 4),
        )


def _aligned(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Return an empty array that starts on a cache line of 64 bytes."""
    memory = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % 64)


def _slab(start: int, stop: int, length: int, kernel: Callable[..., None], *args: Any) -> None:
    """Call a kernel with two blocks and the spare room, which each thread keeps between calls."""
    size, spare = length * ELEMENT, _LARGEST_RADIX * ELEMENT
    space = getattr(_local, "space", None)
    if space is None or len(space) < 2 * size + spare:
        space = _local.space = _aligned((2 * size + spare,), np.dtype(np.float32))
    kernel(start, stop, space[:size], space[size : 2 * size], space[2 * size :], *args)
