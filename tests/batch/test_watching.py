from types import SimpleNamespace

import numpy as np
import pytest

import napari_sparse as ns
from napari_sparse.batch.files import Batch
from napari_sparse.batch.watching import Watch
from napari_sparse.batch.workers import Threads
from napari_sparse.io.recipes import Recipe
from napari_sparse.io.steps import Step
from napari_sparse.methods import get_method
from napari_sparse.methods.series import shared_choices
from tests.batch.toy import OPTICS, defocus_stack, save


@pytest.fixture
def look(tmp_path, monkeypatch):
    """Return a function that lets seconds pass on a watch of raw/, and tells what it did."""
    clock, receipts = SimpleNamespace(now=0), []
    monkeypatch.setattr(
        "napari_sparse.batch.watching.time", SimpleNamespace(monotonic=lambda: clock.now)
    )
    (tmp_path / "raw").mkdir()
    with Threads(warm=True) as workers:
        recipe = Recipe((Step(get_method("phase"), OPTICS),))
        batch = Batch(recipe, workers, receipts.append, lambda *_: None)
        watch = Watch(batch, [tmp_path / "raw"], tmp_path / "out", None)

        def poll(seconds):
            receipts.clear()
            watch.poll()
            clock.now += seconds
            watch.poll()
            return ["failed" if each.error else each.output.name for each in receipts]

        yield poll


def test_a_file_waits_until_it_is_complete(look, tmp_path):
    whole = save(tmp_path / "whole.tif", defocus_stack(), "ZYX").read_bytes()
    path = tmp_path / "raw" / "t0.tif"
    for length in 0, 1000, 2000:
        path.write_bytes(whole[:length])
        assert look(0.5) == []
    assert look(5) == ["failed"]
    path.write_bytes(whole)
    assert look(5) == ["t0_phase.ome.tif"]
    assert look(5) == []


def test_a_file_that_grows_after_a_pause_is_done_again(look, tmp_path):
    for frames in 2, 3:
        save(tmp_path / "raw" / "a.tif", np.stack([defocus_stack()] * frames), "TZYX")
        assert look(5) == ["a_phase.ome.tif"]
        assert ns.read(tmp_path / "out" / "a_phase.ome.tif").sizes["T"] == frames


def test_planes_are_taken_a_stack_at_a_time(look, tmp_path):
    done = []
    for index, plane in enumerate([*defocus_stack(0), *defocus_stack(1)], start=7):
        save(tmp_path / "raw" / f"p{index}.tif", plane, "YX")
        done.append(look(5))
    assert done == [[], [], ["p7_phase.ome.tif"], [], [], ["p10_phase.ome.tif"]]
    first = ns.retrieve_phase(defocus_stack(0), **OPTICS).recipe["steps"][0]
    chosen = shared_choices(get_method("phase"), first)
    expected = ns.retrieve_phase(defocus_stack(1), **OPTICS | chosen).data
    np.testing.assert_allclose(ns.read(tmp_path / "out" / done[-1][0]).data, expected, atol=1e-5)
