"""The JSON record in which a written file keeps its axes, calibration and recipe."""

import json
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import GRID_AXES, Dataset
from napari_sparse.core.packing import FILE_LIMIT, pack, unpack
from napari_sparse.io.deferred import Deferred, Index, load, stacked, transposed

RECORD_KEY = "napari_sparse"

# These describe one reading of one file, not the data.
_NOT_KEPT = ("source", "notes")


def encode_record(dataset: Dataset, *, masks: bool = False) -> str:
    """Return all but the arrays of a dataset as one line of ASCII.

    With `masks` it also holds `valid` and `domain`, for a format that has room for one array.
    """
    record = {
        "axes": dataset.axes,
        "shape": dataset.data.shape,
        "spacing": dataset.spacing,
        "units": dataset.units,
        "origin": dataset.origin,
        "extras": list(dataset.extras),
        "metadata": {k: v for k, v in dataset.metadata.items() if k not in _NOT_KEPT},
    }
    given = [name for name in ("valid", "domain") if getattr(dataset, name) is not None]
    if masks and given and dataset.axes.endswith("V"):
        record["masks"] = {name: _packed_mask(dataset, name) for name in given}
    return json.dumps({RECORD_KEY: record}, default=_plain)


def _packed_mask(dataset: Dataset, name: str) -> list[dict[str, Any]]:
    """Return a mask frame by frame, so that a long series is never in memory as a whole."""
    frames = map(dataset.at, dataset.positions(GRID_AXES + "V"))
    return [
        pack(np.broadcast_to(load(getattr(frame, name)) != 0, frame.data.shape[:-1]), FILE_LIMIT)
        for frame in frames
    ]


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
    masks = {name: _mask(record, frames) for name, frames in record.get("masks", {}).items()}
    return Dataset(data, **fields, **masks, extras=extras)


def _mask(record: Mapping[str, Any], frames: list[dict[str, Any]]) -> Any:
    """Return a mask whose frames are unpacked when they are needed."""
    axes, shape = record["axes"][:-1], record["shape"]
    outer = [number for number, axis in enumerate(axes) if axis not in GRID_AXES]
    grid = [number for number, axis in enumerate(axes) if axis in GRID_AXES]
    size = tuple(shape[number] for number in grid)
    parts = [Deferred(size, np.dtype(bool), partial(_fetch_mask, frame)) for frame in frames]
    whole = stacked(parts, [shape[number] for number in outer])
    return transposed(whole, np.argsort(outer + grid).tolist())


def _fetch_mask(packed: Mapping[str, Any], index: Index) -> Array:
    return np.asarray(unpack(packed))[index]
