"""The control for τ."""

import math
from typing import NamedTuple

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QHBoxLayout, QLabel, QLineEdit, QSlider, QWidget

from napari_sparse.widgets.controls import button, lay_out

_DECADES = 3
_TICKS_PER_DECADE = 100


class TauState(NamedTuple):
    """The τ that the user has set, the automatic one, and that in the middle of the slider."""

    value: float | None = None
    automatic: float | None = None
    centre: float | None = None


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
            "The middle is the automatic value. Drag at any time during a run."
        )
        # napari's style shows no difference.
        self.slider.setStyleSheet("QSlider::handle:disabled { background: transparent }")
        self.number = QLineEdit()
        self.number.setPlaceholderText("auto")
        self.number.setToolTip("τ as a number, in the data's own units.")
        self.number.setFixedWidth(72)
        self.auto = button("Auto", "Go back to the τ chosen from the data.", self._press_auto)
        lay_out(self, QLabel("τ"), self.slider, self.number, self.auto, kind=QHBoxLayout)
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
    def state(self) -> TauState:
        """All that the control knows, for `restore`."""
        return TauState(self.value, self._automatic, self._centre)

    def restore(self, state: TauState) -> None:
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
            self.restore(TauState(None, self._automatic, self._automatic or None))
            self.steered.emit(self._automatic)
