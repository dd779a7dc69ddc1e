"""One step on the files of one target: from checking what is there to writing the result."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from napari_sparse.batch.experiments import Acquisition, Leader
from napari_sparse.batch.fingerprint import InputChanged, Snapshot
from napari_sparse.batch.job import Job
from napari_sparse.batch.plan import Plan
from napari_sparse.batch.remarks import passed_on
from napari_sparse.batch.replay import channel_choices
from napari_sparse.batch.saving import ByProducts, move_files, stage_files, work_folder
from napari_sparse.batch.sources import Sources, open_sources, read_quietly
from napari_sparse.batch.store import Store
from napari_sparse.batch.targets import Target
from napari_sparse.core.dataset import Dataset
from napari_sparse.core.version import __version__
from napari_sparse.io.atomic import check_target
from napari_sparse.io.formats import TIFF_SUFFIXES
from napari_sparse.io.recipes import Recipe
from napari_sparse.io.steps import Step
from napari_sparse.methods.base import RECIPE_FORMAT, Values

_COMPLEX = "Fiji cannot open a complex TIFF. --polar also writes the magnitude and the phase."


@dataclass(frozen=True, eq=False)
class Receipt:
    """How one step of one target ended: with files `written`, with an `error`, or `skipped`.

    `warnings` maps each to the options that would mend it, and `frames` names those that have one.
    """

    target: Target
    output: Path
    written: Sequence[Path] = ()
    notes: Sequence[str] = ()
    warnings: dict[str, Values] = field(default_factory=dict)
    frames: str = ""
    error: Exception | None = None
    skipped: bool = False


class FileJob:
    """Opens the input of a target's step number `index`, and sees its job through.

    Attributes
    ----------
    leader
        The file whose choices this one takes. Set it before anything else is called.
    as_leader
        Its own choices, once it has a result that others may follow.
    """

    def __init__(
        self,
        target: Target,
        index: int,
        step: Step,
        reading: Values,
        products: ByProducts,
        *,
        alone: bool,
    ) -> None:
        self.target, self.output, self._products = target, target.outputs[index], products
        self._chained = index > 0
        sources = sources_of(target, index)
        self._snapshot = Snapshot(sources)
        self._dataset, self._step = open_sources(sources, step, reading)
        options = {**reading, "share": "none" if alone else None}
        self._fingerprint = self._snapshot.fingerprint(self._step, options)
        self.acquisition = Acquisition.of(self._dataset, self._step)
        self.leader: Leader | None = None
        self.as_leader: Leader | None = None
        self._store = Store(work_folder(self.output))
        # A kill while a result's files were being moved into place leaves some of them there.
        self._moving = self._store.folder / f"moving-{self._fingerprint}"
        self._overwrite = False
        self._existing: Dataset | None = None

    def skip(self) -> Receipt | None:
        """Return a receipt if this very job has written the output, and add what is missing.

        If a table or a report is missing, the job must be run for that alone.
        """
        try:
            result = read_quietly((self.output,), {})
            if result.metadata["recipe"]["job"] != self._fingerprint:
                return None
        except (ValueError, KeyError, TypeError, OSError):
            return None
        if not all(path.exists() for path in self._products.computed(self._step, self.output)):
            # Its own recipe repeats the result exactly, whichever file it took its choices from.
            made = Recipe.from_dict(result.metadata["recipe"]).steps[-1]
            self._step, self._existing = replace(made, inputs=self._step.inputs), result
            return None
        writers = self._products.of_dataset(result, self.output)
        if writers := {path: writer for path, writer in writers.items() if not path.exists()}:
            self._store.claim(self._fingerprint)
            try:
                move_files(stage_files(writers, self._store.stage()), overwrite=False)
            finally:
                self._store.remove()
        self._remember(result)
        warnings: dict[str, Values] = {text: {} for text in result.metadata.get("warnings", ())}
        if self.leader and self.as_leader and not _agree(self.leader, self.as_leader):
            text = (
                f"It was made with other choices than the result of {self.leader.name}, so the two "
                "cannot be compared. Make all again with --overwrite."
            )
            warnings[text] = {}
        frames = result.metadata.get("warned_frames", "")
        return Receipt(self.target, self.output, [*writers], (), warnings, frames, skipped=True)

    def start(self, memory: float, *, overwrite: bool) -> Job:
        """Refuse what is in the way or cannot fit, claim the work folder, and return the job."""
        self._overwrite = overwrite or self._moving.exists()
        if self._existing is None:
            check_target(self.output, overwrite=overwrite)
            for path in self._products.paths(self._step, self.output):
                check_target(path, overwrite=self._overwrite)
        shared = self.leader.choices if self.leader and self._existing is None else None
        plan = Plan(self._dataset, self._step, memory, shared)
        key = [__version__, self._fingerprint, plan.shared, plan.tiling and plan.tiling.core]
        try:
            self._store.claim(hashlib.sha256(json.dumps(key).encode()).hexdigest()[:16])
            return Job(plan, self._store, self._snapshot.check, example=self._products.report)
        except BaseException:
            self._store.release()
            raise

    def finish(self, job: Job) -> Receipt:
        """Write the result of a job that is over, or say why there is none."""
        try:
            self._snapshot.check(all_files=True, content=job.error is None)
            receipt = self._write(job)
        except Exception as error:
            # Bad data would fail again, but after a full disk or a lost worker the parts are good.
            useless = isinstance(error, InputChanged) or isinstance(job.error, ValueError)
            (self._store.remove if useless else self._store.release)()
            return Receipt(self.target, self.output, error=error)
        self._store.remove()
        return receipt

    def interrupt(self) -> None:
        """Leave what is finished for a later run, unless the input has changed."""
        try:
            self._snapshot.check(all_files=True)
        except InputChanged:
            self._store.remove()
        self._store.release()

    def _write(self, job: Job) -> Receipt:
        outcome = job.outcome()
        dataset = outcome.dataset
        recipe = {**dataset.metadata["recipe"], "job": self._fingerprint}
        if self._chained:
            recipe["steps"] = [*self._dataset.metadata["recipe"]["steps"], *recipe["steps"]]
        metadata = {**dataset.metadata, "recipe": recipe}
        if self.leader and self.leader.warnings:
            metadata["warnings"] = outcome.warnings + passed_on(
                self.leader.warnings, outcome.warnings
            )
            metadata["choice_warnings"] = self.leader.warnings
        dataset = self._existing or replace(dataset, metadata=metadata)
        outcome = replace(outcome, dataset=dataset, warnings=dataset.metadata.get("warnings", []))
        writers = self._products.of_outcome(outcome, self.output)
        if self._existing:
            writers = {path: writer for path, writer in writers.items() if not path.exists()}
        staged = stage_files(writers, self._store.stage())
        self._moving.touch()
        move_files(staged, overwrite=self._overwrite)
        self._remember(dataset)
        notes = [note for note in outcome.notes if note not in outcome.warnings]
        warnings = {text: outcome.remedies.get(text, {}) for text in outcome.warnings}
        frames = dataset.metadata.get("warned_frames", "")
        return Receipt(
            self.target, self.output, [*staged], [*notes, *self._hints(dataset)], warnings, frames
        )

    def _remember(self, result: Dataset) -> None:
        recipe = result.metadata["recipe"]
        if recipe["format"] == RECIPE_FORMAT:
            choices = channel_choices(self._step.method, recipe["steps"][-1])
            doubts = result.metadata.get("choice_warnings", ())
            self.as_leader = Leader(self.target.name, self.acquisition, choices, doubts)

    def _hints(self, result: Dataset) -> list[str]:
        hints, given = [], self._step.options
        taken = self.leader.choices.values() if self.leader else ()
        if self.leader and any(given.get(k) != v for each in taken for k, v in each.items()):
            hints.append(
                f"Took the choices made on {self.leader.name}, as one experiment. "
                "With --share none each file makes its own."
            )
        if result.data.dtype.kind != "c":
            hints += ["The result is real, so --polar adds no file."] * self._products.polar
        elif self.output.suffix.lower() in TIFF_SUFFIXES and not self._products.polar:
            hints.append(_COMPLEX)
        return hints


def sources_of(target: Target, index: int) -> Sources:
    """Return the files that a step reads: the target's, or the result of the step before."""
    return (target.outputs[index - 1],) if index else target.sources


def _agree(first: Leader, second: Leader) -> bool:
    pairs = [(own, second.choices.get(channel, {})) for channel, own in first.choices.items()]
    return all(a[name] == b[name] for a, b in pairs for name in a.keys() & b.keys())
