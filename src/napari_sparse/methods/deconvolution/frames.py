"""Deconvolution of an array with channels, time points or independent planes."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_sparse.core.dataset import Dataset, default_axes
from napari_sparse.core.packing import pack
from napari_sparse.methods.base import Callback, Result, Values
from napari_sparse.methods.deconvolution.method import METHOD, is_list_of_psfs
from napari_sparse.methods.deconvolution.psfs import is_colour
from napari_sparse.methods.series import shared_choices, solve_series


def name_axes(shape: tuple[int, ...], psf: Any, axes: str | None) -> str:
    """Return the axes' letters. Without any given, a PSF for each channel marks the first as C.

    A last axis of three or four, after two long ones, holds colours.
    """
    if axes is not None:
        if not axes.upper().replace("C", "").replace("S", "").endswith("X") or "V" in axes.upper():
            raise ValueError(f"axes is {axes!r}. Give a letter for each axis, as in 'TCZYX'.")
        return axes.upper()
    if is_colour(shape) and len(shape) < 6:
        return "TZYXC"[-len(shape) :]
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
    if len(METHOD.frame_axes(dataset, options, inputs)) == len(dataset.axes):
        options, inputs = METHOD.for_frame(dataset, {}, options, inputs)
        return METHOD.solve(dataset.data, options, inputs, callback)
    out, residual = np.empty((2, *dataset.data.shape), np.float32)
    leaders, warnings, remedies = list[Result](), list[str](), dict[str, Any]()
    steps, converged = 0, True
    for position, result, leads in solve_series(METHOD, dataset, options, inputs, callback):
        index = tuple(position.get(axis, slice(None)) for axis in dataset.axes)
        out[index], residual[index] = result.data, result.extras["residual"]
        steps, converged = max(steps, result.iterations), converged and result.converged
        warnings += result.warnings
        remedies |= result.extras.get("remedies", {})
        leaders += [result] * leads
    whole = _of_channels(leaders, options) if len(leaders) > 1 else leaders[0]
    step = whole.recipe["steps"][0]
    step["inputs"] = {name: pack(value) for name, value in inputs.items() if value is not None}
    # What each frame finds for itself stays open in the recipe.
    step.pop("data", None)
    step["settings"] |= dict.fromkeys(METHOD.settings.of_frame() & set(step["automatic"]), "auto")
    # A warning is kept once, whatever its figures are in each frame.
    warnings = list({each.split(":")[0]: each for each in reversed(warnings)}.values())
    return replace(
        whole,
        data=out,
        iterations=steps,
        converged=converged,
        notes=tuple(dict.fromkeys([*whole.notes, *warnings])),
        warnings=tuple(warnings),
        extras={
            **whole.extras,
            "residual": residual,
            **({"remedies": remedies} if remedies else {}),
        },
    )


def _of_channels(channels: list[Result], options: Values) -> Result:
    """Return a result whose recipe lists each channel's choices."""
    first, steps = channels[0], [each.recipe["steps"][0] for each in channels]
    step = {
        "method": METHOD.name,
        "settings": METHOD.settings.create(options).model_dump(mode="json"),
        "automatic": list(dict.fromkeys(name for each in steps for name in each["automatic"])),
        "frames": [
            {"at": {"C": index}, "settings": shared_choices(METHOD, each)}
            for index, each in enumerate(steps)
        ],
    }
    notes = [
        " ".join([f"Channel {index}: {each.prior}, τ = {each.tau:.3g}.", *each.notes])
        for index, each in enumerate(channels)
    ]
    extras = {"channels": [each.recipe for each in channels]}
    return replace(
        first, recipe={**first.recipe, "steps": [step]}, notes=tuple(notes), extras=extras
    )
