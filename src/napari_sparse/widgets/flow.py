"""The Flow widget."""

from typing import Any

import numpy as np
from napari.layers import Image, Points, Vectors
from qtpy.QtWidgets import QCheckBox, QComboBox

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.methods.base import Result
from napari_sparse.widgets.base import LiveWidget
from napari_sparse.widgets.controls import row
from napari_sparse.widgets.flow_layers import guess_axes, on_grid, read_field
from napari_sparse.widgets.flow_statistics import StatisticsPanel
from napari_sparse.widgets.flow_views import (
    ACROSS,
    MAPS,
    NORMALS,
    REFERENCE,
    Wishes,
    describe_maps,
    describe_rate,
    flow_views,
)
from napari_sparse.widgets.jobs import Frame
from napari_sparse.widgets.layers import own_metadata
from napari_sparse.widgets.outputs import View, image_view
from napari_sparse.widgets.pickers import LayerPicker

_SHOWS = {
    "raw": "Show the measured vectors in place of the result.",
    "streamlines": "Trace streamlines through the result and through the measured field.",
    "speed": "Add an image of the speed.",
    "vorticity": "Add an image of the vorticity; in a volume, of its magnitude.",
    "divergence": "Add an image of the divergence.",
    "removed noise": "Add an image of what was removed. It should show no trace of the flow.",
    "expected error": "Add an image of how far each vector is expected to be from the truth.",
    ACROSS: "Add an image of the velocity across a stereo plane.",
}
# τ means something else once one of these has changed.
_PROBLEM = ("order", "adaptive", "spacing")


