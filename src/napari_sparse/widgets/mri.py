"""The MRI widget."""

import numpy as np

from napari_sparse.widgets.base import LiveWidget
from napari_sparse.widgets.jobs import Frame
from napari_sparse.widgets.outputs import View, image_view


class MriWidget(LiveWidget):
    """Magnitude and phase from undersampled k-space."""

    method_name = "mri"
    source_label = "K-space"
    source_help = "Centred, complex k-space, with any coils along C or on the first of three axes."
    has_region = False
    output_name = "magnitude"
    output_unit = "a.u."

    def views(self, frame: Frame) -> list[View]:
        """Return the phase, and the magnitude above it."""
        image, axes = frame.output.data, frame.output.axes
        cyclic = {"colormap": "twilight_shifted"}
        return [
            View(
                "phase", np.angle(image), axes, style=cyclic, contrast=(-np.pi, np.pi), unit="rad"
            ),
            image_view(self.output_name, np.abs(image), axes, colormap=self.colormap),
        ]
