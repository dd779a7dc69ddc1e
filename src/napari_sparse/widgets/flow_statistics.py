"""The Flow widget's statistics of a series, before and after."""

from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QComboBox, QLabel, QVBoxLayout, QWidget

from napari_sparse.core.dataset import Dataset
from napari_sparse.flow import Statistics, statistics
from napari_sparse.io.wording import rounded
from napari_sparse.widgets.base import LiveWidget
from napari_sparse.widgets.errands import Errand
from napari_sparse.widgets.flow_views import arrow_view, signed_view
from napari_sparse.widgets.layers import Anchor
from napari_sparse.widgets.legend import show_legend
from napari_sparse.widgets.lifetime import Worker
from napari_sparse.widgets.outputs import Outputs, View, image_view
from napari_sparse.widgets.profile import INPUT, RESULT, ProfilePlot

_NONE, _MEAN = "none", "mean"
_STRESSES = {
    f"stress {'xyz'[a]}{'xyz'[b]}": (a, b) for a, b in combinations_with_replacement(range(3), 2)
}
_POLL_MILLISECONDS = 50
_POINTS, _DECADES = 200, 8


class StatisticsPanel(QWidget):
    """Picks a statistic to show as two layers, and plots the energy spectrum.

    Attributes
    ----------
    found
        The statistics before and after, or none.
    """

    def __init__(self, widget: LiveWidget) -> None:
        super().__init__()
        self._widget, self.outputs = widget, Outputs(widget.viewer)
        self.found: list[Statistics] = []
        self._pending: list[Statistics] = []
        self._errand: Errand | None = None
        self._flow: Dataset | None = None
        self.choice, self.plot, self.label = QComboBox(), ProfilePlot(), QLabel(wordWrap=True)
        self.choice.addItems([_NONE, _MEAN, *_STRESSES])
        self.plot.setToolTip("The energy spectrum of the fluctuations along x. Both axes are log.")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for each in self.choice, self.plot, self.label:
            layout.addWidget(each)
        self._timer = QTimer(self, interval=_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        for signal in self.choice.currentIndexChanged, widget.painted, widget.experiment.applied:
            signal.connect(self.refresh)
        widget.source.picked.connect(self._forget)
        self.refresh()

    @property
    def busy(self) -> bool:
        """Whether the statistics are being computed."""
        return self._errand is not None

    def refresh(self, *_: object) -> None:
        """Show the chosen statistic of the newest finished series, computing it if need be."""
        widget, frame, flow = self._widget, self._widget.frame, self._widget.series
        if flow is None and frame is not None and not frame.checked:
            return
        flow = frame.output if flow is None and frame else flow
        if flow is None or flow.axes != f"T{flow.grid_axes}V" or flow.sizes["T"] < 2:
            self._forget()
            return
        self.setEnabled(True)
        if flow is self._flow or self.choice.currentText() == _NONE:
            self._show()
            return
        raw = widget.dataset() if frame is None or flow is widget.series else frame.source
        self._stop()
        self._flow, self.found, self._pending = flow, [], []
        self._errand = Errand(partial(_compute, raw, flow, self._pending))
        widget.links.cancels["statistics"] = self._errand.cancel
        Worker(self._errand).start()
        self._timer.start()

    def _stop(self) -> None:
        if self._errand:
            self._errand.cancel()
        self._errand = None
        self._timer.stop()

    def _forget(self) -> None:
        self._stop()
        self._flow, self.found = None, []
        self.outputs.release()
        self.setEnabled(False)
        self._show()

    def _poll(self) -> None:
        if self._errand and self._errand.ended:
            self.label.setText(self._errand.message)
            self._stop()
            self.found = self._pending
            self._show()

    def _show(self) -> None:
        widget, flow, name = self._widget, self._flow, self.choice.currentText()
        self.plot.setVisible(name != _NONE and bool(self.found))
        self.label.setVisible(name != _NONE and flow is not None)
        if flow is None or not self.found or widget.source.layer is None:
            return
        for layer in self.outputs:
            if layer not in widget.viewer.layers:
                self.outputs.forget(layer)
        anchor = widget.anchor if widget.series is None else None
        anchor = anchor or Anchor.of(widget.grid_layer(), flow.axes[:-1], {})
        views = [] if name == _NONE else _views(name, flow, self.found)
        self.outputs.show(views, anchor, None, final=True, metadata=flow.metadata)
        show_legend(widget.viewer)
        waves = self.found[0].wavenumber[1:]
        if len(waves) > 1:
            at = np.log(np.geomspace(waves[0], waves[-1], _POINTS))
            floor = self.found[0].spectrum.max() * 10.0**-_DECADES + 1e-300
            logs = (np.log10(each.spectrum[1:] + floor) for each in self.found)
            curves = [np.interp(at, np.log(waves), each) for each in logs]
            span = f"k {rounded(waves[0])} to {rounded(waves[-1])} rad/{flow.units[-1]}"
            named = dict(zip((INPUT, RESULT), curves, strict=True))
            self.plot.show_curves(named, span, "log₁₀ E(k)", shared=True)


def _compute(raw: Dataset, flow: Dataset, found: list[Statistics]) -> str:
    """Add the statistics of the measured vectors and of the result, and return a sentence."""
    before, after = statistics(replace(raw, extras={})), statistics(flow)
    found += [before, after]
    energies = f"{rounded(after.energy)} {_squared(flow)} (raw {rounded(before.energy)})"
    return f"Turbulent kinetic energy of {flow.sizes['T']} frames: {energies}."


def _squared(flow: Dataset) -> str:
    return f"({unit})²" if (unit := flow.metadata.get("velocity_unit")) else ""


def _views(name: str, flow: Dataset, found: list[Statistics]) -> list[View]:
    """Return a statistic of the measured vectors, hidden, and of the result, on one scale."""
    axes, (before, after) = flow.grid_axes, found
    if name == _MEAN:
        raw, shown = (arrow_view(name, flow.with_data(s.mean, axes + "V")) for s in found)
    else:
        # Components follow the axes, and a stereo plane's third one comes last.
        order = [*range(len(axes))][::-1] + [2] * (flow.sizes["V"] > len(axes))
        if max(pair := _STRESSES[name]) >= len(order):
            return []
        index = ..., order[pair[0]], order[pair[1]]
        view = image_view if pair[0] == pair[1] else signed_view
        raw, shown = (view(name, s.stresses[index], axes, _squared(flow)) for s in (before, after))
    hidden = {**shown.style, "visible": False}
    return [replace(raw, name=f"raw {name}", style=hidden, contrast=shown.contrast), shown]
