"""The decorator of every compiled kernel."""

from collections.abc import Callable
from typing import Any

import numba

# Reordered arithmetic lets sums vectorise. The flags that assume away NaN and infinity stay off.
_FASTMATH = {"afn", "arcp", "contract", "nsz", "reassoc"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial function on first use: cached on disk, and free of the GIL."""
    return numba.njit(function, cache=True, nogil=True, fastmath=_FASTMATH, error_model="numpy")
