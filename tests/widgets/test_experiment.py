import threading

import dask.array as da
import numpy as np
import pytest
from qtpy.QtWidgets import QFileDialog

import napari_sparse as ns
from napari_sparse.cli import main
from napari_sparse.io.recipes import Recipe, load_recipe, save_recipe
from napari_sparse.io.steps import Step
from napari_sparse.methods import get_method
from napari_sparse.methods.series import shared_choices
from napari_sparse.widgets.experiment import ExperimentPanel
from napari_sparse.widgets.phase import PhaseWidget
from tests.batch.toy import OPTICS, defocus_stack, save

SERIES = np.stack([defocus_stack(seed) for seed in range(3)])
FIXED = {"model": "tie", "prior": "tv", "tau": 0.01, "focus": 0.0}


def image(data):
    metadata = {"napari_sparse": {"options": OPTICS}}
    placement = {"scale": (1, 2, 0.25, 0.25), "units": (None, "µm", "µm", "µm")}
    return [(data, {"name": "cells", "metadata": metadata, **placement}, "image")]


def panel_of(widget):
    return widget.findChild(ExperimentPanel)


def test_a_saved_recipe_repeats_the_steered_result(dock, finish, tmp_path, monkeypatch):
    widget = dock(PhaseWidget, image(SERIES[:1]))
    widget.run()
    finish(widget)
    widget.tau.slider.setValue(80)
    shown = finish(widget)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "r"), ""))
    panel_of(widget).save_button.click()
    source, output = save(tmp_path / "in.tif", SERIES[0], "ZYX"), tmp_path / "out.tif"
    assert main(["run", str(tmp_path / "r.yaml"), str(source), "-o", str(output)]) == 0
    np.testing.assert_allclose(ns.read(output).data, shown.data, atol=1e-5)


def test_a_recipe_loaded_before_the_data_brings_its_tau_and_arrays(
    viewer, dock, finish, tmp_path, rng
):
    flat = rng.normal(1, 0.001, SERIES.shape[-2:]).astype(np.float32)
    step = Step(get_method("phase"), {**OPTICS, "tau": 0.125}, {"flat": flat})
    save_recipe(Recipe((step,)), tmp_path / "r.yaml")
    widget = dock(PhaseWidget)
    panel_of(widget).load(tmp_path / "r.yaml")
    viewer.add_image(SERIES[0])
    widget.run()
    expected = ns.retrieve_phase(SERIES[0], **step.options, flat=flat)
    np.testing.assert_allclose(finish(widget).data, expected.data, atol=1e-5)
    panel_of(widget).save(tmp_path / "again.yaml")
    np.testing.assert_array_equal(
        load_recipe(tmp_path / "again.yaml").steps[0].inputs["flat"], flat
    )


def test_a_recipe_of_another_method_changes_nothing(dock, tmp_path):
    save_recipe(Recipe((Step(get_method("ct")),)), tmp_path / "r.yaml")
    widget = dock(PhaseWidget, image(SERIES))
    before = widget.options()
    panel_of(widget).load(tmp_path / "r.yaml")
    assert "a recipe for ct" in widget.status.text()
    assert widget.options() == before


@pytest.mark.parametrize("limit", [2**30, 0], ids=["in memory", "on disk"])
def test_all_frames_become_one_layer_over_the_input(viewer, dock, qtbot, monkeypatch, limit):
    monkeypatch.setattr("napari_sparse.widgets.all_frames._IN_MEMORY_BYTES", limit)
    widget = dock(PhaseWidget, image(da.from_array(SERIES, chunks=(1, 1, -1, -1))))
    widget.set_options(FIXED)
    with qtbot.waitSignal(panel_of(widget).applied, timeout=120_000):
        panel_of(widget).apply_button.click()
    layer = viewer.layers[-1]
    assert layer.name == "cells phase (all frames)", widget.status.text()
    assert isinstance(layer.data, np.ndarray if limit else da.Array)
    expected = [[ns.retrieve_phase(stack, **OPTICS | FIXED).data] for stack in SERIES]
    np.testing.assert_allclose(layer.data, expected, atol=1e-5)
    assert (tuple(layer.scale), layer.units) == ((1, 2, 0.25, 0.25), viewer.layers[0].units)
    assert layer.translate[1] == viewer.dims.point[1] > 0
    assert layer.metadata["recipe"]["steps"][0]["settings"]["tau"] == FIXED["tau"]


def test_all_frames_take_the_series_choices_on_screen(viewer, dock, finish, qtbot, tmp_path):
    widget = dock(PhaseWidget, image(SERIES))
    viewer.dims.set_current_step(0, 2)
    widget.run()
    seen = finish(widget)
    with qtbot.waitSignal(panel_of(widget).applied, timeout=120_000):
        panel_of(widget).apply()
    made = viewer.layers[-1].metadata["recipe"]["steps"][0]["settings"]
    shared = shared_choices(widget.method, seen.recipe["steps"][0])
    assert shared.items() <= made.items() and made["tau"] == seen.tau
    panel_of(widget).save_result(tmp_path / "all.tif")
    saved = ns.read(tmp_path / "all.tif")
    assert saved.axes == "TYX"
    assert np.std(saved.data[2] - seen.data) < 0.02 * seen.data.std()
    viewer.layers[-1].save(str(tmp_path / "layer.ome.tif"))
    assert ns.read(tmp_path / "layer.ome.tif").axes == "TYX"


@pytest.mark.parametrize("ending", ["cancel", "close"])
def test_the_work_can_be_ended_and_leaves_no_thread(viewer, dock, qtbot, ending):
    def working():
        return any(each.name.startswith("napari-sparse-frame") for each in threading.enumerate())

    widget = dock(PhaseWidget, image(SERIES))
    widget.set_options({"prior": "tv", "tau": 0.1, "tol": 0, "max_iter": 10**7})
    panel_of(widget).apply_button.click()
    qtbot.waitUntil(working, timeout=60_000)
    if ending == "cancel":
        panel_of(widget).apply_button.click()
    else:
        viewer.window.remove_dock_widget(widget)
    qtbot.waitUntil(lambda: not working(), timeout=120_000)
    assert len(viewer.layers) == 1


def test_a_bad_frame_is_named_in_the_status_line(dock, qtbot):
    widget = dock(PhaseWidget, image(SERIES * np.reshape([1, np.nan, 1], (3, 1, 1, 1))))
    with qtbot.waitSignal(panel_of(widget).applied, timeout=120_000):
        panel_of(widget).apply()
    assert "At T=1" in widget.status.text()
    assert not panel_of(widget).busy
