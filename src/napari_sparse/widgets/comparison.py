"""The buttons for judging a result: before and after, the residual, a profile and sections."""

import weakref
from typing import Any

import numpy as np
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QPushButton, QWidget

from napari_sparse.io.wording import rounded
from napari_sparse.widgets.controls import compact, lay_out
from napari_sparse.widgets.layers import METADATA_KEY
from napari_sparse.widgets.profile import INPUT, RESULT, ProfilePlot, line_ends, line_layer
from napari_sparse.widgets.running import RunningWidget
from napari_sparse.widgets.sampling import Probe
from napari_sparse.widgets.sections import Sections

KEY = "Shift-B"

_SAMPLES = 400
_REFRESH_MILLISECONDS = 40


class ComparisonPanel(QWidget):
    """Five buttons that stay down while their view is on, and the two views in the dock."""

    def __init__(self, widget: RunningWidget) -> None:
        super().__init__()
        self._widget, self._viewer = widget, widget.viewer
        self._visible: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()
        self._grid: dict[str, Any] = {}
        self._line: Any = lambda: None
        self.before = _switch("Before", "Show the input in place of the result. Key: Shift+B.")
        self.beside = _switch("Side by side", "Show the input and the result next to each other.")
        help = "Add the data less their prediction, in standard deviations. It should be noise."
        self.residual = _switch("Residual", help)
        self.profile = _switch("Profile", "Plot a line through input, result and kept copies.")
        self.cuts = _switch("xz yz", "Show sections of the stack through the middle of the view.")
        self.plot, self.sections = ProfilePlot(), Sections()
        self.sections.setToolTip("Sections through the middle of the view. Pan to move them.")
        switches = compact(self.before, self.beside, self.residual, self.profile, self.cuts)
        lay_out(self, switches, self.plot, self.sections)
        self.plot.hide()
        self.sections.hide()
        self._timer = QTimer(self, singleShot=True, interval=_REFRESH_MILLISECONDS)
        self._timer.timeout.connect(self.update_views)
        self.before.toggled.connect(self._show_before)
        self.beside.toggled.connect(self._show_beside)
        self.residual.toggled.connect(self._show_residual)
        self.profile.toggled.connect(self._show_profile)
        self.cuts.toggled.connect(self.sections.setVisible)
        self.cuts.toggled.connect(self.update_views)
        widget.painted.connect(self._painted)

    def show_buttons(self) -> None:
        """Enable the buttons that have something to show."""
        widget, frame = self._widget, self._widget.frame
        both = bool(widget.result_layers()) and widget.input_layer() is not None
        has_residual = bool(frame and frame.result and "residual" in frame.result.extras)
        may_get_one = bool(widget.session and frame and not frame.checked)
        stack = any(each.is_stack for each in self._probes())
        for switch, useful in (
            (self.before, both),
            (self.beside, both),
            (self.residual, widget.series is None and (has_residual or may_get_one)),
            (self.profile, both),
            (self.cuts, stack),
        ):
            switch.setEnabled(useful or switch.isChecked())

    def refresh(self) -> None:
        """Draw the profile and the sections again, soon."""
        if (self.profile.isChecked() or self.cuts.isChecked()) and not self._timer.isActive():
            self._timer.start()

    def restore(self) -> None:
        """Show the layers as they were before Before or Side by side."""
        self.before.setChecked(False)
        self.beside.setChecked(False)

    def shutdown(self) -> None:
        """Leave the viewer as it was found."""
        self._timer.stop()
        self.restore()
        keys = self._viewer.keymap
        for key in [k for k, action in keys.items() if getattr(action, "panel", 0) == id(self)]:
            del keys[key]

    def update_views(self, *_: Any) -> None:
        """Draw the profile and the sections now."""
        probes, dims = self._probes(), self._viewer.dims
        point = np.array(dims.point)
        line = self._line()
        if self.profile.isChecked() and (line is None or line not in self._viewer.layers):
            self.profile.setChecked(False)
        elif self.profile.isChecked() and len(line.data) > 1:
            ends = np.array([point, point])
            ends[:, -2:] = line_ends(line)
            length = f"{rounded(float(np.linalg.norm(ends[1] - ends[0])))} {line.units[-1]:~}"
            curves = {each.name: each.line(ends, _SAMPLES) for each in probes}
            widget = self._widget
            shared = widget.output_unit == "counts" or widget.method.output == "vectors"
            speed = widget.frame.output.metadata.get("velocity_unit") if widget.frame else ""
            self.plot.show_curves(curves, length, widget.output_unit or speed or "", shared=shared)
        if self.cuts.isChecked():
            if dims.displayed == (dims.ndim - 2, dims.ndim - 1):
                point[-2:] = self._viewer.scene.camera.center[-2:]
            stacks = [each for each in probes if each.name in (INPUT, RESULT) and each.is_stack]
            pairs = [(each, axis) for each in stacks for axis in "XY"]
            planes = [(f"{p.name} {axis.lower()}z", *p.section(point, axis)) for p, axis in pairs]
            limits = [getattr(p.layer, "contrast_limits", None) for p, _ in pairs]
            self.sections.show_planes(planes, limits or None)

    def _pair(self) -> tuple[Any, Any]:
        """Return the input's layer and the result's, both of the picked channel."""
        results, index = self._widget.result_layers(), max(self._widget.channel.currentIndex(), 0)
        result = results[min(index, len(results) - 1)] if results else None
        return self._widget.input_layer(), result

    def _probes(self) -> list[Probe]:
        widget, (source, result) = self._widget, self._pair()
        frame = widget.frame if widget.series is None else None
        probes = [] if source is None else [Probe.of(INPUT, source)]
        if frame and result is not None and frame.source.axes.endswith("V"):
            # A field may come in many forms, but the frame has it on the result's grid.
            probes = [Probe.of(INPUT, result, frame.source)]
        if result is not None:
            kind = result.metadata[METADATA_KEY]["output"]
            for layer in self._viewer.layers:
                if layer in widget.outputs.kept and layer.metadata[METADATA_KEY]["output"] == kind:
                    probes.append(Probe.of(layer.name.removeprefix(result.name).strip(), layer))
            probes.append(Probe.of(RESULT, result))
        return [each for each in probes if each is not None]

    def _painted(self) -> None:
        """Take the key, which serves the widget that painted last."""
        panel = weakref.ref(self)

        def before_and_after(viewer: Any) -> None:
            """Switch between the input and the result of napari-sparse."""
            if (alive := panel()) is not None:
                alive.before.click()

        before_and_after.panel = id(self)  # type: ignore[attr-defined]
        self._viewer.bind_key(KEY, before_and_after, overwrite=True)
        self.refresh()

    def _show_only(self, wanted: list[Any]) -> None:
        """Hide all other layers; without any, put each layer back as it was."""
        for layer in self._viewer.layers:
            if wanted:
                self._visible.setdefault(layer, layer.visible)
            visible = layer in wanted if wanted else self._visible.pop(layer, layer.visible)
            if layer.visible != visible:
                layer.visible = visible

    def _show_before(self, on: bool) -> None:
        if on:
            self.beside.setChecked(False)
        widget = self._widget
        one = widget.series is None and widget.channel.count()
        self._show_only(([widget.input_layer()] if one else widget.source.layers) if on else [])

    def _show_beside(self, on: bool) -> None:
        grid = self._viewer.canvas.grid
        if on:
            self.before.setChecked(False)
            self._grid = {"enabled": grid.enabled, "stride": grid.stride, "shape": grid.shape}
            self._show_only(list(self._pair()))
        wanted = {"stride": 1, "shape": (1, 2), "enabled": True} if on else self._grid
        for name, value in wanted.items():
            setattr(grid, name, value)
        if not on:
            self._show_only([])
        self._viewer.fit_to_view()

    def _show_residual(self, on: bool) -> None:
        self._widget.shows_residual = on
        self._widget.redraw()

    def _show_profile(self, on: bool) -> None:
        line, layers = self._line(), self._viewer.layers
        self.plot.setVisible(on)
        if line is not None and line in layers:
            layers.remove(line)
        if on and (result := self._pair()[1]) is not None:
            line = self._viewer.add_layer(line_layer(result, self._viewer))
            line.mode, self._line = "select", weakref.ref(line)
            line.events.set_data.connect(self.refresh)
            self.update_views()


def _switch(text: str, help: str) -> QPushButton:
    return QPushButton(text, checkable=True, toolTip=help)
