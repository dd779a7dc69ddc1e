import numpy as np
import pytest

from napari_sparse.operators.fourier import Mirrored
from napari_sparse.operators.masked import MaskedDifferences, derivative
from napari_sparse.solvers.dual import DualFista, FilteredPrimalDual, Term
from tests.helpers import random_array

GRID, TAU = (19, 61), 0.4
ROWS = [derivative(c, orders) for orders in ((1, 0), (0, 1)) for c in range(2)]
OPERATOR = MaskedDifferences(ROWS, 2, np.ones(GRID, bool), (False, False))


def matrices(differences):
    return np.moveaxis(differences.reshape(2, 2, *GRID), (0, 1), (-2, -1))


def test_steps_and_gap_match_numpy(rng):
    y, strength = random_array((2, *GRID)), rng.uniform(0.1, 1, GRID).astype(np.float32)
    run = DualFista(y, OPERATOR, [Term(2, 2, "nuclear", 1.5)], TAU, 0, strength=strength).solve(9)
    p = ahead = np.zeros((4, *GRID))
    t, radius = 1, 1.5 * strength[..., None]
    for _ in range(9):
        moved = ahead + OPERATOR.forward(y - TAU * OPERATOR.adjoint(ahead)) / (8 * TAU)
        u, s, vt = np.linalg.svd(matrices(moved))
        new = np.moveaxis(u * np.minimum(s, radius)[..., None, :] @ vt, (-2, -1), (0, 1))
        t, before = (1 + np.sqrt(1 + 4 * t**2)) / 2, t
        p, older = new.reshape(p.shape), p
        ahead = p + (before - 1) / t * (p - older)
    x = y - TAU * OPERATOR.adjoint(p)
    np.testing.assert_allclose(run.estimate, x, atol=1e-4)
    singular = np.linalg.svd(matrices(OPERATOR.forward(x)), compute_uv=False)
    primal = np.sum((x - y) ** 2) / 2 + TAU * np.sum(radius * singular)
    dual = (np.sum(y**2) - np.sum(x**2)) / 2
    assert run.residual == pytest.approx(1 - dual / primal, rel=0.01)


def test_filtered_steps_reach_the_same_minimum_sooner(rng):
    orders = {(2, 0): 1, (1, 1): 2**0.5, (0, 2): 1}
    rows = [derivative(c, each, gain) for each, gain in orders.items() for c in range(2)]
    operator = MaskedDifferences(rows, 2, rng.random(GRID) > 0.02, (False, False))
    y, weights = random_array((2, *GRID)), rng.uniform(0.5, 1, GRID)
    problem = y, operator, [Term(3, 2, "nuclear")], 2.0, 0, weights
    basis = Mirrored(GRID)
    symbol = sum(4 * np.sin(np.pi * f) ** 2 for f in basis.frequencies()) ** 2
    filtered = FilteredPrimalDual(*problem, basis=basis, symbol=symbol)
    exact = DualFista(*problem).solve(8000).estimate
    plain, quick = (
        np.std(run.solve(100).estimate - exact) for run in (DualFista(*problem), filtered)
    )
    assert quick < 0.7 * plain
    assert np.std(filtered.solve(2000).estimate - exact) < 0.01
