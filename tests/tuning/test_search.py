import numpy as np
import pytest

from napari_sparse.tuning.search import search


@pytest.mark.parametrize("best", [0.02, 1.0, 30.0])
def test_search_finds_the_minimum_on_either_side(best):
    assert search(lambda tau: np.log(tau / best) ** 2 + 2, 1.0) == pytest.approx((best, 2, 0))


@pytest.mark.parametrize("direction", [-1, 1])
def test_search_says_at_which_edge_it_ended(direction):
    found = search(lambda tau: -direction * np.log(tau), 1.0, factor=2, max_trials=5)
    assert found.edge == direction
    assert np.sign(np.log(found.value)) == direction
