"""The Deconvolve widget."""

from dataclasses import replace
from typing import Any

import numpy as np
from qtpy.QtCore import QTimer

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import MICROMETRE, Dataset
from napari_sparse.methods.base import Values
from napari_sparse.methods.deconvolution.psfs import core_sections, is_computed, psf_for
from napari_sparse.priors.dictionaries.atoms import PRIORS
from napari_sparse.widgets.atoms import DictionaryButtons
from napari_sparse.widgets.base import LiveWidget
from napari_sparse.widgets.controls import button
from napari_sparse.widgets.layers import to_dataset
from napari_sparse.widgets.outputs import Outputs, View
from napari_sparse.widgets.sections import Sections

_REDRAW_DELAY_MS = 150


class DeconvolutionWidget(LiveWidget):
    """A sharper image or stack, from a given or computed PSF."""

    method_name = "deconvolve"
    source_label = "Image"
    source_help = "A fluorescence image or stack, as it came from the camera."
    remembered = ("na", "wavelength", "immersion_index", "sample_index", "excitation", "pinhole")
    output_name = "deconvolved"
    output_unit = "counts"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.psf_sections = Sections()
        help = "The core of the PSF that a run would start from, or that the last one fitted."
        self.form.add_row("", self.psf_sections, help, essential=True)
        help = "Add the PSF as a layer, as the solver uses it: cleaned, centred and resampled."
        self.psf_button = button("Show PSF", help, self.show_psf)
        self.form.add_row("", self.psf_button, help, essential=True)
        self.atoms = DictionaryButtons(self)
        help = "The atoms of the two dictionary priors."
        self.form.add_row(
            "Atoms", self.atoms, help, group="Dictionary", when={"prior": tuple(PRIORS)}
        )
        self._psf_layers = Outputs(self.viewer)
        self._redraw = QTimer(self, singleShot=True, interval=_REDRAW_DELAY_MS)
        self._redraw.timeout.connect(self._draw_psf)
        for signal in self.form.changed, self.channel.currentIndexChanged, self.settled:
            signal.connect(self._show_optics)
        for picker in self.source, self.inputs["psf"]:
            picker.picked.connect(self._read_psf_layer)
        self._read_psf_layer()

    def show_psf(self) -> None:
        """Add the PSF as a layer, to the right of the image, with its focus in the middle plane."""
        try:
            anchor = self.job()[1]
            frame, settings, inputs = self._blank_frame()
            psf = self._fitted_psf()
            if psf is None:
                psf = psf_for(frame.data.shape, settings, inputs.get("psf"), [])
        except ValueError as error:
            self.say(str(error), error=True)
            return
        corner = dict(zip(frame.axes, np.subtract(frame.data.shape, psf.shape) // 2, strict=True))
        corner["X"] = frame.data.shape[-1] + 2
        axes, place = anchor.place(frame.axes)
        shift = np.multiply([corner.get(axis, 0) for axis in axes], place["scale"])
        style = {"name": "PSF", "colormap": "magma", "gamma": 0.5}
        view = View("psf", psf, frame.axes, style=style | {"translate": place["translate"] + shift})
        self._psf_layers.release()
        self._psf_layers.show([view], anchor, None, final=True)
        self.viewer.reset_view()

    def _blank_frame(self) -> tuple[Dataset, Any, Values]:
        """Return the frame on screen with its settings and inputs, without reading its pixels."""
        job = self.job()[0]
        blank = replace(job.dataset, data=np.broadcast_to(np.float32(0), job.dataset.data.shape))
        return self.method.prepare(blank, job.position, job.options, job.inputs)

    def _fitted_psf(self) -> Array | None:
        """Return the PSF of the result on screen, unless the form has changed since."""
        frame, shown = self.frame, self.control.shown
        if not (frame and frame.result and shown) or shown.outdated_by(
            self.premises(shown.position)
        ):
            return None
        return frame.result.extras.get("psf")

    def _draw_psf(self) -> None:
        try:
            frame, settings, inputs = self._blank_frame()
            given, fitted = inputs.get("psf"), self._fitted_psf()
            planes = core_sections(frame.data.shape, settings, given, fitted)
        except ValueError:
            planes = []
        self.psf_sections.show_planes(planes, (0, 1), gamma=0.5)
        self.form.show_row(self.psf_sections, bool(planes))

    def _read_psf_layer(self) -> None:
        """Show the PSF layer's voxel size, if both it and the image are calibrated."""
        layers, spacing = (self.source.layer, self.inputs["psf"].layer), None
        if None not in layers:
            image, psf = (to_dataset(layer, "") for layer in layers)
            if {*image.units, *psf.units} == {MICROMETRE}:
                spacing = psf.spacing
        self.set_options({"psf_spacing": spacing})
        self._show_optics()

    def _show_optics(self, *_: Any) -> None:
        computed = is_computed(self.form.editors["psf_model"].value, self.inputs["psf"].layer)
        for name in "na", "wavelength":
            self.form.show_row(self.form.editors[name].native, computed)
        self._redraw.start()
