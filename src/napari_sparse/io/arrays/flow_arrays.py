"""Finding a vector field among named arrays."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.arrays.flow_axes import Axes, find_axes
from napari_sparse.io.arrays.flow_frames import Frames
from napari_sparse.io.arrays.variables import ACTIVE, PROGRAM, Y_AXIS, Variable, Variables
from napari_sparse.io.deferred import load, taken
from napari_sparse.io.flows.field import COMPONENTS, Field, signs_in_file_order
from napari_sparse.io.flows.grids import even_step
from napari_sparse.io.flows.names import recognise
from napari_sparse.io.flows.programs import (
    DANTEC,
    INSIGHT,
    MARKS,
    OPENPIV,
    PIVLAB,
    PIVMAT,
    UNKNOWN,
    Program,
)
from napari_sparse.io.flows.quality import MEASURED
from napari_sparse.io.flows.vector_table import from_columns
from napari_sparse.io.hints import GUESSED, NAMED, Hints
from napari_sparse.io.series import join_times
from napari_sparse.io.units import length_unit, to_seconds, velocity_unit

_VECTOR_NAMES = re.compile(r"velocit(y|ies)|vel|vectors?|flow|displacement|piv_data")
_SPEED_NAMES = re.compile(r"u|v|u_?mean|.*vel.*|.*displacement.*")
_OTHER_NAMES = re.compile(r"vort|curl|omega|normal|grad|rgb|colou?r|point|coord|force|stress|wss")
_PIVLAB_TYPES = ("typevector_filtered", "typevector_filt", "typevector_original")
_LISTED = (*"xyzuvw", *MARKS, *MEASURED)
_ORDER_IN_DOUBT = (
    "The file does not say which axis of u and v is which, and they were read as {}. If they are "
    "in another order, give it as axes (--axes), such as {}."
)


def find_flow(variables: Variables, hints: Hints, record: Mapping[str, Any]) -> Dataset | None:
    """Return the vector field that the key points to, or the file's only one, if there is any.

    A key may name a group, an array of vectors, or a u such as "u_filtered".
    """
    groups: dict[str, dict[str, Variable]] = {}
    for path, variable in variables.items():
        group, _, name = path.rpartition("/")
        groups.setdefault(group, {})[name.lower()] = variable
    chosen = ""
    if hints.key and hints.key in variables:
        group, _, chosen = hints.key.rpartition("/")
        groups = {group: groups[group]}
    elif hints.key:
        groups = {name: group for name, group in groups.items() if name == hints.key}
    found = {name: roles for name, g in groups.items() if (roles := _roles(g, chosen.lower()))}
    if len(found) > 1:
        raise ValueError(f"It holds flows in {', '.join(list(found)[:12])}. Name one with key.")
    return next((_flow(roles, hints, record) for roles in found.values()), None)


def _roles(group: dict[str, Variable], chosen: str) -> dict[str, Variable]:
    """Return a group's arrays, also under the names "x", "u", "type"..., if they make a flow."""
    names = [name for name in group if "component" not in group[name].dims]
    roles = group | {role: group[names[at.number]] for role, at in recognise(names).items()}
    if types := [group[name] for name in _PIVLAB_TYPES if name in group]:
        roles["type"] = types[0]
    if not chosen and "u" not in roles and "u_filtered" in group:
        chosen = "u_filtered"
    chosen = chosen or next((name for name in group if group[name].attrs.get(ACTIVE)), "")
    if chosen and _is_vectors(chosen, group[chosen]):
        parts = _split(group[chosen])
    elif chosen.startswith("u") and f"v{chosen[1:]}" in group:
        parts = {part: group.get(part + chosen[1:]) for part in "uvw"}
    elif chosen:
        return {}
    elif len(found := recognise(names).keys() & {*"uvw"}) > 1 and {*"uv"} <= found:
        parts = {part: roles[part] for part in found}
    elif vectors := [name for name in group if _is_vectors(name, group[name])]:
        parts = _split(group[_velocity_among(vectors)])
    else:
        return {}
    present = {part: variable for part, variable in parts.items() if variable}
    if len({variable.data.shape for variable in present.values()}) > 1:
        raise ValueError("The components u, v and w differ in shape. Put them on one grid.")
    return {name: v for name, v in roles.items() if name not in COMPONENTS.values()} | present


def _is_vectors(name: str, variable: Variable) -> bool:
    shape = variable.data.shape
    named = variable.dims[-1:] == ("component",) or _VECTOR_NAMES.fullmatch(name)
    return bool(named) and len(shape) > 2 and bool({shape[0], shape[-1]} & {2, 3})


