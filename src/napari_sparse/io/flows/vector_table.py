"""Reading vector fields from tables with one row per vector."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.flows.field import COMPONENTS, Field, signs_in_file_order
from napari_sparse.io.flows.grids import Placement, even_step, place
from napari_sparse.io.flows.layouts import Sheet, announces_vectors, read_sheet
from napari_sparse.io.flows.names import Column, recognise, split_unit
from napari_sparse.io.flows.programs import JPIV, UNKNOWN, Program, flag_doubts, identify, masks
from napari_sparse.io.flows.quality import MEASURED, measured_extras, stored_names
from napari_sparse.io.flows.table_writer import RECORD_COLUMN
from napari_sparse.io.flows.text import read_lines
from napari_sparse.io.hints import Hints
from napari_sparse.io.record import decode_record
from napari_sparse.io.series import join_times
from napari_sparse.io.units import length_unit, speed_ratio, to_seconds, velocity_unit

_HEADER_BYTES = 2**15


def holds_vectors(path: Path) -> bool:
    """Tell from its beginning whether a text file is a table of vectors."""
    try:
        lines = read_lines(path, _HEADER_BYTES)
        return announces_vectors(lines[:-1] if path.stat().st_size > _HEADER_BYTES else lines)
    except (OSError, ValueError, csv.Error):
        return False


def read_vector_table(path: Path, hints: Hints) -> Dataset:
    """Return the vector field in a text file."""
    sheet = read_sheet(read_lines(path), hints.decimal)
    if path.suffix.lower() == ".jvc" or re.search(JPIV.signature, sheet.header, re.IGNORECASE):
        sheet = _as_jpiv(sheet)
    texts = (name.removeprefix(RECORD_COLUMN).replace(";", ",") for name in sheet.names)
    record = next(filter(None, map(decode_record, texts)), {})
    found = _quantities(sheet, record)
    columns = {role: sheet.column(at.number) for role, at in found.items() if role != "t"}
    program, doubts = identify(sheet.header, columns, named=sheet.named)
    positions = np.column_stack([columns[axis] for axis in "xyz" if axis in columns])
    # A column "T" may be a temperature: it is time only where positions repeat.
    if "t" in found and len(np.unique(positions, axis=0)) < len(positions):
        columns["t"] = sheet.column(found["t"].number)
    units = {role: column.unit or _stated_unit(sheet, role) for role, column in found.items()}
    if program is UNKNOWN or not sheet.named:
        doubts += flag_doubts(columns.get("flag", columns.get("mask")), masks(program, columns)[0])
    notes = [*sheet.notes, *doubts]
    return from_columns(columns, units, UNKNOWN if record else program, hints, record, notes)


def _as_jpiv(sheet: Sheet) -> Sheet:
    """Name the columns as JPIV means them, whatever its header calls the fifth."""
    names = list(sheet.names) if sheet.named else ["x", "y", "u", "v", ""][: len(sheet.names)]
    if len(names) > 4 and re.fullmatch(r"|s|col ?5|flag", names[4]):
        names[4] = "peak"
    return replace(sheet, names=names, header=f"JPIV\n{sheet.header}", named=True, notes=())


def from_columns(
    columns: Mapping[str, Array],
    units: Mapping[str, str | None],
    program: Program,
    hints: Hints,
    record: Mapping[str, Any],
    notes: Sequence[str] = (),
) -> Dataset:
    """Return the field whose vectors are listed in columns "x", "y", "u", "v" and so on."""
    positions, time_step = {axis: columns[axis] for axis in "tzyx" if axis in columns}, None
    if "t" in positions:
        times, positions["t"] = np.unique(positions["t"], return_inverse=True)
        time_step = to_seconds(even_step(times), units.get("t"))
    grid = place(positions)
    _check_end(grid)
    speed = velocity_unit(units.get("u"))
    parts = {
        axis: columns[part] * in_unit_of_u(part, units)
        for axis, part in COMPONENTS.items()
        if part in columns
    }
    valid, domain = masks(program, columns)
    if valid is None or "missing" in columns:
        missing = columns.get("missing", _zeros_that_are_missing(list(parts.values()), program))
        parts = {axis: np.where(missing, np.nan, part) for axis, part in parts.items()}
    extras, unused = measured_extras(columns, units)
    if own := stored_names(record, columns):
        extras = {name: columns[name].astype(np.float32) for name in own}
    lines = {axis: line for axis, line in grid.lines.items() if axis != "t"}
    components = {axis: grid.spread(part.astype(float), np.nan) for axis, part in parts.items()}
    extras = {name: grid.spread(values, np.nan) for name, values in extras.items()}
    valid, domain = (None if m is None else grid.spread(m, True) for m in (valid, domain))
    metadata = {"program": program.name, "velocity_unit": speed, "time_step": time_step}

    def frame(index: Any) -> Dataset:
        return Field(
            lines,
            {axis: part[index] for axis, part in components.items()},
            valid=None if valid is None else valid[index],
            domain=None if domain is None else domain[index],
            extras={name: values[index] for name, values in extras.items()},
            units={axis: length_unit(units.get(axis)) for axis in lines},
            signs={"y": -1} if program.y_up else signs_in_file_order(lines, program.as_listed),
            metadata=metadata | {"notes": [*notes, *unused]},
        ).to_dataset(hints.y_axis, record)

    order = np.argsort(grid.lines["t"]) if "t" in grid.lines else [...]
    return join_times([partial(frame, time) for time in order], record, lazy=False)


def in_unit_of_u(part: str, units: Mapping[str, str | None]) -> float:
    """Return the factor that gives a component the unit of u, if the file states another."""
    own, first = (velocity_unit(units.get(name)) for name in (part, "u"))
    if (factor := speed_ratio(own, first) if own and first else 1.0) is None:
        raise ValueError(f"Its u is in {first}, but its {part} in {own}. Give them one unit.")
    return factor


def _quantities(sheet: Sheet, record: Mapping[str, Any]) -> dict[str, Column]:
    found = recognise(sheet.names)
    shifts = {
        part: found.pop(f"d{axis}") for axis, part in COMPONENTS.items() if f"d{axis}" in found
    }
    if len(found.keys() & {*"uvw"}) < 2:
        found = {role: at for role, at in found.items() if role not in [*"uvw"]} | shifts
    if len(found.keys() & {*"xyz"}) < 2 or len(found.keys() & {*"uvw"}) < 2:
        raise ValueError(f"Its columns are {', '.join(sheet.names)}; x, y, u and v are needed.")
    labels = {split_unit(name)[0].replace(" ", "_"): n for n, name in enumerate(sheet.names)}
    if own := stored_names(record, labels):
        found = {role: at for role, at in found.items() if role not in MEASURED}
    return found | {name: Column(labels[name], None) for name in own}


def _stated_unit(sheet: Sheet, role: str) -> str | None:
    """Return the unit from a comment: PIVview's ``'x' - ... in [mm]`` or PIVlab's ``x [m]``."""
    form = rf"(?:'d?{role}'.*|^#(?:.*\s)?\s*{role} ?)\[(.+?)\]"
    stated = re.search(form, sheet.header, re.IGNORECASE | re.MULTILINE)
    return stated[1] if stated else None


def _zeros_that_are_missing(parts: list[Array], program: Program) -> Array:
    zero = ~np.any(parts, axis=0)
    if program.zero_is_missing:
        return zero
    # DaVis's "0 -0" outlives its header. A single one is more likely the eye of a vortex.
    marked = zero & ~np.signbit(parts[0]) & np.signbit(parts[1])
    return marked & (marked.sum() > 1)


def _check_end(grid: Placement) -> None:
    """Refuse a list that runs through its grid without a gap, and then stops short."""
    absent = math.prod(grid.shape) - len(grid.index)
    listed, counted = np.unravel_index(grid.index, grid.shape), np.arange(len(grid.index))
    orders = grid.index, np.ravel_multi_index(listed[::-1], grid.shape[::-1])
    if absent and any(np.array_equal(order, counted) for order in orders):
        raise ValueError(
            f"The table stops {absent} vector(s) before the end of its grid, so it seems "
            "truncated. Export it again, or list the last position with NaN as its vector."
        )
