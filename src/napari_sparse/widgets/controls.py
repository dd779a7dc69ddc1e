"""The τ slider, the convergence plot, and rows of buttons."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from qtpy.QtCore import QEvent, QPointF, Qt, Signal
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import (
    QFrame,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QSlider,
    QVBoxLayout,
    QWidget,
)

AMBER, BLUE, GREEN, RED = "#e09a1a", "#3f9be0", "#3fae6b", "#f0685c"

_DECADES = 3
_TICKS_PER_DECADE = 100
_PLOTTED_STEPS = 400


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
    layout = kind(box)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for widget in widgets:
        layout.addWidget(widget)
    return box


class Scrolled(QScrollArea):
    """Scrolls a form up and down, and asks for the width that shows it whole."""

    def __init__(self, form: QWidget) -> None:
        super().__init__()
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setWidget(form)

    def viewportEvent(self, event: QEvent) -> bool:
        """Follow the form's width, which changes with the theme and with what is unfolded."""
        if event.type() == QEvent.Type.LayoutRequest:
            bar = self.verticalScrollBar().sizeHint().width()
            self.setMinimumWidth(self.widget().minimumSizeHint().width() + bar)
        return super().viewportEvent(event)


class TauControl(QWidget):
    """A logarithmic slider around the automatic τ, a field for the number, and Auto."""

    steered = Signal(float)
    wants_automatic = Signal()
    """Auto was pressed, and the automatic value is not known."""

    def __init__(self) -> None:
        super().__init__()
        self.value: float | None = None
        """The τ that the user has set; None while it is automatic."""
        self._automatic: float | None = None
        self._centre: float | None = None
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(-_DECADES * _TICKS_PER_DECADE, _DECADES * _TICKS_PER_DECADE)
        self.slider.setSingleStep(_TICKS_PER_DECADE // 20)
        self.slider.setPageStep(_TICKS_PER_DECADE // 4)
        self.slider.setToolTip(
            "Weight of the prior: left is sharper and noisier, right is smoother.\n"
            "The middle is the automatic value. Drag at any time."
        )
        # napari's style shows no difference.
        self.slider.setStyleSheet("QSlider::handle:disabled { background: transparent }")
        self.number = QLineEdit()
        self.number.setPlaceholderText("auto")
        self.number.setToolTip("τ as a number, in the data's own units.")
        self.number.setFixedWidth(72)
        self.auto = button("Auto", "Go back to the τ chosen from the data.", self._press_auto)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(row(QLabel("τ"), self.slider, self.number, self.auto))
        self.slider.valueChanged.connect(self._slide)
        self.number.editingFinished.connect(self._type)
        self.reset()

    def reset(self, value: float | None = None) -> None:
        """Forget the automatic τ, and centre the slider on `value` if there is one."""
        self.value, self._automatic, self._centre = value, None, value or None
        self._show(value)

    @property
    def relative(self) -> bool:
        """Whether τ is automatic or was steered from there, and was not given as a number."""
        return self.value is None or self._automatic is not None

    @property
    def state(self) -> tuple[float | None, ...]:
        """All that the control knows, for `restore`."""
        return self.value, self._automatic, self._centre

    def restore(self, state: tuple[float | None, ...] = (None,) * 3) -> None:
        """Go back to an earlier `state`."""
        self.value, self._automatic, self._centre = state
        self._show(self._automatic if self.value is None else self.value)

    def set_automatic(self, tau: float, *, guess: bool = False) -> None:
        """Take the automatic τ, or a first `guess` of it. The slider moves unless the user has.

        A drag that came before any τ was known now takes effect.
        """
        self._automatic, dragged = None if guess else tau, not self._centre and self.slider.value()
        if self.value is None or not self._centre:
            self._centre = tau or None
        if self.value is None and dragged:
            self._slide(dragged)
        else:
            self._show(tau if self.value is None else self.value)

    def _show(self, tau: float | None) -> None:
        self.number.setText("" if tau is None else f"{tau:.3g}")
        ticks = math.log10(tau / self._centre) * _TICKS_PER_DECADE if tau and self._centre else 0
        self.slider.blockSignals(True)
        self.slider.setValue(round(ticks))
        self.slider.blockSignals(False)
        self.auto.setEnabled(self.value is not None)

    def _slide(self, ticks: int) -> None:
        if self._centre:
            self._steer(self._centre * 10 ** (ticks / _TICKS_PER_DECADE))
        else:
            self.auto.setEnabled(True)

    def _type(self) -> None:
        if not self.number.isModified():
            return
        try:
            tau = float(self.number.text().replace(",", "."))
        except ValueError:
            tau = math.nan
        if 0 <= tau < math.inf:
            self._centre = self._centre or tau or None
            self._steer(tau)
        else:
            self._show(self._automatic if self.value is None else self.value)

    def _steer(self, tau: float) -> None:
        self.value = tau
        self._show(tau)
        self.steered.emit(tau)

    def _press_auto(self) -> None:
        if self._automatic is None:
            self.reset()
            self.wants_automatic.emit()
        else:
            self._centre = self._automatic or None
            self._steer(self._automatic)
            self.restore((None, self._automatic, self._centre))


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
