"""Sizes of memory as people write them."""

import math
import re

_PREFIXES = ("", "k", "M", "G", "T")


def parse_size(text: str) -> int:
    """Return the bytes in a size such as "500MB", "4 GiB" or "2g"."""
    match = re.fullmatch(r"(\d{1,18}(?:\.\d*)?|\.\d+) *(?:([kmgt])(i?)b?|b)", text.strip().lower())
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
