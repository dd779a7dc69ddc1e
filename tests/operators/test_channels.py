import numpy as np

from napari_sparse.operators.channels import ComplexPeriodic, from_channels, to_channels
from napari_sparse.operators.differences import Stencil
from tests.helpers import random_array


def test_round_trip():
    image = random_array((5, 6), np.complex64)
    np.testing.assert_array_equal(from_channels(to_channels(image)), image)


def test_the_basis_diagonalises_the_gradient():
    basis, stencil = ComplexPeriodic((5, 6)), Stencil.gradient((1, 1), periodic=True)
    x = random_array((2, 5, 6))
    expected = stencil.adjoint(stencil.forward(x))
    np.testing.assert_allclose(basis.filter(x, stencil.symbol(basis)), expected, atol=1e-5)
