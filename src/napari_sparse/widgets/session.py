"""A run that one thread advances and another steers, through a locked mailbox. Free of Qt.

The worker returns as soon as there is nothing to do and the run stays here, warm. An idle widget
therefore holds no thread of Qt's small pool, and nothing waits when the application exits.
"""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_sparse.core.dataset import Dataset
from napari_sparse.core.packing import pack
from napari_sparse.core.watch import Cancelled, checkpoint, watching
from napari_sparse.methods.base import Method, Result, Values, step_limit
from napari_sparse.solvers.run import Run

_SHORTEST_INTERVAL = 0.1
# Frames lie this many times as far apart as it takes to prepare, paint and draw one.
_WORK_PER_DISPLAY = 8
# A longer stall of the GUI thread has some other cause than a frame.
_LONGEST_STALL = 0.3


@dataclass(frozen=True)
class Job:
    """What to solve: a method, one frame of a dataset, and the user's options and inputs."""

    method: Method[Any]
    dataset: Dataset
    position: Mapping[str, int]
    options: Values
    inputs: Values


@dataclass(frozen=True)
class Frame:
    """One iterate, copied out of the solver. A preview has no `result`."""

    source: Dataset
    output: Dataset
    result: Result | None
    automatic_tau: float | None = None


@dataclass
class News:
    """What the worker has posted since the mailbox was last emptied."""

    frame: Frame | None = None
    views: Any = None
    status: str | None = None
    error: str | None = None
    residuals: list[float] = field(default_factory=list)
    busy: bool = False


class Session:
    """One job, from its first step until it is cancelled.

    Parameters
    ----------
    job
        What to solve.
    render
        Turns a frame into what is shown. It is called on the worker's thread.
    previous
        An idle session on a similar frame, whose state the run starts from.
    """

    def __init__(
        self, job: Job, render: Callable[[Frame], Any], previous: "Session | None" = None
    ) -> None:
        self.job = job
        self.paused = False
        self._render: Callable[[Frame], Any] | None = render
        self._previous = previous._run if previous else None
        self._lock = threading.Lock()
        self._news = News()
        self._busy = False
        self._tau: float | None = None
        self._redraw = False
        self._run: Run | None = None
        self._steps_left = 0
        self._posted = self._cost = self._stall = 0.0

    def steer(self, tau: float) -> None:
        """Ask for a new τ. Only the newest request counts."""
        with self._lock:
            self._tau = tau

    def redraw(self) -> None:
        """Ask for the present iterate to be rendered again."""
        with self._lock:
            self._redraw = True

    def cancel(self) -> None:
        """End the work at its next checkpoint, and let go of the run and of the widget."""
        with self._lock:
            self._render = self._run = self._previous = None
            self._news = News()

    def claim(self) -> bool:
        """Return whether the caller must now start a worker, because none is at work."""
        with self._lock:
            idle, self._busy = not self._busy, True
            return idle

    def collect(self, stall: float = 0.0) -> News:
        """Empty the mailbox. `stall` is how long the GUI thread was busy since the last call.

        Residuals wait for a frame, since drawing anything makes Qt compose the whole window.
        """
        with self._lock:
            self._stall = min(self._stall + stall, _LONGEST_STALL)
            news, self._news = self._news, News()
            if self._busy and news.frame is None:
                self._news.residuals, news.residuals = news.residuals, []
            return replace(news, busy=self._busy)

    def work(self, aborted: Callable[[], bool]) -> None:
        """Advance the run until it is converged, paused or cancelled. Never raises."""

        def watch(status: str | None) -> None:
            if self._render is None or aborted():
                raise Cancelled
            if status:
                with self._lock:
                    self._news.status = status

        try:
            with watching(watch):
                run = self._run or self._start()
                while self._turn(run):
                    pass
        except Exception as error:
            self.cancel()
            with self._lock:
                self._news.error = None if isinstance(error, Cancelled) else explain(error)
                self._busy = False

    def _start(self) -> Run:
        job = self.job
        checkpoint("Starting")
        self._source, self._settings, inputs = job.method.prepare(
            job.dataset, job.position, job.options, job.inputs
        )
        # Packed once, not with every frame. What the dataset itself supplies is not part of it.
        self._packed = {name: pack(inputs[name]) for name in job.inputs if name in inputs}
        arguments = self._source.data, self._settings, inputs
        if self._previous is None and (quick := job.method.preview(*arguments)) is not None:
            self._post(quick)
        run = job.method.start(*arguments)
        if previous := self._previous:
            run.warm_start(previous)
        self._steps_left = step_limit(self._settings)
        with self._lock:
            self._previous = None
            self._run = run if self._render else None
        return run

    def _turn(self, run: Run) -> bool:
        """Do one piece of work; when there is none, give up the worker and return False."""
        with self._lock:
            tau, self._tau = self._tau, None
            redraw, self._redraw = self._redraw, False
            active = not (self.paused or run.converged) and self._steps_left > 0
            if tau is None and not (redraw or active):
                self._busy = False
                return False
        if tau is not None:
            run.tau = tau
            self._steps_left = step_limit(self._settings)
        if not self.paused and not run.converged and self._steps_left:
            run.step()
            self._steps_left -= 1
            with self._lock:
                self._news.residuals.append(run.residual)
                pause = max(_SHORTEST_INTERVAL, _WORK_PER_DISPLAY * (self._cost + self._stall))
                due = self._news.frame is None and time.perf_counter() >= self._posted + pause
            redraw |= due or tau is not None or run.converged or not self._steps_left
        if redraw:
            start = time.perf_counter()
            result = self.job.method.result(run, self._settings)
            if self._packed:
                result.recipe["steps"][0]["inputs"] = self._packed
            self._post(result.data, result, run.automatic_tau)
            with self._lock:
                self._posted = time.perf_counter()
                self._cost, self._stall = self._posted - start, 0.0
        return True

    def _post(self, data: Any, result: Result | None = None, tau: float | None = None) -> None:
        output = self.job.method.describe(self._source, np.asarray(data), self._settings)
        frame = Frame(self._source, output, result, tau)
        if (render := self._render) is None:
            raise Cancelled
        views = render(frame)
        with self._lock:
            self._news.frame, self._news.views, self._news.status = frame, views, None


def explain(error: BaseException) -> str:
    """Return the sentence that a widget shows for an exception; log the unexpected ones."""
    if isinstance(error, ValueError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Pick a region, or use the command with --memory."
    logging.getLogger(__name__).info("The solver failed", exc_info=error)
    return f"The solver failed: {type(error).__name__}: {error}"
