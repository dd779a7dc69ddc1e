"""Colours, buttons, and rows and columns of controls."""

from collections.abc import Callable, Sequence
from typing import Any

from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import (
    QFrame,
    QHBoxLayout,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

AMBER, BLUE, GREEN, RED = "#e09a1a", "#3f9be0", "#3fae6b", "#f0685c"


def button(text: str, help: str, action: Callable[[], object]) -> QPushButton:
    """Return a button with a tooltip."""
    made = QPushButton(text)
    made.setToolTip(help)
    made.pressed.connect(made.setFocus)  # So that a field being edited is taken first.
    made.clicked.connect(action)
    return made


def compact(*buttons: QPushButton) -> QWidget:
    """Return a row of buttons that share its width by the length of their texts."""
    box = row(*buttons)
    for index, each in enumerate(buttons):
        # napari's style lets a button shrink below its text.
        width = each.fontMetrics().horizontalAdvance(each.text()) * 9 // 8 + 8
        each.setMinimumWidth(width)
        each.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        box.layout().setStretch(index, width)
    return box


def row(*widgets: QWidget) -> QWidget:
    """Return the widgets side by side."""
    return _box(QHBoxLayout, widgets)


def column(*widgets: QWidget) -> QWidget:
    """Return the widgets one above the other."""
    return _box(QVBoxLayout, widgets)


def _box(kind: Any, widgets: Sequence[QWidget]) -> QWidget:
    box = QWidget()
    lay_out(box, *widgets, kind=kind)
    return box


def lay_out(box: QWidget, *widgets: QWidget, kind: Any = QVBoxLayout) -> None:
    """Fill a box with widgets, close together: one above the other, or by a layout of `kind`."""
    layout = kind(box)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for widget in widgets:
        layout.addWidget(widget)


class ScrollBox(QScrollArea):
    """Scrolls its content up and down."""

    def __init__(self, content: QWidget) -> None:
        super().__init__()
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setWidget(content)


class ScrolledForm(ScrollBox):
    """Asks for the width that shows its form whole."""

    def viewportEvent(self, event: QEvent) -> bool:
        """Follow the form's width, which changes with the theme and with what is unfolded."""
        if event.type() == QEvent.Type.LayoutRequest:
            bar = self.verticalScrollBar().sizeHint().width()
            self.setMinimumWidth(self.widget().minimumSizeHint().width() + bar)
        return super().viewportEvent(event)
