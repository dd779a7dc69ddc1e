"""Saving a widget's settings as a recipe, and loading them from one."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari.layers import Layer
from qtpy.QtWidgets import QCheckBox, QFileDialog, QWidget

from napari_sparse.io.recipe_text import RECIPE_SUFFIXES
from napari_sparse.io.recipes import Recipe, load_recipe, save_recipe
from napari_sparse.io.steps import Step
from napari_sparse.io.wording import label_for
from napari_sparse.methods.base import Input
from napari_sparse.widgets.controls import button
from napari_sparse.widgets.dialogs import ask_for_path
from napari_sparse.widgets.layers import METADATA_KEY
from napari_sparse.widgets.running import RunningWidget

_LAYER_KINDS = {"image": "image", "mask": "labels", "points": "points"}
_ONE_CHANNEL = (
    " It gives every channel the optics and choices of this one. For each its own, press Apply to "
    "all frames and save it again."
)


class RecipeButtons(QWidget):
    """Save recipe and Load recipe. `ExperimentPanel` lays them out."""

    def __init__(self, widget: RunningWidget) -> None:
        super().__init__()
        self._widget = widget
        self._awaiting_data: Step | None = None
        self.save_button = button(
            "Save recipe", "Save what made the result, for napari-sparse run.", self._ask_to_save
        )
        self.load_button = button(
            "Load recipe", "Take the settings of a recipe, or of a saved result.", self._ask_to_load
        )
        self.chain = QCheckBox("Start the recipe from the raw data", checked=True)
        self.chain.setToolTip("The input is itself a result: put the steps that made it first.")
        widget.source.picked.connect(self._source_picked)

    def recipe(self) -> Recipe:
        """Return what made the result on screen, or without one, the settings as entered."""
        widget = self._widget
        if made := widget.result_recipe():
            # The arrays are taken whole from their layers.
            last = {key: value for key, value in made["steps"][-1].items() if key != "inputs"}
            (step,) = Recipe.from_dict({**made, "steps": [last]}).steps
        else:
            step = Step(widget.method, widget.options())
        return Recipe((*self._earlier_steps(), replace(step, inputs=widget.input_arrays())))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the recipe to a file, in place of any that is there."""

        def write() -> str:
            recipe = self.recipe()
            save_recipe(recipe, path, overwrite=True)
            methods = ", then ".join(step.method.name for step in recipe.steps)
            widget = self._widget
            one = widget.channel.count() and widget.series is None and widget.result_recipe()
            return f"Saved {Path(path).name}: {methods}." + _ONE_CHANNEL * bool(one)

        self._widget.attempt(write)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Show the settings in a recipe or a saved result, and add its input arrays as layers."""

        def read() -> str:
            widget, steps = self._widget, load_recipe(path).steps
            step = next((each for each in steps if each.method.name == widget.method.name), None)
            if step is None:
                methods = " and ".join(each.method.name for each in steps)
                raise ValueError(f"{Path(path).name} is a recipe for {methods}. Load it there.")
            has_data = widget.source.layer is not None
            widget.stop()
            widget.frame = widget.series = None
            for wanted in widget.method.inputs:
                self._pick_input(wanted, step, Path(path).stem)
            step = replace(step, options=step.reopened(step.found_in_frame))
            self._show_options(step)
            if not has_data:
                self._await_data(step)
            missing = " and ".join(map(label_for, step.missing))
            advice = f"It could not store {missing}: pick that again." if missing else "Press Run."
            return f"Loaded {Path(path).name}. {advice}"

        self._widget.attempt(read)

    def _ask_to_save(self) -> None:
        name, kinds = f"{self._widget.method.name}.yaml", "Recipes (*.yaml *.json)"
        if path := ask_for_path(self._widget, "Save recipe", name, kinds, RECIPE_SUFFIXES):
            self.save(path)

    def _ask_to_load(self) -> None:
        kinds = "Recipes (*.yaml *.yml *.json);;Results (*.tif *.tiff *.npz);;All files (*)"
        path, _ = QFileDialog.getOpenFileName(self, "Load recipe", "", kinds)
        if path:
            self.load(path)

    def _earlier_recipe(self) -> Any:
        layer = self._widget.source.layer
        return None if layer is None else layer.metadata.get("recipe")

    def _earlier_steps(self) -> tuple[Step, ...]:
        """Return the steps that made the input, if the recipe is to start with them."""
        earlier = self._earlier_recipe() if self.chain.isChecked() else None
        return Recipe.from_dict(earlier).steps if earlier else ()

    def _source_picked(self) -> None:
        self.chain.setVisible(self._earlier_recipe() is not None)

    def _await_data(self, step: Step) -> None:
        """Show a step again once there is data, since the widget resets τ for a new layer."""
        if self._awaiting_data is None:
            # Connected only now, so that it is called after the widget's own slot.
            self._widget.source.picked.connect(self._data_arrived)
        self._awaiting_data = step

    def _data_arrived(self) -> None:
        layer = self._widget.source.layer
        if self._awaiting_data and layer is not None and self._widget.prefers(layer):
            self._widget.source.picked.disconnect(self._data_arrived)
            self._widget.set_options(self._awaiting_data.options)
            self._awaiting_data = None

    def _show_options(self, step: Step) -> None:
        widget = self._widget
        widget.set_options({each.name: each.default for each in step.method.settings.options()})
        widget.read_layer()
        widget.set_options(step.options)

    def _pick_input(self, wanted: Input, step: Step, origin: str) -> None:
        """Pick a new, hidden layer with the recipe's array, or none if the recipe has none."""
        viewer, picked = self._widget.viewer, []
        if wanted.name in step.inputs:
            data = step.inputs[wanted.name]
            data = data.astype(int) if wanted.kind == "mask" else data
            layer = Layer.create(data, {"visible": False}, _LAYER_KINDS[wanted.kind])
            layer.name = f"{origin} {label_for(wanted.name)}"
            layer.metadata[METADATA_KEY] = {"output": wanted.name}
            if (source := self._widget.source.layer) is not None:
                _place_like(layer, source)
            picked = [viewer.add_layer(layer)]
        self._widget.inputs[wanted.name].refresh(viewer.layers, picked)


def _place_like(layer: Any, source: Any) -> None:
    """Give a layer the last axes of another: one layer without units turns them off for all."""
    shared = min(layer.ndim, source.ndim)
    for name in ("scale", "translate", "units"):
        setattr(layer, name, [*getattr(layer, name)[:-shared], *getattr(source, name)[-shared:]])
