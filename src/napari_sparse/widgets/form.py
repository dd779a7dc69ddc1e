"""The form of a widget: an editor for each option of a settings class, and layer pickers."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, LineEdit
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QComboBox, QFormLayout, QLabel, QVBoxLayout, QWidget
from superqt import QCollapsible

from napari_sparse.core.settings import Option
from napari_sparse.widgets.controls import row

_SPELLINGS = {"na": "NA", "psf": "PSF", "psfs": "PSFs", "venc": "VENC", "max": "max.", "z": "z"}


def label_for(name: str, unit: str = "") -> str:
    """Turn an argument's name into a label, such as "Pixel size (µm)"."""
    first, *rest = name.split("_")
    words = [_SPELLINGS.get(first, first), *(_SPELLINGS.get(word, word) for word in rest)]
    text = " ".join(words)
    text = text if name == "z" else text[0].upper() + text[1:]
    return f"{text} ({unit})" if unit else text


def narrow(box: QComboBox) -> None:
    """Keep a long entry from widening the dock."""
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.setMinimumContentsLength(5)


class LayerPicker(QComboBox):
    """A choice among the viewer's layers that `accepts` lets through, or none if `optional`."""

    picked = Signal()

    def __init__(self, accepts: Callable[[Any], bool], *, optional: bool = True) -> None:
        super().__init__()
        self.accepts = accepts
        self._optional = optional
        self._entries: list[list[weakref.ref[Any]]] = []
        narrow(self)
        self.currentIndexChanged.connect(self.picked)

    @property
    def layers(self) -> list[Any]:
        """The layers of the present entry: none, one, or several that were picked together."""
        entry = self._entries[self.currentIndex()] if self.currentIndex() >= 0 else []
        return [layer for reference in entry if (layer := reference()) is not None]

    @property
    def layer(self) -> Any:
        """The picked layer, or None."""
        return next(iter(self.layers), None)

    def refresh(self, available: Sequence[Any], pick: Sequence[Any] | None = None) -> None:
        """List the layers again. The choice stays while its layers exist, or becomes `pick`."""
        before = self.layers
        entries = [[layer] for layer in reversed(available) if self.accepts(layer)]
        entries = [[], *entries] if self._optional else entries
        wanted = list(before if pick is None else pick)
        if len(wanted) > 1 and all([layer] in entries for layer in wanted):
            entries.append(wanted)
        self.blockSignals(True)
        self.clear()
        self._entries = [[weakref.ref(layer) for layer in entry] for entry in entries]
        self.addItems([", ".join(layer.name for layer in entry) or "none" for entry in entries])
        self.setCurrentIndex(entries.index(wanted) if wanted in entries else 0)
        self.blockSignals(False)
        if self.layers != before:
            self.picked.emit()


class Form(QWidget):
    """Labelled rows: the essential ones on top and the rest folded away."""

    changed = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.editors: dict[str, Any] = {}
        self._options: dict[str, Option] = {}
        top, rest = QWidget(), QWidget()
        self._rows = {True: QFormLayout(top), False: QFormLayout(rest)}
        self.more = QCollapsible("More options")
        self.more.setDuration(0)
        self.more.toggleButton().setToolTip("Options whose defaults suit most data.")
        self.more.addWidget(rest)
        layout = QVBoxLayout(self)
        layout.addWidget(top)
        layout.addWidget(self.more)
        layout.addStretch()
        for each in (
            layout,
            self.more.layout(),
            self.more.content().layout(),
            *self._rows.values(),
        ):
            each.setContentsMargins(0, 0, 0, 0)
            each.setSpacing(4)
        for rows in self._rows.values():
            rows.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
            rows.setLabelAlignment(Qt.AlignmentFlag.AlignLeft)

    def add_row(self, label: str, widget: QWidget, help: str, *, essential: bool = False) -> None:
        """Add any control, with its tooltip."""
        caption = QLabel(label)
        caption.setBuddy(widget)
        for each in caption, widget:
            each.setToolTip(f"<p>{help.replace('<', '&lt;')}</p>")  # As rich text, it wraps.
        self._rows[essential].addRow(caption, widget)

    def show_row(self, widget: QWidget, visible: bool) -> None:
        """Show or hide a control with its label."""
        widget.setVisible(visible)
        widget.parentWidget().layout().labelForField(widget).setVisible(visible)

    def add_option(self, option: Option, beside: QWidget | None = None) -> None:
        """Add the editor that suits an option's type; on top, if a control stands `beside` it."""
        if option.types == {bool} and not option.words:
            editor = CheckBox(text="")
        elif not option.types:
            editor = ComboBox(choices=option.words)
            narrow(editor.native)
        else:
            editor = LineEdit()
            editor.native.setPlaceholderText("required" if option.required else "")
        editor.native.setObjectName(option.name)
        self.editors[option.name], self._options[option.name] = editor, option
        self.set_values({option.name: option.default})
        label = label_for(option.name, option.unit)
        if beside is None:
            self.add_row(label, editor.native, option.help, essential=option.essential)
        else:
            editor.native.setFixedWidth(64)
            editor.native.setToolTip(option.help)
            self.add_row(label, row(beside, editor.native), option.help, essential=True)
        editor.changed.connect(lambda: self.changed.emit(option.name))

    def values(self) -> dict[str, Any]:
        """Return the options as entered, without the blank ones. They are not validated yet."""
        return {
            name: self._options[name].parse(editor.value)
            if isinstance(editor, LineEdit)
            else editor.value
            for name, editor in self.editors.items()
            if editor.value is not None and str(editor.value).strip()
        }

    def set_values(self, values: Mapping[str, Any]) -> None:
        """Show the given options; names that the form has no editor for are passed over."""
        for name in values.keys() & self.editors.keys():
            editor, value = self.editors[name], values[name]
            if isinstance(editor, LineEdit):
                editor.value = self._options[name].format(value)
                editor.native.setCursorPosition(0)
            elif value is not None:
                editor.value = value

    def reset(self, names: Sequence[str]) -> None:
        """Put options back to their defaults."""
        self.set_values(
            {name: self._options[name].default for name in names if name in self.editors}
        )
