"""One pass of a compiled kernel over an array, with all that depends on its shape worked out once.

Whether there is such a pass depends on the processor and on the shape of one item, never on the
batch, the threads or a clock, so that a result repeats to the bit.
"""

import math
import threading
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.scratch import aligned_empty
from napari_sparse.core.threads import FLOATS_PER_ELEMENT, over_slabs
from napari_sparse.core.vectors import LANES, WIDE_REGISTERS
from napari_sparse.operators.fft import kernels
from napari_sparse.operators.fft.butterflies import ELEMENT
from napari_sparse.operators.fft.plans import Kind, plan_for, radices

Task = Literal["forward", "inverse", "filter"]

# A stage costs as much as its radix. Beyond this, SciPy's use of Bluestein's algorithm wins.
_LARGEST_RADIX = 8 * LANES
# A block of lines this long takes up to 2 MiB, a second-level cache.
_LONGEST = 16384
# Items with fewer samples, or fewer lines, would leave most lanes empty.
_FEWEST_SAMPLES, _FEWEST_LINES = 1024, 12
_NO_RESPONSE = np.empty((0, 0, 0), np.float32)
_local = threading.local()

# glibc returns freed memory to the system beyond twice the largest block, up to 32 MiB, that was
# ever freed. Fetching the pages back would take as long as a transform, so free one such block.
np.empty(31 << 20, np.uint8)


class Pass:
    """A task along one axis of arrays of `shape`, which has `size` elements afterwards.

    See `lines.Lines` for the other arguments.
    """

    def __init__(
        self, kind: Kind, length: int, axis: int, ndim: int, task: Task, shape: Any, size: int
    ) -> None:
        signal = np.dtype(np.complex64 if kind == "complex" else np.float32)
        spectrum = np.dtype(np.float32 if kind == "cosine" else np.complex64)
        self.takes = spectrum if task == "inverse" else signal
        self._gives = spectrum if task == "forward" else signal
        before, given, after = shape[:axis], shape[axis], shape[axis:][1:]
        self._shape, self._length, self._cosine = (*before, size, *after), length, kind == "cosine"
        self._in_place = (given, self.takes) == (size, self._gives)
        if task == "filter":
            self._plan = plan_for(kind, length, given, length, False)
            self._back = plan_for(kind, length, size, length, True)
        else:
            sizes = (given, size) if task == "forward" else (size, given)
            self._plan = self._back = plan_for(kind, length, *sizes, task == "inverse")
        floats = [each.itemsize // 4 for each in (self.takes, self._gives)]
        if after:
            self._groups, items, width = 0, math.prod(before), math.prod(after) * floats[0]
            self._source, self._target = (items, given, width), (items, size, width)
            self._blocks = items * math.ceil(width / ELEMENT)
        else:
            self._groups = 1 if kind == "complex" else 2
            items, rows = math.prod(shape[:-ndim]), math.prod(shape[-ndim:-1])
            self._source = items, rows, given * floats[0]
            self._target = items, rows, size * floats[1]
            self._blocks = items * math.ceil(rows / (self._groups * LANES))
        self._work = max(map(math.prod, (self._source, self._target))) // FLOATS_PER_ELEMENT

    def __call__(
        self, array: Array, overwrite: bool, response: Array | None = None, conjugate: bool = False
    ) -> Array:
        """Return the result. A filter's `response` has the shape of the spectrum's last axes."""
        if not array.flags.carray:
            array, overwrite = array.copy(), True
        out = array if overwrite and self._in_place else aligned_empty(self._shape, self._gives)
        source = np.ndarray(self._source, np.float32, array)
        target = np.ndarray(self._target, np.float32, out)
        if response is None:
            over_slabs(self._slab, self._blocks, self._work, source, target, _NO_RESPONSE, 1)
            return out
        response = response if response.flags.carray else response.copy()
        width = source.shape[2] * response.itemsize // array.itemsize
        factors = response.view(np.float32).reshape(-1, self._length, width)
        sign = -1 if conjugate else 1
        over_slabs(self._slab, self._blocks, 2 * self._work, source, target, factors, sign)
        return out

    def _slab(
        self, start: int, stop: int, source: Array, target: Array, factors: Array, sign: int
    ) -> None:
        # Each thread keeps its workspace: two blocks, and the spare room of `fft_block`.
        size = (2 * self._length + _LARGEST_RADIX) * ELEMENT
        if len(space := getattr(_local, "space", _NO_RESPONSE)) < size:
            space = _local.space = aligned_empty((size,))
        if self._groups:
            kernels.rows(start, stop, space, source, target, self._plan, self._groups)
        else:
            plans, filtering = (self._plan, self._back), (factors, self._cosine, np.float32(sign))
            kernels.columns(start, stop, space, source, target, *plans, *filtering)


@lru_cache(256)
def pass_for(
    kind: Kind, length: int, axis: int, ndim: int, task: Task, shape: tuple[int, ...], size: int
) -> Pass | None:
    """Return the pass, or None where SciPy is faster."""
    # SciPy fills registers of four floats too, so with those nothing is gained.
    if not WIDE_REGISTERS or 0 in shape:
        return None
    if not 1 < length <= _LONGEST or max(radices(length)) > _LARGEST_RADIX:
        return None
    lines = math.prod(shape[-ndim:]) // shape[axis]
    if axis == -1:
        suits = task != "filter" and lines >= _FEWEST_LINES and min(shape[axis], size) >= LANES
    else:
        suits = math.prod(shape[axis + 1 :]) >= _FEWEST_LINES // 2
    if not suits or lines * length < _FEWEST_SAMPLES:
        return None
    return Pass(kind, length, axis, ndim, task, shape, size)
