import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from napari_sparse.tuning.noise.white import noise_level, spectral_floor


def test_noise_level_ignores_edges_ramps_and_gaps(rng):
    image = np.pad(np.full((60, 60), 50.0), 30) + np.arange(120) + rng.normal(0, 0.5, (120, 120))
    image[5, 5] = np.nan
    assert noise_level(image) == pytest.approx(0.5, rel=0.05)


def test_the_spectral_floor_is_the_noise_beneath_a_band(rng):
    image = 100 * gaussian_filter(rng.normal(size=(128, 128)), 6) + rng.normal(0, 0.5, (128, 128))
    assert spectral_floor(image) == pytest.approx(0.5, rel=0.1)
