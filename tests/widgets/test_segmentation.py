import csv

import dask.array
import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QOpenGLWidget

import napari_sparse as ns
from napari_sparse.simulate.growth import growing_culture
from napari_sparse.simulate.phase import cells
from napari_sparse.widgets.segmentation import SegmentationWidget, _editable

PHASE, LABELS = cells((96, 112), 14, 4)
OPTICS = {"pixel_size": 0.5, "wavelength": 0.55}


def layer_of(data, axes="yx"):
    lead = len(axes) - 2
    arguments = {
        "name": "phase",
        "scale": (1,) * lead + (0.5, 0.5),
        "translate": (0,) * lead + (7, -3),
        "units": (None,) * lead + ("µm",) * 2,
        "axis_labels": tuple(axes),
        "metadata": {"napari_sparse": {"options": {"wavelength": 0.55}}},
    }
    return [(data, arguments, "image")]


@pytest.fixture
def widget(dock, finish):
    made = dock(SegmentationWidget, layer_of(PHASE))
    made.run()
    finish(made)
    return made


def middle(labels, number):
    return tuple(np.argwhere(labels == number).mean(0).astype(int))


def click(widget, tool, index):
    widget.editor.tools.buttons[tool].click()
    widget.editor.click(widget.editor.layer.data_to_world(index))


def saved(widget, folder):
    widget.save_table(folder / "cells.csv")
    with (folder / "cells.csv").open() as file:
        return list(csv.DictReader(file))


def test_the_labels_follow_the_sliders_and_the_seeds(widget, viewer, finish):
    labels = widget.editor.layer
    assert labels.data.max() == len(labels.features) == 4
    area, inside = np.count_nonzero(labels.data), np.array(middle(labels.data, 2))
    widget.sliders["threshold"].setValue(80)
    finish(widget)
    assert 0 < np.count_nonzero(labels.data) < area
    where = {"scale": labels.scale, "translate": labels.translate, "units": labels.units}
    points = viewer.add_points([inside - 3], **where)
    widget.inputs["seeds"].refresh(viewer.layers, [points])
    assert finish(widget).data.max() == 4
    points.add(inside + 3)
    assert finish(widget).data.max() == 5
    assert widget.options()["cell_size"] != "auto"
    widget.set_options({"pixel_size": 4})
    assert widget.options()["cell_size"] == "auto"
    finish(widget)


def test_a_fill_reaches_the_table_and_outlasts_the_sliders(widget, finish, qtbot, tmp_path):
    layer = widget.editor.layer
    places = [middle(layer.data, number) for number in (1, 2, 3)]
    for place in places[1:]:
        layer.fill(place, 1)
    rows, merged = saved(widget, tmp_path), layer.data == 1
    expected = ns.measure_cells(layer.data, PHASE, **OPTICS)["dry_mass_pg"]
    assert [float(row["dry_mass_pg"]) for row in rows] == pytest.approx(list(expected))
    layer.undo()
    qtbot.waitUntil(lambda: widget.editor.panel.model.rowCount() == 3)
    layer.redo()
    for ticks in 60, 100, -20:
        widget.sliders["threshold"].setValue(ticks)
        finish(widget)
        np.testing.assert_array_equal(layer.data == layer.data[places[0]], merged)
    assert len(saved(widget, tmp_path)) == 2
    widget.discard_button.click()
    finish(widget)
    assert (len(saved(widget, tmp_path)), len(np.unique(layer.data))) == (4, 3)


def test_a_loaded_recipe_leaves_each_frame_its_own_threshold(widget, tmp_path):
    made = widget.frame.result.recipe["steps"][0]["settings"]
    widget.experiment.save(tmp_path / "cells.yaml")
    widget.experiment.load(tmp_path / "cells.yaml")
    assert made["threshold"] != widget.options()["threshold"] == "auto"
    assert widget.options()["cell_size"] == made["cell_size"]


def test_one_click_splits_merges_or_deletes(widget, finish):
    layer, model = widget.editor.layer, widget.editor.panel.model
    before, place = layer.data.copy(), middle(layer.data, 3)
    click(widget, "Split", place)
    assert model.rowCount() == 5
    click(widget, "Merge", place)
    assert (model.rowCount(), np.count_nonzero(layer.data)) == (4, np.count_nonzero(before))
    click(widget, "Delete", place)
    assert model.rowCount() == 3
    widget.undo_button.click()
    assert model.rowCount() == 4
    click(widget, "Delete", place)
    click(widget, "Delete", place)
    assert "no cell here" in widget.status.text()
    widget.run()
    finish(widget)
    assert (model.rowCount(), layer.data[place]) == (3, 0)


