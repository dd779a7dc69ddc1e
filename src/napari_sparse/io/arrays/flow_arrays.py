"""Finding a vector field among named arrays."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.arrays.flow_axes import Axes, find_axes
from napari_sparse.io.arrays.variables import Variable, Variables
from napari_sparse.io.deferred import Deferred, Index, load
from napari_sparse.io.flows.field import COMPONENTS, Field, signs_in_file_order
from napari_sparse.io.flows.names import recognise, velocity_unit
from napari_sparse.io.flows.programs import INSIGHT, OPENPIV, PIVLAB, UNKNOWN, Program, masks
from napari_sparse.io.flows.vector_table import from_columns
from napari_sparse.io.hints import Hints
from napari_sparse.io.series import join_times
from napari_sparse.io.units import length_unit

_VECTOR_NAMES = re.compile(r"velocit(y|ies)|vel|vectors?|flow|displacement|piv_data")
_PIVLAB_TYPES = ("typevector_filtered", "typevector_filt", "typevector_original")
_MAGNITUDES = ("magnitude", "mag", "mag_u", "mag_v", "mag_w")
_FLAGS = ("valid", "invalid", "domain", "mask", "type", "chc", "flag")
# The bits of PIVview's NetCDF flags: 1 is active, 64 another peak, 2 masked.
_PIVVIEW_GOOD, _PIVVIEW_MASKED = (1, 65), 2
_MASK_IN_DOUBT = (
    "The array 'mask' was read as 1 for fluid, which leaves less than half of the plane. Name it "
    "'invalid' if 1 marks rejected vectors, or 'domain' if it is right."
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
    names = list(group)
    roles = group | {role: group[names[at.number]] for role, at in recognise(names).items()}
    if types := [group[name] for name in _PIVLAB_TYPES if name in group]:
        roles["type"] = types[0]
    if not chosen and "u" not in roles and "u_filtered" in group:
        chosen = "u_filtered"
    if chosen.startswith("u") and f"v{chosen[1:]}" in group:
        parts = {part: group.get(part + chosen[1:]) for part in "uvw"}
    elif not chosen and "u" in roles and "v" in roles:
        parts = {part: roles.get(part) for part in "uvw"}
    else:
        vectors = [
            name for name in names if _is_vectors(name, group[name]) and chosen in ("", name)
        ]
        if not vectors:
            return {}
        parts = _split(group[min(vectors, key=lambda name: not name.startswith("vel"))])
    present = {part: variable for part, variable in parts.items() if variable}
    if len({variable.data.shape for variable in present.values()}) > 1:
        raise ValueError("The components u, v and w differ in shape. Put them on one grid.")
    return {name: v for name, v in roles.items() if name not in COMPONENTS.values()} | present


def _is_vectors(name: str, variable: Variable) -> bool:
    shape = variable.data.shape
    named = variable.dims[-1:] == ("component",) or _VECTOR_NAMES.fullmatch(name)
    return bool(named) and len(shape) > 2 and bool({shape[0], shape[-1]} & {2, 3})


def _split(vectors: Variable) -> dict[str, Variable | None]:
    """Return the components of an array that has them, in the order u, v, w, last or first."""
    data = vectors.data
    axis = data.ndim - 1 if data.shape[-1] in (2, 3) else 0
    shape = data.shape[:axis] + data.shape[axis + 1 :]
    dims = vectors.dims[:axis] + vectors.dims[axis + 1 :]
    fetches = [partial(_fetch_part, data, axis, number) for number in range(data.shape[axis])]
    return {
        part: Variable(Deferred(shape, data.dtype, fetch), vectors.attrs, dims)
        for part, fetch in zip("uvw", fetches, strict=False)
    }


def _fetch_part(data: Any, axis: int, number: int, index: Index) -> Array:
    return data[(*index[:axis], number, *index[axis:])]


def _flow(roles: dict[str, Variable], hints: Hints, record: Mapping[str, Any]) -> Dataset:
    program = next(
        (p for role, p in (("type", PIVLAB), ("chc", INSIGHT), ("flag", OPENPIV)) if role in roles),
        UNKNOWN,
    )
    units, shape = _units(roles), roles["u"].data.shape
    if sum(size > 1 for size in shape) == 1 and "x" in roles and "y" in roles:
        listed = [role for role in (*"xyzuvw", *_FLAGS) if role in roles]
        columns = {role: load(roles[role].data).ravel() for role in listed}
        return from_columns(columns, units, program, hints, record)
    axes = find_axes(roles, record)
    signs = signs_in_file_order(axes.lines, "xy" if program is PIVLAB else "y")
    blank = Field(
        axes.lines,
        {},
        units={axis: length_unit(units[axis]) for axis in axes.lines},
        signs={"y": -1} if "piv_flags" in roles else signs,
        as_stored="x" not in roles and not roles["u"].dims,
        metadata={"velocity_unit": velocity_unit(units.get("u")), "venc": _venc(roles, axes)},
    )
    frames = _Frames(roles, axes, blank, program, hints.y_axis, record)
    count = 1 if axes.time is None else shape[axes.time]
    loaders = [partial(frames.read, time) for time in range(count)]
    return join_times(loaders, record, lazy=hints.lazy)


def _units(roles: Variables) -> dict[str, str | None]:
    own = {role: roles[role].text("units") if role in roles else None for role in "xyzu"}
    # PIVlab's export says "[m] respectively [m/s]" of all its arrays.
    if len(both := re.findall(r"\[(.+?)\]", own["u"] or "")) == 2:
        return {role: both[role == "u"] for role in own}
    pivview = roles["u"].text("length_conversion_units")
    return own | {axis: own[axis] or pivview for axis in "xyz"}


def _venc(roles: Variables, axes: Axes) -> float | list[float] | None:
    """Return the velocity encoding: one number, or one per component where they differ."""
    names = [f"venc_{COMPONENTS[axis]}" for axis in axes.lines]
    values = [load(roles[name].data).flat[0] for name in names if name in roles]
    if "venc" in roles or "venc" in roles["u"].attrs:
        given = np.ravel(load(roles["venc"].data) if "venc" in roles else roles["u"].attrs["venc"])
        values = [given["xyz".index(axis) if given.size == 3 else 0] for axis in axes.lines]
    numbers = [float(str(value)) for value in values]
    return numbers[0] if len(set(numbers)) == 1 else numbers or None


@dataclass(frozen=True)
class _Frames:
    """The time points of a flow whose arrays may still be on disk."""

    roles: Variables
    axes: Axes
    blank: Field
    program: Program
    y_axis: str | None
    record: Mapping[str, Any]

    def read(self, time: int) -> Dataset:
        parts = self._at(time, "uvw")
        components = {axis: parts[part] for axis, part in COMPONENTS.items() if part in parts}
        flags = self._at(time, _FLAGS)
        metadata = self.blank.metadata
        if self.program is UNKNOWN and "mask" in flags:
            # Outside PIV a mask is the share of a voxel that is fluid.
            fluid = flags.pop("mask") >= 0.5
            if "domain" not in flags and np.squeeze(fluid).ndim == 2 and fluid.mean() < 0.5:
                metadata = {**metadata, "notes": [_MASK_IN_DOUBT]}
            flags.setdefault("domain", fluid)
        valid, domain = masks(self.program, flags)
        for bits in self._at(time, ["piv_flags"]).values():
            valid, domain = np.isin(bits, _PIVVIEW_GOOD), bits & _PIVVIEW_MASKED == 0
        extras = self._at(time, self.record.get("extras", ()))
        if not self.record and (images := list(self._at(time, _MAGNITUDES).values())):
            magnitude = np.asarray(np.mean(images, axis=0), np.float32)
            speed = np.linalg.norm(list(parts.values()), axis=0)
            # PIV programs call the speed "magnitude"; only an MRI's image is meant here.
            if not np.allclose(magnitude, speed, rtol=1e-2, equal_nan=True):
                extras["magnitude"] = magnitude
        field = replace(self.blank, components=components, extras=extras, metadata=metadata)
        return replace(field, valid=valid, domain=domain).to_dataset(self.y_axis, self.record)

    def _at(self, time: int, names: Any) -> dict[str, Array]:
        """Return those of some arrays that lie on the grid, whether they vary in time or not."""
        whole, grid = self.roles["u"].data.shape, tuple(map(len, self.axes.lines.values()))
        index = tuple(time if axis == self.axes.time else slice(None) for axis in range(len(whole)))
        arrays = {}
        for name in filter(self.roles.__contains__, names):
            data = self.roles[name].data
            if data.shape == whole:
                arrays[name] = load(data[index]).reshape(grid)
            elif [n for n in data.shape if n > 1] == [n for n in grid if n > 1]:
                arrays[name] = load(data).reshape(grid)
        return arrays
