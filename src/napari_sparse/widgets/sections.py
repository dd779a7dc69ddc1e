"""Small grey pictures of planes, such as a stack's xz and yz sections."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QImage, QPainter
from qtpy.QtWidgets import QWidget

from napari_sparse.core.arrays import Array
from napari_sparse.io.preview import contrast_range

Plane = tuple[str, Array, tuple[float, float]]
"""A title, the values, and the steps between their rows and between their columns."""

_COLUMNS, _ROW_HEIGHT, _GAP = 2, 84, 3


class Sections(QWidget):
    """Shows planes two in a row, each with its title and in its true proportions."""

    def __init__(self) -> None:
        super().__init__()
        self.planes: list[Plane] = []
        self._pictures: list[QImage] = []
        self.setFixedHeight(_ROW_HEIGHT)

    def show_planes(
        self,
        planes: Sequence[Plane],
        limits: tuple[float, float] | Sequence[Any] | None = None,
        gamma: float = 1,
    ) -> None:
        """Show planes between `limits`: one pair for all, or one each, or else their own range."""
        listed = limits is not None and not np.isscalar(limits[0])
        ranges: Any = limits if listed else [limits] * len(planes)
        self.planes, self._pictures = list(planes), []
        for (_, values, _), given in zip(planes, ranges, strict=True):
            low, high = given or contrast_range(values)
            shares = np.clip(np.nan_to_num((values - low) / (high - low)), 0, 1) ** gamma
            grey = np.ascontiguousarray(255 * shares, np.uint8)
            height, width = grey.shape
            picture = QImage(grey.data, width, height, width, QImage.Format.Format_Grayscale8)
            self._pictures.append(picture.copy())
        self.setFixedHeight(_ROW_HEIGHT * max(1, -(-len(planes) // _COLUMNS)))
        self.update()

    def paintEvent(self, event: Any) -> None:
        """Draw each plane under its title."""
        painter = QPainter(self)
        width, line = self.width() / _COLUMNS, self.fontMetrics().height()
        for index, (title, values, steps) in enumerate(self.planes):
            left, top = index % _COLUMNS * width, index // _COLUMNS * _ROW_HEIGHT
            painter.drawText(QRectF(left, top, width, line), Qt.AlignmentFlag.AlignLeft, title)
            extent = np.multiply(values.shape, steps)
            tall, wide = extent * min((_ROW_HEIGHT - line - _GAP, width - _GAP) / extent)
            painter.drawImage(QRectF(left, top + line, wide, tall), self._pictures[index])
        painter.end()
