"""The Coherent imaging widget."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from napari_sparse.core.dataset import Dataset
from napari_sparse.methods.coherent.offaxis import phase_of
from napari_sparse.methods.coherent.settings import foreign_parameters
from napari_sparse.widgets.base import LiveWidget
from napari_sparse.widgets.jobs import Frame
from napari_sparse.widgets.outputs import View, image_view

# A τ that was set, and the choices that were made with it, do not outlast a change of these.
_PROBLEM = ("operator", "p", "shape", "distance", "aperture", "grid_step")


class CoherentWidget(LiveWidget):
    """Magnitude and phase from a hologram, a radar's phase history or ultrasound echoes."""

    method_name = "coherent"
    source_label = "Data"
    source_help = "An off-axis hologram, complex measurements, or ultrasound RF samples."
    display_options = ("unwrap",)
    remembered = ("wavelength", "pixel_size")
    output_name = "magnitude"
    output_unit = "a.u."
    # A part of a hologram, or of the echoes, is not a part of the scene.
    has_region = False

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        operator = self.form.editors["operator"]
        operator.choices = [name for name in operator.choices if name != "custom"]
        self.form.changed.connect(self._edited)
        self._unwrap = self.form.editors["unwrap"].value
        self._show_parameters()

    def options(self) -> dict[str, Any]:
        """Return the options as entered, without those of other operators."""
        return {k: v for k, v in super().options().items() if k not in self._hidden()}

    def input_arrays(self) -> dict[str, Any]:
        """Return the picked inputs, without those of other operators."""
        return {k: v for k, v in super().input_arrays().items() if k not in self._hidden()}

    def run(self) -> None:
        """Start, once a hologram's layer has the pixel size that was typed."""
        with suppress(ValueError, KeyError, TypeError):
            job, anchor = self.job()
            settings: Any = self.method.settings.create(job.options)
            if settings.pixel_size and not np.isclose(
                settings.pixel_size, job.dataset.step("X") or 0
            ):
                self.calibrate(anchor, dict.fromkeys("YX", settings.pixel_size))
        super().run()

    def result_dataset(self) -> Dataset:
        """Return the result with its phase as it is shown, wrapped or not."""
        dataset, phase = super().result_dataset(), self.outputs.get("phase")
        if self.series is not None or phase is None:
            return dataset
        return replace(dataset, data=np.stack([dataset.data[0], phase.data]))

    def views(self, frame: Frame) -> list[View]:
        """Return the phase, and the magnitude above it."""
        magnitude, phase = frame.output.data
        unwrap = self._unwrap
        if frame.result and unwrap != frame.result.recipe["steps"][0]["settings"]["unwrap"]:
            phase = phase_of(frame.result.data, unwrap=unwrap)
        axes, place = frame.source.axes, self._placement(frame.source, frame.output)
        return [
            image_view("phase", phase, axes, "rad", colormap="magma", **place),
            image_view("magnitude", magnitude, axes, colormap=self.colormap, **place),
        ]

    def _placement(self, source: Dataset, output: Dataset) -> dict[str, Any]:
        """Scale the output's own grid to the world, or else to the width of the input."""
        assert self.anchor is not None
        scale = np.array(self.anchor.place(source.axes)[1]["scale"])
        if source.step("X") and output.step("X"):
            return {"scale": scale * output.spacing / source.spacing}
        aspect = np.divide(output.spacing, output.spacing[-1])
        return {"scale": aspect * scale[-1] * source.sizes["X"] / output.sizes["X"]}

    def _hidden(self) -> set[str]:
        return foreign_parameters(self.form.editors["operator"].value)

    def _show_parameters(self) -> None:
        rows = {name: editor.native for name, editor in self.form.editors.items()} | self.inputs
        for name, widget in rows.items():
            self.form.show_row(widget, name not in self._hidden())
        # The instruments' own options are folded away, but they cannot run without them.
        if "frequency" not in self._hidden():
            self.form.more.expand(animate=False)

    def _edited(self, name: str) -> None:
        if name in _PROBLEM:
            self.set_options({"tau": "auto"})
        if name == "operator":
            self._show_parameters()
        elif name == "unwrap":
            self._unwrap = self.form.editors["unwrap"].value
            self.redraw()
