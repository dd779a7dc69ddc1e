"""A real napari window for the widget tests, and a check that they leave no worker behind.

Opening a window costs more than most tests, so they share one, which is emptied after each.
"""

import os
import sys
from pathlib import Path

import pytest

HEADLESS = sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)
LAPTOP = (1366, 768)


@pytest.fixture(autouse=True)
def own_config(tmp_path, monkeypatch):
    """Keep the remembered optics out of the user's folder, and apart between tests."""
    monkeypatch.setattr("napari_sparse.widgets.memory.user_config_path", tmp_path.joinpath)


@pytest.fixture(scope="session")
def windows():
    """Return the list that holds the shared viewer, once a test has asked for it."""
    opened = []
    yield opened
    for each in filter(is_open, opened):
        each.close()


def is_open(viewer):
    return hasattr(viewer.window, "_qt_window")


@pytest.fixture
def viewer(request, windows, monkeypatch):
    if HEADLESS:
        pytest.skip("no display: run `make test`, which starts Xvfb")
    import napari

    from tests.widgets.sequences import empty, wait, wait_for_workers

    request.getfixturevalue("qtbot")
    monkeypatch.setattr("napari_sparse.widgets.base.warm_up", lambda *_, **__: "")
    if not (windows and is_open(windows[0])):
        windows[:] = [napari.Viewer()]
        windows[0].window.resize(*LAPTOP)
        wait(0)
    # A long name widens a dock for good.
    window = windows[0].window._qt_window
    docks = window.saveState()
    yield windows[0]
    if is_open(windows[0]):
        empty(windows[0])
        window.restoreState(docks)
    wait_for_workers()


@pytest.fixture
def shoot(viewer, qtbot):
    """Return a function that saves the window's picture, if NAPARI_SPARSE_SHOTS names a folder."""

    def save(name):
        if folder := os.environ.get("NAPARI_SPARSE_SHOTS"):
            qtbot.wait(300)
            viewer.screenshot(str(Path(folder, f"{name}.png")), canvas_only=False, flash=False)

    return save


@pytest.fixture
def toy(viewer, monkeypatch):
    """Return the method of `ToyWidget`."""
    from tests.widgets.toy import Toy

    made = Toy()
    monkeypatch.setattr("napari_sparse.widgets.source.get_method", lambda _: made)
    return made


@pytest.fixture
def dock(viewer):
    """Return a function that docks a widget of a given class, after adding a sample's layers."""
    from napari.layers import Layer

    def add(widget_type, sample=()):
        for layer in sample:
            viewer.add_layer(Layer.create(*layer))
        widget = widget_type(viewer)
        viewer.window.add_dock_widget(widget, name=f"{widget_type.__name__} {id(widget)}")
        return widget

    return add


@pytest.fixture
def finish(viewer, qtbot):
    """Return a function that waits for a widget to settle, and returns its result."""

    def wait(widget):
        qtbot.waitUntil(lambda: not widget.busy, timeout=120_000)
        assert widget.frame is not None, widget.status.text()
        return widget.frame.result

    return wait
