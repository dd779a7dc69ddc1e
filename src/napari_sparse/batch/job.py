"""One step on every frame of one dataset, and the assembly of its result."""

from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_sparse.batch.plan import Piece, Plan
from napari_sparse.batch.reports import (
    Report,
    merge_notes,
    merge_step,
    merge_tables,
    place,
    report_of,
)
from napari_sparse.batch.store import Store
from napari_sparse.batch.workers import Task
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.recipes import recipe_of
from napari_sparse.io.record import decode_record, encode_record
from napari_sparse.methods.base import Result, Values

_EXTRA = "extra-"


@dataclass(frozen=True, eq=False)
class Outcome:
    """A job's result, with the recipe in its metadata, and its table if the method makes one."""

    dataset: Dataset
    table: Values | None
    notes: list[str]


class Job:
    """Hands out the pieces of a plan as tasks, and keeps their results in a store.

    Pieces that the store has from an earlier attempt are not done again. A job of one piece keeps
    its result in memory.
    """

    def __init__(self, plan: Plan, store: Store) -> None:
        self.plan, self.store = plan, store
        self.error: Exception | None = None
        pieces = plan.pieces()
        self.count = len(pieces)
        self._reports: dict[int, Report] = store.reports() if self.count > 1 else {}
        self._resumed = len(self._reports)
        self._waiting = deque(piece for piece in pieces if piece.number not in self._reports)
        self._under_way: dict[Task, tuple[Piece, Dataset]] = {}
        self._only: Dataset | None = None

    @property
    def ready(self) -> bool:
        """Whether there is a task to take now."""
        if self.error or not self._waiting:
            return False
        return self._waiting[0].pilot is None or self._waiting[0].pilot in self._reports

    @property
    def over(self) -> bool:
        """Whether the job has finished or failed, and has no task under way."""
        return not self._under_way and (self.error is not None or not self._waiting)

    @property
    def fraction(self) -> float:
        """The part of the work that is done."""
        return (len(self._reports) + sum(task.fraction for task in self._under_way)) / self.count

    @property
    def status(self) -> str:
        """What is going on, in a few words."""
        if self.count > 1:
            kind = "tiles" if self.plan.tiling else "frames"
            return f"{len(self._reports)} of {self.count} {kind}"
        return next((task.status for task in self._under_way), "")

    def take(self) -> Task:
        """Read the next piece and return its task."""
        piece = self._waiting.popleft()
        pilot = {"automatic": []} if piece.pilot is None else self._reports[piece.pilot]
        chosen = {name: pilot["settings"][name] for name in pilot["automatic"]}
        frame, settings, inputs = self.plan.read(piece, chosen)
        method = self.plan.step.method
        place = tuple(item for item in piece.position.items() if item[0] != "T")
        series = None if piece.tile else (method.name, place)
        task = Task(method, frame.data, settings, inputs, series)
        self._under_way[task] = piece, frame
        return task

    def accept(self, task: Task, result: Result) -> None:
        """Keep the result of a task."""
        piece, frame = self._under_way.pop(task)
        output = task.method.describe(frame, result.data, task.settings)
        report = report_of(piece, result, like=next(iter(self._reports.values()), None))
        if self.count == 1:
            self._only = output
        else:
            if not self._reports:
                kept = {k: v for k, v in output.metadata.items() if k != "recipe"}
                report["record"] = decode_record(encode_record(replace(output, metadata=kept)))
                report["arrays"] = list(_arrays(output, piece))
            self._put(piece, output)
            self.store.record(piece.number, report)
        self._reports[piece.number] = report

    def fail(self, error: Exception, task: Task | None = None) -> None:
        """Give up, and remember the first cause and the frame that it came from."""
        piece, _ = self._under_way.pop(task) if task in self._under_way else (None, None)
        if piece and piece.position and isinstance(error, ValueError):
            where = ", ".join(f"{axis}={index}" for axis, index in piece.position.items())
            error = ValueError(f"At {where}: {error}")
        self.error = self.error or error

    def outcome(self) -> Outcome:
        """Return the finished result, which reads from the store as long as that exists."""
        if self.error:
            raise self.error
        reports = sorted(self._reports.values(), key=place)
        dataset = self._assemble(reports)
        recipe = recipe_of([merge_step(self.plan.step, reports)])
        notes = merge_notes(self.plan, reports)
        if self._resumed:
            notes.append(f"Resumed with {self._resumed} of {self.count} parts already done.")
        dataset = replace(dataset, metadata={**dataset.metadata, "recipe": recipe})
        return Outcome(dataset, merge_tables(reports), notes)

    def _put(self, piece: Piece, output: Dataset) -> None:
        outer, tiling = tuple(self.plan.outer.values()), self.plan.tiling
        for name, array in _arrays(output, piece).items():
            index: tuple[Any, ...] = tuple(piece.position.values())
            shape = block = array.shape
            if piece.tile and tiling:
                array, index = array[piece.tile.kept], (*index, *piece.tile.core)
                shape, block = tiling.shape, tiling.core
            if "V" not in output.axes:
                # Writers and napari take an image plane by plane.
                block = (1,) * (len(block) - 2) + block[-2:]
            self.store.put(name, index, array, (*outer, *shape), (1,) * len(outer) + block)

    def _assemble(self, reports: list[Report]) -> Dataset:
        if self._only is not None:
            lead = (np.newaxis,) * len(self.plan.outer)
            if not lead:
                return self._only
            arrays = {name: array[lead] for name, array in _arrays(self._only).items()}
            return _join(self.plan, vars(self._only), arrays)
        first = next(report for report in reports if "record" in report)
        arrays = {name: self.store.get(name) for name in first["arrays"]}
        return _join(self.plan, first["record"], arrays)


