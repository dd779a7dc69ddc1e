"""What is remembered of each solved piece, and the recipe and the table of them all."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from napari_sparse.batch.plan import Piece, Plan
from napari_sparse.core.settings import plain
from napari_sparse.methods.base import Result, Values
from napari_sparse.tracking.growth import AXIS_COLUMNS

Report: TypeAlias = dict[str, Any]


def report_of(piece: Piece, result: Result, digest: str | None, like: Report | None) -> Report:
    """Return all but the picture of a result, as plain data.

    Settings that equal those of `like` are shared with it, since a scan's angles are many.
    """
    step = result.recipe["steps"][0]
    table, known = result.extras.get("table"), like["settings"] if like else step["settings"]
    remedies = result.extras.get("remedies", {})
    return {
        "at": piece.position,
        "data": digest,
        "leads": piece.leads,
        "chooses": piece.pilot is None,
        "settings": {k: known[k] if known[k] == v else v for k, v in step["settings"].items()},
        "automatic": step["automatic"],
        "converged": result.converged or not step["settings"].get("tol"),
        "notes": [note for note in result.notes if note not in result.warnings],
        "warnings": {
            sentence: {name: plain(value) for name, value in remedies.get(sentence, {}).items()}
            for sentence in result.warnings
        },
        "table": None if table is None else {name: plain(table[name]) for name in table},
    }


def place(report: Report) -> tuple[Any, ...]:
    """Return the key that puts reports in the order of their frames, each leading tile first."""
    return *report["at"].values(), not report["leads"]


def one_per_frame(reports: Sequence[Report]) -> list[Report]:
    """Return the first of each frame's reports, which are in order of their `place`."""
    return [next(tiles) for _, tiles in itertools.groupby(reports, lambda report: report["at"])]


def merge_step(plan: Plan, reports: Sequence[Report]) -> dict[str, Any]:
    """Return the recipe's step for all frames.

    A setting that differs between frames stays as it was given, such as "auto". Its values are
    listed under "frames", with all that a frame found for itself and with that frame's digest.
    """
    step, frames = plan.step, one_per_frame(reports)
    merged = {k: v for k, v in step.to_dict().items() if k not in ("data", "frames")}
    chosen = [*plan.shared.values(), *(report["automatic"] for report in frames)]
    automatic = list(dict.fromkeys(itertools.chain(merged["automatic"], *chosen)))
    first = frames[0]["settings"]
    varying = [name for name in first if any(r["settings"][name] != first[name] for r in frames)]
    found = step.method.settings.of_frame() & set(automatic)
    given = {each.name: each.default for each in step.method.settings.options()}
    given |= step.reopened(automatic)
    merged["settings"] = first | {name: plain(given[name]) for name in varying}
    merged["automatic"] = automatic
    if len(frames) == 1:
        return merged | ({"data": frames[0]["data"]} if found else {})
    if listed := [name for name in first if name in varying or name in found]:
        merged["frames"] = [
            {
                "at": each["at"],
                **({"data": each["data"]} if found else {}),
                "settings": {name: each["settings"][name] for name in listed},
            }
            for each in frames
        ]
    return merged


def merge_tables(reports: Sequence[Report]) -> Values | None:
    """Return the frames' tables as one, with a column for each axis that was looped over."""
    columns: dict[str, list[Any]] = {}
    for report in reports:
        if (table := report["table"]) is None:
            return None
        rows = max(map(len, table.values()), default=0)
        where = {AXIS_COLUMNS.get(axis, axis): [at] * rows for axis, at in report["at"].items()}
        for name, values in (where | table).items():
            columns.setdefault(name, []).extend(values)
    return {name: np.array(values) for name, values in columns.items()}
