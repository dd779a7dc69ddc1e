"""Checks of what a header claims, made before anything is allocated."""

import math
from collections.abc import Sequence

import numpy as np
import psutil
from numpy.typing import DTypeLike


def check_memory(shape: Sequence[int], dtype: DTypeLike, remedy: str = "") -> None:
    """Refuse an array that is larger than the free memory."""
    needed, free = count_bytes(shape, dtype), psutil.virtual_memory().available
    if needed > free:
        raise ValueError(
            f"An array of {describe_shape(shape)} needs {_describe_size(needed)} of memory, and "
            f"the limit is the {_describe_size(free)} that are free. {remedy}".strip()
        )


def check_length(needed: int, held: int) -> None:
    """Refuse a file that holds fewer bytes than its header claims."""
    if needed > held:
        raise ValueError(
            f"The header claims {_describe_size(needed)}, but the file holds only "
            f"{_describe_size(max(held, 0))}. It is truncated or damaged: copy or export it again."
        )


def count_bytes(shape: Sequence[int], dtype: DTypeLike) -> int:
    """Return the size of an array, without the overflow that a false header could cause."""
    if any(size < 0 for size in shape):
        raise ValueError(f"The header is damaged: it gives the size {describe_shape(shape)}.")
    return math.prod(map(int, shape)) * np.dtype(dtype).itemsize


def describe_shape(shape: Sequence[int]) -> str:
    """Return a shape as messages give it."""
    return " × ".join(map(str, shape))


def _describe_size(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size:,} bytes"
