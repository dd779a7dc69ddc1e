"""The dock widget that every method shares: run, watch and steer.

A subclass names its method and overrides `views` to say what is shown.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from qtpy.QtCore import QEvent, QObject, Qt, QTimer, Signal
from qtpy.QtWidgets import QLabel, QProgressBar, QVBoxLayout

from napari_sparse.methods.base import Result
from napari_sparse.widgets.controls import ConvergencePlot, Scrolled, TauControl, button, row
from napari_sparse.widgets.experiment import ExperimentPanel
from napari_sparse.widgets.layers import Anchor, own_metadata
from napari_sparse.widgets.lifetime import Links, Worker, make_canvas_current
from napari_sparse.widgets.outputs import Outputs, View, image_view
from napari_sparse.widgets.session import Frame, News, Session, explain
from napari_sparse.widgets.source import SourceWidget

_POLL_MILLISECONDS = 10
# τ means something else once one of these has changed.
_OBJECTIVE = ("prior", "model", "noise")


class LiveWidget(SourceWidget):
    """Runs a method on a worker thread, streams its iterates into layers, and steers τ.

    Subclasses add their own controls with ``self.form.add_row``, or to ``self.footer``.
    """

    output_name: ClassVar[str] = "result"
    colormap: ClassVar[str] = "gray"

    painted = Signal()
    """A new `frame` is in the layers."""
    settled = Signal()
    """The worker has nothing more to do, for whatever reason."""

    def __init__(self, napari_viewer: Any) -> None:
        # napari hands plugins a proxy, through which layers would lose their identity.
        super().__init__(getattr(napari_viewer, "__wrapped__", napari_viewer))
        self.outputs = Outputs(self.viewer)
        self.session: Session | None = None
        self.frame: Frame | None = None
        """The iterate on screen."""
        self.anchor: Anchor | None = None
        self._links = Links()
        self._chosen: dict[str, Any] = {}
        self._automatic_known = self._stale = self._armed = False
        self._polled = 0.0
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        self._build()
        self.source.picked.connect(self._source_picked)
        self.axes.editingFinished.connect(self._read_layer)
        self.form.changed.connect(self._option_changed)
        self.destroyed.connect(self._links.drop)
        self._attach()

    @property
    def busy(self) -> bool:
        """Whether a worker is at work, or its last frame has yet to be painted."""
        return self._timer.isActive()

    def views(self, frame: Frame) -> list[View]:
        """Return what to show of a frame. This runs on the worker's thread: touch no widget."""
        output = frame.output
        return [image_view(self.output_name, output.data, output.axes, colormap=self.colormap)]

    def options(self) -> dict[str, Any]:
        """Return the options as entered; with the user's τ, also the choices it was set for."""
        if self.tau.value is None:
            return super().options()
        return {**super().options(), **self._chosen, "tau": self.tau.value}

    def set_options(self, options: Mapping[str, Any]) -> None:
        """Show options, τ included."""
        super().set_options(options)
        if "tau" in options:
            self._chosen = {}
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
            self.say("Stopped.")
        self._armed = False
        self._drop_session()
        self._settle()

    def keep(self) -> None:
        """Copy the present result to layers of its own."""
        result = self.frame.result if self.frame else None
        self.outputs.keep(
            f"{result.prior} τ={result.tau:.3g}" if result and result.prior else "kept"
        )

    def redraw(self) -> None:
        """Call `views` again on the present iterate, as when a display option has changed."""
        if self.session:
            self.session.redraw()
            self._wake(self.session)

    def depends_on(self, layer: Any) -> bool:
        """Return whether new data in a layer calls for a new solve."""
        return self.follow.isChecked() and any(layer is each for each in self.source.layers)

    def carried_over(self) -> Mapping[str, Any]:
        """Return the options that a new solve takes from the last, in place of searching again."""
        return (
            {**self._chosen, "tau": self.frame.result.tau}
            if self.frame and self.frame.result
            else {}
        )

    def solve_again(self) -> None:
        """Once Run has been pressed, solve anew when the worker is free, from its last state."""
        if self._armed:
            self._stale = True
            self._timer.start()

    def say(self, text: str, *, error: bool = False) -> None:
        """Write to the status line."""
        self.status.setText(text)
        style = "color: #f0685c" if error else ""
        if style != self.status.styleSheet():
            self.status.setStyleSheet(style)

    def summary(self, result: Result, state: str) -> str:
        """Return the status line of a result; `state` is a word such as "Converged"."""
        steps = f"{result.iterations} step{'s' * (result.iterations != 1)}"
        return " ".join([f"{state}: {result.prior}, {steps}.", *result.notes])

    def event(self, event: QEvent) -> bool:
        """Let go of everything when the widget leaves its dock or is closed."""
        if event.type() == QEvent.Type.ParentChange and self.parent() is not None:
            self.parent().installEventFilter(self)
            self._attach()
        elif event.type() in (QEvent.Type.ParentChange, QEvent.Type.Close):
            self._detach()
        elif event.type() == QEvent.Type.Show:
            self._attach()
        return super().event(event)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        """Treat a dock that is closed, but not removed, in the same way."""
        if event.type() == QEvent.Type.Close and watched is self.parent():
            self._detach()
        return False

    def _build(self) -> None:
        self.run_button = button("Run", "Start with these settings.", self.run)
        self.pause_button = button("Pause", "Hold the solver, or let it go on.", self.toggle_pause)
        self.stop_button = button("Stop", "End the run and keep what is shown.", self.stop)
        self.keep_button = button("Keep", "Copy the result to a layer of its own.", self.keep)
        self.tau = TauControl()
        self.tau.steered.connect(self._steer)
        self.tau.wants_automatic.connect(self._rerun)
        self.plot = ConvergencePlot()
        self.progress = QProgressBar(textVisible=False, toolTip="How near the run is to its end.")
        self.progress.setFixedHeight(6)
        self.status = QLabel(wordWrap=True, toolTip="What the solver is doing, and what it chose.")
        self.status.setTextFormat(Qt.TextFormat.PlainText)
        self.status.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.status.setMinimumWidth(260)
        self.footer = QVBoxLayout(self)
        self.footer.addWidget(Scrolled(self.form), 1)
        buttons = row(self.run_button, self.pause_button, self.stop_button, self.keep_button)
        for widget in buttons, self.tau, self.plot, self.progress, self.status:
            self.footer.addWidget(widget)
        self.experiment = ExperimentPanel(self)
        self.footer.addWidget(self.experiment)
        self._settle()

    def _attach(self) -> None:
        if not self._links.connected:
            self._links.connect(self.viewer.layers.events.inserted, self._layer_inserted)
            self._links.connect(self.viewer.layers.events.removing, self._guard_canvas)
            self._links.connect(self.viewer.layers.events.removed, self._layer_removed)
            self._links.connect(self.viewer.layers.events, self._layer_changed)
            newest = next(filter(self.prefers, reversed(self.viewer.layers)), None)
            self.refresh_pickers(None if self.source.layer is not None else newest)

    def _detach(self) -> None:
        self.stop()
        self.frame = None
        self.experiment.shutdown()
        self._links.drop()

    def _layer_inserted(self, event: Any) -> None:
        # A flat field or a PSF that is opened after the data must not take the data's place.
        current = self.source.layer
        vacant = current is None or not self.prefers(current)
        calibrated = "options" in own_metadata(event.value)
        takes_over = not self.busy and self.prefers(event.value) and (vacant or calibrated)
        self.refresh_pickers(event.value if takes_over else None)
        if current is self.source.layer is not None and not self.session:
            self.pick_named_inputs()

    def _guard_canvas(self) -> None:
        make_canvas_current(self)

    def _layer_removed(self, event: Any) -> None:
        if any(event.value is layer for layer in (*self.source.layers, *self.outputs)):
            running = self.session is not None
            self.stop()
            self.outputs.forget(event.value)
            self.frame = None
            self._settle()
            self.say(f"Stopped: the layer “{event.value.name}” was deleted." if running else "")
        self.refresh_pickers()

    def _layer_changed(self, event: Any) -> None:
        if event.type == "name":
            self.refresh_pickers()
        elif event.type == "data" and any(map(self.depends_on, event.sources)):
            self.solve_again()
        elif event.type in ("scale", "units") and self.source.layer in event.sources:
            self._read_layer()

    def _source_picked(self) -> None:
        self.stop()
        self.outputs.release()
        self.frame, self._chosen = None, {}
        self.axes.clear()
        self.tau.reset()
        self._settle()
        self._read_layer()

    def _read_layer(self) -> None:
        try:
            self.read_layer()
        except ValueError as error:
            self.say(str(error), error=True)

    def _option_changed(self, name: str) -> None:
        # A choice such as the focus holds only for the options that it was made with.
        self._chosen = {key: value for key, value in self._chosen.items() if key in _OBJECTIVE}
        if name in _OBJECTIVE:
            self._chosen = {}
            self.tau.reset()

    def _rerun(self) -> None:
        if self.session:
            self.run()

    def _begin(self, *, following: bool) -> None:
        self._armed = True
        try:
            job, anchor = self.job(newest=following and self.follow.isChecked())
        except Exception as error:
            self._fail(explain(error))
            return
        if following:
            job = replace(job, options={**job.options, **self.carried_over()})
        session = Session(job, self.views, self.session if following else None)
        self._drop_session()
        self.session = self._links.session = session
        self.anchor = anchor
        self._automatic_known = False
        self.plot.restart()
        self.progress.reset()
        self.say("Starting…")
        self._wake(session)

    def _drop_session(self) -> None:
        if self.session:
            self.session.cancel()
        self.session = self._links.session = None
        self._stale = False

    def _fail(self, message: str) -> None:
        self._drop_session()
        self.say(message, error=True)
        self._settle()

    def _steer(self, tau: float) -> None:
        if self.session:
            self.session.steer(tau)
            self._wake(self.session)

    def _wake(self, session: Session) -> None:
        if session.claim():
            Worker(session).start()
        if not self.busy:
            self._polled = time.perf_counter()
        self._timer.start()
        self._show_buttons()

    def _poll(self) -> None:
        session = self.session
        # A late tick measures all that a frame costs, the canvas's own drawing included.
        before, self._polled = self._polled, time.perf_counter()
        stall = max(self._polled - before - 1.5e-3 * _POLL_MILLISECONDS, 0)
        news = session.collect(stall) if session else News()
        try:
            if session and news.frame:
                self._paint(news.frame, news)
        except Exception as error:
            news.error = explain(error)
        if news.error:
            self._fail(news.error)
        elif session is self.session:
            self._report(news)
            if not news.busy and self._stale:
                self._begin(following=True)
            elif not news.busy:
                self._settle()

    def _paint(self, frame: Frame, news: News) -> None:
        assert self.anchor is not None
        result = frame.result
        recipe = result.recipe if result else None
        self.outputs.show(news.views, self.anchor, recipe, final=not news.busy)
        self.frame = frame
        if recipe and not self._automatic_known:
            self._automatic_known = True
            step = recipe["steps"][0]
            self._chosen |= {k: step["settings"][k] for k in step["automatic"] if k != "tau"}
            self.remember_optics()
            if frame.automatic_tau is not None:
                self.tau.set_automatic(frame.automatic_tau)
        self._show_buttons()
        self.painted.emit()

    def _report(self, news: News) -> None:
        result = self.frame.result if self.frame and self._automatic_known else None
        if news.status:
            self.say(f"{news.status}…")
        if result is None or self.session is None:
            return
        settings = result.recipe["steps"][0]["settings"]
        tol, limit = settings.get("tol", 0), settings.get("max_iter", 1)
        if news.residuals:
            self.plot.extend(news.residuals, tol)
            residual = max(news.residuals[-1], 1e-30)
            done = math.log(residual) / math.log(tol) if 0 < tol < 1 else result.iterations / limit
            self.progress.setValue(int(100 * min(max(done, 0), 0.99)))
        if news.frame or not news.busy:
            ended = "Converged" if result.converged else "Reached max. iter"
            state = "Paused" if self.session.paused else "Running" if news.busy else ended
            self.say(self.summary(result, state))
            if state == ended:
                self.progress.setValue(100)

    def _settle(self) -> None:
        self._timer.stop()
        self._show_buttons()
        self.settled.emit()

    def _show_buttons(self) -> None:
        paused = bool(self.session and self.session.paused)
        self.pause_button.setText("Resume" if paused else "Pause")
        self.pause_button.setEnabled(self.busy or paused)
        self.stop_button.setEnabled(self.session is not None)
        self.keep_button.setEnabled(any(True for _ in self.outputs))
