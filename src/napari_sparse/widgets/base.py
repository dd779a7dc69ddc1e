"""The dock widget that every method shares: run, watch, steer, judge and save.

A subclass names its method and overrides `views` to say what is shown. It is built in layers, each
in a file of its own: `SourceWidget`, `ShowingWidget`, `RunningWidget`, and `LiveWidget` here, which
lays out the panels and follows the viewer.
"""

from functools import partial
from typing import Any

from qtpy.QtCore import QEvent, QObject, QTimer
from qtpy.QtWidgets import QSizePolicy, QVBoxLayout

from napari_sparse.widgets.comparison import ComparisonPanel
from napari_sparse.widgets.control import OBJECTIVE
from napari_sparse.widgets.controls import ScrolledForm, column, row
from napari_sparse.widgets.errands import WARMED, Errand, warm_up
from napari_sparse.widgets.experiment import ExperimentPanel
from napari_sparse.widgets.layers import channels_of, own_metadata
from napari_sparse.widgets.legend import show_legend
from napari_sparse.widgets.lifetime import Worker, join_tabs, make_canvas_current
from napari_sparse.widgets.opening import SAMPLES, OpeningPanel
from napari_sparse.widgets.outputs import RESIDUAL, Outputs
from napari_sparse.widgets.running import RunningWidget
from napari_sparse.widgets.tau import TauState


