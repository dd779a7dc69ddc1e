"""Working memory for kernels."""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel

_CACHE_LINE = 64


@kernel
def aligned_zeros(size: int, dtype: Any) -> Array:
    """Return zeros that start on a cache line, so that no vector load straddles two."""
    space = np.zeros(size + _CACHE_LINE, dtype)
    return space[-np.int64(space.ctypes.data) % _CACHE_LINE // space.itemsize :][:size]
