"""What lets a widget, its worker and its layers end in any order."""

from collections.abc import Callable
from typing import Any, Protocol

from napari.qt.threading import FunctionWorker
from qtpy.QtCore import QThreadPool
from qtpy.QtWidgets import QDockWidget, QMainWindow, QOpenGLWidget, QWidget

from napari_sparse.widgets.session import Session

# A run, its lens and a batch may be at work together, and Qt's pool has one thread for each core.
_FEWEST_THREADS = 6


class Work(Protocol):
    """A session or an errand."""

    def work(self, aborted: Callable[[], bool]) -> None:
        """Do the work, and give up once `aborted` returns True."""


class Worker(FunctionWorker):
    """napari's worker on some work, which it holds only meanwhile, since napari keeps workers."""

    def __init__(self, work: Work) -> None:
        super().__init__(lambda: None)
        self._works = [work]
        pool = QThreadPool.globalInstance()
        pool.setMaxThreadCount(max(pool.maxThreadCount(), _FEWEST_THREADS))

    def work(self) -> None:
        """Do the work. napari's request to quit, as at exit, cancels it."""
        self._works.pop().work(lambda: self.abort_requested)


def work_on(session: Session) -> None:
    """Start a worker on a session, unless one is at work on it."""
    if session.claim():
        Worker(session).start()


class Links:
    """What ties a widget to the viewer and to its workers, and must be cut even after it is gone.

    Attributes
    ----------
    cancels
        The function that ends each kind of work under way.
    """

    def __init__(self) -> None:
        self.cancels: dict[str, Callable[[], None]] = {}
        self.connected: list[tuple[Any, Any]] = []

    def connect(self, emitter: Any, callback: Any) -> None:
        """Connect to one of napari's events."""
        emitter.connect(callback)
        self.connected.append((emitter, callback))

    def drop(self) -> None:
        """Cancel all work and disconnect."""
        while self.cancels:
            self.cancels.popitem()[1]()
        while self.connected:
            emitter, callback = self.connected.pop()
            emitter.disconnect(callback)


def join_tabs(widget: QWidget, kind: type[QWidget]) -> None:
    """Make a widget's dock a tab beside that of another of its `kind`, so that both stay tall."""
    dock = widget.parentWidget()
    window = dock.parentWidget() if isinstance(dock, QDockWidget) else None
    if not isinstance(window, QMainWindow) or dock.isFloating():
        return
    area, tabs = window.dockWidgetArea(dock), window.tabifiedDockWidgets(dock)
    for other in (each.parentWidget() for each in window.findChildren(kind)):
        docked = isinstance(other, QDockWidget) and not (other.isFloating() or other.isHidden())
        if other is dock:  # Only the newer one moves.
            return
        if docked and not tabs and window.dockWidgetArea(other) == area:
            window.tabifyDockWidget(other, dock)
            dock.show()
            dock.raise_()
            return


def make_canvas_current(widget: QWidget) -> None:
    """Make the OpenGL context of a widget's window current, before a layer goes.

    napari 0.9 frees the layer's buffers in whichever context is current. When a stack is deleted
    beneath a 2D result, the next repaint can then crash the process.
    """
    while widget.parentWidget() is not None:
        widget = widget.parentWidget()
    if canvases := widget.findChildren(QOpenGLWidget):
        max(canvases, key=lambda each: each.width() * each.height()).makeCurrent()
