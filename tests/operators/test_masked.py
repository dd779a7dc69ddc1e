import numpy as np
import pytest

from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.masked import MaskedDifferences, derivative
from tests.helpers import assert_adjoint, random_array

ROWS = [
    derivative(0, (1, 0, 0), 2.0),
    derivative(1, (0, 1, 2)),
    derivative(1, (0, 0, 3)),
    {(0, (0, 1, 0)): 0.5, (1, (-1, 0, 1)): -1.5},
]


def by_numpy(field, domain, periodic):
    margins = [(3, 3)] * 3
    padded = np.pad(np.where(domain, field, np.nan), [(0, 0), *margins], mode="wrap")
    for axis in np.flatnonzero(np.logical_not(periodic)):
        padded.swapaxes(0, axis + 1)[[0, 1, 2, -3, -2, -1]] = np.nan

    def tap(channel, offset):
        return np.roll(padded[channel], np.negative(offset), (0, 1, 2))[3:-3, 3:-3, 3:-3]

    rows = [sum(weight * tap(*key) for key, weight in row.items()) for row in ROWS]
    return np.nan_to_num(rows) * domain


@pytest.mark.parametrize("periodic", [(False,) * 3, (True,) * 3, (False, True, True)])
@pytest.mark.parametrize("shape", [(7, 13, 17), (1, 2, 5)])
def test_differences_match_numpy_and_their_adjoint(periodic, shape, rng):
    domain = rng.random(shape) > 0.1
    operator, field = MaskedDifferences(ROWS, 2, domain, periodic), random_array((2, *shape))
    np.testing.assert_allclose(
        operator.forward(field), by_numpy(field, domain, periodic), atol=1e-5
    )
    assert_adjoint(operator.forward, operator.adjoint, field.shape)


def test_diagonal_and_bound_match_the_matrix(rng):
    operator = MaskedDifferences(ROWS, 2, rng.random((3, 4, 6)) > 0.1, (False,) * 3)
    matrix = np.array([operator.forward(e.reshape(2, 3, 4, 6)).ravel() for e in np.eye(144)])
    np.testing.assert_allclose(operator.diagonal().ravel(), (matrix**2).sum(axis=1), atol=1e-5)
    assert np.linalg.norm(matrix, 2) ** 2 <= operator.bound()


def test_gradient_is_the_stencils_with_its_known_bound():
    rows = [derivative(0, (1, 0), 1 / 0.5), derivative(0, (0, 1), 1 / 2)]
    operator = MaskedDifferences(rows, 1, np.ones((5, 6), bool), (False, False))
    image = random_array((5, 6))
    expected = Stencil.gradient((0.5, 2), periodic=False).forward(image)
    np.testing.assert_allclose(operator.forward(image[None]), expected, atol=1e-6)
    assert operator.bound() == 4 * (1 / 0.5**2 + 1 / 2**2)