def _velocity_among(names: list[str]) -> str:
    """Return which of some arrays of vectors is the velocity, or ask."""
    possible = [name for name in names if not _OTHER_NAMES.search(name)]
    exact = [name for name in names if name in ("velocity", "u")]
    for candidates in exact, list(filter(_SPEED_NAMES.fullmatch, possible)), possible:
        if len(candidates) == 1:
            return candidates[0]
    raise ValueError(
        f"It does not say which of {', '.join(names[:12])} is the velocity. Name it with key."
    )


def _split(vectors: Variable) -> dict[str, Variable | None]:
    """Return the components of an array that has them, in the order u, v, w, last or first."""
    data = vectors.data
    axis = data.ndim - 1 if data.shape[-1] in (2, 3) else 0
    dims = vectors.dims[:axis] + vectors.dims[axis + 1 :]
    return {
        part: Variable(taken(data, axis, number), vectors.attrs, dims)
        for number, part in enumerate("uvw"[: data.shape[axis]])
    }


def _flow(roles: dict[str, Variable], hints: Hints, record: Mapping[str, Any]) -> Dataset:
    u, units, program = roles["u"], _units(roles), _program(roles)
    shape = u.data.shape
    if sum(size > 1 for size in shape) == 1 and "x" in roles and "y" in roles:
        listed = [role for role in _LISTED if role in roles]
        columns = {role: load(roles[role].data).ravel() for role in listed}
        return from_columns(columns, units, program, hints, record)
    axes = find_axes(roles, record, hints.axes)
    signs = signs_in_file_order(axes.lines, "xy" if program is PIVLAB else "y")
    if "piv_flags" in roles or u.text(Y_AXIS):
        signs = {"y": 1 if u.text(Y_AXIS) == "down" else -1}
    metadata: dict[str, Any] = {
        "velocity_unit": velocity_unit(units.get("u")),
        "venc": _venc(roles, axes),
        "time_step": _time_step(roles, axes),
        NAMED: axes.named or None,
        GUESSED: bool(axes.doubt) or None,
        "notes": [_ORDER_IN_DOUBT.format(*axes.doubt)] if axes.doubt else None,
    }
    blank = Field(
        axes.lines,
        {},
        units={axis: length_unit(units.get(axis)) for axis in axes.lines},
        signs=signs,
        as_stored="x" not in roles and not u.dims and not axes.named,
        metadata=metadata,
    )
    frames = Frames(roles, axes, blank, program, units, hints.y_axis, record)
    count = 1 if axes.time is None else shape[axes.time]
    loaders = [partial(frames.read, time) for time in range(count)]
    return join_times(loaders, record, lazy=hints.lazy)


def _program(roles: Variables) -> Program:
    if name := roles["u"].text(PROGRAM):
        return {"PIVMat": PIVMAT, "DynamicStudio": DANTEC}[name]
    known = ("type", PIVLAB), ("chc", INSIGHT), ("flag", OPENPIV)
    return next((program for role, program in known if role in roles), UNKNOWN)


def _units(roles: Variables) -> dict[str, str | None]:
    own = {role: roles[role].unit for role in _LISTED if role in roles}
    # PIVlab's export says "[m] respectively [m/s]" of all its arrays.
    if len(both := re.findall(r"\[(.+?)\]", own["u"] or "")) == 2:
        return {role: both[role in "uvw"] for role in "xyzuvw"}
    pivview = roles["u"].text("length_conversion_units")
    return own | {axis: own.get(axis) or pivview for axis in "xyz"}


def _time_step(roles: Variables, axes: Axes) -> float | None:
    times = roles.get("t")
    if (
        times is None
        or axes.time is None
        or times.data.shape != (roles["u"].data.shape[axes.time],)
    ):
        return None
    # NetCDF counts "seconds since" a date.
    return to_seconds(even_step(load(times.data)), (times.unit or "").partition(" since")[0])


def _venc(roles: Variables, axes: Axes) -> float | list[float] | None:
    """Return the velocity encoding: one number, or one per component where they differ."""
    names = [f"venc_{COMPONENTS[axis]}" for axis in axes.lines]
    values = [load(roles[name].data).flat[0] for name in names if name in roles]
    if "venc" in roles or "venc" in roles["u"].attrs:
        given = np.ravel(load(roles["venc"].data) if "venc" in roles else roles["u"].attrs["venc"])
        values = [given["xyz".index(axis) if given.size == 3 else 0] for axis in axes.lines]
    numbers = [float(str(value)) for value in values]
    return numbers[0] if len(set(numbers)) == 1 else numbers or None
