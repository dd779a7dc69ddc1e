from napari_sparse.widgets.phase import PhaseWidget
from tests.widgets.sequences import leftovers, play
from tests.widgets.test_live import OPTICS, STACK


def test_random_use_leaves_nothing_behind(viewer):
    sample = [(STACK, {"metadata": {"napari_sparse": {"options": OPTICS}}}, "image")]
    before = leftovers()
    for seed in range(6):
        play(viewer, PhaseWidget, sample, seed)
    after = leftovers()
    assert [name for name in after if after.count(name) > before.count(name)] == []
