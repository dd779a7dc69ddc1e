import numpy as np

from napari_sparse import Dataset
from napari_sparse.io.channel_layers import channel_layers
from napari_sparse.widgets.deconvolution import DeconvolutionWidget
from napari_sparse.widgets.phase import PhaseWidget
from tests.widgets.sequences import leftovers, play
from tests.widgets.test_live import OPTICS, QUICK, STACK


def defocused():
    return [(STACK, {"metadata": {"napari_sparse": {"options": OPTICS | QUICK}}}, "image")]


def two_channels():
    counts = np.random.default_rng(0).poisson(200 * STACK[[[0, 1], [2, 0]], :48, :48] ** 4)
    metadata = {"na": 1.2, "wavelength": [0.45, 0.52]}
    dataset = Dataset(counts, "TCYX", (0.1, 0.1), ("µm",) * 2, metadata=metadata)
    return channel_layers(dataset, "cells")


def test_random_use_leaves_nothing_behind(viewer, caplog):
    caplog.set_level("INFO", "napari_sparse")  # A failure then comes with its traceback.
    before = leftovers()
    for seed in range(2):
        play(viewer, PhaseWidget, defocused(), seed, length=10)
        play(viewer, DeconvolutionWidget, two_channels(), 10 + seed, length=10)
    after = leftovers()
    assert [each.exc_text for each in caplog.records if each.exc_info] == []
    assert [name for name in after if after.count(name) > before.count(name)] == []
