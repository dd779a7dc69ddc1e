"""Keeps the labels on screen, their table, the plot and the tracks in step, in both directions."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Qt, QTimer, Signal
from qtpy.QtWidgets import QMainWindow

from napari_sparse.widgets.cells.book import CellBook, Index
from napari_sparse.widgets.cells.table import CellTable
from napari_sparse.widgets.cells.tools import ClickTools, Overlays
from napari_sparse.widgets.lifetime import Links

_QUIET_MILLISECONDS = 120


class CellEditor(QObject):
    """Follows the newest layer of cells, or an earlier one when the user selects that."""

    changed = Signal()
    """The table is another, or has changed."""

    def __init__(self, viewer: Any, say: Callable[..., None]) -> None:
        super().__init__()
        self._viewer, self._say = viewer, say
        self.tools, self.panel, self.overlays = ClickTools(viewer), CellTable(), Overlays(viewer)
        self.book: CellBook | None = None
        self.row: int | None = None
        """The selected row of the table."""
        self._books: dict[Any, CellBook] = {}
        self._timer = QTimer(self, singleShot=True, interval=_QUIET_MILLISECONDS)
        self._timer.timeout.connect(self._look_again)
        # The table takes a third of the picture's height, once the window is laid out again.
        self._refit = QTimer(self, singleShot=True, interval=_QUIET_MILLISECONDS)
        self._refit.timeout.connect(lambda: viewer.fit_to_view())
        self.tools.clicked.connect(self.click)
        self.panel.picked.connect(self.go_to)

    @property
    def layer(self) -> Any:
        """The layer that the table describes, or None."""
        return self.book.layer() if self.book else None

    def attach(self, links: Links) -> None:
        """Listen to the viewer, until the links are dropped."""
        layers, callbacks = self._viewer.layers, self._viewer.mouse_drag_callbacks
        links.connect(layers.events, self._layer_changed)
        links.connect(layers.events.removing, self._layer_leaves)
        links.connect(layers.selection.events.active, self._layer_selected)
        callbacks.append(on_mouse := self.tools.on_mouse)
        links.cancels["clicks"] = lambda: callbacks.remove(on_mouse)

    def close(self) -> None:
        """Take the table out of the window."""
        self._timer.stop()
        self._refit.stop()
        # Not at once, since whoever closes the widget may be going through all the docks.
        QTimer.singleShot(0, partial(_undock, self._viewer, self.panel))

    def open(self, book: CellBook) -> None:
        """Describe a new result, and hide the one that it replaces."""
        layer: Any = book.layer()
        if self.layer is not None and self.layer is not layer:
            self.layer.visible = False
        self.book = self._books[layer.unique_id] = book
        layer.visible = True
        layer.refresh()
        self.show_table()
        self.publish()

    def show_table(self) -> None:
        """Put the table's dock in the window, or back there."""
        if self.panel.parent() is None:
            window = self.tools.window()
            if isinstance(window, QMainWindow):
                # The docks at the sides keep their height, and the table lies beneath the picture.
                window.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)
                window.setCorner(Qt.Corner.BottomRightCorner, Qt.DockWidgetArea.RightDockWidgetArea)
            self._viewer.window.add_dock_widget(self.panel, name="Cells", area="bottom")
            self._refit.start()
        self.panel.parent().show()

    def update(self, frames: list[Index] | None = None) -> None:
        """Measure whatever has been edited in these frames, or in all."""
        if self.book and self.book.update(frames):
            self.publish()

    def publish(self) -> None:
        """Give the table to the dock, to the layer and to the tracks."""
        self.panel.fill(self.book.table if self.book else {})
        self.select(None)
        if self.book and (layer := self.layer) is not None:
            layer.metadata["table"] = table = self.book.table
            if len(self.book.frames) == 1:
                layer.features = {"index": table["label"], **table}
            self.overlays.tracks(self.book)
        self.changed.emit()

    def click(self, point: tuple[float, ...]) -> None:
        """Use the chosen tool at a point of the world, and select the cell that is then there."""
        if self.book is None or (layer := self.layer) is None or not layer.visible:
            return
        at = np.rint(layer.world_to_data(point)).astype(int)
        if (at < 0).any() or (at >= layer.data.shape).any():
            return
        *index, y, x = at.tolist()
        try:
            self.tools.apply(self.book, tuple(index), (y, x))
        except ValueError as error:
            self._say(str(error), error=True)
        self.show_table()
        self.update([tuple(index)])
        self._select_where("label", layer.data[tuple(at)])

    def undo(self) -> None:
        """Take back the last edit, whichever tool made it."""
        if self.layer is not None:
            self.layer.undo()
            self.update()

    def go_to(self, row: int) -> None:
        """Select a row, and bring its cell into view."""
        if self.book is None or (layer := self.layer) is None:
            return
        centre, dims = self.book.coordinates()[0][row], self._viewer.dims
        world = layer.data_to_world(centre)
        for axis, value in enumerate(world[:-2], dims.ndim - layer.ndim):
            dims.set_point(axis, value)
        low, high = layer.corner_pixels[:, -2:]
        if (centre[-2:] < low).any() or (centre[-2:] > high).any():
            self._viewer.scene.camera.center = tuple(world[-2:])
        self.select(row)

    def select(self, row: int | None) -> None:
        """Mark a row in the table, the plot and the picture, or none."""
        self.row = row
        self.panel.select(row)
        if row is None or self.book is None:
            self.overlays.hide("selected")
            return
        centres, diameters = self.book.coordinates()
        self.overlays.ring(self.book, centres[row], diameters[row])
        self.layer.selected_label = int(self.book.table["label"][row])

    def _frame(self) -> Index:
        at = np.rint(self.layer.world_to_data(self._viewer.dims.point))[:-2]
        return tuple(
            np.clip(at, 0, np.subtract(self.layer.data.shape[:-2], 1)).astype(int).tolist()
        )

    def _select_where(self, column: str, value: int) -> None:
        assert self.book is not None
        rows = np.flatnonzero(self.book.rows_of(self._frame()) & (self.book.table[column] == value))
        self.select(int(rows[0]) if len(rows) else None)

    def _look_again(self) -> None:
        """After an edit, an undo or a move of a slider: measure, and keep to the selected track."""
        if self.book and self.layer is not None:
            self.update([self._frame()])
            if self.row is not None and not self.book.rows_of(self._frame())[self.row]:
                tracks = self.book.table.get("track")
                self._select_where(
                    *(("label", 0) if tracks is None else ("track", tracks[self.row]))
                )

    def _layer_changed(self, event: Any) -> None:
        # napari's undo sends no event of its own, but like any edit it draws the layer again.
        ours = self.layer is not None and any(each is self.layer for each in event.sources)
        if ours and event.type in ("paint", "data", "set_data", "reload"):
            self._timer.start()

    def _layer_leaves(self, event: Any) -> None:
        layer = self._viewer.layers[event.index]
        self.overlays.forget(layer)
        if self._books.pop(layer.unique_id, None) and layer is self.layer:
            self.book, self.row = None, None
            self.overlays.hide("tracks")
            self.publish()

    def _layer_selected(self) -> None:
        active = self._viewer.layers.selection.active
        book = None if active is None or not active.visible else self._books.get(active.unique_id)
        if book and book is not self.book:
            self.book = book
            book.update()
            self.publish()


def _undock(viewer: Any, panel: CellTable) -> None:
    with suppress(LookupError, RuntimeError, AttributeError):  # The dock or window may be gone.
        viewer.window.remove_dock_widget(panel)
