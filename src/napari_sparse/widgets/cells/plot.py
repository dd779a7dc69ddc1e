"""Each track's mass against time."""

from typing import Any

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from napari_sparse.core.arrays import Array
from napari_sparse.tracking.growth import Table, geometry, groups, time_axis

_LEFT, _TOP, _RIGHT, _BOTTOM = 42, 20, 12, 20


class GrowthPlot(QWidget):
    """One curve for each track, without the frames in which its cell is cut."""

    picked = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.curves: list[Array] = []
        """The table's rows on each curve."""
        self._table: Table = {}
        self._points: Array = np.zeros((0, 2))
        self._top: Array = np.ones(2)
        self._units = "", ""
        self._row: int | None = None
        self.setMinimumSize(220, 110)
        self.setToolTip("Each track's mass against time. Click a curve to see its cell.")

    def fill(self, table: Table) -> None:
        """Show the tracks of a table, and hide if it has none."""
        self._table, self.curves, self._row = table, [], None
        if len(table.get("track", ())):
            timed, weighed = (np.isfinite(table[k]).all() for k in ("time_h", "dry_mass_pg"))
            times = table["time_h" if timed else str(time_axis(table, 1))]
            summed = geometry(table)[1] * table["mean_phase_rad"]
            self._points = np.column_stack([times, table["dry_mass_pg"] if weighed else summed])
            self._units = "h" if timed else "frame", "dry mass, pg" if weighed else "summed phase"
            self._top = np.maximum(self._points.max(0) * (1, 1.05), 1e-30)
            self.curves = [rows[~table["cut"][rows]] for rows in groups(table["track"])]
        self.setVisible(bool(self.curves))
        self.update()

    def select(self, row: int | None) -> None:
        """Bring out the track of a row."""
        self._row = row
        self.update()

    def on_screen(self, points: Array) -> Array:
        """Return the pixels of (time, mass) pairs."""
        size = self.width() - _LEFT - _RIGHT, _TOP + _BOTTOM - self.height()
        return points / self._top * size + (_LEFT, self.height() - _BOTTOM)

    def mousePressEvent(self, event: Any) -> None:
        """Pick the nearest point of any curve."""
        if self.curves and len(rows := np.concatenate(self.curves)):
            click = event.position().x(), event.position().y()
            offsets = self.on_screen(self._points[rows]) - click
            self.picked.emit(int(rows[np.argmin(np.hypot(*offsets.T))]))

    def paintEvent(self, event: Any) -> None:
        """Draw the axes and the curves, the selected one boldly and with its rate."""
        if not self.curves:
            return
        painter = QPainter(self)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        self._draw_axes(painter)
        chosen = None if self._row is None else self._table["track"][self._row]
        for rows in filter(len, self.curves):
            track = self._table["track"][rows[0]]
            strength = 1.0 if chosen in (None, track) else 0.35
            colour = QColor.fromHsvF(float(track * 0.618 % 1), 0.65, 0.9, strength)
            painter.setPen(QPen(colour, 3 if track == chosen else 1))
            pixels = self.on_screen(self._points[rows])
            painter.drawPolyline(QPolygonF([QPointF(*each) for each in pixels]))
        if self._row is not None:
            painter.setPen(self.palette().text().color())
            painter.drawEllipse(QPointF(*self.on_screen(self._points[self._row])), 4, 4)
            rate = self._table["relative_growth_per_h"][self._row]
            doubling = f" doubles in {np.log(2) / rate:.1f} h" if rate > 0 else ""
            corner = self.rect().adjusted(0, 2, -_RIGHT, 0)
            painter.drawText(corner, Qt.AlignmentFlag.AlignRight, f"track {chosen}{doubling}")
        painter.end()

    def _draw_axes(self, painter: QPainter) -> None:
        flags, (left, bottom) = Qt.AlignmentFlag, self.on_screen(np.zeros(2))
        painter.setPen(QColor(150, 150, 150))
        painter.drawText(self.rect().adjusted(4, 2, 0, 0), flags.AlignLeft, self._units[1])
        painter.drawLine(QPointF(left, _TOP), QPointF(left, bottom))
        painter.drawLine(QPointF(left, bottom), QPointF(self.width() - _RIGHT, bottom))
        for value in _ticks(self._top[0]):
            box = QRectF(self.on_screen(np.array([value, 0]))[0] - 40, bottom, 80, _BOTTOM)
            painter.drawText(
                box, flags.AlignCenter, f"{value:g}" if value else f"0 {self._units[0]}"
            )
        for value in _ticks(self._top[1]):
            box = QRectF(0, self.on_screen(np.array([0, value]))[1] - 8, left - 4, 16)
            painter.drawText(box, flags.AlignRight | flags.AlignVCenter, f"{value:g}")


def _ticks(top: float) -> Array:
    """Return three to six round numbers from 0 up to `top`."""
    steps = 10 ** np.floor(np.log10(top / 5)) * np.array([1, 2, 5, 10])
    return np.arange(0, top * 1.001, steps[steps >= top / 5][0])
