"""The panel that takes a widget from one frame to an experiment: recipes, and all frames."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari.layers import Layer
from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QCheckBox, QFileDialog, QProgressBar, QVBoxLayout, QWidget

from napari_sparse.io.recipes import RECIPE_SUFFIXES, Recipe, Step, load_recipe, save_recipe
from napari_sparse.methods.base import Input
from napari_sparse.widgets.all_frames import AllFrames
from napari_sparse.widgets.controls import button, row
from napari_sparse.widgets.form import label_for
from napari_sparse.widgets.layers import METADATA_KEY, Anchor, current_position
from napari_sparse.widgets.session import explain

if TYPE_CHECKING:
    from napari_sparse.widgets.base import LiveWidget

_POLL_MILLISECONDS = 100
_APPLY = "Apply to all frames"
_LAYER_KINDS = {"image": "image", "mask": "labels", "points": "points"}


class ExperimentPanel(QWidget):
    """Save recipe, Load recipe and Apply to all frames, for the widget that shows it."""

    applied = Signal()
    """The work on all frames has ended, for whatever reason."""

    def __init__(self, widget: "LiveWidget") -> None:
        super().__init__()
        self._widget = widget
        self._work: AllFrames | None = None
        self._awaiting_data: Step | None = None
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        self.save_button = button(
            "Save recipe", "Save what made the result, for napari-sparse run.", self._ask_to_save
        )
        self.load_button = button(
            "Load recipe", "Take the settings of a recipe, or of a saved result.", self._ask_to_load
        )
        self.apply_button = button(
            _APPLY, "Solve every time point, channel and position into one layer.", self._toggle
        )
        self.chain = QCheckBox("Start the recipe from the raw data", checked=True)
        self.chain.setToolTip("The input is itself a result: put the steps that made it first.")
        self.progress = QProgressBar(toolTip="How much of all frames is done.")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        buttons = row(self.save_button, self.load_button, self.apply_button)
        # napari's style lets a button shrink below its text.
        self.apply_button.setMinimumWidth(self.fontMetrics().horizontalAdvance(_APPLY) + 16)
        for each in buttons, self.chain, self.progress:
            layout.addWidget(each)
        self.progress.hide()
        self.chain.hide()
        widget.source.picked.connect(self._source_picked)

    @property
    def busy(self) -> bool:
        """Whether all frames are being solved."""
        return self._work is not None

    def recipe(self) -> Recipe:
        """Return what made the result on screen, or without one, the settings as entered."""
        widget = self._widget
        step = Step(widget.method, widget.options())
        if widget.frame and widget.frame.result:
            made = widget.frame.result.recipe["steps"][-1]
            step = Step(widget.method, made["settings"], automatic=tuple(made["automatic"]))
        earlier = self._earlier_recipe() if self.chain.isChecked() else None
        steps = Recipe.from_dict(earlier).steps if earlier else ()
        return Recipe((*steps, replace(step, inputs=widget.input_arrays())))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the recipe to a file, in place of any that is there."""

        def write() -> str:
            recipe = self.recipe()
            save_recipe(recipe, path, overwrite=True)
            methods = ", then ".join(step.method.name for step in recipe.steps)
            return f"Saved {Path(path).name}: {methods}."

        self._attempt(write)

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
            widget.frame = None
            for wanted in widget.method.inputs:
                self._pick_input(wanted, step, Path(path).stem)
            self._show_options(step)
            if not has_data:
                self._await_data(step)
            missing = " and ".join(map(label_for, step.missing))
            advice = f"It could not store {missing}: pick that again." if missing else "Press Run."
            return f"Loaded {Path(path).name}. {advice}"

        self._attempt(read)

    def apply(self) -> None:
        """Start on all frames of the input, with the settings as entered and without the region."""

        def start() -> str:
            widget = self._widget
            dataset = widget.dataset()
            step = Step(widget.method, widget.options(), widget.input_arrays())
            layer = widget.source.layer
            joined = widget.stack_axis if len(widget.source.layers) > 1 else ""
            shown = dataset.at(dict.fromkeys(joined, 0))
            anchor = Anchor.of(layer, shown.axes[: layer.ndim], {})
            sliders = current_position(widget.viewer, layer, shown, "YXSV")
            name, colormap = widget.output_name, widget.colormap
            self._work = AllFrames(dataset, step, anchor, sliders, name, colormap)
            self._work.start()
            self._show_state()
            return "Solving all frames…"

        if not self.busy:
            self._attempt(start)

    def shutdown(self) -> None:
        """Cancel the work on all frames, if there is any. This is safe once Qt's side is gone."""
        if self._work is not None:
            self._work.cancellation.set()
            self._work = None

    def _toggle(self) -> None:
        if self.busy:
            self.shutdown()
            self._end()
            self._widget.say("Cancelled.")
        else:
            self.apply()

    def _poll(self) -> None:
        if (work := self._work) is None:
            self._end()
            return
        self.progress.setValue(int(100 * work.fraction))
        self.progress.setFormat(work.status)
        if work.ended:
            self._attempt(lambda: work.show(self._widget.viewer))
            self._end()

    def _end(self) -> None:
        self._work = None
        self._show_state()
        self.applied.emit()

    def _show_state(self) -> None:
        self.apply_button.setText("Cancel" if self.busy else _APPLY)
        self.progress.reset()
        self.progress.setVisible(self.busy)
        (self._timer.start if self.busy else self._timer.stop)()

    def _attempt(self, action: Callable[[], str]) -> None:
        try:
            self._widget.say(action())
        except Exception as error:
            self._widget.say(explain(error), error=True)

    def _ask_to_save(self) -> None:
        name = f"{self._widget.method.name}.yaml"
        path, _ = QFileDialog.getSaveFileName(self, "Save recipe", name, "Recipes (*.yaml *.json)")
        if path and Path(path).suffix.lower() in RECIPE_SUFFIXES:
            self.save(path)
        elif path and not Path(path + ".yaml").exists():
            self.save(path + ".yaml")
        elif path:
            self._widget.say(f"{path}.yaml exists. Pick it by name to replace it.", error=True)

    def _ask_to_load(self) -> None:
        kinds = "Recipes (*.yaml *.yml *.json);;Results (*.tif *.tiff *.npz);;All files (*)"
        path, _ = QFileDialog.getOpenFileName(self, "Load recipe", "", kinds)
        if path:
            self.load(path)

    def _earlier_recipe(self) -> Any:
        layer = self._widget.source.layer
        return None if layer is None else layer.metadata.get("recipe")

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
