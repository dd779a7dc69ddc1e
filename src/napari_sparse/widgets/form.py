"""The form of a widget: an editor for each option of a settings class, and other labelled rows."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from html import escape
from typing import Any, Literal

from magicgui.widgets import CheckBox, ComboBox, LineEdit
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QGridLayout, QLabel, QVBoxLayout, QWidget
from superqt import QCollapsible

from napari_sparse.core.settings import Option, SolverSettings
from napari_sparse.io.wording import label_for, rounded
from napari_sparse.widgets.controls import AMBER, GREEN, row
from napari_sparse.widgets.entries import read_entry
from napari_sparse.widgets.pickers import narrow

When = Mapping[str, tuple[Any, ...]]
Origin = Literal["file", "memory"]

_ORIGIN_STYLES = {
    "file": f"border-left: 3px solid {GREEN}",
    "memory": f"border-left: 3px solid {AMBER}; font-style: italic",
}
# Groups stand in the order of their first rows, but for these.
_FIRST_GROUPS, _LAST_GROUPS = ("Optics",), ("Dictionary", "Other", "Solver", "Layer")
# Each group has this many rows of the grid, whose empty rows take no room.
_ROWS_PER_GROUP = 40


@dataclass
class _Row:
    caption: QLabel
    group: str
    essential: bool
    when: When = field(default_factory=dict)
    wanted: bool = True
    shown: bool | None = None


class Form(QWidget):
    """Labelled rows: the essential ones on top, and the rest folded away in groups.

    A row shows only while it applies to the present choices.
    """

    changed = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.editors: dict[str, Any] = {}
        self.origins: dict[str, Origin] = {}
        """Where the values came from that the user has not typed."""
        self._options: dict[str, Option] = {}
        self._exact: dict[str, tuple[str, Any]] = {}
        self._rows: dict[QWidget, _Row] = {}
        self._headings: dict[str, QLabel] = {}
        top, rest = QWidget(), QWidget()
        self._grids = {True: QGridLayout(top), False: QGridLayout(rest)}
        self.key = QLabel(wordWrap=True)
        self.more = QCollapsible("More options")
        self.more.setDuration(0)
        self.more.toggleButton().setToolTip("Options whose defaults suit most data.")
        self.more.addWidget(rest)
        layout = QVBoxLayout(self)
        for widget in top, self.key, self.more:
            layout.addWidget(widget)
        layout.addStretch()
        self.key.hide()
        grids = self._grids.values()
        for each in layout, self.more.layout(), self.more.content().layout(), *grids:
            each.setContentsMargins(0, 0, 0, 0)
            each.setSpacing(4)
        for grid in grids:
            grid.setColumnStretch(1, 1)

    def add_row(
        self,
        label: str,
        widget: QWidget,
        help: str,
        *,
        essential: bool = False,
        group: str = "",
        when: When | None = None,
    ) -> None:
        """Add any control, with its tooltip. `group` and `when` are as for an option."""
        caption = QLabel(label)
        caption.setBuddy(widget)
        for each in caption, widget:
            each.setToolTip(f"<p>{escape(help)}</p>")  # As rich text, it wraps.
        self._rows[widget] = _Row(caption, group or "Other", essential, when or {})
        self.move_row(widget, essential=essential)

    def move_row(self, widget: QWidget, *, essential: bool) -> None:
        """Put a row on top, or under More options."""
        entry = self._rows[widget]
        entry.essential, entry.shown, line = essential, None, list(self._rows).index(widget)
        if not essential:
            peers = [each for each, other in self._rows.items() if other.group == entry.group]
            line = self._first_line(entry.group) + 1 + peers.index(widget)
        for column, each in enumerate((entry.caption, widget)):
            self._grids[not essential].removeWidget(each)
            self._grids[essential].addWidget(each, line, column)
        self._show_rows()

    def show_row(self, widget: QWidget, visible: bool, when: When | None = None) -> None:
        """Show or hide a control with its label; with `when`, give it new conditions."""
        entry = self._rows.get(widget) or self._rows[widget.parentWidget()]
        entry.wanted, entry.when = visible, entry.when if when is None else when
        self._show_rows()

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
        if beside is not None:
            editor.native.setFixedWidth(64)
            editor.native.setToolTip(option.help)
        self.add_row(
            label_for(option.name, option.unit),
            editor.native if beside is None else row(beside, editor.native),
            option.help,
            essential=option.essential or beside is not None,
            group=option.group or "Solver" * (option.name in SolverSettings.model_fields),
            when=option.when,
        )
        editor.changed.connect(lambda: self._edited(option.name))

    def values(self) -> dict[str, Any]:
        """Return the options as entered, without the blank ones. They are not validated yet."""
        values = {}
        for name, editor in self.editors.items():
            if editor.value is not None and str(editor.value).strip():
                values[name] = editor.value
                with suppress(ValueError):
                    values[name] = self._value(name)
        return values

    def check(self) -> None:
        """Raise ValueError for an entry that cannot be read, such as an ambiguous number."""
        for name in self.editors:
            self._value(name)

    def set_values(self, values: Mapping[str, Any], origin: Origin | None = None) -> None:
        """Show options, rounded; `values` still returns them exactly. Unknown names are passed."""
        names = [name for name in values if name in self.editors]
        for name in names:
            editor, value = self.editors[name], values[name]
            if isinstance(editor, LineEdit):
                value = tuple(value) if isinstance(value, list) else value
                text, before = rounded(value), self._exact.get(name)
                self._exact[name] = text, value
                if editor.value != text:
                    editor.value = text
                    editor.native.setCursorPosition(0)
                elif before is not None and before[0] == text and before[1] != value:
                    self._edited(name)
            elif value is not None:
                editor.value = value
        self._mark(names, origin)

    def reset(self, names: Sequence[str]) -> None:
        """Put options back to their defaults."""
        self.set_values(
            {name: self._options[name].default for name in names if name in self.editors}
        )

    def _value(self, name: str) -> Any:
        editor = self.editors[name]
        if not isinstance(editor, LineEdit):
            return editor.value
        text, exact = self._exact[name]
        if editor.value == text and not isinstance(exact, str):
            return exact
        return read_entry(self._options[name], editor.value)

    def _edited(self, name: str) -> None:
        self._mark([name], None)
        if any(name in entry.when for entry in self._rows.values()):
            self._show_rows()
        self.changed.emit(name)

    def _mark(self, names: Iterable[str], origin: Origin | None) -> None:
        names = [name for name in names if self.origins.get(name) != origin]
        for name in names:
            self.origins.pop(name, None)
            native = self.editors[name].native
            style = f"#{name} {{ {_ORIGIN_STYLES[origin]} }}" if origin else ""
            native.setStyleSheet(style)
            if origin:
                self.origins[name] = origin
        if names:
            old = [label_for(name) for name, each in self.origins.items() if each == "memory"]
            parts = [(GREEN, "from the file")] * ("file" in self.origins.values())
            parts += [(AMBER, f"<i>remembered, so check: {', '.join(old)}</i>")] * bool(old)
            self.key.setText(" ".join(f'<font color="{c}">▍</font>{text}' for c, text in parts))
            self.key.setVisible(bool(parts))

    def _first_line(self, group: str) -> int:
        """Return the line of a group's heading, which is made if it is new."""
        if new := group not in self._headings:
            self._headings[group] = QLabel(f"<b>{escape(group)}</b>")
        middle = [each for each in self._headings if each not in _FIRST_GROUPS + _LAST_GROUPS]
        order = [*_FIRST_GROUPS, *middle, *[""] * (12 - len(middle)), *_LAST_GROUPS]
        line = order.index(group) * _ROWS_PER_GROUP
        if new:
            self._grids[False].addWidget(self._headings[group], line, 0, 1, 2)
        return line

    def _show_rows(self) -> None:
        keys = {key for entry in self._rows.values() for key in entry.when} & self.editors.keys()
        values = {key: self.editors[key].value for key in keys}
        groups = set()
        for widget, entry in self._rows.items():
            applies = all(values[key] in kept for key, kept in entry.when.items() if key in values)
            visible = entry.wanted and applies
            groups |= {entry.group} if visible and not entry.essential else set()
            if entry.shown != visible:
                entry.shown = visible
                for each in entry.caption, widget:
                    each.setVisible(visible)
        for group, heading in self._headings.items():
            heading.setVisible(group in groups)
        if self.more.isExpanded():  # Its height stays as it was when it was unfolded.
            self._grids[False].activate()
            self.more.content().layout().invalidate()
            self.more.expand(animate=False)
