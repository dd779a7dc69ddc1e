"""Deconvolution of an array with channels, time points or independent planes."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_sparse.core.dataset import Dataset, default_axes
from napari_sparse.core.packing import pack
from napari_sparse.methods.base import Callback, Result, Values
from napari_sparse.methods.deconvolution.method import METHOD, is_list_of_psfs


def name_axes(shape: tuple[int, ...], psf: Any, axes: str | None) -> str:
    """Return the axes' letters. Without any given, a PSF for each channel marks the first as C."""
    if axes is not None:
        if not axes.upper().replace("C", "").replace("S", "").endswith("X") or "V" in axes.upper():
            raise ValueError(f"axes is {axes!r}. Give a letter for each axis, as in 'TCZYX'.")
        return axes.upper()
    guess = default_axes(len(shape))
    if len(shape) in (3, 4):
        listed = is_list_of_psfs(psf) and len(psf) == shape[0]
        if listed or (len(shape) == 4 and (is_list_of_psfs(psf) or np.ndim(psf) == 4)):
            return "C" + guess[1:]
    return guess


def solve_frames(
    dataset: Dataset, options: Values, inputs: Values, callback: Callback | None
) -> Result:
    """Solve every frame. Those of a channel share its choices, so that they can be compared."""
    positions = list(dataset.positions(METHOD.frame_axes(dataset, options, inputs)))
    if positions == [{}]:
        return METHOD.solve(dataset.data, options, inputs, callback)
    out = np.empty(dataset.data.shape, np.float32)
    leaders, results = [], []
    for channel in range(dataset.sizes.get("C", 1)):
        frames = [position for position in positions if position.get("C", 0) == channel]
        frames.insert(0, frames.pop(METHOD.leader(dataset, frames)))
        shared: Values = {}
        for position in frames:
            own, arrays = METHOD.for_frame(dataset, position, options, inputs)
            result = METHOD.solve(dataset.at(position).data, {**own, **shared}, arrays, callback)
            out[tuple(position.get(axis, slice(None)) for axis in dataset.axes)] = result.data
            results.append((result.iterations, result.converged))
            if position is frames[0]:
                step = result.recipe["steps"][0]
                chosen = set(step["automatic"]) - METHOD.settings.of_frame()
                shared = {name: step["settings"][name] for name in chosen}
                leaders.append(result)
    iterations, converged = zip(*results, strict=True)
    whole = replace(leaders[0], data=out, iterations=max(iterations), converged=all(converged))
    whole.recipe["steps"][0]["inputs"] = {k: pack(v) for k, v in inputs.items() if v is not None}
    return _of_channels(whole, leaders, options) if len(leaders) > 1 else whole


def _of_channels(whole: Result, channels: list[Result], options: Values) -> Result:
    """Keep the recipe's choices open, since each channel makes its own, and list those made."""
    step = {**whole.recipe["steps"][0], "automatic": []}
    step["settings"] = METHOD.settings.create(options).model_dump(mode="json")
    notes = [
        " ".join([f"Channel {index}: {each.prior}, τ = {each.tau:.3g}.", *each.notes])
        for index, each in enumerate(channels)
    ]
    extras = {"channels": [each.recipe for each in channels]}
    return replace(
        whole, recipe={**whole.recipe, "steps": [step]}, notes=tuple(notes), extras=extras
    )
