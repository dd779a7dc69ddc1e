"""The notes and warnings of many frames, each kind once and with the frames that it concerns."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from napari_sparse.batch.plan import Plan
from napari_sparse.batch.reports import Report, one_per_frame
from napari_sparse.core.settings import plain
from napari_sparse.io.limits import describe_shape
from napari_sparse.methods.base import Method, Values
from napari_sparse.methods.series import Position, shared_choices

# A file stores its pixel size as a fraction, or in few digits.
_SAME_CALIBRATION = 1e-3


def name_frames(positions: Iterable[Position]) -> str:
    """Return positions in few words, with runs along the first axis joined: "T=0-3, 7 C=1"."""
    rows: dict[str, set[int]] = {}
    for position in filter(None, positions):
        (axis, index), *others = position.items()
        pattern = " ".join([f"{axis}={{}}", *(f"{name}={at}" for name, at in others)])
        rows.setdefault(pattern, set()).add(index)
    return "; ".join(pattern.format(_ranges(indices)) for pattern, indices in rows.items())


def merge_notes(plan: Plan, reports: Sequence[Report]) -> list[str]:
    """Return what the user should know of how the result came about."""
    method, frames = plan.step.method, one_per_frame(reports)
    notes = [*plan.dataset.metadata.get("notes", ()), *_overridden(plan), *plan.replay.notes]
    if plan.tiling:
        notes.append(
            f"Solved in {len(reports) // len(frames)} tiles of up to "
            f"{describe_shape(plan.tiling.largest)} to fit the memory, with one τ for all."
        )
    leaders = [each for each in frames if each["chooses"]]
    if len(leaders) < len(frames) and any(shared_choices(method, r) for r in leaders):
        where = name_frames(each["at"] for each in leaders)
        doubt = ", whose warnings may hold for all" if choice_warnings(method, frames) else ""
        notes.append(f"The choices for the whole series were made at {where}{doubt}.")
    notes += _merged(frames, "notes", len(frames))
    if stopped := sum(not report["converged"] for report in reports):
        which = f"{stopped} of {len(reports)} parts" if len(reports) > 1 else "The solver"
        notes.append(f"{which} stopped at max_iter before converging.")
    return notes


def merge_warnings(reports: Sequence[Report]) -> dict[str, Values]:
    """Return the warnings of all frames and tiles, each with the options that would mend it."""
    merged = _merged(reports, "warnings", len(one_per_frame(reports)))
    return {text: report["warnings"][sentence] for text, (report, sentence) in merged.items()}


def choice_warnings(method: Method[Any], reports: Sequence[Report]) -> list[str]:
    """Return the warnings of the pieces that made choices for others, which they put in doubt."""
    leaders = [each for each in reports if each["chooses"] and shared_choices(method, each)]
    return list(dict.fromkeys(sentence for each in leaders for sentence in each["warnings"]))


def passed_on(warnings: Iterable[str], own: Sequence[str]) -> list[str]:
    """Return a leading file's warnings as they hold for one that follows and has its `own`."""
    return [
        f"The choices were made on another file, which has this warning: {sentence}"
        for sentence in warnings
        if not any(_kind(sentence) in _kind(each) for each in own)
    ]


def _merged(reports: Sequence[Report], key: str, count: int) -> dict[str, tuple[Report, str]]:
    """Join sentences that differ only in their figures. Return each with its first instance."""
    alike: dict[str, list[tuple[Report, str]]] = {}
    for report in reports:
        for sentence in report[key]:
            alike.setdefault(_kind(sentence), []).append((report, sentence))
    merged: dict[str, tuple[Report, str]] = {}
    for found in alike.values():
        # Within one frame, sentences that look alike are about different things, such as planes.
        first = [each for each in found if each[0] is found[0][0]]
        places = [at for at, _ in itertools.groupby(report["at"] for report, _ in found)]
        same = len({sentence for _, sentence in found}) == len(first)
        where = "" if len(places) == count else f"{name_frames(places)}: "
        figures = "" if same or len(places) == 1 else f" (Figures of {name_frames(places[:1])}.)"
        merged |= {f"{where}{each[1]}{figures}": each for each in first}
    return merged


def _kind(sentence: str) -> str:
    return re.sub(r"[-+]?\d[\d.e+-]*", "", sentence)


def _ranges(indices: Iterable[int]) -> str:
    runs = itertools.groupby(enumerate(sorted(indices)), lambda pair: pair[1] - pair[0])
    spans = ([index for _, index in run] for _, run in runs)
    return ", ".join(f"{span[0]}-{span[-1]}" if span[1:] else str(span[0]) for span in spans)


def _overridden(plan: Plan) -> list[str]:
    """Point out the calibration in the file that the options contradict."""
    notes = []
    frame = plan.dataset.at(dict.fromkeys(plan.outer, 0))
    for name, own in plan.step.method.calibration(frame).items():
        try:
            used = np.asarray(plan.step.options[name], float)
            stated = np.asarray(own, float)
            differs = np.any(abs(used - stated) > _SAME_CALIBRATION * abs(stated))
        except (KeyError, TypeError, ValueError):
            continue
        if differs:
            notes.append(f"Used {name} = {used.tolist()}, though the data say {plain(own)}.")
    return notes
