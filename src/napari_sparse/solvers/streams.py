"""Arithmetic on whole arrays, in one pass over memory and on all cores.

The kernels are called through `stream`, which supplies their `start` and `stop`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import FLOATS_PER_ELEMENT, over_slabs

# Rows this long are summed in single precision.
_ROW = 1024


def stream(function: Callable[..., Any], first: Array, *others: Array | float) -> float:
    """Call a kernel on C-ordered arrays of one size and on numbers, and add up what it returns."""
    flat = (a.reshape(-1) if isinstance(a, np.ndarray) else np.float32(a) for a in (first, *others))
    return sum(
        filter(None, over_slabs(function, first.size, first.size // FLOATS_PER_ELEMENT, *flat))
    )


def dot(a: Array, b: Array) -> float:
    """Return the inner product."""
    return stream(_product, a, b)


@kernel
def _product(start: int, stop: int, first: Array, second: Array) -> float:
    total = 0.0
    for at in range(start, stop, _ROW):
        a, b, row = first[at : min(at + _ROW, stop)], second[at:stop], np.float32(0)
        for i in range(len(a)):
            row += a[i] * b[i]
        total += float(row)
    return total


@kernel
def difference(start: int, stop: int, old: Array, new: Array, step: Array) -> float:
    """Replace `old` by ``new − old``, and return the product of that and `step`."""
    total = 0.0
    for at in range(start, stop, _ROW):
        a, b, s, row = old[at : min(at + _ROW, stop)], new[at:stop], step[at:stop], np.float32(0)
        for i in range(len(a)):
            a[i] = b[i] - a[i]
            row += a[i] * s[i]
        total += float(row)
    return total


@kernel
def add(start: int, stop: int, target: Array, values: Array, factor: float) -> None:
    """Add `factor` times `values` to `target`."""
    out, v = target[start:stop], values[start:stop]
    for i in range(len(out)):
        out[i] += factor * v[i]


@kernel
def combine(start: int, stop: int, target: Array, first: Array, second: Array, by: float) -> None:
    """Set `target` to ``first + by·second``."""
    out, a, b = target[start:stop], first[start:stop], second[start:stop]
    for i in range(len(out)):
        out[i] = a[i] + by * b[i]
