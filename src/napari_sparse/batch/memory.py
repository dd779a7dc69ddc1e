"""How much memory a run needs, and sizes as people write them."""

import math
import re
from typing import Any

from napari_sparse.core.settings import Settings
from napari_sparse.methods.base import Method, Values

# For a method with no estimate of its own. As measured on phase retrieval and unmixing, a solver
# holds a few float32 copies of all of its input, and about thirty of the plane that it solves for.
_BYTES_PER_ELEMENT, _BYTES_PER_PIXEL = 32, 128
_PREFIXES = ("", "k", "M", "G", "T")


def memory_needed(
    method: Method[Any], shape: tuple[int, ...], settings: Settings, inputs: Values
) -> int:
    """Return the peak bytes of one run on a frame of this shape."""
    if hasattr(method, "memory"):
        return int(method.memory(shape, settings, inputs))
    return _BYTES_PER_ELEMENT * math.prod(shape) + _BYTES_PER_PIXEL * math.prod(shape[-2:])


def parse_size(text: str) -> int:
    """Return the bytes in a size such as "500MB", "4 GiB" or "2g"."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(?:([kmgt])(i?)b?|b)", text.strip().lower())
    if not match or not float(match[1]):
        raise ValueError(f"Give the memory with its unit, such as 500MB or 4GB, not {text!r}.")
    power = [prefix.lower() for prefix in _PREFIXES].index(match[2] or "")
    return math.ceil(float(match[1]) * (1024 if match[3] else 1000) ** power)


def format_size(size: float) -> str:
    """Return a size in three digits, rounded up so that what a message advises is enough."""
    step = 10 ** max(len(str(int(size))) - 3, 0)
    size = math.ceil(size / step) * step
    power = min((len(str(size)) - 1) // 3, len(_PREFIXES) - 1)
    return f"{size / 1000**power:g} {_PREFIXES[power]}B"
