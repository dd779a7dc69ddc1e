import numpy as np
import pytest
from scipy.optimize import minimize

from napari_sparse.operators.convolution import Support
from napari_sparse.operators.differences import Stencil
from napari_sparse.solvers.admm import Quadratic
from napari_sparse.solvers.blurred import BlurredStep
from napari_sparse.solvers.observed import Floor, Observed
from tests.helpers import assert_prox, random_array


def fit_prox(v, y, penalty, poisson):
    b = penalty * v - 1
    root = (b + np.sqrt(b**2 + 4 * penalty * y)) / (2 * penalty)
    return np.where(np.isnan(y), v, root if poisson else (y + penalty * v) / (1 + penalty))


def test_the_twin_is_the_proximal_map_of_the_poisson_term():
    y = np.array([0.5, 2.0, 7.0])
    assert_prox(
        lambda v: fit_prox(v, y, 0.5, True),
        lambda w: 2 * (w - y * np.log(w.clip(1e-300))),
        np.array([-1.0, 1.0, 9.0]),
    )


@pytest.mark.parametrize("poisson", [False, True])
def test_the_fit_agrees_with_numpy(poisson):
    y, v, blurred = random_array((3, 2, 30, 41))
    y = np.where(y < -1, np.nan, y.clip(0))
    observed = Observed(y, v, 0.3, poisson=poisson)
    gap = blurred - fit_prox(v, y, 0.3, poisson)
    v = v + 1.8 * gap
    w = fit_prox(v, y, 0.3, poisson)
    np.testing.assert_allclose(observed.update(blurred, 0.6), w - (v - w) / 2, atol=1e-4)
    assert observed.change == pytest.approx(np.linalg.norm(gap), rel=1e-4)


def test_the_floor_agrees_with_numpy():
    start, x, pull = random_array((3, 30, 41))
    floor = Floor(start, 0.2, 1.0)
    floor.update(x)
    floor.retune(2.0)
    v = np.maximum(start, 0.2) + 1.8 * (x - np.maximum(start, 0.2))
    p = np.maximum(v, 0.2)
    expected = pull + 2.0 / 4.0 * (p - (v - p) / 2)
    floor.add_target(pull, 4.0)
    np.testing.assert_allclose(pull, expected, atol=1e-5)


@pytest.mark.parametrize(("poisson", "floor"), [(False, None), (False, 1.5), (True, 0.5)])
def test_the_step_finds_the_minimum_that_a_general_solver_does(rng, poisson, floor):
    support, psf, tau = Support((9, 10), (12, 12)), rng.random((3, 4)) / 6, 0.01
    y = support.embed(rng.poisson(3, support.field))
    y[4, 5] = np.nan
    transfer, seen = support.transfer(psf), np.isfinite(y)
    symbol = Stencil.gradient((1, 1), periodic=True).symbol(support)

    def objective(x):
        x = x.reshape(support.shape)
        w, smooth = support.filter(x, transfer), support.filter(x, symbol)
        cost, slope = (w - y * np.log(w), 1 - y / w) if poisson else ((w - y) ** 2 / 2, w - y)
        gradient = support.filter(np.where(seen, slope, 0), transfer.conj()) + 2 * tau * smooth
        return cost[seen].sum() + tau * np.sum(x * smooth), gradient.ravel()

    start = np.full(support.shape, 3, np.float32)
    bounds = [(floor, None)] * start.size
    expected = minimize(objective, np.full(start.size, 3.0), jac=True, bounds=bounds, tol=1e-13).x
    step = BlurredStep(support, transfer, y, symbol, start, poisson=poisson, floor=floor)
    run = Quadratic(step, start, tau, 1e-5).solve(2000)
    assert run.converged
    np.testing.assert_allclose(run.estimate.ravel(), expected, atol=0.01)
