"""One step on every frame of one dataset."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from napari_sparse.batch.assembly import MASKS, arrays_of, join
from napari_sparse.batch.plan import Loaded, Piece, Plan
from napari_sparse.batch.remarks import choice_warnings, merge_notes, merge_warnings, name_frames
from napari_sparse.batch.reports import Report, merge_step, merge_tables, place, report_of
from napari_sparse.batch.store import Part, Store
from napari_sparse.batch.workers import Task
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.recipes import recipe_of
from napari_sparse.io.record import decode_record, encode_record
from napari_sparse.methods.base import Result, Values
from napari_sparse.methods.series import shared_choices
from napari_sparse.solvers.run import Remarks


class Example(NamedTuple):
    """The piece that made the first channel's choices: where it is, and what became of it."""

    where: str
    source: Dataset
    output: Dataset
    result: Result


@dataclass(frozen=True, eq=False)
class Outcome:
    """A job's result.

    Attributes
    ----------
    dataset
        Its metadata hold the "recipe", the "warnings" and the "warned_frames". "choice_warnings"
        are those of the frames that made the choices.
    table
        The table of all frames, if the method makes one.
    notes, warnings, remedies
        As in a `Result`, with the frames named that they concern.
    """

    dataset: Dataset
    table: Values | None
    notes: list[str]
    warnings: list[str]
    remedies: dict[str, Values]
    example: Example | None


class Job:
    """Hands out the pieces of a plan as tasks, and keeps their results in a store.

    Pieces that the store has from an earlier attempt are not done again. A job of one piece keeps
    its result in memory.

    Parameters
    ----------
    guard
        Called before a piece is kept. It raises if the input is no longer the same.
    example
        Whether the outcome shall have an `Example`.
    """

    def __init__(
        self,
        plan: Plan,
        store: Store,
        guard: Callable[[], None] = lambda: None,
        *,
        example: bool = False,
    ) -> None:
        self.plan, self.store, self._guard = plan, store, guard
        self.error: Exception | None = None
        pieces = plan.pieces()
        self.count = len(pieces)
        self._reports: dict[int, Report] = store.reports() if self.count > 1 else {}
        self._shown = pieces[0] if example else None
        if self._shown:
            self._reports.pop(self._shown.number, None)
        self._resumed = len(self._reports)
        self._waiting = deque(piece for piece in pieces if piece.number not in self._reports)
        self._under_way: dict[Task, tuple[Piece, Loaded]] = {}
        self._only: Dataset | None = None
        self._example: Example | None = None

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
        piece, method = self._waiting.popleft(), self.plan.step.method
        chosen: Values = {}
        if piece.pilot is not None:
            pilot = self._reports[piece.pilot]
            chosen = shared_choices(method, pilot) if piece.leads else pilot["settings"]
        loaded = self.plan.read(piece, chosen)
        place = tuple(item for item in piece.position.items() if item[0] != "T")
        series = None if piece.tile else (method.name, place)
        task = Task(method, loaded.frame.data, loaded.settings, loaded.inputs, series)
        self._under_way[task] = piece, loaded
        return task

    def accept(self, task: Task, result: Result) -> None:
        """Keep the result of a task."""
        piece, loaded = self._under_way.pop(task)
        self._guard()
        output = task.method.dataset_of(loaded.frame, result, task.settings)
        report = report_of(piece, result, loaded.digest, next(iter(self._reports.values()), None))
        if piece is self._shown:
            where = "one tile" if piece.tile else name_frames([piece.position])
            self._example = Example(where, loaded.frame, output, result)
        if self.count == 1:
            self._only = output
        else:
            if piece.pilot is None:
                kept = {k: v for k, v in output.metadata.items() if k != "recipe"}
                report["record"] = decode_record(encode_record(replace(output, metadata=kept)))
            self.store.save(piece.number, report, self._parts(piece, output))
        self._reports[piece.number] = report

    def fail(self, error: Exception, task: Task | None = None) -> None:
        """Give up, and remember the first cause and the frame that it came from."""
        piece, _ = self._under_way.pop(task) if task in self._under_way else (None, None)
        if piece and piece.position and isinstance(error, ValueError):
            error = ValueError(f"At {name_frames([piece.position])}: {error}")
        self.error = self.error or error

    def outcome(self) -> Outcome:
        """Return the finished result, which reads from the store as long as that exists."""
        if self.error:
            raise self.error
        method, reports = self.plan.step.method, sorted(self._reports.values(), key=place)
        dataset, table, remarks = self._assemble(), merge_tables(reports), Remarks()
        if table is not None:
            table = method.finish(table, method.settings.create(reports[0]["settings"]), remarks)
        remedies = merge_warnings(reports)
        # The input may be a result itself, whose warnings hold for all that is made from it.
        inherited = self.plan.dataset.metadata.get("warnings", ())
        warnings = list(dict.fromkeys([*inherited, *remedies, *remarks.warnings]))
        notes = merge_notes(self.plan, reports)
        if self._resumed:
            notes.append(f"Resumed with {self._resumed} of {self.count} parts already done.")
        own = {
            "recipe": recipe_of([merge_step(self.plan, reports)]),
            "warnings": warnings,
            "choice_warnings": choice_warnings(method, reports),
            "warned_frames": name_frames(each["at"] for each in reports if each["warnings"]),
        }
        metadata = {k: v for k, v in dataset.metadata.items() if k not in own}
        return Outcome(
            replace(dataset, metadata=metadata | {k: v for k, v in own.items() if v}),
            table,
            list(dict.fromkeys([*notes, *remarks.notes, *warnings])),
            warnings,
            remedies | remarks.extras.get("remedies", {}),
            self._example,
        )

    def _parts(self, piece: Piece, output: Dataset) -> dict[str, Part]:
        outer, tiling = tuple(self.plan.outer.values()), self.plan.tiling
        parts = {}
        arrays = {"data": np.asarray(output.data)} if piece.tile else arrays_of(output)
        for name, array in arrays.items():
            corner, shape, chunk = (0,) * array.ndim, array.shape, array.shape
            if piece.tile and tiling:
                array, corner = array[piece.tile.kept], tuple(cut.start for cut in piece.tile.core)
                shape, chunk = tiling.shape, tiling.core
            if "V" not in output.axes:
                # Writers and napari take an image plane by plane.
                chunk = (1,) * (len(chunk) - 2) + chunk[-2:]
            parts[name] = Part(
                array[(np.newaxis,) * len(outer)],
                (*piece.position.values(), *corner),
                (*outer, *shape),
                (1,) * len(outer) + chunk,
            )
        return parts

    def _assemble(self) -> Dataset:
        arrays: dict[str, Any]
        if self._only is not None:
            lead = (np.newaxis,) * len(self.plan.outer)
            arrays = {name: array[lead] for name, array in arrays_of(self._only).items()}
            return join(self.plan, [vars(self._only)], arrays)
        records = [each["record"] for _, each in sorted(self._reports.items()) if "record" in each]
        # A frame that is valid everywhere need not have a mask.
        return join(self.plan, records, self.store.arrays(dict.fromkeys(MASKS, True)))
