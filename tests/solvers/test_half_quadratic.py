import numpy as np
import pytest
from scipy.optimize import minimize

from napari_sparse.operators.base import MatrixOperator
from napari_sparse.priors.magnitude import MagnitudePrior
from napari_sparse.solvers.half_quadratic import HalfQuadratic
from tests.helpers import random_array

MATRIX = random_array((9, 12), np.complex64) / 4
DATA = random_array((9,), np.complex64, seed=1)


def start(prior, tau, tol):
    operator = MatrixOperator(MATRIX, (3, 4), DATA.shape)
    return HalfQuadratic(operator, DATA, 1.0, prior, operator.adjoint(DATA), tau, tol)


@pytest.mark.parametrize("kind", ["tv", "tv-anisotropic", "sparse"])
@pytest.mark.parametrize("potential", ["power", "saturating", "log"])
@pytest.mark.parametrize("p", [0.3, 1, 2])
def test_the_cost_never_rises(kind, potential, p):
    prior = MagnitudePrior(kind, potential, p, 0.01, 0.5, shrinkage=0.3)
    run = start(prior, 0.2, 0)
    costs = [run.cost]
    run.solve(40, lambda run: costs.append(run.cost))
    assert (np.diff(costs) <= 0).all()
    assert costs[-1] < 0.9 * costs[0]
    misfit = np.linalg.norm(MATRIX @ run.estimate.ravel() - DATA)
    assert run.cost == pytest.approx(misfit**2 / 2 + 0.2 * prior.value(run.estimate), rel=1e-5)


def test_a_steered_convex_problem_reaches_its_minimum():
    def cost(parts):
        field = parts.view(complex)
        misfit = np.linalg.norm(MATRIX @ field - DATA)
        return misfit**2 / 2 + 0.3 * np.hypot(np.abs(field), 0.05).sum()

    run = start(MagnitudePrior("sparse", "power", 1, 0.05, 1), 0.02, 1e-4).solve(500)
    run.tau = 0.3
    assert not run.converged
    assert run.solve(500).converged
    assert run.cost == pytest.approx(minimize(cost, np.zeros(24)).fun, rel=1e-4)
