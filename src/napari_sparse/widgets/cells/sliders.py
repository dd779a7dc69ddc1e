"""The sliders for the threshold and the cell size."""

from collections.abc import Sequence
from functools import partial

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSlider

from napari_sparse.core.settings import Option
from napari_sparse.methods.base import Values
from napari_sparse.widgets.form import Form

_TICKS = 100
# How far each slider reaches to either side of the automatic value, as a factor.
_REACH = {"threshold": 20.0, "cell_size": 5.0}
# In radians. An automatic threshold near zero would leave its slider no range.
_FINEST_THRESHOLD = 0.03


class Sliders(dict[str, QSlider]):
    """A logarithmic slider around the automatic value, beside each of the two fields of a form."""

    def __init__(self, form: Form, options: Sequence[Option]) -> None:
        super().__init__()
        self._form = form
        self._automatic: dict[str, float] = {}
        self._slid_size: float | None = None
        for option in options:
            if option.name in _REACH:
                slider = self[option.name] = QSlider(Qt.Orientation.Horizontal)
                slider.setRange(-_TICKS, _TICKS)
                slider.setToolTip(option.help)
                slider.setEnabled(False)
                slider.valueChanged.connect(partial(self._slide, option.name))
                form.add_option(option, beside=slider)
        form.changed.connect(self._option_changed)

    def reset(self) -> None:
        """Put both fields back to auto."""
        self._form.reset(list(_REACH))

    def forget(self) -> None:
        """Start again, for another image."""
        self.reset()
        self._automatic.clear()
        for slider in self.values():
            slider.setValue(0)
            slider.setEnabled(False)

    def centre(self, step: Values) -> None:
        """Centre the sliders on the values that a recipe's step chose."""
        for name, slider in self.items():
            value = step["settings"][name]
            slider.setEnabled(value != "auto")
            if value != "auto" and (name in step["automatic"] or name not in self._automatic):
                self._automatic[name] = value
                slider.blockSignals(True)
                slider.setValue(0)
                slider.blockSignals(False)

    def _slide(self, name: str, ticks: int) -> None:
        if name not in self._automatic:
            return
        centre, entered = self._automatic[name], self._form.values()
        unit = max(abs(centre), _FINEST_THRESHOLD) if name == "threshold" else centre
        value = centre + unit * (_REACH[name] ** (ticks / _TICKS) - 1)
        others = {k: v for k, v in self._automatic.items() if entered.get(k, "auto") == "auto"}
        self._form.set_values({**others, name: float(f"{value:.4g}")})
        self._slid_size = self._form.values().get("cell_size")

    def _option_changed(self, name: str) -> None:
        """Find the cell size again if a slider set it, once its unit has changed."""
        if name == "pixel_size":
            self._automatic.clear()
            if self._form.values().get("cell_size") == self._slid_size:
                self._form.reset(["cell_size"])
