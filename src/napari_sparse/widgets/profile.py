"""A line profile through the input, the result and the kept copies: its line, and its plot."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from napari.layers import Points
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPolygonF
from qtpy.QtWidgets import QWidget

from napari_sparse.core.arrays import Array
from napari_sparse.io.wording import rounded
from napari_sparse.widgets.controls import AMBER, BLUE, GREEN, RED
from napari_sparse.widgets.layers import METADATA_KEY

INPUT, RESULT = "input", "result"

_GREY = "#909090"
_KEPT_COLOURS = (AMBER, GREEN, RED, "#b07fe0")
_DOTS = 40


def line_layer(result: Any, viewer: Any) -> Any:
    """Return a dotted line across the part of a layer that is in view, with a handle at each end.

    It is made of points, since napari compiles for many seconds before it shows its first shape.
    """
    (top, left), (bottom, right) = result.extent.world[:, -2:]
    camera = viewer.scene.camera
    (height, middle), reach = camera.center[-2:], viewer.canvas.size[1] / camera.zoom / 2
    if left < middle < right:
        left, right = max(left, middle - reach), min(right, middle + 0.8 * reach)
    height, scale = min(max(height, top), bottom), np.abs(result.scale[-2:])
    ends = (
        np.array([(height, 0.9 * left + 0.1 * right), (height, 0.1 * left + 0.9 * right)]) / scale
    )
    return Points(
        _dotted(ends),
        name="profile",
        size=(right - left) / scale[-1] * np.array([1 / 35] * 2 + [1 / 150] * _DOTS),
        face_color="yellow",
        border_width=0,
        scale=scale,
        units=result.units[-2:],
        axis_labels=result.axis_labels[-2:],
        metadata={METADATA_KEY: {"output": "profile"}},
    )


def line_ends(line: Any) -> Array:
    """Return the line's ends in the world, and move its dots between them."""
    dotted = _dotted(line.data[:2], len(line.data) - 2).astype(line.data.dtype)
    if not np.allclose(line.data, dotted):
        line.data[...] = dotted
        line.refresh()
    return np.array([line.data_to_world(each) for each in dotted[:2]])


def _dotted(ends: Array, dots: int = _DOTS) -> Array:
    return np.vstack([ends, np.linspace(ends[0], ends[1], dots + 2)[1:-1]])


class ProfilePlot(QWidget):
    """Curves on one axis of values. An input in other units is stretched to fill the height.

    Attributes
    ----------
    curves
        The values along the line, by name.
    """

    def __init__(self) -> None:
        super().__init__()
        self.curves: dict[str, Array] = {}
        self._length, self._unit, self._shared = "", "", True
        self.setFixedHeight(130)
        self.setToolTip("The values along the layer “profile”. Select it and drag its ends.")

    def show_curves(
        self, curves: Mapping[str, Array], length: str, unit: str, *, shared: bool
    ) -> None:
        """Show curves along a line of some `length`; with `shared`, the input has their `unit`."""
        self.curves, self._length, self._unit, self._shared = dict(curves), length, unit, shared
        self.update()

    def paintEvent(self, event: Any) -> None:
        """Draw the key, the frame, the curves and the limits."""
        painter, line = QPainter(self), self.fontMetrics().height()
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        frame = QRectF(0.5, line + 0.5, self.width() - 1, self.height() - line - 1)
        alone = [] if self._shared else [INPUT]
        low, high = _range([values for name, values in self.curves.items() if name not in alone])
        kept, left = cycle(_KEPT_COLOURS), 0
        for name, values in self.curves.items():
            painter.setPen(QColor({INPUT: _GREY, RESULT: BLUE}.get(name) or next(kept)))
            title = f"{name} (own scale)" if name in alone else name
            painter.drawText(left, line - 3, title)
            left += self.fontMetrics().horizontalAdvance(title) + 10
            _draw(painter, frame, values, _range([values]) if name in alone else (low, high))
        painter.setPen(QColor(_GREY))
        painter.drawRect(frame)
        painter.setPen(self.palette().windowText().color())
        inner, align = frame.adjusted(3, 0, -3, 0), Qt.AlignmentFlag
        painter.drawText(inner, align.AlignTop, f"{rounded(high)} {self._unit}")
        painter.drawText(inner, align.AlignBottom, rounded(low))
        painter.drawText(inner, align.AlignBottom | align.AlignRight, self._length)
        painter.end()


def _range(curves: list[Array]) -> tuple[float, float]:
    values = np.concatenate([[], *curves])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0, 1)
    return low, high if high > low else low + 1


def _draw(painter: QPainter, frame: QRectF, values: Array, limits: tuple[float, float]) -> None:
    """Draw a curve, with gaps where it has no values."""
    across = np.linspace(frame.left(), frame.right(), len(values))
    up = np.interp(values, limits, (frame.bottom() - 2, frame.top() + 2))
    for run in np.ma.clump_unmasked(np.ma.masked_invalid(up)):
        painter.drawPolyline(QPolygonF(list(map(QPointF, across[run].tolist(), up[run].tolist()))))
