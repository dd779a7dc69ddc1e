import time

import numpy as np
import pytest

from napari_sparse import Dictionary
from napari_sparse.core.watch import checkpoint
from napari_sparse.samples.unmixing import bleed_through, photon_sieve
from napari_sparse.widgets.unmixing import UnmixingWidget


@pytest.mark.parametrize("sample", [photon_sieve, bleed_through])
def test_each_sample_runs_at_once_and_overlays_its_input(dock, finish, viewer, sample):
    widget = dock(UnmixingWidget, sample())
    widget.set_options({"max_iter": 3})
    widget.run()
    finish(widget)
    measurements, _, sources = viewer.layers
    assert sources.data.shape == measurements.data.shape
    assert np.array_equal(sources.scale, measurements.scale)


def test_closing_the_widget_ends_its_training(dock, qtbot, monkeypatch, rng):
    def endless(*_, **__):
        for _ in range(2000):
            checkpoint()
            time.sleep(0.01)

    monkeypatch.setattr("napari_sparse.widgets.atoms.train_dictionary", endless)
    widget = dock(UnmixingWidget, [(rng.random((2, 24, 24)), {}, "image")])
    widget.set_options({"prior": "conv-dictionary"})
    widget.atoms.train()
    assert not widget.atoms.train_button.isEnabled()
    widget.close()
    qtbot.waitUntil(widget.atoms.train_button.isEnabled, timeout=10_000)


def test_atoms_are_trained_learned_shown_saved_and_loaded(
    dock, finish, viewer, qtbot, tmp_path, rng
):
    widget = dock(UnmixingWidget, [(rng.random((2, 24, 24)), {}, "image")])
    widget.atoms.show_atoms()
    assert "no atoms yet" in widget.status.text()
    widget.atoms.train()
    assert "Choose patch-dictionary" in widget.status.text()

    widget.set_options({"mixing": (1, 0.3, 0.2, 1), "prior": "conv-dictionary", "max_iter": 5})
    widget.set_options({"atom_shape": (5, 5), "atom_count": 3})
    widget.atoms.train()
    qtbot.waitUntil(widget.atoms.train_button.isEnabled, timeout=60_000)
    trained = widget.input_arrays()["dictionary"]
    widget.run()
    learned = finish(widget).extras["dictionary"].atoms
    assert trained.shape == learned.shape == (3, 5, 5)
    widget.atoms.show_atoms()
    assert viewer.layers[-1].data.shape == (13, 13)
    assert viewer.layers[-1].extent.world[0, 1] > 23

    widget.atoms.save(tmp_path / "atoms.npz")
    assert np.array_equal(Dictionary.load(tmp_path / "atoms.npz").atoms, learned)
    widget.set_options({"prior": "tv"})
    widget.atoms.load(tmp_path / "atoms.npz")
    assert widget.options()["prior"] == "conv-dictionary"
    assert np.array_equal(widget.input_arrays()["dictionary"], learned)
    widget.atoms.load(tmp_path / "missing.npz")
    assert "Cannot read" in widget.status.text()
