import numpy as np
import pytest
from scipy import ndimage

from napari_sparse.operators.convolution import Support, reach
from tests.helpers import random_array


@pytest.mark.parametrize("size", [(3, 5), (4, 6), (15, 8)])
def test_the_transfer_function_convolves_about_the_centre(size):
    image, psf = random_array((11, 13)), random_array(size, seed=1)
    support = Support(image.shape)
    expected = ndimage.convolve(image, psf, mode="wrap")
    np.testing.assert_allclose(support.filter(image, support.transfer(psf)), expected, atol=1e-4)


def test_the_margin_holds_the_light_from_both_sides():
    box = np.ones((2, 1, 21))
    assert reach(box, 2) == (0, 10)
    assert Support.around((1, 50), box).shape == (1, 80)
    assert Support.around((1, 50), box, "periodic").shape == (1, 50)


def test_a_field_is_embedded_extended_and_cropped():
    image, support = random_array((2, 5, 7)), Support((5, 7), (20, 9))
    assert np.isfinite(support.embed(image)).sum() == image.size
    assert support.extend(image).shape == (2, 20, 9)
    for padded in support.embed(image), support.extend(image):
        np.testing.assert_array_equal(support.crop(padded), image)


def test_gaps_are_bridged_as_numpy_interpolates():
    line = np.array([np.nan, 1, np.nan, np.nan, 7, 2])
    expected = np.interp(np.arange(9), [1, 4, 5], [1, 7, 2], period=9)
    np.testing.assert_allclose(Support((6,), (9,)).extend(line), expected, rtol=1e-6)
