"""Reading and writing vector fields as tables with one row per vector."""

import csv
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.deferred import load
from napari_sparse.io.flows.field import (
    COMPONENTS,
    Field,
    signs_in_file_order,
    source_frames,
    to_source,
)
from napari_sparse.io.flows.grids import Placement, place
from napari_sparse.io.flows.layouts import Sheet, announces_vectors, read_sheet
from napari_sparse.io.flows.names import Column, recognise, velocity_unit
from napari_sparse.io.flows.programs import UNKNOWN, Program, identify, masks
from napari_sparse.io.flows.text import read_lines
from napari_sparse.io.hints import Hints
from napari_sparse.io.record import decode_record, encode_record
from napari_sparse.io.series import join_times
from napari_sparse.io.tables import encoding_for, spreadsheet_text
from napari_sparse.io.units import length_unit

_HEADER_BYTES = 2**15
# The record rides in the name of a last column, which numbers the rows: a comment line would
# stop most CSV readers, and this stops none.
_RECORD_COLUMN = "row "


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
    record = decode_record(sheet.names[-1].removeprefix(_RECORD_COLUMN).replace(";", ","))
    found = _quantities(sheet)
    columns = {role: sheet.column(at.number) for role, at in found.items() if role != "t"}
    program = UNKNOWN if record else identify(sheet.header, columns, named=sheet.named)
    positions = np.column_stack([columns[axis] for axis in "xyz" if axis in columns])
    # A column "T" may be a temperature: it is time only where positions repeat.
    if "t" in found and len(np.unique(positions, axis=0)) < len(positions):
        columns["t"] = np.unique(sheet.column(found["t"].number), return_inverse=True)[1]
    units = {role: column.unit or _stated_unit(sheet, role) for role, column in found.items()}
    dataset = from_columns(columns, units, program, hints, record)
    return _with_doubt(dataset, columns) if program is UNKNOWN or not sheet.named else dataset


def _with_doubt(dataset: Dataset, columns: Mapping[str, Array]) -> Dataset:
    """Add a notice if a flag that nothing explains has made most vectors invalid."""
    flag = columns.get("flag", columns.get("mask"))
    if flag is None or np.mean(flag == 1) <= 0.5 or load(dataset.valid).mean() > 0.5:
        return dataset
    note = (
        "Most vectors have the flag 1, which was read as invalid, as in OpenPIV. If it means "
        "valid, name that column 'valid' in a header."
    )
    notes = [*dataset.metadata.get("notes", ()), note]
    return replace(dataset, metadata={**dataset.metadata, "notes": notes})


def from_columns(
    columns: Mapping[str, Array],
    units: Mapping[str, str | None],
    program: Program,
    hints: Hints,
    record: Mapping[str, Any],
) -> Dataset:
    """Return the field whose vectors are listed in columns "x", "y", "u", "v" and so on."""
    grid = place({axis: columns[axis] for axis in "tzyx" if axis in columns})
    _check_end(grid)
    parts = {axis: columns[part] for axis, part in COMPONENTS.items() if part in columns}
    valid, domain = masks(program, columns)
    if valid is None:
        missing = _zeros_that_are_missing(list(parts.values()), program)
        parts = {axis: np.where(missing, np.nan, part) for axis, part in parts.items()}
    lines = {axis: line for axis, line in grid.lines.items() if axis != "t"}
    components = {axis: grid.spread(part.astype(float), np.nan) for axis, part in parts.items()}
    valid, domain = (None if m is None else grid.spread(m, True) for m in (valid, domain))
    speed = velocity_unit(units.get("u"))

    def frame(index: Any) -> Dataset:
        return Field(
            lines,
            {axis: part[index] for axis, part in components.items()},
            valid=None if valid is None else valid[index],
            domain=None if domain is None else domain[index],
            units={axis: length_unit(units.get(axis)) for axis in lines},
            signs={"y": -1} if program.y_up else signs_in_file_order(lines, program.as_listed),
            metadata={"program": program.name, "velocity_unit": speed},
        ).to_dataset(hints.y_axis, record)

    times = np.argsort(grid.lines["t"]) if "t" in grid.lines else [...]
    return join_times([partial(frame, time) for time in times], record, lazy=False)


def _quantities(sheet: Sheet) -> dict[str, Column]:
    found = recognise(sheet.names)
    shifts = {
        part: found.pop(f"d{axis}") for axis, part in COMPONENTS.items() if f"d{axis}" in found
    }
    if not found.keys() & {*"uvw"}:
        found |= shifts
    if len(found.keys() & {*"xyz"}) < 2 or len(found.keys() & {*"uvw"}) < 2:
        raise ValueError(f"Its columns are {', '.join(sheet.names)}; x, y, u and v are needed.")
    return found


def _stated_unit(sheet: Sheet, role: str) -> str | None:
    """Return the unit from a comment such as PIVview's ``# var 1: 'x' - ... in [mm]``."""
    stated = re.search(rf"'d?{role}'.*\[(.+?)\]", sheet.header, re.IGNORECASE)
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


def write_vector_table(dataset: Dataset, path: Path) -> None:
    """Write a flow as CSV in its source's axes and units, one time point after the other."""
    whole = to_source(dataset)
    speed = dataset.metadata.get("velocity_unit")
    names = [_with_unit(axis, whole.units.get(axis)) for axis in sorted(whole.lines)]
    names += [_with_unit(COMPONENTS[axis], speed) for axis in whole.components]
    names += ["valid"] + ["domain"] * (whole.domain is not None) + ["t"] * ("T" in dataset.axes)
    names = [
        *map(spreadsheet_text, names),
        _RECORD_COLUMN + _without_commas(encode_record(dataset)),
    ]
    digits = "%.9g" if dataset.data.dtype.itemsize <= 4 else "%.17g"
    formats = ["%.12g"] * len(whole.lines) + [digits] * len(whole.components)
    formats += ["%d"] * (len(names) - len(formats))
    mesh = dict(zip(whole.lines, np.meshgrid(*whole.lines.values(), indexing="ij"), strict=True))
    size = next(iter(mesh.values())).size
    with path.open("w", encoding=encoding_for(names), newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(names)
        for time, frame in enumerate(source_frames(dataset)):
            columns = [mesh[axis] for axis in sorted(mesh)] + list(frame.components.values())
            columns += [mask for mask in (frame.valid, frame.domain) if mask is not None]
            columns += [np.full(size, time)] * ("T" in dataset.axes)
            columns += [np.arange(size) + time * size]
            np.savetxt(file, np.column_stack([np.ravel(c) for c in columns]), formats, ",")


def _with_unit(name: str, unit: str | None) -> str:
    return f"{name} [{unit}]" if unit else name


def _without_commas(record: str) -> str:
    """Return JSON with semicolons for its commas, and neither of them nor # inside its strings."""

    def escape(string: re.Match[str]) -> str:
        return re.sub("[,;#]", lambda mark: f"\\u{ord(mark[0]):04x}", string[0])

    return re.sub(r'"(?:\\.|[^"\\])*"', escape, record).replace(",", ";")
