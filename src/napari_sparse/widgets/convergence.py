"""The plot of a run's convergence."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

from qtpy.QtCore import QPointF, Qt
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

_PLOTTED_STEPS = 400


class ConvergencePlot(QWidget):
    """The residual of the latest steps on a logarithmic scale, with the tolerance dashed."""

    def __init__(self) -> None:
        super().__init__()
        self._levels: deque[float] = deque(maxlen=_PLOTTED_STEPS)
        self._goal: float | None = None
        self.setFixedHeight(32)
        self.setToolTip("The change at each step, on a log scale. The dashes mark the tolerance.")

    def restart(self) -> None:
        """Clear the curve."""
        self._levels.clear()
        self.update()

    def extend(self, residuals: Sequence[float], tol: float) -> None:
        """Add steps to the curve."""
        self._goal = math.log10(tol) if tol else None
        self._levels.extend(math.log10(min(max(each, 1e-8), 10)) for each in residuals)
        self.update()

    def paintEvent(self, event: Any) -> None:
        """Draw the frame, the tolerance and the curve."""
        painter = QPainter(self)
        grey = QColor(128, 128, 128)
        painter.setPen(grey)
        painter.drawRect(self.rect().adjusted(0, 0, -1, -1))
        painter.drawText(self.rect().adjusted(0, 1, -5, 0), Qt.AlignmentFlag.AlignRight, "change")
        if self._levels:
            span = [*self._levels, *([] if self._goal is None else [self._goal])]
            low, high = min(span) - 0.3, max(span) + 0.3
            pitch = self.width() / max(len(self._levels), 20)

            def height(level: float) -> float:
                return self.height() * (high - level) / (high - low)

            if self._goal is not None:
                painter.setPen(QPen(grey, 1, Qt.PenStyle.DashLine))
                painter.drawLine(0, int(height(self._goal)), self.width(), int(height(self._goal)))
            points = [QPointF(i * pitch, height(level)) for i, level in enumerate(self._levels)]
            painter.setPen(QPen(QColor(0, 150, 230), 1))
            painter.drawPolyline(QPolygonF(points))
        painter.end()
