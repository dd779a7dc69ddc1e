import numpy as np
import pytest

from napari_sparse.operators.fourier import Mirrored
from napari_sparse.priors.registry import Tv
from napari_sparse.solvers.iterative import IterativeStep, probe_gram
from tests.helpers import random_array

SIZE = 20
BASIS = Mirrored((SIZE,))
PRIOR = Tv((1,), periodic=False)
STENCIL = PRIOR.stencil
SMOOTH = np.array([STENCIL.adjoint(STENCIL.forward(row)) for row in np.eye(SIZE)])


def step_for(gram, back, support=None):
    eigenvalues = probe_gram(gram.dot, BASIS, (SIZE,))
    return IterativeStep(gram.dot, back, PRIOR, BASIS, eigenvalues, 0 * back, 2, support)


@pytest.mark.parametrize("free", [SIZE, 12])
def test_repeated_steps_solve_the_system_after_the_penalty_changes(free):
    matrix, (back, pull) = random_array((30, SIZE)), random_array((2, SIZE), seed=1)
    gram = matrix.T @ matrix
    step = step_for(gram, back, np.arange(SIZE) < free)
    step.solve(-pull, 50.0)
    assert step.residual > 1e-3
    for _ in range(60):
        x = step.solve(pull.copy(), 3.0)
    expected = np.linalg.solve((gram + 3 * SMOOTH)[:free, :free], (back + 3 * pull)[:free])
    np.testing.assert_allclose(x, np.pad(expected, (0, SIZE - free)), atol=1e-4)
    assert step.residual < 1e-4


def test_one_step_solves_a_convolution():
    back = random_array((SIZE,))
    step = step_for(np.eye(SIZE, dtype=np.float32) + SMOOTH @ SMOOTH, back)
    step.solve(0 * back, 0.5)
    assert step.residual < 1e-5


def test_a_warm_start_takes_over_the_solution():
    matrix, back = random_array((30, SIZE)), random_array((SIZE,))
    first, second = (step_for(matrix.T @ matrix, back) for _ in range(2))
    for _ in range(30):
        first.solve(0 * back, 3.0)
    second.warm_start(first)
    second.solve(0 * back, 3.0)
    assert second.residual < 1e-4
