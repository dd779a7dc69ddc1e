"""Where frames are solved: on this machine's threads, or on a dask.distributed cluster."""

import logging
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Self

import psutil

from napari_sparse.core.arrays import Array
from napari_sparse.core.settings import Settings
from napari_sparse.core.threads import cores, limit_threads
from napari_sparse.core.watch import Cancelled, watching
from napari_sparse.methods.base import Method, Result, Values, step_limit
from napari_sparse.solvers.run import Run

# The share of the free memory that is used unless the user says how much.
_SHARE_OF_FREE = 0.8
# dask pauses a worker at 80% of its limit, and the worker itself takes some.
_SHARE_OF_WORKER = 0.6
_CONNECT_SECONDS = 10
_CHATTY = ("distributed", "distributed.client", "tornado.application")


@dataclass(eq=False)
class Task:
    """One frame or tile, read and ready to solve, and how far it has come.

    Tasks of one `series` follow each other in time, so one's solution is a start for the next.
    """

    method: Method[Any]
    data: Array
    settings: Settings
    inputs: Values
    series: Hashable
    fraction: float = 0.0
    status: str = ""

    def solve(self, threads: int, previous: Run | None = None) -> Run:
        """Return the finished run."""
        with limit_threads(threads):
            run = self.method.start(self.data, self.settings, self.inputs)
            if previous is not None:
                run.warm_start(previous)
            return run.solve(step_limit(self.settings), self._follow)

    def _follow(self, run: Run) -> None:
        # The residual falls about geometrically, from 1 to the tolerance.
        fallen = math.log(run.residual, run.tol) if 0 < run.tol < run.residual < 1 else 0.0
        self.fraction = max(self.fraction, fallen, run.iterations / step_limit(self.settings))
        self.status = f"step {run.iterations}"


class Workers(ABC):
    """Solves tasks in parallel. Use it in a ``with`` block, whose end stops all work."""

    memory: float
    """The most bytes that one task may need."""

    @abstractmethod
    def capacity(self, need: int) -> int:
        """Return how many tasks that each need so many bytes to keep under way."""

    @abstractmethod
    def submit(self, task: Task, together: int) -> Future[Result]:
        """Start a task, which is one of `together` that are under way."""

    @abstractmethod
    def close(self) -> None:
        """Stop the tasks under way and release the workers."""

    def result(self, future: Future[Result]) -> Result:
        """Return the result of a task that has ended, or raise what ended it."""
        return future.result()

    def check(self) -> None:  # noqa: B027
        """Raise if no task can be finished any more."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Threads(Workers):
    """Threads of this process, which the solvers keep busy because they release the GIL.

    Parameters
    ----------
    count
        The most tasks at a time; by default one per core.
    memory
        The bytes that all tasks may need together; by default most of what is free.
    warm
        Solve one task at a time, each starting from the last solution in its series.
    """

    def __init__(
        self, count: int | None = None, memory: int | None = None, *, warm: bool = False
    ) -> None:
        self._count = 1 if warm else count or cores()
        free = psutil.virtual_memory().available
        self.memory = min(memory, free) if memory else _SHARE_OF_FREE * free
        self._warm = warm
        self._previous: dict[Hashable, Run] = {}
        self._closed = threading.Event()
        self._pool = ThreadPoolExecutor(self._count, thread_name_prefix="napari-sparse-frame")

    def capacity(self, need: int) -> int:
        """Return the number of threads, or fewer if the memory is short."""
        return max(1, min(self._count, int(self.memory // max(need, 1))))

    def submit(self, task: Task, together: int) -> Future[Result]:
        """Start a task on its share of the cores."""
        return self._pool.submit(self._solve, task, max(1, cores() // together))

    def close(self) -> None:
        """Stop each task at its next step, and wait for that."""
        self._closed.set()
        self._pool.shutdown(cancel_futures=True)
        self._previous.clear()

    def _solve(self, task: Task, threads: int) -> Result:
        def watcher(status: str | None) -> None:
            if self._closed.is_set():
                raise Cancelled
            task.status = status or task.status

        with watching(watcher):
            run = task.solve(threads, self._previous.pop(task.series, None))
        if self._warm and task.series is not None:
            self._previous[task.series] = run
        return task.method.result(run, task.settings)


class Cluster(Workers):
    """The workers of a dask.distributed scheduler, which redoes the tasks of one that dies.

    Frames are read and results are written here, so the workers need no access to the files.

    Parameters
    ----------
    address
        The scheduler's, such as "tcp://127.0.0.1:8786".
    memory
        The bytes that one task may need; by default a thread's share of the smallest worker.
    """

    def __init__(self, address: str, memory: int | None = None) -> None:
        import dask
        from distributed import Client

        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"No dask scheduler answers at {address} ({error}). Start one with "
                "'dask scheduler', or leave out --scheduler."
            ) from None
        self._address = address
        self._exit = ExitStack()
        # dask logs, with tracebacks, the loss that `check` explains.
        for logger in map(logging.getLogger, _CHATTY):
            self._exit.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        self._exit.callback(self._client.close)
        # A frame travels inside its task, so that the scheduler has it when a worker dies.
        self._exit.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})
        )
        self._executor = self._client.get_executor(pure=False)
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        shares = [(each["memory_limit"] or math.inf) / each["nthreads"] for each in workers]
        self.memory = memory or _SHARE_OF_WORKER * min(shares, default=math.inf)

    def capacity(self, need: int) -> int:
        """Return one more than the threads that the cluster has now, to hide the transfers."""
        with self._connected():
            return sum(self._client.nthreads().values()) + 1

    def submit(self, task: Task, together: int) -> Future[Result]:
        """Send a task to the scheduler."""
        task.status = "on the cluster"
        with self._connected():
            return self._executor.submit(_solve_remotely, task)

    def result(self, future: Future[Result]) -> Result:
        """Return a task's result, or raise what ended it. Tasks touch no files or sockets."""
        with self._connected():
            return future.result()

    def check(self) -> None:
        """Raise if the scheduler is gone."""
        if self._client.status != "running":
            raise self._lost()

    def close(self) -> None:
        """Disconnect, at which the scheduler drops our tasks."""
        self._exit.close()

    @contextmanager
    def _connected(self) -> Iterator[None]:
        self.check()
        try:
            yield
        except (OSError, CancelledError):
            raise self._lost() from None
        except Exception:
            self.check()
            raise

    def _lost(self) -> ConnectionError:
        return ConnectionError(
            f"Lost the dask scheduler at {self._address}. Start it again, and the same command "
            "goes on from the finished frames."
        )


def _solve_remotely(task: Task) -> Result:
    return task.method.result(task.solve(threads=1), task.settings)
