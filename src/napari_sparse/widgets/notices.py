"""What a widget has to say: its status line, and the boxes that stand out from it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QLabel, QVBoxLayout, QWidget

from napari_sparse.io.wording import label_for, rounded
from napari_sparse.widgets.controls import AMBER, BLUE, ScrollBox, button

_STATUS_LINES = 3
# More warnings than fit in this height are scrolled.
_TALLEST, _LOWEST = 170, 40


def plain_label(tooltip: str) -> QLabel:
    """Return a label that wraps, can be copied from, and never takes its text for markup."""
    label = QLabel(wordWrap=True, toolTip=tooltip)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setAlignment(Qt.AlignmentFlag.AlignTop)
    label.setMinimumWidth(200)
    return label


class StatusBox(ScrollBox):
    """The status line, at a fixed height so that the slider above it never moves."""

    def __init__(self) -> None:
        self.label = plain_label("What the solver is doing, and what it chose.")
        super().__init__(self.label)
        self.setFixedHeight(_STATUS_LINES * self.fontMetrics().lineSpacing() + 14)


class Notices(ScrollBox):
    """The notice that a result is outdated, and its warnings, each with its remedy as a button.

    Attributes
    ----------
    warnings, remedies
        The sentences on show, and the buttons of those that have a remedy.
    """

    remedy_chosen = Signal(object)

    def __init__(self) -> None:
        super().__init__(QWidget())
        self.warnings: list[str] = []
        self.remedies: list[Any] = []
        self._boxes: list[QWidget] = []
        self._layout = QVBoxLayout(self.widget())
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._layout.setSpacing(3)
        self.outdated = self._add("", BLUE, "The result on screen no longer fits the form.")
        self.outdated.hide()
        self.hide()

    def set_outdated(self, sentence: str) -> None:
        """Say why the result is outdated, or with an empty sentence, that it is not."""
        if sentence != self.outdated.text():
            self.outdated.setText(sentence)
            self.outdated.setVisible(bool(sentence))
            self._fit()

    def set_warnings(
        self, warnings: Sequence[str], remedies: Mapping[str, Mapping[str, Any]] | None = None
    ) -> None:
        """Show these warnings in place of the last."""
        if list(warnings) == self.warnings:
            return
        for each in self._boxes:
            self._layout.removeWidget(each)
            each.hide()
            each.deleteLater()
        self.warnings, self.remedies, self._boxes = list(warnings), [], []
        for sentence in warnings:
            self._boxes.append(self._add(f"⚠ {sentence}", AMBER, "Why this result may be wrong."))
            if options := (remedies or {}).get(sentence):
                self.remedies.append(self._add_remedy(options))
                self._boxes.append(self.remedies[-1])
        self._fit()

    def resizeEvent(self, event: Any) -> None:
        """Wrap the sentences to the new width."""
        super().resizeEvent(event)
        if event.size().width() != event.oldSize().width():
            self._fit()

    def _add(self, text: str, colour: str, tooltip: str) -> QLabel:
        label = plain_label(tooltip)
        label.setText(text)
        tint = f"#40{colour[1:]}"
        label.setStyleSheet(
            f"QLabel {{ background: {tint}; border-left: 3px solid {colour}; padding: 2px }}"
        )
        self._layout.addWidget(label)
        label.show()
        return label

    def _add_remedy(self, options: Mapping[str, Any]) -> Any:
        words = {True: "on", False: "off", None: "none"}
        parts = [
            f"{label_for(name)} to {words[v] if v is None or type(v) is bool else rounded(v)}"
            for name, v in options.items()
        ]
        text = f"Set {', '.join(parts)}"
        made = button(f"{text} and run", f"{text}, and run again.", partial(self._choose, options))
        made.setMinimumWidth(1)
        self._layout.addWidget(made)
        made.show()
        return made

    def _choose(self, options: Mapping[str, Any], *_: Any) -> None:
        self.remedy_chosen.emit(dict(options))

    def _fit(self) -> None:
        wanted = bool(self.warnings or self.outdated.text())
        if wanted:
            width = self.parentWidget().width() - self.verticalScrollBar().sizeHint().width()
            height = min(self._layout.totalHeightForWidth(width) + 4, _TALLEST)
            self.setMinimumHeight(min(height, _LOWEST))
            self.setMaximumHeight(height)
        self.setVisible(wanted)
