"""Random sequences of what a user does to a widget. The window benchmark runs many more."""

import gc
import random
import threading
import time

from napari.layers import Layer
from qtpy.QtCore import QEvent, QThreadPool
from qtpy.QtWidgets import QApplication

from napari_sparse.methods.base import Result
from napari_sparse.solvers.run import Run

_RESIDENT = ("MainThread", "Dummy", "napari-sparse-slab")
ACTIONS = {"run": 4, "pause": 2, "steer": 4, "stop": 1, "keep": 1, "delete": 1, "close": 0.5}


def spin(until, timeout=120.0):
    """Run Qt's events until a condition holds."""
    end = time.monotonic() + timeout
    while not until():
        assert time.monotonic() < end, "the window hangs"
        QApplication.processEvents()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        time.sleep(0.001)


def wait(seconds):
    end = time.monotonic() + seconds
    spin(lambda: time.monotonic() > end)


def play(viewer, widget_type, sample, seed, length=8):
    """Dock a widget, act at random, then close it and clear the viewer."""
    rng = random.Random(seed)
    for data, arguments, kind in sample:
        viewer.add_layer(Layer.create(data, arguments, kind))
    widget = widget_type(viewer)
    viewer.window.add_dock_widget(widget, name="sequence")
    for action in ["run", *rng.choices(list(ACTIONS), list(ACTIONS.values()), k=length)]:
        if action == "close":
            break
        if action == "steer":
            widget.tau.slider.setValue(rng.randint(-200, 200))
        elif action == "delete" and viewer.layers:
            del viewer.layers[rng.randrange(len(viewer.layers))]
        elif action != "delete":
            getattr(widget, f"{action}_button").click()
        wait(rng.choice([0, 0.005, 0.05, 0.3]))
        assert "failed" not in widget.status.text()
    viewer.window.remove_dock_widget(widget)
    widget.deleteLater()
    spin(lambda: QThreadPool.globalInstance().activeThreadCount() == 0)
    # No widget is left to guard against napari's own crash on deleting a stack.
    viewer.window._qt_viewer.canvas.native.makeCurrent()
    viewer.layers.clear()


def leftovers():
    """Return the solvers, results and threads that are alive, but for the pool of kernels."""
    wait(0.05)
    gc.collect()
    kinds = Run, Result
    objects = [type(each).__name__ for each in gc.get_objects() if issubclass(type(each), kinds)]
    ours = [each.name for each in threading.enumerate() if not each.name.startswith(_RESIDENT)]
    return sorted(objects + ours)
