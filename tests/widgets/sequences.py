"""Random sequences of what a user does to a widget. The window benchmark runs many more."""

import gc
import random
import tempfile
import threading
import time
from copy import deepcopy
from pathlib import Path

from dask import threaded
from napari.layers import Layer
from qtpy.QtCore import QEvent, QThreadPool
from qtpy.QtWidgets import QApplication

from napari_sparse.methods.base import Result
from napari_sparse.solvers.run import Run

_RESIDENT = ("MainThread", "Dummy", "napari-sparse-slab")
ACTIONS = {"run": 4, "pause": 2, "steer": 4, "stop": 1, "keep": 1, "delete": 1, "close": 0.5}
ACTIONS |= dict.fromkeys(("before", "beside", "residual", "profile", "cuts", "auto"), 1)
ACTIONS |= dict.fromkeys(("edit", "slide", "channel", "remedy", "all", "save", "report"), 0.7)


def spin(until, timeout=120.0):
    """Run Qt's events until a condition holds."""
    end = time.monotonic() + timeout
    while not until():
        assert time.monotonic() < end, "the window hangs"
        QApplication.processEvents()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        time.sleep(0.003)


def wait(seconds):
    end = time.monotonic() + seconds
    spin(lambda: time.monotonic() > end)


def wait_for_workers():
    spin(lambda: QThreadPool.globalInstance().activeThreadCount() == 0)


def empty(viewer):
    """Remove the docked widgets and the layers, and undo what a test may have set."""
    for widget in list(viewer.window.dock_widgets.values()):
        viewer.window.remove_dock_widget(widget)
        widget.deleteLater()
    wait_for_workers()
    # No widget is left to guard against napari's own crash on deleting a stack.
    viewer.window._qt_viewer.canvas.native.makeCurrent()
    viewer.layers.clear()
    viewer.canvas.grid.enabled = False
    viewer.dims.reset()
    viewer.dims.ndisplay = 2
    wait(0)


def act(action, widget, rng, folder):
    viewer, experiment = widget.viewer, widget.experiment
    match action:
        case "steer":
            widget.tau.slider.setValue(rng.randint(-200, 200))
        case "auto":
            widget.tau.auto.click()
        case "delete" if viewer.layers:
            del viewer.layers[rng.randrange(len(viewer.layers))]
        case "edit":
            widget.set_options({"max_iter": rng.randint(5, 40)})
        case "slide":
            viewer.dims.set_current_step(0, rng.randrange(viewer.dims.nsteps[0]))
        case "channel" if widget.channel.count():
            widget.channel.setCurrentIndex(rng.randrange(widget.channel.count()))
        case "remedy" if widget.notices.remedies:
            widget.notices.remedies[0].click()
        case "all":
            experiment.apply_button.click()
        case "save" if experiment.result_button.isEnabled():
            experiment.save_result(Path(folder, "result.npz"))
            assert widget.status.text().startswith("Saved"), widget.status.text()
        case "report" if experiment.report_button.isEnabled():
            experiment.save_report(Path(folder, "report.html"))
            assert widget.status.text().startswith("Saved"), widget.status.text()
        case "before" | "beside" | "residual" | "profile" | "cuts":
            getattr(widget.comparison, action).click()
        case "run" | "pause" | "stop" | "keep":
            getattr(widget, f"{action}_button").click()


def play(viewer, widget_type, sample, seed, length=8):
    """Dock a widget, act at random, then close it and clear the viewer."""
    rng = random.Random(seed)
    for data, arguments, kind in sample:
        viewer.add_layer(Layer.create(data, deepcopy(arguments), kind))
    widget = widget_type(viewer)
    viewer.window.add_dock_widget(widget, name="sequence")
    with tempfile.TemporaryDirectory() as folder:
        for action in ["run", *rng.choices(list(ACTIONS), list(ACTIONS.values()), k=length)]:
            if action == "close":
                break
            act(action, widget, rng, folder)
            wait(rng.choice([0, 0.005, 0.05, 0.3]))
            assert "failed" not in widget.status.text(), (seed, action, widget.status.text())
    empty(viewer)


def leftovers():
    """Return the solvers, results and threads that are alive, but for the pools that stay."""
    wait(0.05)
    gc.collect()
    kinds = Run, Result
    objects = [type(each).__name__ for each in gc.get_objects() if issubclass(type(each), kinds)]
    # dask keeps a pool for each thread that has computed, and fills it as it needs.
    pools = [threaded.default_pool, *(p for own in threaded.pools.values() for p in own.values())]
    threads = set(threading.enumerate()).difference(*(pool._threads for pool in pools if pool))
    ours = [each.name for each in threads if not each.name.startswith(_RESIDENT)]
    return sorted(objects + ours)
