import numpy as np
import pytest

from napari_sparse.operators.fourier import fft2, ifft2
from tests.helpers import random_array


@pytest.mark.parametrize("band", [(12, 15), (5, 8), (1, 15)])
def test_a_band_holds_the_lowest_frequencies(band):
    field = random_array((3, 12, 15)) * np.complex64(1 + 2j)
    kept = np.ix_(range(3), *(np.fft.fftfreq(n, 1 / n).round().astype(int) for n in band))
    padded = np.zeros_like(field)
    padded[kept] = np.fft.fft2(field)[kept]
    np.testing.assert_allclose(fft2(field, band), padded[kept], atol=1e-4)
    np.testing.assert_allclose(ifft2(padded[kept], (12, 15)), np.fft.ifft2(padded), atol=1e-5)
