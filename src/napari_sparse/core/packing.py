"""Arrays as plain data, so that a recipe holds its PSF or flat field and replays whole."""

import base64
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array

RESULT_LIMIT = 4 * 2**20
"""The most bytes of one input that every result carries along: a PSF of 64 × 128 × 128."""
FILE_LIMIT = 2**30
"""The most bytes of one input in a recipe file."""

_NUMBERS = "biufc"


def pack(value: Any, limit: int = RESULT_LIMIT) -> dict[str, Any]:
    """Describe an input, with its values if it is an array of at most `limit` bytes.

    Anything else is still recorded, so that a replay asks for it instead of doing without.
    """
    try:
        array = value if hasattr(value, "nbytes") else np.asarray(value)
    except ValueError:
        return {"type": type(value).__name__}
    if array.dtype.kind not in _NUMBERS:
        return {"type": type(value).__name__}
    packed = {"shape": [int(size) for size in array.shape], "dtype": array.dtype.name}
    if array.nbytes <= limit:
        raw = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).tobytes()
        packed["data"] = base64.b64encode(zlib.compress(raw, 1)).decode("ascii")
    return packed


def unpack(packed: Mapping[str, Any]) -> Array | None:
    """Return the array that `pack` described, or None if its values were left out."""
    if "data" not in packed:
        return None
    try:
        dtype = np.dtype(str(packed["dtype"])).newbyteorder("<")
        shape = [int(size) for size in packed["shape"]]
        size = math.prod(shape) * dtype.itemsize
        if dtype.kind not in _NUMBERS or not 0 <= size <= FILE_LIMIT:
            raise ValueError(f"{shape} of {dtype} cannot be stored")
        raw = zlib.decompressobj().decompress(base64.b64decode(packed["data"]), size + 1)
        return np.frombuffer(raw, dtype).reshape(shape).astype(dtype.name)
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise ValueError(f"An array in the recipe is damaged ({error}). Save it again.") from None
