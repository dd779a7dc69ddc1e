"""What a click on a cell does, and the layers that mark the selected cell and the tracks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QButtonGroup, QPushButton, QWidget

from napari_sparse.core.arrays import Array
from napari_sparse.methods.segmentation.corrections import delete, merge, split
from napari_sparse.tracking.growth import time_axis
from napari_sparse.widgets.cells.book import CellBook, Index
from napari_sparse.widgets.controls import compact, lay_out
from napari_sparse.widgets.layers import Anchor
from napari_sparse.widgets.outputs import Outputs, View

_TOOLS = {
    "Select": "A click on a cell shows its row in the table.",
    "Split": "A click cuts off the body under it, or cuts a cell of one body there.",
    "Merge": "A click beside the border between two cells joins them.",
    "Delete": "A click removes a cell.",
}
# A hand moves the mouse by a few pixels of the screen while it clicks.
_STEADY = 4


class ClickTools(QWidget):
    """Four buttons, of which one is down. Dragging still pans the picture."""

    clicked = Signal(object)
    """There was a click at this point of the world."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self.buttons = {name: QPushButton(name, checkable=True) for name in _TOOLS}
        self._group = QButtonGroup(self)
        for name, each in self.buttons.items():
            each.setToolTip(_TOOLS[name])
            self._group.addButton(each)
        self.buttons["Select"].setChecked(True)
        lay_out(self, compact(*self.buttons.values()))

    def on_mouse(self, viewer: Any, event: Any) -> Iterator[None]:
        """Report a plain click, unless one of napari's own tools is in use."""
        mode = getattr(viewer.layers.selection.active, "mode", "pan_zoom")
        if event.button != 1 or event.modifiers or mode != "pan_zoom" or viewer.dims.ndisplay != 2:
            return
        start, point = np.array(event.pos), tuple(event.position)
        yield
        while event.type == "mouse_move":
            if np.hypot(*(event.pos - start)) > _STEADY:
                return
            yield
        self.clicked.emit(point)

    def apply(self, book: CellBook, index: Index, pixel: tuple[int, int]) -> None:
        """Do to the cell under a pixel what the button says, as one step that can be undone."""
        layer: Any = book.layer()
        before, tool = np.asarray(layer.data[index]), self._group.checkedButton().text()
        if tool == "Select":
            return
        if tool == "Split":
            phase = book.phase_of(index)
            after = split(before, -phase if book.settings.invert else phase, pixel)
        else:
            after = (merge if tool == "Merge" else delete)(before, pixel)
        # Each tool gives all the pixels that it changes one label.
        rows, columns = np.nonzero(after != before)
        outer = (np.full(len(rows), at) for at in index)
        layer.data_setitem((*outer, rows, columns), after[rows[0], columns[0]])
        layer.refresh()


class Overlays:
    """A ring round the selected cell, and the Tracks layer."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._outputs = {"selected": Outputs(viewer), "tracks": Outputs(viewer)}

    def forget(self, layer: Any) -> None:
        """Stop writing to a layer that was deleted."""
        for outputs in self._outputs.values():
            outputs.forget(layer)

    def hide(self, name: str) -> None:
        """Hide one of the two layers."""
        for layer in self._outputs[name]:
            layer.visible = False

    def ring(self, book: CellBook, centre: Array, diameter: float) -> None:
        """Draw the ring."""
        style = {"face_color": "transparent", "border_color": "white", "border_width": 0.03}
        view = View("selected", centre[None, -2:], "YX", "points", style, {"size": 1.5 * diameter})
        self._show(book, view)

    def tracks(self, book: CellBook) -> None:
        """Draw the tracks, with their divisions. napari takes time, and up to three more axes."""
        table = book.table
        first = book.axes.find("T" if time_axis(table, 1) == "time" else "Z")
        if not len(table.get("track", ())) or len(book.axes) - first > 4:
            self.hide("tracks")
            return
        data = np.column_stack([table["track"], book.coordinates()[0][:, first:]])
        pairs = zip(table["track"].tolist(), table["parent"].tolist(), strict=True)
        graph = {track: [parent] for track, parent in pairs if parent}
        self._show(book, View("tracks", data, book.axes[first:], "tracks", {}, {"graph": graph}))

    def _show(self, book: CellBook, view: View) -> None:
        selection, outputs = self._viewer.layers.selection, self._outputs[view.name]
        active = selection.active
        outputs.show([view], Anchor.of(book.layer(), book.axes, {}), None, final=True)
        outputs.get(view.name).visible = True
        if selection.active is not active:
            selection.active = active
