"""Reading Middlebury's .flo files of optical flow."""

import struct
from pathlib import Path

import numpy as np

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.deferred import load, raw
from napari_sparse.io.flows.field import Field
from napari_sparse.io.hints import Hints

_HEADER = struct.Struct("<4sii")


def read_flo(path: Path, hints: Hints) -> Dataset:
    """Return the flow in a .flo file, whose y points down."""
    with path.open("rb") as file:
        tag, width, height = _HEADER.unpack(file.read(_HEADER.size))
    if tag != b"PIEH":
        raise ValueError("It does not start with PIEH, so it is not a Middlebury .flo file.")
    pairs = load(raw(path, _HEADER.size, (height, width, 2), "<f4"))
    lines = {"y": np.arange(height), "x": np.arange(width)}
    components = {"x": pairs[..., 0], "y": pairs[..., 1]}
    field = Field(lines, components, metadata={"velocity_unit": "pixel/frame"})
    return field.to_dataset(hints.y_axis)
