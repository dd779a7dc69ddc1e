"""The decorator of every compiled kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba

# Reordered arithmetic lets sums vectorise. The flags that assume away NaN and infinity stay off.
_FASTMATH = {"afn", "arcp", "contract", "nsz", "reassoc"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial function on first use: free of the GIL, and cached on disk if possible."""
    compiled = partial(numba.njit, function, nogil=True, fastmath=_FASTMATH, error_model="numpy")
    try:
        return compiled(cache=True)
    except RuntimeError:
        # Neither the package's folder, the user's cache nor NUMBA_CACHE_DIR can be written.
        return compiled(cache=False)
