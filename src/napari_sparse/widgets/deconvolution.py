"""The Deconvolve widget."""

from typing import Any

import numpy as np

from napari_sparse.core.dataset import MICROMETRE
from napari_sparse.methods.deconvolution.psfs import is_computed
from napari_sparse.widgets.atoms import DictionaryButtons
from napari_sparse.widgets.base import LiveWidget
from napari_sparse.widgets.controls import button
from napari_sparse.widgets.layers import METADATA_KEY, to_dataset


class DeconvolutionWidget(LiveWidget):
    """A sharper image or stack, from a given or computed PSF."""

    method_name = "deconvolve"
    source_label = "Image"
    source_help = "A fluorescence image or stack, as it came from the camera."
    remembered = ("na", "wavelength", "immersion_index", "sample_index", "excitation", "pinhole")
    output_name = "deconvolved"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._psf_wanted = False
        help = "Add the PSF as a layer, as the solver uses it: cleaned, centred and resampled."
        self.psf_button = button("Show PSF", help, self.show_psf)
        self.form.add_row("", self.psf_button, help, essential=True)
        self.atoms = DictionaryButtons(self)
        self.form.add_row("Atoms", self.atoms, "The atoms of the two dictionary priors.")
        self.painted.connect(self._add_wanted_psf)
        self.form.changed.connect(self._show_optics)
        for picker in self.source, self.inputs["psf"]:
            picker.picked.connect(self._read_psf_layer)
        self._read_psf_layer()

    def show_psf(self) -> None:
        """Add the PSF of the run on screen as a layer. Without a run, one is started."""
        self._psf_wanted = True
        if self.frame is None and not self.busy:
            self.run()
        self._add_wanted_psf()

    def _add_wanted_psf(self) -> None:
        if not (self._psf_wanted and self.frame and self.frame.result and self.anchor):
            return
        self._psf_wanted = False
        psf, output = self.frame.result.extras["psf"], self.frame.output
        _, place = self.anchor.place(output.axes)
        if len(place["scale"]) != psf.ndim:
            place = {key: place[key][-psf.ndim :] for key in ("scale", "translate", "units")}
        # To the right of the image, with its focus in the middle plane.
        corner = np.array(output.data.shape) // 2 - np.array(psf.shape) // 2
        corner[-1] = output.data.shape[-1] + 2
        place["translate"] = place["translate"] + corner * place["scale"]
        noted = {METADATA_KEY: {"output": "psf"}}
        self.viewer.add_image(psf, name="PSF", colormap="magma", gamma=0.5, metadata=noted, **place)
        self.viewer.reset_view()

    def _read_psf_layer(self) -> None:
        """Show the PSF layer's voxel size, if both it and the image are calibrated."""
        layers, spacing = (self.source.layer, self.inputs["psf"].layer), None
        if None not in layers:
            image, psf = (to_dataset(layer, "") for layer in layers)
            if {*image.units, *psf.units} == {MICROMETRE}:
                spacing = psf.spacing
        self.set_options({"psf_spacing": spacing})
        self._show_optics()

    def _show_optics(self) -> None:
        computed = is_computed(self.form.editors["psf_model"].value, self.inputs["psf"].layer)
        for name in "na", "wavelength":
            self.form.show_row(self.form.editors[name].native, computed)
