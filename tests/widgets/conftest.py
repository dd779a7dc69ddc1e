"""A real napari window for the widget tests, and a check that they leave no worker behind."""

import os
import sys

import pytest

HEADLESS = sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)


@pytest.fixture(autouse=True)
def own_config(tmp_path, monkeypatch):
    """Keep the remembered optics out of the user's folder, and apart between tests."""
    monkeypatch.setattr("napari_sparse.widgets.memory.user_config_path", tmp_path.joinpath)


@pytest.fixture
def viewer(request):
    if HEADLESS:
        pytest.skip("no display: run `make test`, which starts Xvfb")
    import napari
    from qtpy.QtCore import QThreadPool

    qtbot = request.getfixturevalue("qtbot")
    viewer = napari.Viewer()
    yield viewer
    if hasattr(viewer.window, "_qt_window"):
        viewer.close()
    qtbot.waitUntil(lambda: QThreadPool.globalInstance().activeThreadCount() == 0, timeout=20_000)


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
