"""Memory for kernels. It starts on a cache line, so that no vector straddles two."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel

_CACHE_LINE = 64


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    """Return an empty array that starts on a cache line."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _CACHE_LINE)


@kernel
def aligned_zeros(size: int, dtype: Any) -> Array:
    """Return zeros that start on a cache line, inside a kernel."""
    space = np.zeros(size + _CACHE_LINE, dtype)
    return space[-np.int64(space.ctypes.data) % _CACHE_LINE // space.itemsize :][:size]
