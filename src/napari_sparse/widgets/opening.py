"""The buttons that give a widget its data: a file, or its sample."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

from napari.layers import Layer
from qtpy.QtWidgets import QFileDialog, QHBoxLayout, QWidget

from napari_sparse.io.layers import LayerData
from napari_sparse.io.napari_reader import read_layers
from napari_sparse.widgets.controls import button, lay_out
from napari_sparse.widgets.errands import sample_layers
from napari_sparse.widgets.running import RunningWidget

SAMPLES = {
    "phase": ("phase:defocused_cells",),
    "segment": ("growth:culture_phase",),
    "deconvolve": ("deconvolution:widefield_image", "deconvolution:widefield_stack"),
    "flow": ("flow:vortices_with_gaps",),
    "unmix": ("unmixing:bleed_through",),
    "coherent": ("coherent:rough_object",),
    "mri": ("mri:radial_lines",),
    "ct": ("ct:few_angles",),
}
"""Each method's samples as MODULE:FUNCTION. A button tries the first; all compile the kernels."""


class OpeningPanel(QWidget):
    """Open, which reads any of our formats whatever napari's preferences, and Try the sample."""

    def __init__(self, widget: RunningWidget, samples: Sequence[str]) -> None:
        super().__init__()
        self._widget, self._samples = widget, samples
        help = "Open files with their calibration, also vector fields in .csv or .npy."
        self.open_button = button("Open…", help, self._ask)
        help = "Open simulated data that suits this widget, and run on it."
        self.sample_button = button("Try the sample", help, self.try_sample)
        self.sample_button.setEnabled(bool(samples))
        lay_out(self, self.open_button, self.sample_button, kind=QHBoxLayout)

    def open(self, *paths: str | os.PathLike[str]) -> None:
        """Add a file, or several as a series, and make it the data."""

        def add() -> str:
            with warnings.catch_warnings(
                record=True, action="always", category=UserWarning
            ) as said:
                layers = read_layers(paths)
            self._add(layers)
            return " ".join(str(each.message) for each in said or ())

        self._widget.attempt(add)

    def try_sample(self) -> None:
        """Add the sample and run on it, with the default settings."""
        widget = self._widget
        widget.stop()
        for picker in widget.pickers[1:]:
            picker.refresh(widget.viewer.layers, [])
        widget.set_options({each.name: each.default for each in widget.method.settings.options()})
        self._add(sample_layers(self._samples[0]))
        widget.viewer.fit_to_view()
        widget.run()

    def _add(self, layers: Sequence[LayerData]) -> None:
        widget = self._widget
        added: list[Any] = [widget.viewer.add_layer(Layer.create(*each)) for each in layers]
        widget.refresh_pickers(next(filter(widget.accepts, added), None))
        if widget.source.layer is not None:
            widget.pick_named_inputs()

    def _ask(self) -> None:
        if paths := QFileDialog.getOpenFileNames(self, "Open")[0]:
            self.open(*paths)