def test_a_row_and_its_cell_select_each_other(widget, viewer, qtbot):
    editor = widget.editor
    editor.panel.view.sortByColumn(1, Qt.SortOrder.DescendingOrder)
    editor.panel.view.selectRow(0)
    heaviest = np.argmax(editor.book.table["dry_mass_pg"]) + 1
    assert editor.layer.data[tuple(viewer.layers[-1].data[0].astype(int))] == heaviest
    other = heaviest % 4 + 1
    # The view is fitted once more after the table opens, which would undo the centring.
    qtbot.waitUntil(lambda: not editor._refit.isActive())
    viewer.scene.camera.center = editor.layer.data_to_world(middle(editor.layer.data, other))
    qtbot.wait(50)
    canvas = max(widget.window().findChildren(QOpenGLWidget), key=lambda each: each.width())
    qtbot.mouseClick(canvas, Qt.MouseButton.LeftButton, pos=canvas.rect().center())
    (line,) = editor.panel.view.selectionModel().selectedRows()
    assert line.data() == str(other)


def test_labels_from_another_tool_are_measured_as_they_are(widget, viewer, finish, tmp_path):
    source = widget.source.layer
    brought = viewer.add_labels(10 * LABELS, scale=source.scale, units=source.units)
    widget.inputs["labels"].refresh(viewer.layers, [brought])
    finish(widget)
    assert [row["label"] for row in saved(widget, tmp_path)] == ["10", "20", "30", "40"]


def test_a_series_gets_tracks_and_keeps_the_corrections_of_each_frame(
    dock, viewer, finish, qtbot, tmp_path
):
    lapse = growing_culture((96, 96), frames=4, count=3, diameter=24, seed=5)
    widget = dock(SegmentationWidget, layer_of(lapse.phase, "tyx"))
    viewer.dims.set_current_step(0, 3)
    widget.run()
    finish(widget)
    gone = middle(widget.editor.layer.data, 1)
    click(widget, "Delete", gone)
    viewer.dims.set_current_step(0, 0)
    widget.run()
    finish(widget)
    with qtbot.waitSignal(widget.experiment.applied, timeout=120_000):
        widget.experiment.apply()
    editor = widget.editor
    assert editor.layer.data[3][gone] == 0, widget.status.text()
    assert "time_step" in widget.notices.warnings[0]
    widget.form.editors["time_step"].value = "30 min"
    assert not widget.notices.warnings
    assert widget.experiment.recipe().steps[0].options["time_step"] == 1800
    rows = saved(widget, tmp_path)
    assert {row["time_h"] for row in rows} == {"0.0", "0.5", "1.0", "1.5"}
    assert float(rows[0]["relative_growth_per_h"]) == pytest.approx(np.log(2) / 18, rel=0.5)
    (tracks,) = (each for each in viewer.layers if type(each).__name__ == "Tracks")
    assert len(tracks.data) == len(rows)
    assert widget.window().minimumSizeHint().height() <= 768
    qtbot.mouseClick(editor.panel.plot, Qt.MouseButton.LeftButton, pos=QPoint(10**4, 50))
    assert viewer.dims.current_step[0] == 3
    click(widget, "Delete", (3, *middle(editor.layer.data[3], editor.layer.selected_label)))
    assert len(tracks.data) == len(saved(widget, tmp_path)) == len(rows) - 1


def test_the_z_that_only_aligns_a_phase_reaches_neither_table_nor_file(dock, viewer, finish, qtbot):
    ((data, arguments, kind),) = layer_of(np.stack([PHASE, PHASE])[:, None], "tzyx")
    arguments["metadata"]["napari_sparse"] |= {"output": "phase (all frames)", "padding": "Z"}
    widget = dock(SegmentationWidget, [(data, arguments | {"name": "a (all frames)"}, kind)])
    seeds = viewer.add_points([viewer.layers[0].data_to_world((t, 0, 20, 30)) for t in (0, 1)])
    widget.inputs["seeds"].refresh(viewer.layers, [seeds])
    assert widget.input_arrays()["seeds"].tolist() == [[0, 20, 30], [1, 20, 30]]
    with qtbot.waitSignal(widget.experiment.applied, timeout=120_000):
        widget.experiment.apply()
    assert "outlines in 2 frames" in widget.status.text()
    assert widget.editor.layer.name == "a cells (all frames)"
    assert widget.editor.layer.data.shape == data.shape
    assert widget.result_dataset().axes == "TYX"
    assert "plane" not in widget.editor.book.table


def test_labels_on_disk_can_be_edited():
    copy = _editable(dask.array.from_array(LABELS, 32))
    copy[0, 0] = 9
    assert np.count_nonzero(copy != LABELS) == 1
