"""The CT widget."""

from typing import Any

from napari_sparse.widgets.base import LiveWidget
from napari_sparse.widgets.jobs import Frame
from napari_sparse.widgets.outputs import View, image_view


class CtWidget(LiveWidget):
    """A slice from a sinogram, or from one detector row of a stack of projections."""

    method_name = "ct"
    source_label = "Sinogram"
    source_help = "Angles along Y and the detector along X. For projections, set Axes to YZX."
    has_region = False
    output_name = "slice"
    output_unit = "attenuation"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._fitted: tuple[int, ...] = ()
        self.painted.connect(self._fit_view)

    def run(self) -> None:
        """Start, and turn the viewer from projections to sinograms, the plane of the slice."""
        super().run()
        if self.session and self.anchor and self.anchor.axes.endswith("YZX"):
            *others, angle, row, detector = range(self.viewer.dims.ndim)
            if self.viewer.dims.displayed != (angle, detector):
                self.viewer.dims.order = (*others, row, angle, detector)

    def views(self, frame: Frame) -> list[View]:
        """Return the slice, with the detector's pixel size along both of its axes."""
        assert self.anchor is not None
        axes, placement = self.anchor.place("YX")
        square = {name: placement[name] for name in ("scale", "units")}
        for values in square.values():
            values[axes.index("Y")] = values[-1]
        return [image_view(self.output_name, frame.output.data, "YX", **square)]

    def _fit_view(self) -> None:
        """Zoom out once for each size of slice, which is taller than its sinogram."""
        if self.frame and self.frame.output.data.shape != self._fitted:
            self._fitted = self.frame.output.data.shape
            self.viewer.reset_view()
