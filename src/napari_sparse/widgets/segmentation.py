"""The Segment widget."""

import math
import os
import tempfile
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.tables import write_table
from napari_sparse.methods.base import Result
from napari_sparse.methods.segmentation.method import NO_TIME_STEP
from napari_sparse.widgets.base import LiveWidget
from napari_sparse.widgets.cells.book import CellBook, Corrections
from napari_sparse.widgets.cells.editor import CellEditor
from napari_sparse.widgets.cells.sliders import Sliders
from napari_sparse.widgets.control import Premises
from napari_sparse.widgets.controls import button, column, compact
from napari_sparse.widgets.dialogs import ask_for_path
from napari_sparse.widgets.jobs import Frame
from napari_sparse.widgets.layers import ALL_FRAMES, axes_of, own_metadata
from napari_sparse.widgets.outputs import View

_PHASES = ("phase", f"phase{ALL_FRAMES}")


class SegmentationWidget(LiveWidget):
    """Cells from a phase image, as a Labels layer to steer and correct, with their table."""

    method_name = "segment"
    source_label = "Phase"
    source_help = "A phase image in radians: bright cells on a flat background."
    own_controls = ("threshold", "cell_size")
    display_options = ("time_step", "max_move")
    output_name = "cells"

    def __init__(self, napari_viewer: Any) -> None:
        self._corrections: dict[Any, Corrections] = {}
        self.editor = CellEditor(getattr(napari_viewer, "__wrapped__", napari_viewer), self.say)
        super().__init__(napari_viewer)
        self.editor.setParent(self)
        self.sliders = Sliders(self.form, self.method.settings.options())
        self.auto_button = button("Auto", "Find the threshold and size again.", self.sliders.reset)
        self.undo_button = button("Undo", "Take back the last correction.", self.editor.undo)
        help = "Go on without the corrections. The corrected labels stay, as a hidden layer."
        self.discard_button = button("Discard edits", help, self.discard)
        help = "Write the table of the labels on screen as CSV."
        self.save_button = button("Save table", help, self._ask_to_save)
        buttons = self.auto_button, self.undo_button, self.discard_button, self.save_button
        rows = self.form.layout()
        rows.insertWidget(
            rows.indexOf(self.form.more), column(self.editor.tools, compact(*buttons))
        )
        for unused in self.tau, self.plot, self.progress, self.pause_button:
            unused.hide()
        self.form.changed.connect(self._setting_changed)
        for picker in self.inputs.values():
            picker.picked.connect(self.solve_again)
        self.source.picked.connect(self.sliders.forget)
        self.editor.changed.connect(self._table_changed)
        self._enable()

    def prefers(self, layer: Any) -> bool:
        """Prefer a phase that was retrieved here, or else what is neither counts nor a z stack."""
        made = own_metadata(layer).get("output")
        if not self.accepts(layer) or made is not None:
            return made in _PHASES
        return np.dtype(layer.dtype).kind == "f" and "Z" not in axes_of(layer)

    def read_layer(self) -> None:
        """Also put the time step on top, if the layer is a series."""
        super().read_layer()
        series = self.source.layer is not None and math.prod(self.source.layer.data.shape[:-2]) > 1
        self.form.move_row(self.form.editors["time_step"].native, essential=series)

    def views(self, frame: Frame) -> list[View]:
        """Show the labels."""
        return [View("cells", frame.output.data, frame.output.axes, "labels")]

    def summary(self, result: Result, state: str) -> str:
        """Leave out the solver's state, since there are no steps."""
        return " ".join(self.status_notes(result.notes))

    def status_notes(self, notes: Sequence[str]) -> Sequence[str]:
        """Count the cells on screen, with their corrections, and not those that were found."""
        return [
            self._count(),
            *(note for note in notes if not note.startswith(("Found", "Linked"))),
        ]

    def depends_on(self, layer: Any) -> bool:
        """Follow the seeds and another tool's labels, and the phase while the box is ticked."""
        picked = any(layer is each.layer for each in self.inputs.values())
        return (picked and layer is not self.outputs.get("cells")) or super().depends_on(layer)

    def carried_over(self) -> Mapping[str, Any]:
        """Keep nothing: what the form leaves on auto is found again."""
        return {}

    def result_dataset(self) -> Dataset:
        """Return the labels that the table describes."""
        self.editor.update()
        if (book := self.editor.book) is None:
            return super().result_dataset()
        metadata = deepcopy(dict(book.output.metadata))
        metadata["warnings"] = self._warnings(book)
        growth = {name: getattr(book.settings, name) for name in self.display_options}
        metadata["recipe"]["steps"][-1]["settings"] |= growth
        metadata["corrected_by_hand"] = book.corrected
        data = self.editor.layer.data.reshape(book.output.data.shape)
        return replace(book.output, data=data, metadata=metadata)

    def save_table(self, path: str | os.PathLike[str]) -> None:
        """Write the table of the labels on screen."""

        def save() -> str:
            self.editor.update()
            if (book := self.editor.book) is None:
                raise ValueError("There are no cells yet. Press Run first.")
            write_table(book.table, path, overwrite=True)
            frame = ", ".join(f"{axis} = {at}" for axis, at in book.fixed.items() if axis != "C")
            only = f" It holds only {frame}: use Apply to all frames for the whole."
            return f"Saved {Path(path).name}.{only if frame else ''}"

        self.attempt(save)

    def discard(self) -> None:
        """Forget the corrections, and find the cells again."""
        self.editor.update()
        if (layer := self.editor.layer) is not None:
            layer.visible, layer.name = False, f"{layer.name} corrected"
        self.outputs.forget(layer)
        self._corrections.clear()
        self.run()

    def show_series(self, dataset: Dataset, layers: Sequence[Any], premises: Premises) -> None:
        """Give the labels of all frames their corrections, their table and their tracks."""
        self.editor.update()
        super().show_series(dataset, layers, premises)
        if premises.settings[self.source_label] != self.premises().settings[self.source_label]:
            return  # The phase that was measured is no longer at hand.
        settings = self.method.settings.create(dataset.metadata["recipe"]["steps"][-1]["settings"])
        for channel, layer in enumerate(layers):
            fixed, table = {"C": channel} if len(layers) > 1 else {}, layer.metadata["table"]
            rows = table["channel"] == channel if fixed else slice(None)
            table = {name: column[rows] for name, column in table.items()}
            if not isinstance(layer.data, np.ndarray):
                layer.data = _editable(layer.data)
            phase, output = self.dataset().at(fixed | self.padding()), dataset.at(fixed)
            axes = own_metadata(layer)["axes"]
            self.editor.open(
                CellBook(layer, axes, phase, output, table, settings, self._store(), fixed)
            )

    def _show(self, frame: Frame, views: Sequence[View], *, final: bool) -> None:
        """Note the corrections before new labels replace them, and put them into those."""
        self.editor.update()
        super()._show(frame, views, final=final)
        if frame.result is None or self.anchor is None:
            return
        step, layer = frame.result.recipe["steps"][0], self.outputs.get("cells")
        self.sliders.centre(step)
        table, settings = (
            frame.result.extras["table"],
            self.method.settings.create(step["settings"]),
        )
        output = replace(
            frame.output, metadata=own_metadata(layer)["metadata"] | {"recipe": frame.result.recipe}
        )
        corner = self.source.layer.world_to_data(layer.data_to_world((0, 0)))[-2:]
        place = self._store(), dict(self._position), tuple(np.rint(corner).astype(int).tolist())
        self.editor.open(CellBook(layer, "YX", frame.source, output, table, settings, *place))
        if (brought := self.inputs["labels"].layer) not in (None, layer):
            brought.visible = False

    def _store(self) -> Corrections:
        """Return the corrections of what is picked. A live phase may move to another frame."""
        source, brought = self.source.layer, self.inputs["labels"].layer
        place = tuple(np.rint(source.translate / source.scale)), tuple(source.data.shape)
        key = source.unique_id, place, None if brought is None else brought.unique_id
        sizes = self.dataset().sizes
        return self._corrections.setdefault(key, Corrections((sizes["Y"], sizes["X"])))

    def _attach(self) -> None:
        if not self.links.connected:
            super()._attach()
            self.editor.attach(self.links)

    def _detach(self) -> None:
        super()._detach()
        self.editor.close()

    def _layer_inserted(self, event: Any) -> None:
        super()._layer_inserted(event)
        if own_metadata(event.value).get("output") in _PHASES and not self.busy:
            self.refresh_pickers(event.value)

    def _layer_changed(self, event: Any) -> None:
        super()._layer_changed(event)
        if event.type == "paint" and any(map(self.depends_on, event.sources)):
            self.solve_again()

    def _setting_changed(self, name: str) -> None:
        if name not in self.display_options:
            self.solve_again()
        elif (book := self.editor.book) is not None:
            try:
                typed = {name: self.form.values().get(name)}
                book.settings = self.method.settings.create({**dict(book.settings), **typed})
            except ValueError as error:
                self.say(str(error), error=True)
                return
            book.finish()
            self.editor.publish()

    def _table_changed(self) -> None:
        self._enable()
        if (book := self.editor.book) is not None:
            self.say(self._count())
            if len(book.frames) > 1:
                self.notices.set_warnings(self._warnings(book))

    def _warnings(self, book: CellBook) -> list[str]:
        made = [each for each in book.output.metadata.get("warnings", ()) if each != NO_TIME_STEP]
        return made + [NO_TIME_STEP] * ("track" in book.table and not book.settings.time_step)

    def _enable(self) -> None:
        book = self.editor.book
        for control in self.editor.tools, self.undo_button, self.save_button:
            control.setEnabled(book is not None)
        self.discard_button.setEnabled(bool(book and book.corrections))

    def _count(self) -> str:
        return self.editor.book.summary() if self.editor.book else ""

    def _ask_to_save(self) -> None:
        if path := ask_for_path(self, "Save table", "cells.csv", "CSV (*.csv)", (".csv",)):
            self.save_table(path)


def _editable(labels: Any) -> Any:
    """Copy labels that are too large for memory to a temporary file, where they can be painted."""
    with tempfile.TemporaryFile() as file:
        copy = np.memmap(file, labels.dtype, "w+", shape=labels.shape)
    labels.store(copy, lock=False, scheduler="threads")
    return copy
