"""Deciding what a file of named arrays holds: a flow, a sinogram or an image."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_sparse.core.dataset import GRID_AXES, Dataset, default_axes
from napari_sparse.io.arrays.flow_arrays import find_flow
from napari_sparse.io.arrays.variables import Variable, Variables, list_variables
from napari_sparse.io.deferred import load, reshaped
from napari_sparse.io.flows.grids import even_step
from napari_sparse.io.hints import Hints, guessed
from napari_sparse.io.record import from_record, with_history
from napari_sparse.io.units import calibrated_image, to_micrometres

_MAIN_NAMES = ("data", "image", "stack")


def interpret(
    variables: Variables, hints: Hints, record: Mapping[str, Any] | None = None
) -> Dataset:
    """Return the array that the key names, or else what the file is evidently about."""
    key = (hints.key or "").strip("/")
    if record and not key and "V" not in record["axes"]:
        if "data" not in variables or list(variables["data"].data.shape) != record["shape"]:
            return with_history(interpret(variables, hints), record)
        extras = {name: variables[name].data for name in record["extras"] if name in variables}
        return from_record(record, reshaped(variables["data"].data, record["shape"]), **extras)
    if "exchange/data" in variables and key in ("", "exchange/data"):
        return _data_exchange(variables)
    if "kspace" in variables and not key and variables["kspace"].data.ndim == 4:
        # fastMRI's layout: slices, coils, and the plane.
        return Dataset(variables["kspace"].data, "ZCYX")
    if flow := find_flow(variables, replace(hints, key=key), {} if key else record or {}):
        return flow
    return _image(variables[_image_name(variables, key)], variables)


def _image_name(variables: Variables, key: str) -> str:
    if key in variables:
        return key
    within = {name: v for name, v in variables.items() if not key or name.startswith(f"{key}/")}
    images = [name for name, v in within.items() if sum(size > 1 for size in v.data.shape) > 1]
    main = [name for name in images if name.rpartition("/")[2].lower() in _MAIN_NAMES]
    for candidates in images, main, list(within):
        if len(candidates) == 1:
            return candidates[0]
    remedy = " Name one with key (--key)." if variables else ""
    missing = f"It has no {key!r}. " if key and not within else ""
    raise ValueError(f"{missing}It holds {list_variables(variables)}.{remedy}")


def _image(variable: Variable, variables: Variables) -> Dataset:
    data = variable.data
    named = "".join(name[:1] for name in variable.dims) or variable.text("axes") or ""
    axes, guess = named.upper().replace(":", ""), {}
    if not len(set(axes) & set("PTCZYXS")) == len(axes) == data.ndim:
        axes, guess = default_axes(data.ndim), guessed(data.ndim)
    # Fiji's and ilastik's attribute, always in the order z, y, x.
    sizes = np.ravel(variable.attrs.get("element_size_um", [])).tolist()
    steps = dict(zip(GRID_AXES[::-1], sizes[::-1], strict=False))
    for axis, name in zip(axes, variable.dims, strict=False):
        if axis in GRID_AXES and name in variables and variables[name].data.shape[:1] > (1,):
            step = even_step(np.sort(load(variables[name].data).ravel()))
            steps.setdefault(axis, to_micrometres(step, variables[name].unit))
    return calibrated_image(data, axes, steps, **guess)


def _data_exchange(variables: Variables) -> Dataset:
    """Return projections as (angle, row, column) named YZX: each Z is then one sinogram."""
    data, extras = variables["exchange/data"].data, {}
    for name, path in ("dark", "exchange/data_dark"), ("flat", "exchange/data_white"):
        if path in variables:
            exposures = load(variables[path].data).reshape(-1, *data.shape[1:])
            extras[name] = np.broadcast_to(exposures.mean(0, dtype=np.float32), data.shape)
    if theta := variables.get("exchange/theta"):
        in_radians = (theta.text("units") or "").lower().startswith("rad")
        extras["angles"] = np.degrees(load(theta.data)) if in_radians else load(theta.data)
    return Dataset(data, "YZX" if data.ndim == 3 else default_axes(data.ndim), extras=extras)
