"""What lets a widget, its worker and its layers end in any order."""

from typing import Any

from napari.qt.threading import FunctionWorker
from qtpy.QtWidgets import QOpenGLWidget, QWidget

from napari_sparse.widgets.session import Session


class Worker(FunctionWorker):
    """napari's worker on a session, which it holds only while it works."""

    def __init__(self, session: Session) -> None:
        super().__init__(lambda: None)
        self._sessions = [session]

    def work(self) -> None:
        """Advance the session. napari's request to quit, as at exit, cancels it."""
        self._sessions.pop().work(lambda: self.abort_requested)


class Links:
    """What ties a widget to the viewer and to a worker, and must be cut even after it is gone."""

    def __init__(self) -> None:
        self.session: Session | None = None
        self.connected: list[tuple[Any, Any]] = []

    def connect(self, emitter: Any, callback: Any) -> None:
        """Connect to one of napari's events."""
        emitter.connect(callback)
        self.connected.append((emitter, callback))

    def drop(self) -> None:
        """Cancel the session and disconnect."""
        if self.session:
            self.session.cancel()
        while self.connected:
            emitter, callback = self.connected.pop()
            emitter.disconnect(callback)


def make_canvas_current(widget: QWidget) -> None:
    """Make the OpenGL context of a widget's window current, before a layer goes.

    napari 0.9 frees the layer's buffers in whichever context is current. When a stack is deleted
    beneath a 2D result, the next repaint can then crash the process.
    """
    while widget.parentWidget() is not None:
        widget = widget.parentWidget()
    if canvases := widget.findChildren(QOpenGLWidget):
        max(canvases, key=lambda each: each.width() * each.height()).makeCurrent()
