"""A recipe on many files: nothing is overwritten, a bad file stops no other, a rerun resumes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from napari_sparse.batch.driver import Progress, drive
from napari_sparse.batch.experiments import Experiments, typical_file
from napari_sparse.batch.file_job import FileJob, Receipt, sources_of
from napari_sparse.batch.fingerprint import files_read
from napari_sparse.batch.job import Job
from napari_sparse.batch.saving import ByProducts
from napari_sparse.batch.targets import Target
from napari_sparse.batch.workers import Workers
from napari_sparse.io.recipes import Recipe
from napari_sparse.methods.base import Values


@dataclass(frozen=True, eq=False)
class Batch:
    """How to process files.

    Attributes
    ----------
    report, progress
        Told how each step of each target ends, and the fraction of all the work that is done.
    reading
        Keywords for `read`.
    protected
        Files besides the targets' sources that are never replaced, such as the PSF.
    resume
        Skip a result that exists and was made from the same input in the same way.
    experiments
        Which files share their choices, and the choices made so far, which later runs keep.
    """

    recipe: Recipe
    workers: Workers
    report: Callable[[Receipt], None]
    progress: Progress
    reading: Values = field(default_factory=dict)
    protected: Sequence[Path] = ()
    products: ByProducts = field(default_factory=ByProducts)
    overwrite: bool = False
    resume: bool = True
    experiments: Experiments = field(default_factory=Experiments)

    def run(self, targets: Sequence[Target]) -> None:
        """Take all targets through each step in turn. One that fails skips its later steps."""
        self._protect(targets)
        for index in range(len(self.recipe.steps)):
            targets = _Pass(self, index, targets).run()

    def _protect(self, targets: Sequence[Target]) -> None:
        """Refuse to write over anything that is read."""
        existing = [
            path
            for target in targets
            for step, output in zip(self.recipe.steps, target.outputs, strict=True)
            for path in [output, *self.products.paths(step, output)]
            if path.exists()
        ]
        if not existing:
            return
        inputs = [*self.protected, *(path for target in targets for path in target.sources)]
        inputs += [
            file
            for path in inputs
            for file in (path.iterdir() if path.is_dir() else files_read([path]))
        ]
        # A zarr is a folder, and replacing it would take an input that lies inside.
        inputs += {parent for path in inputs for parent in path.resolve().parents}
        kept = {_identity(path) for path in inputs if path.exists()}
        for path in existing:
            if _identity(path) in kept:
                raise ValueError(
                    f"{path} is an input, and is never overwritten. Choose another output."
                )


class _Pass:
    """One step of a batch on all targets. Files wait while a possible leader is at work."""

    def __init__(self, batch: Batch, index: int, targets: Sequence[Target]) -> None:
        self._batch, self._index, self._targets = batch, index, targets
        self._reading = {} if index else batch.reading
        self._resume = batch.resume and not batch.overwrite
        self._ended: dict[Target, bool] = {}
        self._opened: dict[Job, FileJob] = {}

    def run(self) -> list[Target]:
        """Return the targets that have their result."""
        families = self._batch.experiments.families(self._targets)
        waiting = [target for family in families for target in self._leader_first(family)]
        try:
            while waiting := [target for target in waiting if target not in self._ended]:
                for job in drive(self._jobs(waiting), self._batch.workers, self._progress):
                    self._end(self._opened[job].finish(job), self._opened.pop(job))
        finally:
            for opened in self._opened.values():
                opened.interrupt()
        return [target for target in self._targets if self._ended[target]]

    def _leader_first(self, family: list[Target]) -> list[Target]:
        """Put first the results that exist, whose choices stay, or else a typical file."""
        if self._resume and any(each.outputs[self._index].exists() for each in family):
            return sorted(family, key=lambda each: not each.outputs[self._index].exists())
        first = typical_file([sources_of(each, self._index) for each in family], self._reading)
        return [family[first], *family[:first], *family[first + 1 :]]

    def _jobs(self, targets: list[Target]) -> Iterator[Job]:
        for target in targets:
            opened: FileJob | None = None
            started: Job | Receipt | None = None
            try:
                if opened := self._open(target):
                    started = (self._resume and opened.skip()) or opened.start(
                        self._batch.workers.memory, overwrite=self._batch.overwrite
                    )
            except Exception as error:
                started = Receipt(target, target.outputs[self._index], error=error)
            if isinstance(started, Receipt):
                self._end(started, opened)
            elif opened and started:
                self._opened[started] = opened
                yield started

    def _open(self, target: Target) -> FileJob | None:
        """Open a target and find its leader, or return None if that may still be at work."""
        batch, index, experiments = self._batch, self._index, self._batch.experiments
        family = experiments.family(target)
        choosing = [
            each.acquisition
            for each in self._opened.values()
            if each.leader is None and experiments.family(each.target) == family
        ]
        # Most families are one experiment, so their files need not be opened to know it.
        if choosing and not experiments.has_leaders(index, target):
            return None
        step, alone = batch.recipe.steps[index], experiments.share == "none"
        opened = FileJob(target, index, step, self._reading, batch.products, alone=alone)
        opened.leader = experiments.leader(index, target, opened.acquisition)
        waits = opened.leader is None and any(map(opened.acquisition.matches, choosing))
        return None if waits else opened

    def _end(self, receipt: Receipt, opened: FileJob | None) -> None:
        target = receipt.target
        if opened and opened.leader is None and opened.as_leader:
            self._batch.experiments.add(self._index, target, opened.as_leader)
        self._ended[target] = receipt.error is None
        self._batch.report(receipt)

    def _progress(self, under_way: float, status: str) -> None:
        done, count = len(self._ended), len(self._targets)
        fraction = (self._index + (done + under_way) / count) / len(self._batch.recipe.steps)
        self._batch.progress(fraction, f"{done} of {count} files" if count > 1 else status)


def _identity(path: Path) -> tuple[int, int]:
    """Return what two names of one file have in common, through links and letter case."""
    status = path.stat()
    return status.st_dev, status.st_ino
