"""The part of every widget that runs a method on a worker, and lets the user steer it."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QProgressBar

from napari_sparse.widgets.control import Premises
from napari_sparse.widgets.controls import button
from napari_sparse.widgets.convergence import ConvergencePlot
from napari_sparse.widgets.jobs import Frame, News, explain
from napari_sparse.widgets.lifetime import work_on
from napari_sparse.widgets.session import Session
from napari_sparse.widgets.showing import ShowingWidget
from napari_sparse.widgets.tau import TauControl

_POLL_MILLISECONDS = 10
_LENS_HEAD_START = 0.15
_TAU_CHANGED = "Outdated: τ changed since this result. Press Run."


class RunningWidget(ShowingWidget):
    """Run, Pause, Stop, Keep and τ. It polls the session's mailbox, and paints what is in it."""

    settled = Signal()
    """The worker has nothing more to do, for whatever reason."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer)
        self._polled = 0.0
        self._shown_tau: float | None = None
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        self.run_button = button("Run", "Start with these settings.", self.run)
        self.pause_button = button("Pause", "Hold the solver, or let it go on.", self.toggle_pause)
        self.stop_button = button("Stop", "End the run and keep what is shown.", self.stop)
        self.keep_button = button("Keep", "Copy the result to a layer of its own.", self.keep)
        self.tau = TauControl()
        self.tau.steered.connect(self._steer)
        self.tau.wants_automatic.connect(self._go_automatic)
        self.plot = ConvergencePlot()
        self.progress = QProgressBar(textVisible=False, toolTip="How near the run is to its end.")
        self.progress.setFixedHeight(6)

    @property
    def session(self) -> Session | None:
        """The run under way, or at rest."""
        return self.control.session

    @property
    def busy(self) -> bool:
        """Whether a worker is at work, or its last frame has yet to be painted."""
        return self._timer.isActive()

    def options(self) -> dict[str, Any]:
        """Return the options as entered; with the user's τ, also the choices it was set for."""
        if self.tau.value is None:
            return super().options()
        return {**super().options(), **self.control.chosen, "tau": self.tau.value}

    def set_options(self, options: Mapping[str, Any]) -> None:
        """Show options, τ included."""
        super().set_options(options)
        if "tau" in options:
            self.control.chosen = {}
            self.tau.reset(None if options["tau"] == "auto" else float(options["tau"]))

    def run(self) -> None:
        """Start afresh, in place of any run under way."""
        self._begin(following=False)

    def toggle_pause(self) -> None:
        """Pause a running solver, or resume a paused one."""
        if self.session:
            self.session.paused = not self.session.paused
            self.redraw()

    def stop(self) -> None:
        """End the run and free its memory. The layers keep what they show."""
        if self.session:
            guess = self.frame is not None and self.frame.draft
            self.say("Stopped. The picture is only a first guess." if guess else "Stopped.")
        self.control.armed = False
        self._drop_session()
        self._settle()

    def keep(self) -> None:
        """Copy the present result to layers of its own."""
        result = self.frame.result if self.frame else None
        self._drop_lens()
        name = f"{result.prior} τ={result.tau:.3g}" if result and result.prior else "kept"
        self.outputs.keep(name)

    def redraw(self) -> None:
        """Call `views` again on the present iterate, as when a display option has changed."""
        if self.session:
            self.session.checks_all = self.shows_residual
            self.session.redraw()
            self._wake(self.session)
        elif self.frame and self.series is None and self.result_layers():
            self._show(self.frame, self._render(self.frame), final=True)
            self.painted.emit()

    def carried_over(self) -> Mapping[str, Any]:
        """Return the options that a new solve takes from the last, in place of searching again."""
        result = self.frame.result if self.frame and not self.frame.draft else None
        return {**self.control.chosen, "tau": result.tau} if result else {}

    def solve_again(self) -> None:
        """Once Run has been pressed, solve anew when the worker is free, from its last state."""
        if self.control.armed:
            self.control.pending = True
            self._timer.start()

    def _begin(self, *, following: bool) -> None:
        control = self.control
        control.armed = True
        self.links.cancels.pop("warm-up", lambda: None)()
        try:
            job, anchor = self.job(newest=following and self.follow.isChecked())
            if job.position.get("C", 0) != control.channel and control.chosen:
                control.chosen = {}
                job = replace(job, options=self.options())
        except Exception as error:
            self._fail(explain(error))
            return
        if following:
            job = replace(job, options={**job.options, **self.carried_over()})
        self._drop_lens()
        self._prepare(job, anchor)
        session = control.begin(job, self.premises(job.position), self._render, warm=following)
        session.checks_all = self.shows_residual
        self.links.cancels["run"] = session.cancel
        self.plot.restart()
        self.progress.reset()
        self.say("Starting…")
        self._wake(session)
        self.check_outdated()

    def _drop_session(self) -> None:
        self.control.drop()
        self.links.cancels.pop("run", None)
        self._drop_lens()
        self.anchor = self._painted_at
        self.check_outdated()

    def _fail(self, message: str) -> None:
        self._drop_session()
        self.say(message, error=True)
        self._settle()

    def _steer(self, tau: float) -> None:
        if session := self.session:
            self.aim_lens()
            session.delay = _LENS_HEAD_START if self.lens else 0
            if self.lens and not session.paused:
                self.lens.steer(tau)
                work_on(self.lens.session)
            session.steer(tau)
            self._wake(session)
        else:
            self.check_outdated()

    def _go_automatic(self) -> None:
        session = self.session
        if session and self.control.choosing and session.job.options.get("tau", "auto") == "auto":
            session.steer(None)
        elif session:
            self.run()
        else:
            self.check_outdated()

    def _outdated_by(self, now: Premises) -> str:
        """Count τ too once the run has ended, since it no longer steers the picture."""
        ended = self.session is None and self.series is None
        moved = ended and self.tau.value != self._shown_tau
        return super()._outdated_by(now) or _TAU_CHANGED * moved

    def _wake(self, session: Session) -> None:
        work_on(session)
        if not self.busy:
            self._polled = time.perf_counter()
        self._timer.start()
        self.show_buttons()

    def _poll(self) -> None:
        session, lens = self.session, self.lens
        # A late tick measures all that a frame costs, the canvas's own drawing included.
        before, self._polled = self._polled, time.perf_counter()
        stall = max(self._polled - before - 1.5e-3 * _POLL_MILLISECONDS, 0)
        news = session.collect(stall) if session else News()
        try:
            patched = lens is not None and lens.collect()
            if lens and news.frame:
                lens.yield_to(news.frame, resting=not news.busy)
            if session and news.frame:
                self._paint(news.frame, news)
            if lens and lens is self.lens and lens.patch is not None and (patched or news.frame):
                self.outputs.patch(self.output_name, lens.box, lens.patch)
        except Exception as error:
            news.error = explain(error)
        if news.error:
            self._fail(news.error)
        elif session is self.session:
            self._report(news)
            if not news.busy and self.control.pending:
                self._begin(following=True)
            elif not news.busy:
                self._settle()

    def _paint(self, frame: Frame, news: News) -> None:
        assert self.session is not None
        session = self.session
        self._show(frame, news.views, final=not news.busy)
        if session is not self.session:
            return
        if first := self.control.accept(frame):
            self.plot.restart()
            self.remember_optics()
        automatic = session.job.options.get("tau", "auto") == "auto"
        if frame.automatic_tau is not None and (first or (frame.draft and automatic)):
            self.tau.set_automatic(frame.automatic_tau, guess=frame.draft)
        self._shown_tau = self.tau.value
        self.show_buttons()
        self.painted.emit()
        self.check_outdated()
        self.aim_lens()

    def _report(self, news: News) -> None:
        control = self.control
        control.advance(news)
        self.progress.setValue(int(100 * control.progress))
        result = self.frame.result if self.frame and control.shown is control.begun else None
        if self.session is None:
            return
        if result and news.residuals:
            self.plot.extend(news.residuals, result.recipe["steps"][0]["settings"].get("tol", 0))
        if control.choosing and not news.busy:
            self.say("Paused.")
        elif control.choosing:
            self.say(f"{'First guess on screen: τ is live. ' * bool(result)}{control.stage}…")
        elif result and (news.frame or not news.busy):
            notes = tuple(each for each in result.notes if each not in result.warnings)
            self.say(self.summary(replace(result, notes=notes), control.state(news.busy)))
        elif news.status:
            self.say(f"{news.status}…")

    def _settle(self) -> None:
        self._timer.stop()
        if self.lens and self.lens.patch is not None:
            self._drop_lens()
        self.show_buttons()
        self.settled.emit()

    def show_buttons(self) -> None:
        """Enable the controls that would do something."""
        paused = bool(self.session and self.session.paused)
        self.pause_button.setText("Resume" if paused else "Pause")
        self.pause_button.setEnabled(self.busy or paused)
        self.stop_button.setEnabled(self.session is not None)
        self.keep_button.setEnabled(any(True for _ in self.outputs))
        self.tau.slider.setEnabled(self.session is not None)
