import numpy as np
import pytest
import pywt

from napari_sparse.operators.fourier import Periodic
from napari_sparse.operators.wavelets import Wavelets
from tests.helpers import assert_adjoint, random_array


@pytest.mark.parametrize(
    ("shape", "axes"), [((31,), (-1,)), ((2, 53, 47), (-2, -1)), ((3, 7, 5), (-3, -2, -1))]
)
def test_the_adjoint_and_the_symbol(shape, axes):
    transform, basis, x = Wavelets(axes, "db3", 2), Periodic(shape), random_array(shape)
    assert_adjoint(transform.forward, transform.adjoint, shape)
    expected = basis.filter(x, transform.symbol(basis))
    np.testing.assert_allclose(transform.adjoint(transform.forward(x)), expected, atol=1e-5)


def test_the_bands_are_those_of_pywavelets_up_to_a_shift():
    x = random_array((16, 24))
    theirs = pywt.swtn(x, "db2", 2, norm=True, trim_approx=True)[:0:-1]
    # The filters are correlated, not convolved, which mirrors the bands of the mirrored image.
    for ours, level in zip(
        Wavelets((-2, -1), "db2", 2).forward(x[::-1, ::-1]), theirs, strict=True
    ):
        for band, key in zip(ours, ("ad", "da", "dd"), strict=True):
            np.testing.assert_allclose(np.sort(band, None), np.sort(level[key], None), atol=1e-5)


def test_a_wavelet_that_is_not_orthogonal_is_refused():
    with pytest.raises(ValueError, match="orthogonal"):
        Wavelets((-1,), "bior2.2")
