"""A reference cycle keeps a frame's arrays until a full collection, so a batch would grow."""

import gc

import numpy as np
import pytest

from napari_sparse.methods import get_method
from tests.batch.toy import OPTICS, defocus_stack

WAVES = np.sin(np.mgrid[:24, :24] / 4).T + np.random.default_rng(0).normal(0, 0.1, (24, 24, 2))
CASES = {
    "phase": ("phase", defocus_stack(), OPTICS, {}),
    "linear phase": ("phase", defocus_stack(), {**OPTICS, "model": "tie"}, {}),
    "deconvolve": ("deconvolve", defocus_stack()[0], {}, {"psf": np.outer([1, 2, 1], [1, 2, 1])}),
    "flow": ("flow", WAVES, {}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_finished_frame_is_freed_without_the_garbage_collector(case):
    name, data, options, inputs = CASES[case]
    # Compiling a kernel leaves cycles of its own, so only the second run counts.
    for flags in 0, gc.DEBUG_SAVEALL:
        gc.set_debug(flags)
        try:
            get_method(name).solve(data, {**options, "max_iter": 2}, inputs)
            gc.collect()
        finally:
            gc.set_debug(0)
    kinds = {f"{type(each).__module__}.{type(each).__name__}" for each in gc.garbage}
    gc.garbage.clear()
    assert not [kind for kind in kinds if kind.startswith("napari_sparse")]
