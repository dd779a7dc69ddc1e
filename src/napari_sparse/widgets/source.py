"""The upper half of every widget: the input layers and options, gathered into a job."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from napari.layers import Image, Labels, Points, Shapes
from qtpy.QtWidgets import QCheckBox, QLineEdit, QWidget

from napari_sparse.core.dataset import Dataset
from napari_sparse.methods import get_method
from napari_sparse.methods.base import Input
from napari_sparse.widgets import layers, memory
from napari_sparse.widgets.controls import button, row
from napari_sparse.widgets.form import Form, LayerPicker, label_for
from napari_sparse.widgets.layers import Anchor, own_metadata
from napari_sparse.widgets.session import Job

_LAYER_TYPES = {"image": Image, "mask": Labels, "points": Points}


class SourceWidget(QWidget):
    """Pickers for a method's data and inputs, and the form of its settings."""

    method_name: ClassVar[str]
    source_label: ClassVar[str] = "Image"
    source_help: ClassVar[str] = "The layer to work on."
    stack_axis: ClassVar[str] = ""
    """The axis along which several selected layers are joined; empty if they cannot be."""
    has_region: ClassVar[bool] = True
    """Whether a rectangle of the data is a problem in its own right, unlike one of k-space."""
    remembered: ClassVar[tuple[str, ...]] = ()
    """The options that are kept between launches: the optics."""
    own_controls: ClassVar[tuple[str, ...]] = ()
    """The options for which the subclass makes its own controls."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer = viewer
        self.method = get_method(self.method_name)
        self.form = Form()
        self.source = LayerPicker(self.accepts, optional=False)
        self.inputs = {each.name: _picker_for(each) for each in self.method.inputs}
        self.region = LayerPicker(lambda layer: isinstance(layer, Shapes))
        self.axes = QLineEdit()
        self.follow = QCheckBox()
        self.pickers = [self.source, self.region, *self.inputs.values()]
        """Every picker that is kept up to date with the layer list. Subclasses may add to it."""
        self._from_layer: list[str] = []
        self._fill_form()
        self.form.set_values(self._recalled())

    def accepts(self, layer: Any) -> bool:
        """Return whether a layer can be the data."""
        return isinstance(layer, Image)

    def prefers(self, layer: Any) -> bool:
        """Return whether a layer that has just been added should become the data."""
        inputs = [own_metadata(each).get("inputs", {}).values() for each in self.viewer.layers]
        serves = any(layer.name in names for names in inputs)
        return self.accepts(layer) and not serves and "output" not in own_metadata(layer)

    def dataset(self) -> Dataset:
        """Describe the picked layers. This runs on the GUI thread, so it must be quick."""
        if not self.source.layers:
            raise ValueError(f"Open an image and pick it under “{self.source_label}” first.")
        datasets = [layers.to_dataset(each, self.axes.text()) for each in self.source.layers]
        return layers.stack(datasets, self.stack_axis) if len(datasets) > 1 else datasets[0]

    def grid_layer(self) -> Any:
        """Return the layer whose data coordinates are the dataset's indices."""
        return self.source.layer

    def options(self) -> dict[str, Any]:
        """Return the options as entered."""
        return self.form.values()

    def set_options(self, options: Mapping[str, Any]) -> None:
        """Show options, such as a recipe's."""
        self.form.set_values(options)

    def input_arrays(self) -> dict[str, Any]:
        """Return the data of the layers picked as inputs; points in the data's own indices."""
        arrays = {}
        for name, picker in self.inputs.items():
            if isinstance(layer := picker.layer, Points):
                world = [layer.data_to_world(point) for point in layer.data]
                arrays[name] = np.array([self.source.layer.world_to_data(each) for each in world])
            elif layer is not None:
                arrays[name] = layers.array_of(layer)
        return arrays

    def job(self, *, newest: bool = False) -> tuple[Job, Anchor]:
        """Gather the frame under the viewer's sliders, cut to the region, and where it lies.

        With `newest`, it is the last time point instead of the one on screen.
        """
        dataset, options, inputs = self.dataset(), self.options(), self.input_arrays()
        layer = self.grid_layer()
        joined = self.stack_axis if len(self.source.layers) > 1 else ""
        shown = dataset.at(dict.fromkeys(joined, 0))
        frame_axes = self.method.frame_axes(dataset, options, inputs)
        position = layers.current_position(self.viewer, layer, shown, frame_axes)
        if newest and "T" in position:
            position["T"] = dataset.sizes["T"] - 1
        start = dict(position)
        if joined and joined not in frame_axes:
            position[joined] = 0
        if self.region.layer is not None:
            region = layers.region_of(self.region.layer, layer, dataset)
            for each in self.method.inputs:
                if each.name in inputs and each.kind == "points" and len(inputs[each.name]):
                    inputs[each.name][:, -2:] -= region["Y"].start, region["X"].start
                elif each.name in inputs and (each.aligned or each.kind == "mask"):
                    inputs[each.name] = layers.crop_companion(inputs[each.name], dataset, region)
            dataset = layers.crop(dataset, region)
            start.update({axis: span.start for axis, span in region.items()})
        anchor = Anchor.of(layer, shown.axes[: layer.ndim], start)
        return Job(self.method, dataset, position, options, inputs), anchor

    def refresh_pickers(self, source: Any = None) -> None:
        """List the viewer's layers again; `source` becomes the data if it is given."""
        available = list(self.viewer.layers)
        for picker in self.pickers[1:]:
            picker.refresh(available)
        self.source.refresh(available, None if source is None else [source])

    def read_layer(self) -> None:
        """Show the options that the picked layer supplies, in place of the last layer's."""
        self.form.reset(self._from_layer)
        self.form.set_values({k: v for k, v in self._recalled().items() if k in self._from_layer})
        self._from_layer = []
        if (layer := self.source.layer) is not None:
            self.axes.setPlaceholderText(layers.axes_of(layer))
            noted = own_metadata(layer).get("options", {})
            supplied = {**self.method.calibration(self.dataset()), **noted}
            self.set_options(supplied)
            self._from_layer = list(supplied)
            self.pick_named_inputs()

    def pick_named_inputs(self) -> None:
        """Pick the layers that the data's metadata names as its inputs, as a sample's does."""
        for name, layer_name in own_metadata(self.source.layer).get("inputs", {}).items():
            picker = self.inputs.get(name)
            if picker is not None and picker.layer is None and layer_name in self.viewer.layers:
                picker.refresh(self.viewer.layers, [self.viewer.layers[layer_name]])

    def remember_optics(self) -> None:
        """Store the optics that the user entered, and not those that came with a layer."""
        options = self.options()
        entered = {k: options.get(k) for k in self.remembered if k not in self._from_layer}
        if entered:
            memory.remember(self.method_name, {**self._recalled(), **entered})

    def _recalled(self) -> dict[str, Any]:
        stored = memory.recall(self.method_name)
        return {name: stored[name] for name in self.remembered if stored.get(name) is not None}

    def _pick_selected(self) -> None:
        chosen = [each for each in self.viewer.layers if each in self.viewer.layers.selection]
        self.source.refresh(self.viewer.layers, [each for each in chosen if self.accepts(each)])

    def _fill_form(self) -> None:
        form, source = self.form, self.source
        if self.stack_axis:
            help = "Join the layers that are selected in the layer list, from the bottom up."
            self.join = button("Selected", help, self._pick_selected)
            source = row(self.source, self.join)
            source.layout().setStretch(0, 1)
            self.source.setToolTip(self.source_help)
        form.add_row(self.source_label, source, self.source_help, essential=True)
        for essential in True, False:
            for option in self.method.settings.options():
                if option.essential == essential and option.name not in ("tau", *self.own_controls):
                    form.add_option(option)
            for each in self.method.inputs:
                if each.essential == essential:
                    picker = self.inputs[each.name]
                    form.add_row(label_for(each.name), picker, each.help, essential=essential)
        if self.has_region:
            help = "A Shapes layer. Only its newest rectangle is solved, for quick tuning."
            form.add_row("Region", self.region, help, essential=True)
        help = "The layer's axes, if they are guessed wrongly: T time, C channel, Z, Y, X."
        form.add_row("Axes", self.axes, help)
        help = "Solve again whenever the layer's data is replaced, starting from the last solution."
        form.add_row("Follow the layer", self.follow, help)


def _picker_for(each: Input) -> LayerPicker:
    return LayerPicker(lambda layer: isinstance(layer, _LAYER_TYPES[each.kind]))
