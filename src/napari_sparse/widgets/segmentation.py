"""The Segment widget."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QSlider

from napari_sparse.io.tables import write_table
from napari_sparse.methods.base import Result
from napari_sparse.widgets.base import LiveWidget
from napari_sparse.widgets.controls import button, row
from napari_sparse.widgets.layers import own_metadata
from napari_sparse.widgets.outputs import View
from napari_sparse.widgets.session import Frame

_TICKS = 100
# How far each slider reaches to either side of the automatic value, as a factor.
_REACH = {"threshold": 20.0, "cell_size": 3.0}


class SegmentationWidget(LiveWidget):
    """Cells from a phase image, as a Labels layer that follows two sliders and the seeds."""

    method_name = "segment"
    source_label = "Phase"
    source_help = "A phase image in radians: bright cells on a flat background."
    own_controls = tuple(_REACH)
    output_name = "cells"

    def __init__(self, napari_viewer: Any) -> None:
        self._automatic: dict[str, float] = {}
        self._slid_size: float | None = None
        super().__init__(napari_viewer)
        self.sliders = {}
        for option in self.method.settings.options():
            if option.name in _REACH:
                slider = self.sliders[option.name] = QSlider(Qt.Orientation.Horizontal)
                slider.setRange(-_TICKS, _TICKS)
                slider.setToolTip(option.help)
                slider.valueChanged.connect(
                    lambda ticks, name=option.name: self._slide(name, ticks)
                )
                self.form.add_option(option, beside=slider)
        self.auto_button = button("Auto", "Find the threshold and cell size again.", self._go_auto)
        self.save_button = button("Save table", "Write one row per cell as CSV.", self._ask_to_save)
        self.footer.insertWidget(2, row(self.auto_button, self.save_button))
        for unused in self.tau, self.plot, self.progress, self.pause_button:
            unused.hide()
        self.form.changed.connect(self._pixel_size_changed)
        self.form.changed.connect(self.solve_again)
        self.inputs["seeds"].picked.connect(self.solve_again)
        self.source.picked.connect(self._go_auto)
        self.source.picked.connect(self._automatic.clear)
        self.painted.connect(self._note_automatic)

    def prefers(self, layer: Any) -> bool:
        """Prefer a phase that was retrieved here, or else a single plane."""
        made = own_metadata(layer).get("output")
        return self.accepts(layer) and (made == "phase" or (made is None and layer.ndim == 2))

    def views(self, frame: Frame) -> list[View]:
        """Show the labels, with the table as their features."""
        assert frame.result is not None
        table = frame.result.extras["table"]
        features = {"index": table["label"], **table}
        labels = frame.output
        return [View("cells", labels.data, labels.axes, "labels", updates={"features": features})]

    def summary(self, result: Result, state: str) -> str:
        """Count the cells, and give their median dry mass."""
        mass = result.extras["table"]["dry_mass_pg"]
        known = mass.size and np.isfinite(mass).all()
        return " ".join(
            [*result.notes, f"Median dry mass {np.median(mass):.0f} pg." if known else ""]
        )

    def depends_on(self, layer: Any) -> bool:
        """Follow the seeds, and the phase too while the box is ticked."""
        return layer is self.inputs["seeds"].layer or super().depends_on(layer)

    def carried_over(self) -> Mapping[str, Any]:
        """Keep nothing: what the form leaves on auto is found again."""
        return {}

    def save_table(self, path: str) -> None:
        """Write the table of the cells on screen."""
        if self.frame is None or self.frame.result is None:
            self.say("There are no cells yet. Press Run first.", error=True)
            return
        try:
            write_table(self.frame.result.extras["table"], path, overwrite=True)
            self.say(f"Saved {path}.")
        except (OSError, ValueError) as error:
            self.say(str(error), error=True)

    def _ask_to_save(self) -> None:
        path, _ = QFileDialog.getSaveFileName(self, "Save table", "cells.csv", "CSV (*.csv)")
        if path:
            self.save_table(path)

    def _note_automatic(self) -> None:
        assert self.frame is not None and self.frame.result is not None
        step = self.frame.result.recipe["steps"][0]
        for name, slider in self.sliders.items():
            value = step["settings"][name]
            if name in step["automatic"] or name not in self._automatic:
                self._automatic[name] = value
                slider.blockSignals(True)
                slider.setValue(0)
                slider.blockSignals(False)

    def _slide(self, name: str, ticks: int) -> None:
        if self._automatic:
            centre = self._automatic[name]
            # Written as a step from the centre, so that right is higher for a negative one too.
            value = centre + abs(centre) * (math.pow(_REACH[name], ticks / _TICKS) - 1)
            entered = self.form.values()
            others = {k: v for k, v in self._automatic.items() if entered.get(k, "auto") == "auto"}
            self.form.set_values({k: float(f"{v:.4g}") for k, v in {**others, name: value}.items()})
            self._slid_size = self.form.values().get("cell_size")

    def _pixel_size_changed(self, name: str) -> None:
        """Find the cell size again if a slider set it, since its unit has changed."""
        if name == "pixel_size":
            self._automatic.clear()
            if self.form.values().get("cell_size") == self._slid_size:
                self.form.reset(["cell_size"])

    def _go_auto(self) -> None:
        self.form.reset(list(_REACH))