class LiveWidget(RunningWidget):
    """Runs a method on a worker thread, streams its iterates into layers, and steers τ.

    Subclasses add their own controls with ``self.form.add_row``, or to ``self.footer``.
    """

    def __init__(self, napari_viewer: Any) -> None:
        # napari hands plugins a proxy, through which layers would lose their identity.
        super().__init__(getattr(napari_viewer, "__wrapped__", napari_viewer))
        self._channel = 0
        self._other_channels: dict[int, tuple[Outputs, TauState, dict[str, Any]]] = {}
        self._samples = SAMPLES.get(self.method_name, ())
        self._docked = QTimer(self, singleShot=True, interval=0)
        self._docked.timeout.connect(self._settle_in)
        self._build()
        self.source.picked.connect(self._source_picked)
        self.channel.currentIndexChanged.connect(self._channel_picked)
        self.axes.editingFinished.connect(self._read_layer)
        self.axes.textChanged.connect(self._check)
        self.form.changed.connect(self._option_changed)
        self.notices.remedy_chosen.connect(self._remedy)
        self.region.picked.connect(self._check)
        for picker in self.inputs.values():
            picker.picked.connect(self._input_picked)
        self.destroyed.connect(self.links.drop)
        self._attach()

    def depends_on(self, layer: Any) -> bool:
        """Return whether new data in a layer calls for a new solve."""
        return self.follow.isChecked() and any(layer is each for each in self.source.layers)

    def event(self, event: QEvent) -> bool:
        """Let go of everything when the widget leaves its dock or is closed."""
        if event.type() == QEvent.Type.ParentChange and self.parent() is not None:
            self.parent().installEventFilter(self)
            self._attach()
            # Until it is a tab, it stands beneath the others, which must not enlarge the window.
            self.setMinimumHeight(1)
            self._docked.start()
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
        self.opening = OpeningPanel(self, self._samples)
        self.comparison = ComparisonPanel(self)
        self.experiment = ExperimentPanel(self)
        self.experiment.applied.connect(self.comparison.restore)
        self.form.layout().insertWidget(0, self.opening)
        top = column(ScrolledForm(self.form), self.notices)
        top.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        top.layout().setStretch(0, 1)
        top.layout().setStretch(1, 100)
        self.footer = QVBoxLayout(self)
        self.footer.setSpacing(4)
        self.footer.addWidget(top, 1)
        buttons = row(self.run_button, self.pause_button, self.stop_button, self.keep_button)
        for widget in buttons, self.tau, self.plot, self.progress, self.status_box:
            self.footer.addWidget(widget)
        self.footer.addWidget(self.comparison)
        self.footer.addWidget(self.experiment)
        self._settle()

    def _settle_in(self) -> None:
        """Join the other widgets' tabs, and compile the kernels while the form is filled in."""
        join_tabs(self, LiveWidget)
        self.setMinimumHeight(0)
        if set(self._samples) - WARMED and self.links.connected and not self.control.armed:
            errand = Errand(partial(warm_up, self.method, self._samples, cropped=self.has_region))
            self.links.cancels["warm-up"] = errand.cancel
            Worker(errand).start()

    def _attach(self) -> None:
        if not self.links.connected:
            events = self.viewer.layers.events
            self.links.connect(events.inserted, self._layer_inserted)
            self.links.connect(events.removing, self._guard_canvas)
            self.links.connect(events.removed, self._layer_removed)
            self.links.connect(events, self._layer_changed)
            self.links.connect(self.viewer.dims.events.point, self._sliders_moved)
            self.links.connect(self.viewer.scene.camera.events.center, self.comparison.refresh)
            newest = next(filter(self.prefers, reversed(self.viewer.layers)), None)
            self.refresh_pickers(None if self.source.layer is not None else newest)

    def _detach(self) -> None:
        attached = bool(self.links.connected)
        self.stop()
        self.frame = self.series = None
        self.experiment.shutdown()
        self.links.drop()
        if attached:
            self.comparison.shutdown()
            show_legend(self.viewer, wanted=False)

    def _check(self, *_: Any) -> None:
        self.check_outdated()

    def _input_picked(self) -> None:
        self.control.option_changed("")
        self.check_outdated()

    def _sliders_moved(self) -> None:
        if self.control.shown and self.control.shown.position:
            self.check_outdated()
        self.comparison.refresh()

    def _layer_inserted(self, event: Any) -> None:
        # A flat field or a PSF that is opened after the data must not take the data's place.
        current, new = self.source.layer, event.value
        vacant = current is None or not self.prefers(current)
        related = "options" in own_metadata(new) or current in channels_of(new, self.viewer.layers)
        takes_over = not self.busy and self.prefers(new) and (vacant or related)
        self.refresh_pickers(new if takes_over else None)
        if current is self.source.layer is not None and not self.session:
            self.pick_named_inputs()

    def _guard_canvas(self) -> None:
        make_canvas_current(self)

    def _layer_removed(self, event: Any) -> None:
        layer = event.value
        if layer is self.outputs.get(RESIDUAL):
            self.outputs.forget(layer)
            self.comparison.residual.setChecked(False)
        elif any(layer is each for each in (*self.source.layers, *self.outputs)):
            running = self.session is not None
            self.outputs.forget(layer)
            self.stop()
            self.frame = None
            self.notices.set_warnings(())
            self.say(f"Stopped: the layer “{layer.name}” was deleted." if running else "")
        if self.series is not None and any(layer is each for each in self.result_layers()):
            self.series = self.control.shown = None
        for outputs, *_ in self._other_channels.values():
            outputs.forget(layer)
        self.refresh_pickers()
        self.show_buttons()
        self.check_outdated()

    def _layer_changed(self, event: Any) -> None:
        if event.type == "name":
            self.refresh_pickers()
        elif event.type in ("data", "paint"):
            picked = [layer for picker in self.pickers for layer in picker.layers]
            edited = [each.unique_id for each in picked if each in event.sources]
            self.edits.update(edited)
            if event.type == "data" and any(map(self.depends_on, event.sources)):
                self.solve_again()
            if edited:
                self.check_outdated()
            self.comparison.refresh()
        elif event.type in ("scale", "units") and self.source.layer in event.sources:
            if not self.calibrating:
                self._read_layer()
        elif event.type in ("visible", "reordered"):
            show_legend(self.viewer)

    def _source_picked(self) -> None:
        self.stop()
        self.comparison.restore()
        self.outputs.release()
        self.control.forget()
        self.series, self._channel = None, 0
        self._other_channels.clear()
        self.notices.set_warnings(())
        self.axes.clear()
        self.list_channels()
        self.tau.reset()
        self._settle()
        self._read_layer()
        self.check_outdated()

    def _channel_picked(self, index: int) -> None:
        """Put the last channel's layers and τ aside, and take up those of this one."""
        control, armed = self.control, self.control.armed
        self.stop()
        self.comparison.restore()
        self._other_channels[self._channel] = self.outputs, self.tau.state, control.chosen
        control.forget(choices=False)
        blank: Any = Outputs(self.viewer), TauState(), {}
        self.outputs, tau, control.chosen = self._other_channels.pop(index, blank)
        self._channel = control.channel = index
        self.tau.restore(tau)
        for outputs, *_ in self._other_channels.values():
            for layer in outputs:
                layer.visible = False
        for layer in self.outputs:
            layer.visible = True
        self._settle()
        if armed:
            self.run()

    def _read_layer(self) -> None:
        try:
            self.read_layer()
        except ValueError as error:
            self.say(str(error), error=True)

    def _option_changed(self, name: str) -> None:
        self.control.option_changed(name)
        if name in OBJECTIVE:
            self.tau.reset()
        # Another channel's τ and choices were made for the former value too.
        self._other_channels = {
            index: (outputs, TauState() if name in OBJECTIVE else tau, {})
            for index, (outputs, tau, _) in self._other_channels.items()
        }
        self.check_outdated()

    def _remedy(self, options: dict[str, Any]) -> None:
        self.set_options(options)
        self.run()

    def show_buttons(self) -> None:
        """Enable the controls that would do something, in the panels too."""
        super().show_buttons()
        self.comparison.show_buttons()
        self.experiment.show_buttons()
