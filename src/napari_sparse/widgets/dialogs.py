"""Asking where to save."""

from collections.abc import Sequence
from pathlib import Path

from qtpy.QtWidgets import QFileDialog

from napari_sparse.widgets.showing import ShowingWidget


def ask_for_path(
    widget: ShowingWidget, title: str, name: str, kinds: str, suffixes: Sequence[str]
) -> str:
    """Return where to save, with the first of `suffixes` if none was typed; or nothing."""
    path, _ = QFileDialog.getSaveFileName(widget, title, name, kinds)
    if not path or path.lower().endswith(tuple(suffixes)):
        return path
    # The dialog has asked about replacing only the name that was typed.
    if Path(path := path + suffixes[0]).exists():
        widget.say(f"{path} exists. Pick it by name to replace it.", error=True)
        return ""
    return path
