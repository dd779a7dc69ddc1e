"""The JSON record in which a written file keeps its axes, calibration and recipe."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import GRID_AXES, MICROMETRE, Dataset
from napari_sparse.core.packing import FILE_LIMIT, pack, unpack
from napari_sparse.io.deferred import Deferred, Index, load, stacked, transposed
from napari_sparse.io.hints import GUESSED
from napari_sparse.io.units import to_micrometres

RECORD_KEY = "napari_sparse"
RECORD_FORMAT = 2

# These describe one reading of one file, not the data.
_NOT_KEPT = ("source", "notes", GUESSED)
# These still hold when another program has cropped the data or given it other axes.
_HISTORY = ("recipe", "warnings")


def encode_record(dataset: Dataset, *, masks: bool = False) -> str:
    """Return all but the arrays of a dataset as one line of ASCII.

    With `masks` it also holds `valid` and `domain`, for a format that is made for images. Such
    a format stores the `vector_extras` after the data, and the record lists them as "appended".
    """
    record = {
        "format": RECORD_FORMAT,
        "axes": dataset.axes,
        "shape": dataset.data.shape,
        "spacing": dataset.spacing,
        "units": dataset.units,
        "origin": dataset.origin,
        "extras": list(dataset.extras),
        "appended": list(vector_extras(dataset)) if masks else [],
        "metadata": {k: v for k, v in dataset.metadata.items() if k not in _NOT_KEPT},
    }
    given = [name for name in ("valid", "domain") if getattr(dataset, name) is not None]
    if masks and given and dataset.axes.endswith("V"):
        record["masks"] = {name: _packed_mask(dataset, name) for name in given}
    return json.dumps({RECORD_KEY: record}, default=_plain)


def holds_labels(dataset: Dataset) -> bool:
    """Tell whether a dataset is a segmentation: a method's whole numbers, or a Labels layer's."""
    return dataset.data.dtype.kind in "biu" and bool({"recipe", "labels"} & dataset.metadata.keys())


def vector_extras(dataset: Dataset) -> dict[str, Any]:
    """Return those extras of a flow that have a value for each vector or for each component."""
    shapes = (dataset.data.shape, dataset.data.shape[:-1]) if dataset.axes.endswith("V") else ()
    return {k: v for k, v in dataset.extras.items() if getattr(v, "shape", None) in shapes}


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
    """Return the record in a text in today's format, or nothing if the text is something else."""
    try:
        record = dict(json.loads(text or "")[RECORD_KEY])
    except (ValueError, KeyError, TypeError):
        return {}
    # Format 1 has no number, and appends no array to the data.
    found = record.get("format", 1)
    if found not in range(1, RECORD_FORMAT + 1):
        raise ValueError(
            f"Its record has format {str(found)[:20]}, from a newer napari-sparse; this one reads "
            f"formats up to {RECORD_FORMAT}. Upgrade with: pip install -U napari-sparse."
        )
    return {"appended": [], **record, "format": RECORD_FORMAT}


def corrected(recorded: Dataset, stated: Dataset) -> Dataset:
    """Return what a record describes, with whatever the file's standard fields say otherwise.

    Both were written to agree, so a difference is a correction made with another program.
    """
    spacing, units, origin = [*recorded.spacing], [*recorded.units], [*recorded.origin]
    metadata = dict(recorded.metadata)
    for index, axis in enumerate(recorded.grid_axes):
        if (step := stated.step(axis)) is None:
            continue
        if (factor := to_micrometres(1, units[index])) is None:
            spacing[index], units[index], origin[index] = step, MICROMETRE, origin[index] * step
        elif not _agree(step, spacing[index] * factor):
            spacing[index] = step / factor
            if axis == "Z":
                metadata.pop("z", None)
    for name, value in stated.metadata.items():
        if name != GUESSED and not _agree(value, metadata.get(name)):
            metadata[name] = value
    return replace(
        recorded, spacing=(*spacing,), units=(*units,), origin=(*origin,), metadata=metadata
    )


def _agree(first: Any, second: Any) -> bool:
    """Tell whether two values are the same but for the rounding of a file's digits."""
    try:
        return bool(np.allclose(np.array(first, float), np.array(second, float), 1e-6, 0, True))
    except (TypeError, ValueError):
        return bool(first == second)


def with_history(dataset: Dataset, record: Mapping[str, Any]) -> Dataset:
    """Return a dataset with the recipe and the warnings of a record that no longer fits it."""
    kept = {name: value for name, value in record.get("metadata", {}).items() if name in _HISTORY}
    return replace(dataset, metadata={**dataset.metadata, **kept})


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
