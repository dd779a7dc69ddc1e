"""The shared base, driven through the Phase widget in a real window."""

import gc
import threading
import weakref

import numpy as np
import pytest
from qtpy.QtCore import QThreadPool
from qtpy.QtWidgets import QAbstractButton, QComboBox, QLineEdit, QSlider

import napari_sparse as ns
from napari_sparse.methods.phase import METHOD
from napari_sparse.simulate.measures import add_noise
from napari_sparse.simulate.phase import cells, defocus_stack
from napari_sparse.widgets.phase import PhaseWidget
from tests.widgets.toy import ToyWidget

OPTICS = {"z": (-3, 0, 3), "wavelength": 0.55, "pixel_size": 0.4}
STACK = add_noise(defocus_stack(cells((96, 112), 14, 4)[0], **OPTICS), 35)
QUICK = {"model": "tie", "prior": "tv", "background": "none"}


def sample(data=STACK):
    arguments = {"name": "stack", "scale": (3000, 400, 400), "translate": (0, 800, -400)}
    return [(data.copy(), {**arguments, "units": ("nm",) * 3}, "image")]


@pytest.fixture
def widget(dock):
    made = dock(PhaseWidget, sample())
    made.set_options({"wavelength": 0.55, **QUICK})
    return made


@pytest.fixture
def running(toy, dock, qtbot):
    toy.chosen.set()
    widget = dock(ToyWidget, sample())
    widget.set_options({"tol": 0, "max_iter": 10**7})
    widget.run_button.click()
    qtbot.waitUntil(lambda: widget.frame is not None and not widget.frame.draft, timeout=60_000)
    return widget


def wait_for_no_worker(qtbot):
    qtbot.waitUntil(lambda: QThreadPool.globalInstance().activeThreadCount() == 0, timeout=20_000)


def test_run_overlays_the_result_of_the_function(widget, viewer, finish):
    assert widget.form.editors["pixel_size"].value == "0.4"
    assert widget.form.editors["z"].value == "-3, 0, 3"
    widget.run_button.click()
    result = finish(widget)
    source, output = viewer.layers
    np.testing.assert_allclose(
        output.data, ns.retrieve_phase(STACK, **OPTICS, **QUICK).data, atol=1e-4
    )
    np.testing.assert_allclose(output.extent.world, source.extent.world[:, 1:])
    assert output.units == source.units[1:]
    assert output.metadata["recipe"] == result.recipe
    assert widget.status.text().startswith("Converged")
    np.testing.assert_array_equal(source.data, STACK)


def test_every_control_has_a_tooltip_and_the_dock_fits_a_laptop(widget):
    kinds = QAbstractButton, QComboBox, QLineEdit, QSlider
    controls = [each for kind in kinds for each in widget.findChildren(kind)]
    assert [each.objectName() or each for each in controls if not each.toolTip()] == []
    assert widget.minimumSizeHint().height() < 400
    assert widget.minimumSizeHint().width() < 420


def test_the_slider_wakes_a_converged_run_and_auto_goes_back(widget, viewer, finish):
    widget.run()
    first = finish(widget)
    shown = []
    widget.painted.connect(lambda: shown.append(widget.frame.result))
    widget.tau.slider.setValue(100)
    steered = finish(widget)
    assert steered.tau == pytest.approx(10 * first.tau) == shown[0].tau
    assert steered.iterations > first.iterations
    fresh = ns.retrieve_phase(STACK, **OPTICS, **QUICK, tau=steered.tau).data
    assert np.linalg.norm(viewer.layers[1].data - fresh) < 0.01 * np.linalg.norm(fresh)
    widget.tau.auto.click()
    assert finish(widget).tau == first.tau
    assert len(viewer.layers) == 2


def test_a_steered_run_keeps_its_series_choices_until_z_changes(widget, finish):
    widget.run()
    finish(widget)
    widget.tau.slider.setValue(50)
    assert widget.options()["focus"] == "auto" != widget.options()["boundary"]
    widget.set_options({"z": (7, 10, 13)})
    assert widget.options()["boundary"] == "auto"


def test_pause_holds_resume_continues_and_stop_keeps_the_picture(running, viewer, qtbot, finish):
    running.pause_button.click()
    held = finish(running).iterations
    assert running.pause_button.text() == "Resume"
    wait_for_no_worker(qtbot)
    running.pause_button.click()
    qtbot.waitUntil(lambda: running.frame.result.iterations > held)
    running.stop_button.click()
    wait_for_no_worker(qtbot)
    assert (running.status.text(), len(viewer.layers)) == ("Stopped.", 2)


