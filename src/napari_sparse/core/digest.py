"""A short digest of a frame, by which a recipe knows the data that it was made on."""

import hashlib
from typing import Any

import numpy as np


def digest(frame: Any) -> str:
    """Digest an array's shape and its values in single precision, whatever type holds them.

    It is read plane by plane, so a lazy volume need not fit in memory.
    """
    frame = frame if hasattr(frame, "dask") else np.asarray(frame)
    kind = "<c8" if frame.dtype.kind == "c" else "<f4"
    found = hashlib.sha256(str(tuple(map(int, frame.shape))).encode())
    with np.errstate(over="ignore"):
        for part in frame if frame.ndim > 2 else [frame]:
            found.update(np.ascontiguousarray(part, kind).tobytes())
    return found.hexdigest()[:12]
