"""Which axis of a flow's arrays is x, y, z or time, and where the grid lines lie."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.io.arrays.variables import FROM_MATLAB, Variables
from napari_sparse.io.deferred import load
from napari_sparse.io.flows.field import source_frame
from napari_sparse.io.flows.grids import NOT_A_GRID
from napari_sparse.io.limits import check_memory, describe_shape

_DIMENSIONS = {
    "x": ("width", "lon"),
    "y": ("height", "lat"),
    "z": ("depth",),
    "t": ("time", "frame"),
}
# A coordinate may wander across the other axes by this share of its mean step.
_WANDER = 0.05


@dataclass(frozen=True)
class Axes:
    """The positions along each spatial axis, in array order, and the number of the time axis.

    `named` says that the user gave this order. `doubt` has the order that was assumed and another
    that would fit as well.
    """

    lines: dict[str, Array]
    time: int | None
    named: bool = False
    doubt: tuple[str, str] | None = None


def find_axes(roles: Variables, record: Mapping[str, Any], hint: str | None) -> Axes:
    """Return the axes of the arrays "u", "v" and "w", from whatever describes them."""
    shape = roles["u"].data.shape
    given = {axis: load(roles[axis].data) for axis in "xyz" if axis in roles}
    given = {axis: values for axis, values in given.items() if values.size > 1 or 1 in shape}
    wanted, doubt = _hinted_order(hint, roles), None
    if any(np.squeeze(values).ndim > 1 for values in given.values()):
        order, lines = _from_meshes(given, shape)
    else:
        lines = {axis: values.ravel() for axis, values in given.items()}
        order = _named_order(roles, record)
        if not order and wanted and _fits(wanted, lines, shape) and lines.keys() <= {*wanted}:
            order = wanted
        elif not order:
            order, doubt = _fitting_order(roles, lines, shape)
    # 4DFlowNet's arrays keep their order, so a hint renames their axes as it would an image's.
    stored = not (given or roles["u"].dims) and bool(_named_order(roles, record))
    named = order.replace("?", "t") == wanted and not stored
    others = [axis for axis, name in enumerate(order) if name not in "xyz" and shape[axis] > 1]
    if len(others) > 1 or len(set(order) & set("xyz")) < 2:
        raise ValueError(f"The axes of u ({describe_shape(shape)}) do not fit x, y, z and time.")
    check_memory([n for axis, n in enumerate(shape) if axis not in others] + [3], float)
    grid = {name: size for name, size in zip(order, shape, strict=True) if name in "xyz"}
    for name, size in grid.items():
        if name not in lines:
            lines[name] = _even_line(roles, name, size, list(grid))
        if len(lines[name]) != size:
            raise ValueError(f"There are {len(lines[name])} positions {name} for {size} vectors.")
    return Axes({name: lines[name] for name in grid}, others[0] if others else None, named, doubt)


def _hinted_order(hint: str | None, roles: Variables) -> str:
    """Return the user's axes as an order of the arrays u, v and w, if they can be one."""
    order, ndim = (hint or "").lower().removesuffix("v"), roles["u"].data.ndim
    # A series of files adds its own T in front.
    order = order.removeprefix("t") if len(order) > ndim else order
    allowed = {*"txyz"} if "w" in roles else {*"txy"}
    return order if len(order) == len({*order} & allowed) == ndim and {*"xy"} <= {*order} else ""


def _fits(order: Sequence[str], lines: Mapping[str, Array], shape: tuple[int, ...]) -> bool:
    return all(len(lines[n]) == size for n, size in zip(order, shape, strict=True) if n in lines)


def _named_order(roles: Variables, record: Mapping[str, Any]) -> str:
    u = roles["u"]
    names = [dim.lower().rpartition("_")[2] for dim in u.dims]
    order = "".join(
        next((axis for axis, words in _DIMENSIONS.items() if name in (axis, *words)), "?")
        for name in names
    )
    if "x" in order and "y" in order:
        return order
    if record:
        return "t" * ("T" in record["axes"]) + source_frame(record["axes"], record["metadata"])[0]
    # 4DFlowNet's layout, known by its three steps in "dx".
    if "dx" in roles and roles["dx"].data.shape[-1:] == (3,) and "w" in roles and "x" not in roles:
        return "txyz"[-u.data.ndim :]
    return ""


def _fitting_order(
    roles: Variables, lines: Mapping[str, Array], shape: tuple[int, ...]
) -> tuple[str, tuple[str, str] | None]:
    """Return the first order that the coordinates' lengths allow, from (t, z, y, x) on; any doubt.

    Without coordinates that order is the rule, but not in MATLAB, whose arrays grow at the end.
    """
    volume = "z" in lines or (not lines and "w" in roles and len(shape) > 2)
    usual = "tzyx" if volume or len(shape) > 3 else "tyx"
    orders = permutations(usual[-len(shape) :]) if len(shape) <= len(usual) else ()
    if fitting := ["".join(order) for order in orders if _fits(order, lines, shape)]:
        settled = len(shape) < 3 or FROM_MATLAB not in roles["u"].attrs
        if len(fitting) == 1 or (settled and not lines):
            return fitting[0], None
        return fitting[0], (f"{fitting[0].upper()}V", f"{fitting[-1].upper()}V")
    lengths = ", ".join(f"{len(line)} {name}" for name, line in lines.items()) or "x, y, z and time"
    raise ValueError(f"The shape of u, {describe_shape(shape)}, does not fit {lengths}.")


def _from_meshes(
    meshes: Mapping[str, Array], shape: tuple[int, ...]
) -> tuple[str, dict[str, Array]]:
    """Return the order and the lines of coordinates that are given at every point."""
    order, lines = ["?"] * len(shape), {}
    for name, mesh in meshes.items():
        if not np.ptp(mesh):
            continue
        starts = [n for n in (len(shape) - mesh.ndim, 0) if shape[n : n + mesh.ndim] == mesh.shape]
        if not starts:
            raise ValueError(f"The shape of {name}, {mesh.shape}, does not fit u's, {shape}.")
        axis = int(np.argmax([np.ptp(mesh, axis).max() for axis in range(mesh.ndim)]))
        across = np.moveaxis(mesh, axis, 0).reshape(mesh.shape[axis], -1)
        wander = np.ptp(across, 1).max() * (len(across) - 1) / np.ptp(mesh)
        if not wander <= _WANDER or order[starts[0] + axis] != "?":
            raise ValueError(NOT_A_GRID)
        order[starts[0] + axis], lines[name] = name, across.mean(1, dtype=float)
    return "".join(order), lines


def _even_line(roles: Variables, name: str, size: int, grid: list[str]) -> Array:
    """Return positions from a stated range or step, or else the indices."""
    attrs = roles["u"].attrs
    if "coord_min" in attrs and "coord_max" in attrs:  # PIVview's NetCDF
        ends = (np.append(attrs[end], 0)["xyz".index(name)] for end in ("coord_min", "coord_max"))
        return np.linspace(next(ends), next(ends), size, dtype=float)
    for source in f"d{name}", "spacing", "voxel_size", "dx":
        stated = load(roles[source].data) if source in roles else attrs.get(source, ())
        steps = np.atleast_2d(stated)[0] if np.shape(stated)[1:] != (1,) else np.ravel(stated)
        if steps.shape in ((1,), (len(grid),)):
            return np.arange(size) * float(np.broadcast_to(steps, len(grid))[grid.index(name)])
    return np.arange(size, dtype=float)
