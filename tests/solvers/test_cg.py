import numpy as np
import pytest

from napari_sparse.solvers.cg import conjugate_gradient
from tests.helpers import random_array


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("precondition", [None, lambda r: r / 3])
def test_agrees_with_a_dense_solve(dtype, precondition):
    root, rhs = random_array((12, 12), dtype), random_array((12,), dtype)
    matrix = root.conj().T @ root + np.eye(12)
    x, residual = conjugate_gradient(
        matrix.dot, rhs, 0 * rhs, max_iter=50, tol=1e-10, precondition=precondition
    )
    assert residual < 1e-10
    np.testing.assert_allclose(x, np.linalg.solve(matrix, rhs), atol=1e-8)