class FlowWidget(LiveWidget):
    """Denoising and filling of a vector field, with the quantities derived from it."""

    method_name = "flow"
    source_label = "Field"
    source_help = (
        "A Vectors layer on a grid, an image with an axis of components, or one image per "
        "component in the order of the axes (z, y, x from the bottom up)."
    )
    stack_axis = "V"
    own_controls = ("layout",)
    output_name = "flow"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._wishes, self._readings = Wishes(), ""
        self.shows = {name: QCheckBox(name.capitalize()) for name in _SHOWS}
        self.shows[ACROSS].setChecked(True)
        for name, box in self.shows.items():
            box.setToolTip(_SHOWS[name])
            box.toggled.connect(self._wish)
        boxes = list(self.shows.values())
        for first in range(0, len(boxes), 2):
            pair = row(*boxes[first : first + 2])
            self.form.add_row("" if first else "Show", pair, "What to show.", essential=True)
        self.statistics = StatisticsPanel(self)
        help = "For a series: the mean flow or a Reynolds stress, and the energy spectrum."
        self.form.add_row("Statistics", self.statistics, help, essential=True)
        self.seeds, self.section = (LayerPicker(_is_users_points) for _ in range(2))
        self.normal = QComboBox()
        self.normal.addItems(NORMALS)
        help = "Points that streamlines start from. Without any, they start from an even grid."
        self.form.add_row("Seeds", self.seeds, help, essential=True)
        help = (
            "Points that set the section: one in a vessel, or two (in a volume, three) for the "
            "whole line or plane through them."
        )
        self.form.add_row("Flow rate at", self.section, help, essential=True)
        self.form.add_row(
            "Section's normal", self.normal, "That of a section of one point.", group="Layer"
        )
        self.pickers += [self.seeds, self.section]
        for signal in self.seeds.picked, self.section.picked, self.normal.currentIndexChanged:
            signal.connect(self._wish)
        self.painted.connect(self._arrange)
        self.set_options({"leave_empty": True})
        self.refresh_pickers()

    def accepts(self, layer: Any) -> bool:
        """Take Vectors and Image layers."""
        return isinstance(layer, Vectors | Image)

    def prefers(self, layer: Any) -> bool:
        """Do not take a camera image, which has no components, for the field."""
        return super().prefers(layer) and (isinstance(layer, Vectors) or "V" in guess_axes([layer]))

    def dataset(self) -> Dataset:
        """Describe the field, with its components last."""
        return self._read()[0]

    def grid_layer(self) -> Any:
        """Return a layer whose coordinates are the field's indices."""
        return self._read()[1]

    def input_arrays(self) -> dict[str, Any]:
        """Return the masks and the magnitude, sampled at the vectors."""
        dataset, grid = self._read()
        shape = tuple(size for axis, size in dataset.sizes.items() if axis not in "VCS")
        picked = {name: picker.layer for name, picker in self.inputs.items()}
        return {k: on_grid(layer, grid, shape) for k, layer in picked.items() if layer is not None}

    def read_layer(self) -> None:
        """Show also where the components are taken to be."""
        try:
            super().read_layer()
        finally:
            if self.source.layers:
                self.axes.setPlaceholderText(guess_axes(self.source.layers))

    def run(self) -> None:
        """Start afresh, with the points placed on the grid of this run."""
        super().run()
        self._wish()

    def views(self, frame: Frame) -> list[View]:
        """Return the arrows and whatever else is asked for; for an image, the image."""
        output, wishes = frame.output, self._wishes
        if not output.axes.endswith("V"):
            self._readings = ""
            top = frame.source.data.max() if output.axes.endswith("S") else 1
            return [image_view("denoised", output.data / (top or 1), output.axes)]
        views = flow_views(frame, wishes)
        self._readings = f"{describe_rate(frame, wishes)} {describe_maps(views)}".strip()
        return views

    def summary(self, result: Result, state: str) -> str:
        """Put the readings first, and leave it to the notes to say what the default did."""
        text = super().summary(result, state).replace(": blend, ", ": ", 1)
        return f"{self._readings}\n{text}".strip()

    def _read(self) -> tuple[Dataset, Any]:
        picked = self.source.layers
        if not picked:
            raise ValueError("Open a vector field and pick it under “Field” first.")
        return read_field(picked, self.axes.text().upper() or guess_axes(picked))

    def _wish(self) -> None:
        on = {name: box.isChecked() for name, box in self.shows.items()}
        self._wishes = Wishes(
            tuple(name for name in MAPS if on[name]),
            on["raw"],
            on["streamlines"],
            self._indices(self.seeds.layer),
            self._indices(self.section.layer),
            self.normal.currentText(),
        )
        if (arrows := self.outputs.get("flow")) is not None:
            arrows.visible = not on["raw"]
        self.redraw()

    def _indices(self, points: Any) -> Array | None:
        """Return a Points layer's positions in the indices of the region being solved."""
        if points is None or self.anchor is None:
            return None
        ndim = len(self.anchor.axes)
        grid = Points(ndim=ndim, **self.anchor.place(self.anchor.axes)[1])
        world = (np.pad(points.data_to_world(each), (ndim, 0))[-ndim:] for each in points.data)
        return np.reshape([grid.world_to_data(each) for each in world], (-1, ndim))

    def _arrange(self) -> None:
        """Keep images beneath the arrows, and the field's own arrows out of the way."""
        arrows, listed = self.outputs.get("flow"), self.viewer.layers
        if arrows is None or self.frame is None:
            return
        noted, flow = own_metadata(arrows), self.frame.output
        self.shows[ACROSS].setEnabled(flow.data.shape[-1] > len(flow.spacing))
        if "dataset" not in noted:
            arrows.events.length.connect(self._match_arrows)
            # The reference arrow lies outside the field.
            self.viewer.fit_to_view()
        self._match_arrows()
        if "dataset" not in noted and isinstance(self.source.layer, Vectors):
            self.source.layer.visible = False
        # The arrows are thinned, so whoever reads or saves the layer needs the whole field.
        noted["dataset"] = flow
        for layer in self.outputs:
            if isinstance(layer, Image) and listed.index(layer) > listed.index(arrows):
                listed.move(listed.index(layer), listed.index(arrows))

    def _match_arrows(self) -> None:
        """Draw the measured vectors and the reference arrow to the scale of the result's."""
        result, *others = map(self.outputs.get, ("flow", "raw", REFERENCE))
        for layer in others:
            if result is not None and layer is not None and layer.length != result.length:
                layer.length = result.length

    def _layer_changed(self, event: Any) -> None:
        super()._layer_changed(event)
        watched = self.seeds.layer, self.section.layer
        if event.type == "data" and any(each in watched for each in event.sources):
            self._wish()

    def _option_changed(self, name: str) -> None:
        super()._option_changed(name)
        if name in _PROBLEM:
            self.set_options({"tau": "auto"})


def _is_users_points(layer: Any) -> bool:
    return isinstance(layer, Points) and "output" not in own_metadata(layer)