def test_keep_makes_a_copy_that_steering_leaves_alone(widget, viewer, finish):
    widget.run()
    before = finish(widget).data.copy()
    widget.keep_button.click()
    widget.tau.slider.setValue(200)
    finish(widget)
    _, kept, live = viewer.layers
    np.testing.assert_array_equal(kept.data, before)
    assert not np.allclose(live.data, before)


def test_a_rectangle_restricts_the_run(widget, viewer, finish):
    source = viewer.layers[0]
    corners = [[[10, 20], [60, 90]]]
    where = {"scale": source.scale[1:], "translate": source.translate[1:], "units": ("nm",) * 2}
    shapes = viewer.add_shapes(corners, **where)
    widget.region.refresh(viewer.layers, [shapes])
    widget.run()
    assert finish(widget).data.shape == (50, 70)
    np.testing.assert_allclose(viewer.layers[-1].translate, source.data_to_world((0, 10, 20))[1:])


def test_one_layer_per_plane(dock, viewer, finish):
    widget = dock(PhaseWidget, [(plane, {}, "image") for plane in STACK])
    viewer.layers.select_all()
    widget.join.click()
    widget.set_options({**OPTICS, **QUICK})
    widget.run()
    expected = ns.retrieve_phase(STACK, **OPTICS, **QUICK).data
    np.testing.assert_allclose(finish(widget).data, expected, atol=1e-4)
    assert [tuple(each.scale) for each in viewer.layers] == [(0.4, 0.4)] * 4


@pytest.mark.parametrize("index", [0, 1], ids=["input", "output"])
def test_deleting_a_layer_ends_the_run_and_frees_it(running, viewer, qtbot, index):
    run = weakref.ref(running.session._run)
    del viewer.layers[index]
    wait_for_no_worker(qtbot)
    qtbot.wait(50)
    gc.collect()
    assert run() is None
    assert len(viewer.layers) == 1
    assert "deleted" in running.status.text()


@pytest.mark.parametrize("how", ["remove", "close", "viewer"])
def test_closing_ends_the_run(running, viewer, qtbot, how):
    run = weakref.ref(running.session._run)
    if how == "remove":
        viewer.window.remove_dock_widget(running)
    elif how == "close":
        running.parent().close()
    else:
        viewer.close()
    wait_for_no_worker(qtbot)
    gc.collect()
    assert run() is None


def test_run_twice_and_two_widgets(widget, dock, viewer, finish):
    other = dock(PhaseWidget)
    other.set_options({"wavelength": 0.55, **QUICK, "prior": "tikhonov"})
    for each in widget, other, widget:
        each.run_button.click()
    assert (finish(widget).prior, finish(other).prior) == ("tv", "tikhonov")
    assert len(viewer.layers) == 3


def test_an_exception_is_shown_and_the_widget_goes_on(widget, qtbot, finish, monkeypatch):
    threads = []

    def fail(*arguments):
        threads.append(threading.current_thread())
        raise RuntimeError("out of luck")

    with monkeypatch.context() as patch:
        patch.setattr(METHOD, "start", fail)
        widget.run()
        qtbot.waitUntil(lambda: not widget.busy, timeout=20_000)
    assert "out of luck" in widget.status.text()
    assert threading.main_thread() not in threads
    widget.run()
    assert finish(widget).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [({"wavelength": 550}, "nanometres"), ({"z": "1, 2"}, "3 planes"), ({"pixel_size": ""}, "")],
)
def test_bad_settings_are_named(dock, qtbot, options, message):
    widget = dock(PhaseWidget, [(STACK, {}, "image")])
    widget.set_options({**OPTICS, **options})
    widget.run()
    qtbot.waitUntil(lambda: not widget.busy, timeout=20_000)
    assert (message or "give pixel_size") in widget.status.text()


def test_the_optics_are_remembered(widget, dock, finish):
    widget.run()
    finish(widget)
    assert dock(PhaseWidget).form.editors["wavelength"].value == "0.55"


def test_following_solves_the_newest_frame_from_the_last_solution(dock, viewer, finish):
    widget = dock(PhaseWidget, [(STACK[None], {"rgb": False}, "image")])
    widget.set_options({**OPTICS, **QUICK})
    widget.follow.setChecked(True)
    widget.run()
    first = finish(widget)
    viewer.layers[0].data = np.stack([STACK, add_noise(STACK, 60)])
    second = finish(widget)
    assert widget.session.job.position == {"T": 1}
    assert second.tau == first.tau
    assert second.iterations < first.iterations
