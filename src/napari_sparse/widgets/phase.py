"""The Phase widget."""

from napari_sparse.widgets.base import LiveWidget


class PhaseWidget(LiveWidget):
    """Quantitative phase from a defocus stack."""

    method_name = "phase"
    source_label = "Stack"
    source_help = "Bright-field images at several z: one stack, or one layer per plane."
    stack_axis = "Z"
    remembered = ("wavelength", "pixel_size", "na", "colour")
    output_name = "phase"
    output_unit = "rad"
    colormap = "magma"
