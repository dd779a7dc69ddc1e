"""A recipe on many files: nothing is overwritten, a bad file stops no other, a rerun resumes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from napari_sparse.batch.driver import Progress, drive
from napari_sparse.batch.fingerprint import fingerprint
from napari_sparse.batch.job import Job, Outcome
from napari_sparse.batch.orders import Order, stem
from napari_sparse.batch.plan import Plan
from napari_sparse.batch.sources import open_sources, read_quietly
from napari_sparse.batch.store import Store
from napari_sparse.batch.workers import Workers
from napari_sparse.io.atomic import PARTIAL_PREFIX, atomic_write, check_target
from napari_sparse.io.preview import write_preview
from napari_sparse.io.recipes import Recipe, Step
from napari_sparse.io.tables import write_table
from napari_sparse.io.writing import write
from napari_sparse.methods.base import Values


@dataclass(frozen=True, eq=False)
class Receipt:
    """How one step of one order ended: with files `written`, with an `error`, or `skipped`."""

    order: Order
    output: Path
    written: Sequence[Path] = ()
    notes: Sequence[str] = ()
    error: Exception | None = None
    skipped: bool = False


@dataclass(frozen=True, eq=False)
class _Opened:
    """A job under way, with what is needed to write its result."""

    order: Order
    output: Path
    fingerprint: str
    earlier_steps: list[Values]
    overwrite: bool


@dataclass(frozen=True, eq=False)
class Batch:
    """How to process files.

    Attributes
    ----------
    report, progress
        Told how each step of each order ends, and the fraction of all the work that is done.
    reading
        Keywords for `read`.
    protected
        Files besides the orders' sources that are never replaced, such as the PSF.
    resume
        Skip a result that exists and was made from the same input in the same way.
    """

    recipe: Recipe
    workers: Workers
    report: Callable[[Receipt], None]
    progress: Progress
    reading: Values = field(default_factory=dict)
    protected: Sequence[Path] = ()
    preview: bool = False
    overwrite: bool = False
    resume: bool = True

    def run(self, orders: Sequence[Order]) -> None:
        """Take all orders through each step in turn. An order that fails skips its later steps."""
        self._protect(orders)
        for index in range(len(self.recipe.steps)):
            orders = self._run_step(index, orders)

    def _run_step(self, index: int, orders: Sequence[Order]) -> list[Order]:
        ended: dict[Order, bool] = {}
        opened: dict[Job, _Opened] = {}

        def end(receipt: Receipt) -> None:
            ended[receipt.order] = receipt.error is None
            self.report(receipt)

        def jobs() -> Iterator[Job]:
            for order in orders:
                try:
                    job = self._open(index, order, opened)
                except Exception as error:
                    end(Receipt(order, order.outputs[index], error=error))
                    continue
                if job is None:
                    end(Receipt(order, order.outputs[index], skipped=True))
                else:
                    yield job

        def progress(under_way: float, status: str) -> None:
            part = (len(ended) + under_way) / len(orders)
            status = f"{len(ended)} of {len(orders)} files" if len(orders) > 1 else status
            self.progress((index + part) / len(self.recipe.steps), status)

        try:
            for job in drive(jobs(), self.workers, progress):
                end(self._close(job, opened[job]))
                del opened[job]
        finally:
            for job in opened:
                job.store.release()
        return [order for order in orders if ended[order]]

    def _open(self, index: int, order: Order, opened: dict[Job, _Opened]) -> Job | None:
        """Check and plan one step of an order, or return None if its result is already there."""
        step, output = self.recipe.steps[index], order.outputs[index]
        sources = (order.outputs[index - 1],) if index else order.sources
        reading = {} if index else self.reading
        dataset, step = open_sources(sources, step, reading)
        digest = fingerprint(sources, step, reading)
        if self.resume and not self.overwrite and _is_result(output, digest, self.preview):
            return None
        store = Store(output.with_name(f"{PARTIAL_PREFIX}{output.name}.parts"))
        # A kill while a result's files were being moved into place leaves some of them there.
        overwrite = self.overwrite or (store.folder / f"staged-{digest}").exists()
        check_target(output, overwrite=self.overwrite)
        for path in self._companions(step, output):
            check_target(path, overwrite=overwrite)
        plan = Plan(dataset, step, self.workers.memory)
        store.claim("-".join(map(str, [digest, *(plan.tiling.core if plan.tiling else ())])))
        try:
            job = Job(plan, store)
        except BaseException:
            store.release()
            raise
        earlier = dataset.metadata["recipe"]["steps"] if index else []
        opened[job] = _Opened(order, output, digest, earlier, overwrite)
        return job

    def _close(self, job: Job, opened: _Opened) -> Receipt:
        try:
            outcome = job.outcome()
            written = self._write(outcome, job.store, opened)
        except Exception as error:
            # Bad data would fail again, but after a full disk or a lost worker the parts are good.
            (job.store.remove if isinstance(job.error, ValueError) else job.store.release)()
            return Receipt(opened.order, opened.output, error=error)
        job.store.remove()
        return Receipt(opened.order, opened.output, written, outcome.notes)

    def _write(self, outcome: Outcome, store: Store, opened: _Opened) -> list[Path]:
        """Write every file of a result out of sight, then move them into place, the main last."""
        output, dataset = opened.output, outcome.dataset
        recipe = {**dataset.metadata["recipe"], "job": opened.fingerprint}
        recipe["steps"] = [*opened.earlier_steps, *recipe["steps"]]
        dataset = replace(dataset, metadata={**dataset.metadata, "recipe": recipe})
        stage = store.folder / f"staged-{opened.fingerprint}"
        main = stage / output.name
        if outcome.table is not None:
            write_table(outcome.table, _beside(main, ".csv"), overwrite=True)
        if outcome.table is None or main != _beside(main, ".csv"):
            write(dataset, main, overwrite=True)
        if self.preview:
            write_preview(dataset, _beside(main, ".png"), overwrite=True)
        staged = [path for path in stage.iterdir() if not path.name.startswith(PARTIAL_PREFIX)]
        staged.sort(key=lambda path: (path == main, path))
        for path in staged:
            with atomic_write(output.with_name(path.name), overwrite=opened.overwrite) as partial:
                path.rename(partial)
        return [output.with_name(path.name) for path in reversed(staged)]

    def _companions(self, step: Step, output: Path) -> list[Path]:
        wanted = {".csv": step.method.output == "labels", ".png": self.preview}
        return [_beside(output, suffix) for suffix in wanted if wanted[suffix]]

    def _protect(self, orders: Sequence[Order]) -> None:
        inputs = [*self.protected, *(path for order in orders for path in order.sources)]
        inputs += [file for path in inputs if path.is_dir() for file in path.iterdir()]
        # A zarr is a folder, and replacing it would take an input that lies inside.
        inputs += {parent for path in inputs for parent in path.resolve().parents}
        kept = {_identity(path) for path in inputs if path.exists()}
        for order in orders:
            for step, output in zip(self.recipe.steps, order.outputs, strict=True):
                for path in [output, *self._companions(step, output)]:
                    if path.exists() and _identity(path) in kept:
                        raise ValueError(
                            f"{path} is an input, and is never overwritten. Choose another output."
                        )


def _is_result(output: Path, digest: str, preview: bool) -> bool:
    """Tell whether this very job wrote `output`. If so, add the preview that it may lack."""
    try:
        dataset = read_quietly((output,), {})
        if dataset.metadata["recipe"]["job"] != digest:
            return False
    except (ValueError, KeyError, TypeError, OSError):
        return False
    if preview and not _beside(output, ".png").exists():
        write_preview(dataset, _beside(output, ".png"))
    return True


def _beside(output: Path, suffix: str) -> Path:
    return output if output.suffix.lower() == suffix else output.with_name(stem(output) + suffix)


def _identity(path: Path) -> tuple[int, int]:
    """Return what two names of one file have in common, through links and letter case."""
    status = path.stat()
    return status.st_dev, status.st_ino