def _arrays(output: Dataset, piece: Piece | None = None) -> dict[str, Any]:
    """Return the arrays of one frame's output, by their names in the store."""
    arrays = {"data": output.data}
    if piece is None or piece.tile is None:
        arrays |= {"valid": output.valid, "domain": output.domain}
        arrays |= {_EXTRA + name: array for name, array in output.extras.items()}
    return {name: np.asarray(array) for name, array in arrays.items() if array is not None}


def _join(plan: Plan, frame: Values, arrays: dict[str, Any]) -> Dataset:
    """Return the frames as one dataset, given the fields of one frame's output."""
    source, inner = plan.dataset, frame["axes"]
    axes = "".join(plan.outer) + inner
    if inner.startswith("C") and "C" in plan.outer:
        arrays = {name: _merge_channels(array, axes) for name, array in arrays.items()}
        axes = axes.replace("C", "", 1)
    spare = (axis for axis in "TPC" if axis not in axes)
    axes = "".join(next(spare) if each in axes[i + 1 :] else each for i, each in enumerate(axes))
    order = "".join(axis for axis in source.axes if axis in axes)
    # The result takes the input's order of axes, unless that would split its planes.
    if len(arrays) == 1 and len(order) == len(axes) and order[-2:] == axes[-2:]:
        arrays, axes = {"data": arrays["data"].transpose(*map(axes.index, order))}, order
    joined = source.with_data(arrays["data"], axes)
    grid = [axis for axis in inner if axis in joined.grid_axes]
    calibration: dict[str, Any] = {}
    for name in ("spacing", "units", "origin"):
        values = dict(zip(joined.grid_axes, getattr(joined, name), strict=True))
        values.update(zip(grid, frame[name], strict=True))
        calibration[name] = tuple(values.values())
    return replace(
        joined,
        **calibration,
        valid=arrays.get("valid"),
        domain=arrays.get("domain"),
        extras={k.removeprefix(_EXTRA): v for k, v in arrays.items() if k.startswith(_EXTRA)},
        metadata=frame["metadata"],
    )


def _merge_channels(array: Any, axes: str) -> Any:
    """Put the channels that each of the input's channels gave one after another, on one axis."""
    inner = axes.rindex("C")
    array = np.moveaxis(array, axes.index("C"), inner - 1)
    return array.reshape(*array.shape[: inner - 1], -1, *array.shape[inner + 1 :])
