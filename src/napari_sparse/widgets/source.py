"""The upper half of every widget: the input layers and options, gathered into a job."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
from napari.layers import Image, Points
from qtpy.QtWidgets import QCheckBox, QComboBox, QLineEdit, QWidget

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.layers import padding_of
from napari_sparse.io.wording import label_for
from napari_sparse.methods import get_method
from napari_sparse.methods.base import Input
from napari_sparse.priors.dictionaries.atoms import PRIORS
from napari_sparse.widgets import layers, memory
from napari_sparse.widgets.calibration import adopt_file
from napari_sparse.widgets.control import Premises
from napari_sparse.widgets.controls import button, row
from napari_sparse.widgets.form import Form
from napari_sparse.widgets.jobs import Job
from napari_sparse.widgets.layers import Anchor, own_metadata
from napari_sparse.widgets.pickers import LayerPicker, is_users_shapes, narrow, picker_for

_SCALES = ("pixel_size", "spacing")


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
    display_options: ClassVar[tuple[str, ...]] = ()
    """The options that take effect at once, so that their change does not outdate a result."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer = viewer
        self.method = get_method(self.method_name)
        self.form = Form()
        self.source = LayerPicker(self.accepts, optional=False, joins=self.stack_axis != "V")
        self.inputs = {each.name: picker_for(each) for each in self.method.inputs}
        self.region = LayerPicker(is_users_shapes)
        self.channel = QComboBox()
        self.axes = QLineEdit()
        self.follow = QCheckBox()
        self.pickers = [self.source, self.region, *self.inputs.values()]
        """Every picker that is kept up to date with the layer list. Subclasses may add to it."""
        self.edits: Counter[Any] = Counter()
        """How often each layer's data has changed, by the layer's ``unique_id``."""
        self._from_layer: list[str] = []
        self._fill_form()
        self.form.set_values(self._recalled(), "memory")

    @property
    def joined_axis(self) -> str:
        """The axis along which the picked layers are joined; empty for a single layer."""
        picked = self.source.layers
        channels = self.source.joins and layers.are_channels(picked)
        return "C" if channels else self.stack_axis * (len(picked) > 1)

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
        if not (picked := self.source.layers):
            raise ValueError(f"Open an image and pick it under “{self.source_label}” first.")
        if layers.are_channels(picked):
            return layers.joined_channels(picked, self.axes.text())
        datasets = [layers.to_dataset(each, self.axes.text()) for each in picked]
        return layers.stack(datasets, self.stack_axis) if len(datasets) > 1 else datasets[0]

    def padding(self) -> dict[str, int]:
        """Return the axes that only align the picked layer with its input, such as a phase's z."""
        noted = own_metadata(self.source.layer) if len(self.source.layers) == 1 else {}
        return padding_of(self.dataset(), noted) if noted.get("padding") else {}

    def input_layer(self) -> Any:
        """Return the layer of the picked channel, or else the first picked layer, or None."""
        picked, index = self.source.layers, self.channel.currentIndex()
        return picked[index] if 0 <= index < len(picked) else self.source.layer

    def grid_layer(self) -> Any:
        """Return the layer whose data coordinates are the dataset's indices."""
        return self.input_layer()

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
                points = np.array([self.source.layer.world_to_data(each) for each in world])
                unused = [self.dataset().axes.index(axis) for axis in self.padding()]
                arrays[name] = np.delete(points, unused, 1) if world else points
            elif len(picker.layers) > 1:
                arrays[name] = np.asarray(layers.joined_channels(picker.layers).data)
            elif layer is not None:
                arrays[name] = layers.array_of(layer)
        return arrays

    def job(self, *, newest: bool = False) -> tuple[Job, Anchor]:
        """Gather the frame under the viewer's sliders, cut to the region, and where it lies.

        With `newest`, it is the last time point instead of the one on screen.
        """
        self.form.check()
        dataset, options, inputs = self.dataset(), self.options(), self.input_arrays()
        layer, joined, padding = self.grid_layer(), self.joined_axis, self.padding()
        shown, dataset = dataset.at(dict.fromkeys(joined, 0)), dataset.at(padding)
        frame_axes = self.method.frame_axes(dataset, options, inputs)
        position = layers.current_position(self.viewer, layer, shown, frame_axes + "".join(padding))
        if newest and "T" in position:
            position["T"] = dataset.sizes["T"] - 1
        start = dict(position)
        if joined and joined not in frame_axes:
            position[joined] = max(self.channel.currentIndex(), 0)
        job = Job(self.method, dataset, position, options, inputs)
        if self.region.layer is not None:
            region = layers.region_of(self.region.layer, layer, dataset)
            job = job.cropped(region)
            start.update({axis: span.start for axis, span in region.items()})
        return job, Anchor.of(layer, shown.axes[: layer.ndim], start)

    def premises(self, position: Mapping[str, int] | None = None) -> Premises:
        """Return what a result would now be made from."""

        def identity(picker: LayerPicker) -> list[Any]:
            return [(each.unique_id, self.edits[each.unique_id]) for each in picker.layers]

        values = {k: v for k, v in self.form.values().items() if k not in self.display_options}
        values |= {name: identity(picker) for name, picker in self.inputs.items()}
        values |= {self.source_label: identity(self.source), "axes": self.axes.text()}
        return Premises(values, identity(self.region), dict(position or {}))

    def refresh_pickers(self, source: Any = None) -> None:
        """List the viewer's layers again; `source` becomes the data, with its other channels."""
        available = list(self.viewer.layers)
        for picker in self.pickers[1:]:
            picker.refresh(available)
        pick = None if source is None else [source]
        if pick and self.source.joins:
            pick = layers.channels_of(source, available)
        self.source.refresh(available, pick)

    def read_layer(self) -> None:
        """Show the options that the picked layer supplies, in place of the last layer's."""
        self.form.reset(self._from_layer)
        recalled = {k: v for k, v in self._recalled().items() if k in self._from_layer}
        self.form.set_values(recalled, "memory")
        self._from_layer = []
        layer = self.source.layer
        guessed = layer is not None and layers.axes_guessed(layer)
        self.form.move_row(self.axes, essential=guessed)
        if layer is not None:
            self.axes.setPlaceholderText(layers.axes_of(layer) + " (guessed)" * guessed)
            noted = own_metadata(layer)
            supplied = {**self.method.calibration(self.dataset()), **noted.get("options", {})}
            self.set_options(supplied)
            typed = _SCALES if noted.get("typed_scale") else ()
            self.form.set_values({k: v for k, v in supplied.items() if k not in typed}, "file")
            # What is entered for a sample is not meant for the user's own data.
            self._from_layer = [*supplied, *self.remembered * ("options" in noted)]
            self.pick_named_inputs()

    def list_channels(self) -> None:
        """Offer the picked channels, if the method solves them one by one."""
        picked, apart = self.source.layers, self.joined_axis == "C"
        with suppress(ValueError):
            apart = apart and "C" not in self.method.frame_axes(self.dataset(), {}, {})
        apart = apart and layers.are_channels(picked)
        self.channel.blockSignals(True)
        self.channel.clear()
        for layer in picked if apart else ():
            self.channel.addItem(layer.name.removeprefix(own_metadata(layer)["title"]).strip())
        self.channel.blockSignals(False)
        self.form.show_row(self.channel, apart)

    def pick_named_inputs(self) -> None:
        """Pick the layers that the data's metadata names as its inputs, as a sample's does."""
        for name, layer_name in own_metadata(self.source.layer).get("inputs", {}).items():
            picker = self.inputs.get(name)
            if picker is not None and picker.layer is None and layer_name in self.viewer.layers:
                picker.refresh(self.viewer.layers, [self.viewer.layers[layer_name]])

    def remember_optics(self) -> None:
        """Store the optics that the user entered, and not those that came with a layer."""
        options, origins = self.options(), self.form.origins
        entered = {k: options.get(k) for k in self.remembered if origins.get(k) != "file"}
        if entered and "options" not in own_metadata(self.source.layer):
            memory.remember(self.method_name, {**self._recalled(), **entered})

    def _recalled(self) -> dict[str, Any]:
        stored = memory.recall(self.method_name)
        defaults = {each.name: each.default for each in self.method.settings.options()}
        return {k: stored[k] for k in self.remembered if stored.get(k) not in (None, defaults[k])}

    def _adopt_files(self) -> None:
        for picker in self.source, *self.inputs.values():
            for layer in picker.layers:
                adopt_file(self.viewer, layer)

    def _pick_selected(self) -> None:
        chosen = [each for each in self.viewer.layers if each in self.viewer.layers.selection]
        self.source.refresh(self.viewer.layers, [each for each in chosen if self.accepts(each)])

    def _fill_form(self) -> None:
        form, source = self.form, self.source
        for picker in self.source, *self.inputs.values():
            picker.picked.connect(self._adopt_files)
        if self.stack_axis:
            help = "Join the layers that are selected in the layer list, from the bottom up."
            self.join = button("Selected", help, self._pick_selected)
            source = row(self.source, self.join)
            source.layout().setStretch(0, 1)
            self.source.setToolTip(self.source_help)
        form.add_row(self.source_label, source, self.source_help, essential=True)
        help = "The channel that Run solves. Each keeps its own τ for Apply to all frames."
        narrow(self.channel)
        form.add_row("Channel", self.channel, help, essential=True)
        form.show_row(self.channel, False)
        help = "The layer's axes, if they are guessed wrongly: T time, C channel, Z, Y, X."
        form.add_row("Axes", self.axes, help, group="Layer")
        for essential in True, False:
            for option in self.method.settings.options():
                if option.essential == essential and option.name not in ("tau", *self.own_controls):
                    form.add_option(option)
            for each in self.method.inputs:
                if each.essential == essential:
                    self._add_input(each)
        if self.has_region:
            help = "A Shapes layer. Only its newest rectangle is solved, for quick tuning."
            form.add_row("Region", self.region, help, essential=True)
        help = "Solve again whenever the layer's data is replaced, starting from the last solution."
        form.add_row("Follow the layer", self.follow, help, group="Layer")

    def _add_input(self, each: Input) -> None:
        atoms = each.name == "dictionary"
        self.form.add_row(
            label_for(each.name),
            self.inputs[each.name],
            each.help,
            essential=each.essential,
            group="Dictionary" if atoms else "Other layers",
            when={"prior": tuple(PRIORS)} if atoms else {},
        )
