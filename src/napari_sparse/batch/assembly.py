"""Joining the outputs of frames into one dataset, with the calibration that still holds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_sparse.batch.plan import Plan
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.images.optics import PER_CHANNEL
from napari_sparse.methods.base import Values

MASKS = ("valid", "domain")

_EXTRA = "extra-"


def arrays_of(output: Dataset) -> dict[str, Any]:
    """Return the arrays of one frame's output, by name."""
    arrays = {"data": output.data, "valid": output.valid, "domain": output.domain}
    arrays |= {_EXTRA + name: array for name, array in output.extras.items()}
    return {name: np.asarray(array) for name, array in arrays.items() if array is not None}


def join(plan: Plan, frames: Sequence[Values], arrays: dict[str, Any]) -> Dataset:
    """Return the frames as one dataset.

    `frames` holds the fields of one frame's output for each channel, and `arrays` those of
    `arrays_of`, with the axes that were looped over in front.
    """
    source, frame = plan.dataset, frames[0]
    inner = frame["axes"]
    axes = "".join(plan.outer) + inner
    if inner.startswith("C") and "C" in plan.outer:
        arrays = {name: _merge_channels(array, axes) for name, array in arrays.items()}
        axes = axes.replace("C", "", 1)
    spare = (axis for axis in "TPC" if axis not in axes)
    axes = "".join(next(spare) if each in axes[i + 1 :] else each for i, each in enumerate(axes))
    order = "".join(axis for axis in source.axes if axis in axes)
    # The result takes the input's order of axes, unless that would split its planes.
    if len(arrays) == 1 and len(order) == len(axes) and order[-2:] == axes[-2:]:
        arrays, axes = {"data": arrays["data"].transpose(*map(axes.index, order))}, order
    joined = source.with_data(arrays["data"], axes)
    grid = [axis for axis in inner if axis in joined.grid_axes]
    calibration: dict[str, Any] = {}
    for name in ("spacing", "units", "origin"):
        values = dict(zip(joined.grid_axes, getattr(joined, name), strict=True))
        values.update(zip(grid, frame[name], strict=True))
        calibration[name] = tuple(values.values())
    return replace(
        joined,
        **calibration,
        valid=arrays.get("valid"),
        domain=arrays.get("domain"),
        extras={k.removeprefix(_EXTRA): v for k, v in arrays.items() if k.startswith(_EXTRA)},
        metadata=_metadata(plan, [each["metadata"] for each in frames], joined),
    )


def _merge_channels(array: Any, axes: str) -> Any:
    """Put the channels that each of the input's channels gave one after another, on one axis."""
    inner = axes.rindex("C")
    array = np.moveaxis(array, axes.index("C"), inner - 1)
    return array.reshape(*array.shape[: inner - 1], -1, *array.shape[inner + 1 :])


def _metadata(plan: Plan, channels: Sequence[Values], joined: Dataset) -> dict[str, Any]:
    """Return what the frames' outputs say, and what the input says of the axes that remain."""
    source, metadata = plan.dataset, dict(channels[0])
    if "T" in source.axes and "T" not in joined.axes:
        metadata.pop("time_step", None)
    elif "time_step" in source.metadata:
        metadata.setdefault("time_step", source.metadata["time_step"])
    if "channel_names" in source.metadata:
        metadata.setdefault("channel_names", source.metadata["channel_names"])
    count = joined.sizes.get("C", 1)
    for name in "channel_names", *PER_CHANNEL:
        own, given = metadata.get(name), source.metadata.get(name)
        if own is None or not np.ndim(own):
            values = [each.get(name) for each in channels]
            if len(set(values)) > 1:
                metadata[name] = _repeated(values, count)
        elif given is None or list(own) != np.ravel(given).tolist():
            # The method has described its own channels.
            if name == "channel_names" and len(channels) > 1:
                outer = given or [f"C{index}" for index in range(len(channels))]
                metadata[name] = [f"{first} {second}" for first in outer for second in own]
        elif "C" in plan.axes and len(own) > 1:
            # The input's channels went into each frame together, as in unmixing.
            del metadata[name]
        else:
            metadata[name] = _repeated(own, count)
    return metadata


def _repeated(values: Sequence[Any], count: int) -> list[Any]:
    """Repeat the value of each of the input's channels for the channels that it gave."""
    return [value for value in values for _ in range(count // len(values))]
