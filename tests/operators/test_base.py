import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from napari_sparse.operators.base import MatrixOperator
from tests.helpers import assert_adjoint, random_array


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("matrix_type", [np.float64, np.complex64])
@pytest.mark.parametrize("image_type", [np.float32, np.complex64])
def test_acts_as_the_matrix(wrap, matrix_type, image_type):
    matrix, image = random_array((10, 12), matrix_type), random_array((3, 4), image_type)
    operator = MatrixOperator(wrap(matrix), (3, 4), (2, 5))
    np.testing.assert_allclose(operator.forward(image).ravel(), matrix @ image.ravel(), atol=1e-5)
    assert_adjoint(operator.forward, operator.adjoint, (3, 4), image_type)


def test_a_square_operator_needs_no_shape():
    assert MatrixOperator(np.eye(6), None, (2, 3)).input_shape == (2, 3)


@pytest.mark.parametrize(
    ("matrix", "shape", "message"),
    [
        (np.ones((5, 6)), (2, 3), "5 measurements"),
        (np.ones((4, 6)), None, "give shape"),
        (np.ones((4, 6)), (2, 2), "6 pixels"),
        (np.zeros((4, 6)), (2, 3), "only zeros"),
        (np.cumsum, (4,), "must be a scipy LinearOperator"),
        (LinearOperator((4, 4), np.cumsum, dtype=float), (4,), "no adjoint"),
        (LinearOperator((4, 4), np.fft.fft, np.fft.ifft, dtype=complex), (4,), "not the adjoint"),
        (LinearOperator((4, 4), np.fft.fft, np.fft.ifft, dtype=float), (4,), "dtype=complex"),
    ],
)
def test_faults_are_named(matrix, shape, message):
    with pytest.raises(ValueError, match=message):
        MatrixOperator(matrix, shape, (4,))
