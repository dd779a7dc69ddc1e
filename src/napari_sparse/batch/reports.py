"""What is remembered of each solved piece, and the recipe, table and notes of them all."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from napari_sparse.batch.plan import Piece, Plan
from napari_sparse.core.arrays import Array
from napari_sparse.core.settings import plain
from napari_sparse.io.limits import describe_shape
from napari_sparse.io.recipes import Step
from napari_sparse.methods.base import Result

Report: TypeAlias = dict[str, Any]

_AXIS_NAMES = {"T": "time", "C": "channel", "P": "position", "Z": "plane"}
# A file stores its pixel size as a fraction, or in few digits.
_SAME_CALIBRATION = 1e-3


def report_of(piece: Piece, result: Result, like: Report | None) -> Report:
    """Return all but the picture of a result, as plain data.

    Settings that equal those of `like` are shared with it, since a scan's angles are many.
    """
    step = result.recipe["steps"][0]
    table, known = result.extras.get("table"), like["settings"] if like else step["settings"]
    return {
        "at": piece.position,
        "follows": piece.pilot is not None,
        "settings": {k: known[k] if known[k] == v else v for k, v in step["settings"].items()},
        "automatic": step["automatic"],
        "iterations": result.iterations,
        "converged": result.converged or not step["settings"].get("tol"),
        "notes": list(result.notes),
        "table": None if table is None else {name: plain(table[name]) for name in table},
    }


def place(report: Report) -> tuple[Any, ...]:
    """Return the key that puts reports in the order of their frames, each pilot tile first."""
    return *report["at"].values(), report["follows"]


def merge_step(step: Step, reports: Sequence[Report]) -> dict[str, Any]:
    """Return the recipe's step for all frames.

    A setting that differs between frames stays as it was given, such as "auto", and its values are
    listed under "frames".
    """
    first = reports[0]["settings"]
    varying = [name for name in first if any(r["settings"][name] != first[name] for r in reports)]
    merged = step.to_dict()
    defaults = {each.name: plain(each.default) for each in step.method.settings.options()}
    given = defaults | merged["settings"]
    merged["settings"] = first | {name: given[name] for name in varying}
    merged["automatic"] = list(
        dict.fromkeys([*step.automatic, *(name for r in reports for name in r["automatic"])])
    )
    if varying:
        merged["frames"] = [
            {"at": each["at"], "settings": {name: each["settings"][name] for name in varying}}
            for each in _one_per_frame(reports)
        ]
    return merged


def merge_tables(reports: Sequence[Report]) -> dict[str, Array] | None:
    """Return the frames' tables as one, with a column for each axis that was looped over."""
    columns: dict[str, list[Any]] = {}
    for report in reports:
        if (table := report["table"]) is None:
            return None
        rows = max(map(len, table.values()), default=0)
        where = {_AXIS_NAMES.get(axis, axis): [at] * rows for axis, at in report["at"].items()}
        for name, values in (where | table).items():
            columns.setdefault(name, []).extend(values)
    return {name: np.array(values) for name, values in columns.items()}


def merge_notes(plan: Plan, reports: Sequence[Report]) -> list[str]:
    """Return what the user should know, each kind of remark once."""
    frames = _one_per_frame(reports)
    notes = [*plan.dataset.metadata.get("notes", ()), *_overridden(plan)]
    if plan.tiling:
        notes.append(
            f"Solved in {len(reports) // len(frames)} tiles of up to "
            f"{describe_shape(plan.tiling.largest)} to fit the memory, with one τ for all."
        )
    alike: dict[str, list[tuple[Report, str]]] = {}
    for report in frames:
        for note in report["notes"]:
            alike.setdefault(re.sub(r"\d[\d.e+-]*", "", note), []).append((report, note))
    for (report, note), *others in alike.values():
        where = ", ".join(f"{axis}={index}" for axis, index in report["at"].items())
        more = f" (Likewise in {len(others)} more.)" if others else ""
        everywhere = [text for _, text in others] == [note] * (len(frames) - 1)
        notes.append(note if everywhere else f"{where}: {note}{more}")
    if stopped := sum(not report["converged"] for report in reports):
        which = f"{stopped} of {len(reports)} parts" if len(reports) > 1 else "The solver"
        notes.append(f"{which} stopped at max_iter before converging.")
    return notes


def _one_per_frame(reports: Sequence[Report]) -> list[Report]:
    return [next(tiles) for _, tiles in itertools.groupby(reports, lambda report: report["at"])]


def _overridden(plan: Plan) -> list[str]:
    """Point out the calibration in the file that the options contradict."""
    notes = []
    frame = plan.dataset.at(dict.fromkeys(plan.outer, 0))
    for name, own in plan.step.method.calibration(frame).items():
        try:
            used = np.asarray(plan.step.options[name], float)
            differs = np.isfinite(used).all() and not np.allclose(used, own, _SAME_CALIBRATION, 0)
        except (KeyError, TypeError, ValueError):
            continue
        if differs:
            notes.append(f"Used {name} = {used.tolist()}, though the data say {plain(own)}.")
    return notes
