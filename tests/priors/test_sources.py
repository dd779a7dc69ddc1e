import numpy as np
import pytest

from napari_sparse.operators.fourier import Periodic
from napari_sparse.priors.sources import Combined, StackedTv, SymmletSplit
from tests.helpers import assert_adjoint, assert_prox, random_array


def test_stacked_tv_does_not_join_the_last_source_to_the_first():
    split = StackedTv()
    assert_adjoint(split.forward, split.adjoint, (4, 5, 6))
    ramp = np.broadcast_to(np.arange(4, dtype=np.float32)[:, None, None], (4, 5, 6))
    assert split.forward(ramp)[:, 2, 0, 0].tolist() == [1, 1, 1, 0]


def test_stacked_tv_shrinks_each_pixel_as_a_whole():
    assert_prox(
        lambda v: StackedTv.prox(v, 0.9),
        lambda u: 0.9 * np.linalg.norm(u, axis=1),
        random_array((2, 3, 1, 2)),
    )


def test_combined_symmlets_pull_with_their_symbol():
    basis, matrix, x = Periodic((19, 24)), random_array((3, 3)), random_array((3, 19, 24), seed=1)
    wavelets = SymmletSplit(basis)
    split, pull = Combined(matrix, wavelets), np.empty_like(x)
    split.reset(x)
    split.pull(pull)
    expected = np.tensordot(matrix.T @ matrix, basis.filter(x, wavelets.symbol), 1)
    assert pull == pytest.approx(expected, abs=1e-4)
    assert wavelets.symbol.ravel()[1:].min() > 0
