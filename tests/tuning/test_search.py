import numpy as np
import pytest

from napari_sparse.tuning.noise.white import noise_level
from napari_sparse.tuning.search import search


def test_noise_level_ignores_edges_ramps_and_gaps(rng):
    image = np.pad(np.full((60, 60), 50.0), 30) + np.arange(120) + rng.normal(0, 0.5, (120, 120))
    image[5, 5] = np.nan
    assert noise_level(image) == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("best", [0.02, 1.0, 30.0])
def test_search_finds_the_minimum_on_either_side(best):
    assert search(lambda tau: np.log(tau / best) ** 2 + 2, 1.0) == pytest.approx((best, 2, 0))
