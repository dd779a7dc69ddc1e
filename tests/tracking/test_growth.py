import csv

import numpy as np
import pytest

import napari_sparse as ns
from benchmarks.ground_segmentation import score_tracks
from napari_sparse.cli import main
from napari_sparse.methods.segmentation import track_cells
from napari_sparse.simulate.growth import growing_culture
from napari_sparse.tracking.links import link

OPTICS = {"pixel_size": 0.65, "wavelength": 0.55}


@pytest.fixture(scope="module")
def lapse():
    return growing_culture((128, 128), frames=10, time_step=3600, count=4, diameter=26, seed=2)


def linked(*rows):
    """Link rows of frame, x and mass."""
    frames, x, masses = np.transpose(rows)
    found = link(frames.astype(int), np.column_stack([0 * x, x]), masses, 20)
    return [each.tolist() for each in found]


def test_a_division_ends_the_mother_and_starts_two_daughters():
    tracks, parents = linked((0, 50, 10), (1, 50, 10), (2, 43, 5), (2, 57, 5.2), (3, 42, 5))
    assert (tracks, parents) == ([1, 1, 2, 3, 2], [0, 0, 1, 1, 1])


def test_a_cell_that_arrives_is_no_daughter():
    assert linked((0, 50, 10), (1, 50, 10), (1, 65, 5)) == [[1, 1, 2], [0, 0, 0]]


def test_two_cells_that_one_frame_joins_keep_their_tracks():
    tracks, parents = linked((0, 40, 6), (0, 60, 5), (1, 49, 11), (2, 40, 6), (2, 60, 5))
    assert (tracks[:2], any(parents)) == (tracks[3:], False)


def test_a_track_bridges_an_empty_frame():
    assert linked((0, 5, 1), (2, 6, 1), (2, 90, 1))[0] == [1, 1, 2]


def test_links_divisions_and_rates_of_a_growing_culture(lapse):
    result = track_cells(lapse.phase, time_step=3600, **OPTICS)
    (made, right, true, found, born, seen), errors = score_tracks(lapse, lapse.labels, result)
    assert min(right / made, found / true) >= 0.95
    assert seen == born > 0
    assert np.median(np.abs(errors)) < 0.1
    table = result.extras["table"]
    np.testing.assert_array_equal(table["time_h"], table["time"])
    relative = table["growth_pg_per_h"] / table["dry_mass_pg"] / table["relative_growth_per_h"]
    assert np.nanmedian(relative) == pytest.approx(1, abs=0.05)
    assert result.warnings == ()


def test_an_unknown_time_step_is_asked_for(lapse):
    result = track_cells(lapse.phase, labels=lapse.labels)
    assert "time_step" in result.warnings[0]
    assert np.isnan(result.extras["table"]["relative_growth_per_h"]).all()


def test_a_time_lapse_without_cells_has_an_empty_table():
    table = track_cells(np.zeros((2, 20, 20)), time_step=60).extras["table"]
    assert {len(column) for column in table.values()} == {0}


def test_labels_for_other_frames_are_refused(lapse):
    with pytest.raises(ValueError, match="each frame"):
        track_cells(lapse.phase, labels=lapse.labels[:3])


def test_the_command_gives_the_table_that_python_does(lapse, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = {"time_step": 3600.0, "wavelength": 0.55}
    ns.write(ns.Dataset(lapse.phase, "TYX", (0.65,) * 2, ("µm",) * 2, metadata=known), "phase.tif")
    np.save("masks.npy", lapse.labels)
    assert main(["segment", "phase.tif", "--labels", "masks.npy", "-o", "cells.tif", "-q"]) == 0
    with (tmp_path / "cells.csv").open() as file:
        rows = list(csv.DictReader(file))
    table = track_cells(ns.read("phase.tif"), labels=lapse.labels).extras["table"]
    assert list(rows[0]) == list(table)
    for name in "time_h", "track", "parent", "growth_pg_per_h":
        np.testing.assert_allclose([float(row[name] or "nan") for row in rows], table[name], 1e-5)
    assert np.isfinite(table["growth_pg_per_h"]).any()
