"""A run that one thread advances and another steers, through a locked mailbox. Free of Qt.

The worker returns as soon as there is nothing to do and the run stays here, warm. An idle widget
therefore holds no thread of Qt's small pool, and nothing waits when the application exits.

While the automatic choices are made, the worker advances a draft. The final run takes only the
user's τ from it, so its result does not depend on when the choices arrived.
"""

import threading
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_sparse.core.dataset import Dataset
from napari_sparse.core.packing import pack
from napari_sparse.core.watch import Cancelled, Watcher, checkpoint, watching
from napari_sparse.methods.base import Values, step_limit
from napari_sparse.solvers.run import Run
from napari_sparse.widgets.choosing import Chooser, optional
from napari_sparse.widgets.jobs import Frame, Job, News, explain

_SHORTEST_INTERVAL = 0.1
# Frames lie this many times as far apart as it takes to prepare, paint and draw one.
_WORK_PER_DISPLAY = 8
# A longer stall of the GUI thread has some other cause than a frame.
_LONGEST_STALL = 0.3
# Choices that arrive within this many seconds need no stand-in for a draft.
_GRACE = 0.1
# napari takes about this many seconds to add a layer of this many samples, and twice as many if it
# shares the interpreter with the choices.
_FIRST_PAINT, _LARGE = 0.4, 2**20
# A draft takes the cores from the choices, so it rests after this many steps with one τ.
_DRAFT_STEPS = 20
# The final run's first steps look worse than the draft, which stays on screen meanwhile.
_UNSEEN_STEPS = 5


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
    sketch
        Whether the draft is all that is wanted.

    Attributes
    ----------
    checks_all
        Whether passing iterates are checked too, and not only those at which the run rests.
    delay
        The seconds by which a new τ is put off, so that a lens has the cores to answer first.
    """

    def __init__(
        self,
        job: Job,
        render: Callable[[Frame], Any],
        previous: "Session | None" = None,
        *,
        sketch: bool = False,
    ) -> None:
        self.job = job
        self.paused = self.checks_all = False
        self.delay = 0.0
        self._render: Callable[[Frame], Any] | None = render
        self._previous = previous._run if previous else None
        self._sketch = sketch
        self._lock = threading.Lock()
        self._news = News()
        self._busy = self._steered = self._redraw = self._drafting = False
        self._tau: float | None = None
        self._run: Run | None = None
        self._first_tau = 0.0
        self._steps = self._unseen = 0
        self._posted = self._cost = self._stall = 0.0

    def steer(self, tau: float | None) -> None:
        """Ask for a new τ, or with None for the run's own. Only the newest request counts."""
        with self._lock:
            self._tau, self._steered = tau, True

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
                run = self._run or self._start(watch)
                while self._turn(run, leave=True):
                    pass
        except Exception as error:
            self.cancel()
            with self._lock:
                self._news.error = None if isinstance(error, Cancelled) else explain(error)
                self._busy = False

    def _start(self, watch: Watcher) -> Run:
        job, method = self.job, self.job.method
        checkpoint("Starting")
        self._source, self._settings, inputs = method.prepare(
            job.dataset, job.position, job.options, job.inputs
        )
        # Packed once, not with every frame. What the dataset itself supplies is not part of it.
        self._packed = {name: pack(inputs[name]) for name in job.inputs if name in inputs}
        arguments = self._source.data, self._settings, inputs
        if self._sketch:
            return self._adopt(method.draft(*arguments) or method.start(*arguments), draft=True)
        if (previous := self._previous) or step_limit(self._settings) == 1:
            run = method.start(*arguments)
            if previous:
                run.warm_start(previous)
            return self._adopt(run, draft=False)
        # The draft comes first, so that the choices take neither cores nor locks from it.
        with optional():
            if (draft := method.draft(*arguments)) is not None:
                self._turn(self._adopt(draft, draft=True))
                time.sleep(_FIRST_PAINT * (self._source.data.size >= _LARGE))
        chooser = Chooser(partial(method.start, *arguments), watch)
        try:
            with optional():
                if not self._drafting and not chooser.wait(_GRACE):
                    self._stand_in(inputs)
                self._steer_draft(chooser)
            return self._adopt(chooser.result(), draft=False)
        finally:
            chooser.wait(None)

    def _steer_draft(self, chooser: Chooser) -> None:
        """Advance the draft, if there is one, until the choices are made."""
        while (draft := self._run) is not None and not chooser.wait(0):
            with chooser.held() if self._steered else nullcontext():
                worked = self._turn(draft)
            if not worked:
                checkpoint()
                chooser.wait()

    def _stand_in(self, inputs: Values) -> None:
        """In place of the method's draft, run on earlier choices, or else show its preview."""
        method, data, settings = self.job.method, self._source.data, self._settings
        if self.job.guess and getattr(settings, "tau", None) == "auto":
            guessed = method.settings.create({**dict(settings), **self.job.guess})
            self._adopt(method.start(data, guessed, inputs), draft=True)
        elif (quick := method.preview(data, settings, inputs)) is not None:
            self._post(method.describe(self._source, np.asarray(quick), settings), None, draft=True)

    def _adopt(self, run: Run, *, draft: bool) -> Run:
        with self._lock:
            self._unseen = min(self._steps, _UNSEEN_STEPS)
            self._previous, self._run = None, run if self._render else None
            self._drafting, self._first_tau, self._steps = draft, run.tau, 0
            self._posted, self._news.residuals = 0.0, []
            tau = self._tau
        if tau is not None:
            run.tau = tau
        return run

    def _resting(self, run: Run) -> bool:
        limit = step_limit(self._settings)
        limit = min(limit, _DRAFT_STEPS) if self._drafting else limit
        return self.paused or run.converged or self._steps >= limit

    def _turn(self, run: Run, *, leave: bool = False) -> bool:
        """Do one piece of work. When there is none, return False; with `leave`, as the last act."""
        with self._lock:
            steered, self._steered = self._steered, False
            redraw, self._redraw = self._redraw, False
            tau = self._first_tau if self._tau is None else self._tau
            if not (steered or redraw) and self._resting(run):
                self._busy = not leave
                return False
        if steered:
            time.sleep(self.delay)
            run.tau, self._steps, self._unseen = tau, 0, 0
        if not self._resting(run):
            run.step()
            self._steps += 1
            with self._lock:
                self._news.residuals.append(run.residual)
                pause = max(_SHORTEST_INTERVAL, _WORK_PER_DISPLAY * (self._cost + self._stall))
                due = self._news.frame is None and time.perf_counter() >= self._posted + pause
            redraw |= (due and self._steps >= self._unseen) or steered or self._resting(run)
        if redraw:
            self._show(run)
        return True

    def _show(self, run: Run) -> None:
        start, method, draft = time.perf_counter(), self.job.method, self._drafting
        checked = not draft and (self.checks_all or self._resting(run))
        result = method.result(run, self._settings, checked=checked)
        if self._packed:
            result.recipe["steps"][0]["inputs"] = self._packed
        output = method.dataset_of(self._source, result, self._settings)
        automatic = self._first_tau if draft else run.automatic_tau
        self._post(output, result, automatic, draft=draft, checked=checked, steps=self._steps)
        with self._lock:
            self._posted = time.perf_counter()
            self._cost, self._stall = self._posted - start, 0.0

    def _post(self, output: Dataset, *fields: Any, **named: Any) -> None:
        frame = Frame(self._source, output, *fields, **named)
        if (render := self._render) is None:
            raise Cancelled
        views = render(frame)
        with self._lock:
            self._news.frame, self._news.views = frame, views
            self._news.status = self._news.status if frame.draft else None
