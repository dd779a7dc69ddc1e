"""The loop that keeps workers busy with the pieces of many jobs, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

from napari_sparse.batch.job import Job, Outcome
from napari_sparse.batch.plan import Plan
from napari_sparse.batch.replay import ByChannel
from napari_sparse.batch.store import Store
from napari_sparse.batch.workers import Task, Workers
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.steps import Step
from napari_sparse.methods.base import Result

Progress = Callable[[float, str], None]
"""Is told the work done and what is going on, several times a second. It may raise to cancel."""

_POLL_SECONDS = 0.1


def apply(
    dataset: Dataset,
    step: Step,
    workers: Workers,
    progress: Progress,
    chosen: ByChannel | None = None,
) -> Outcome:
    """Run a step on every frame of a dataset. The result is lazy, in a temporary folder.

    `chosen` maps a channel's index, which is 0 if there are none, to choices that are already made.
    """
    plan = Plan(dataset, step, workers.memory, chosen)
    (job,) = drive([Job(plan, Store.temporary())], workers, progress)
    return job.outcome()


def drive(jobs: Iterable[Job], workers: Workers, progress: Progress) -> Iterator[Job]:
    """Yield each job once it has finished or failed.

    A job is drawn, and a piece is read, only when a worker is free for it. `progress` is given the
    sum of the fractions done of the jobs not yet yielded.
    """
    queue = iter(jobs)
    active: list[Job] = []
    running: dict[Future[Result], tuple[Job, Task]] = {}
    while True:
        _fill(queue, active, running, workers)
        if not active:
            return
        for job in [job for job in active if job.over]:
            active.remove(job)
            yield job
        while running and not wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
            workers.check()
            progress(sum(job.fraction for job in active), active[0].status)
        workers.check()
        _collect(running, workers)
        if any(job.error is None for job in active):
            progress(sum(job.fraction for job in active), active[0].status)


def _fill(
    queue: Iterator[Job],
    active: list[Job],
    running: dict[Future[Result], tuple[Job, Task]],
    workers: Workers,
) -> None:
    """Start tasks until the workers are full, those of the oldest job first."""
    taken: list[tuple[Job, Task]] = []
    while True:
        job = next((job for job in active if job.ready), None)
        if job is None:
            if len(active) > len(running) + len(taken) + 1 or (job := next(queue, None)) is None:
                break
            active.append(job)
            continue
        need = max(each.plan.need for each in active if not each.over)
        if len(running) + len(taken) >= workers.capacity(need):
            break
        try:
            taken.append((job, job.take()))
        except Exception as error:
            job.fail(error)
    together = len(running) + len(taken)
    running.update({workers.submit(task, together): (job, task) for job, task in taken})


def _collect(running: dict[Future[Result], tuple[Job, Task]], workers: Workers) -> None:
    for future in [future for future in running if future.done()]:
        job, task = running.pop(future)
        try:
            job.accept(task, workers.result(future))
        except Exception as error:
            job.fail(error, task)
