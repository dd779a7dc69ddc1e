import numpy as np

from napari_sparse.priors.registry import StudentT, Tv
from napari_sparse.simulate.measures import snr
from napari_sparse.solvers.regularised import solver_for
from tests.solvers.test_admm import GRADIENT, NOISY, data_step


def test_student_keeps_the_height_of_a_step_that_tv_shrinks():
    truth = np.pad(np.ones((12, 14)), 8)
    grid = {"periodic": GRADIENT.periodic}
    tv = solver_for(Tv((1, 1), **grid), data_step(NOISY), NOISY, 0.4, 1e-3).solve(500)
    student = solver_for(StudentT((1, 1), 0.1, **grid), data_step(NOISY), NOISY, 0.04, 1e-3)
    student.solve(900)
    assert student.converged
    assert snr(truth, student.estimate) > snr(truth, tv.estimate) + 2
