"""HeLa cells, from the camera's files to a corrected table that is saved and opened again."""

import csv

import numpy as np
import pytest
from napari.layers import Labels

import napari_sparse as ns
from napari_sparse.widgets.phase import PhaseWidget
from napari_sparse.widgets.segmentation import SegmentationWidget

# The upper left of the field, with the edge of its stop, and places in it.
REGION = [[40, 40], [680, 680]]
LARGE_CELL, SPINDLE = (330, 510), (348, 368)


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_hela_to_a_corrected_table(real_data, viewer, dock, finish, shoot, qtbot, tmp_path):
    phase, segment = dock(PhaseWidget), dock(SegmentationWidget)
    for plane in "I0", "Iz":
        phase.opening.open(real_data / "tie-zuo" / f"hela_{plane}.tif")
    viewer.layers.select_all()
    phase.join.click()
    for name, text in {"wavelength": "550 nm", "pixel_size": "0.2325", "z": "0, 2.5"}.items():
        phase.form.editors[name].value = text
    region = viewer.add_shapes([REGION], shape_type="rectangle", visible=False)
    phase.region.refresh(viewer.layers, [region])
    phase.run_button.click()
    finish(phase)
    phase.experiment.save_result(tmp_path / "phase.ome.tif")

    segment.parent().raise_()
    segment.run_button.click()
    found = finish(segment).extras["table"]
    editor = segment.editor
    shoot("cells-found")
    assert 5 <= len(found["label"]) <= 16
    assert 0 < found["cut"].sum() < len(found["label"])
    assert 150 < np.median(found["dry_mass_pg"][~found["cut"]]) < 700
    qtbot.waitUntil(lambda: editor.panel.isVisible() and segment.height() > 550)
    assert segment.window().size().toTuple() == (1366, 768)

    def click(tool, pixel):
        editor.tools.buttons[tool].click()
        editor.click(editor.layer.data_to_world(pixel))
        return len(editor.book.table["label"]) - len(found["label"])

    cut = editor.book.coordinates()[0][found["cut"]].astype(int)
    on_the_rim = next(tuple(each) for each in cut if editor.layer.data[tuple(each)])
    assert [click("Split", LARGE_CELL), click("Merge", SPINDLE)] == [1, 0]
    assert click("Delete", on_the_rim) == -1
    cell = editor.layer.data == editor.layer.data[LARGE_CELL]
    segment.sliders["threshold"].setValue(30)
    finish(segment)
    assert editor.layer.data[on_the_rim] == 0
    np.testing.assert_array_equal(editor.layer.data == editor.layer.data[LARGE_CELL], cell)
    click("Select", LARGE_CELL)
    shoot("cells-corrected")
    corrected = editor.layer.data.copy()
    segment.save_table(tmp_path / "cells.csv")
    segment.experiment.save_result(tmp_path / "cells.ome.tif")
    assert ns.read(tmp_path / "cells.ome.tif").metadata["corrected_by_hand"]

    viewer.layers.clear()
    for name in "phase.ome.tif", "cells.ome.tif":
        segment.opening.open(tmp_path / name)
    labels = viewer.layers[-1]
    assert isinstance(labels, Labels)
    np.testing.assert_array_equal(labels.data, corrected)
    segment.inputs["labels"].refresh(viewer.layers, [labels])
    segment.run_button.click()
    finish(segment)
    shoot("cells-reopened")
    segment.save_table(tmp_path / "again.csv")
    for row, again in zip(
        *map(rows_of, (tmp_path / "cells.csv", tmp_path / "again.csv")), strict=True
    ):
        assert (row["label"], row["cut"]) == (again["label"], again["cut"])
        assert float(again["dry_mass_pg"]) == pytest.approx(float(row["dry_mass_pg"]), 1e-4)
