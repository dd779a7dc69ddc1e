"""The JSON record in which a written file keeps its axes, calibration and recipe."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_sparse.core.dataset import Dataset

RECORD_KEY = "napari_sparse"

# These describe one reading of one file, not the data.
_NOT_KEPT = ("source", "notes")


def encode_record(dataset: Dataset) -> str:
    """Return all but the arrays of a dataset as one line of ASCII."""
    record = {
        "axes": dataset.axes,
        "shape": dataset.data.shape,
        "spacing": dataset.spacing,
        "units": dataset.units,
        "origin": dataset.origin,
        "extras": list(dataset.extras),
        "metadata": {k: v for k, v in dataset.metadata.items() if k not in _NOT_KEPT},
    }
    return json.dumps({RECORD_KEY: record}, default=_plain)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise ValueError(f"The metadata hold a {type(value).__name__}, which cannot be saved as JSON.")


def decode_record(text: str | bytes | None) -> dict[str, Any]:
    """Return the record in a text, or nothing if the text is something else."""
    try:
        return dict(json.loads(text or "")[RECORD_KEY])
    except (ValueError, KeyError, TypeError):
        return {}


def from_record(record: Mapping[str, Any], data: Any, **extras: Any) -> Dataset:
    """Return the dataset that a record describes."""
    fields = {name: record[name] for name in ("axes", "spacing", "units", "origin", "metadata")}
    return Dataset(data, **fields, extras=extras)
