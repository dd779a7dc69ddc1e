import numpy as np
import pytest

from napari_sparse.tuning.risk import Stein, generalised_cross_validation, held_out
from tests.tuning.blurred import TRUTH, Blurred, prior

UNEVEN = np.linspace(0.05, 0.3, 96, dtype=np.float32)


def true_error(measurement, x):
    return np.mean(measurement.weigh(measurement.predict(x) - measurement.predict(TRUTH)) ** 2)


@pytest.mark.parametrize("deviation", [0.15, UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize("name", ["tikhonov", "tv", "hessian"])
@pytest.mark.parametrize("tau", [0.01, 0.1, 0.6])
def test_steins_estimate_is_the_true_error(deviation, name, tau):
    measurement = Blurred(deviation)
    stein = Stein(measurement, probes=2)
    solutions = [each.solver(prior(name), tau, 0).solve(40).estimate for each in stein.measurements]
    expected = true_error(measurement, solutions[0])
    assert stein.risk(solutions) == pytest.approx(expected, rel=0.05, abs=0.04)


def test_the_curves_have_their_minimum_where_the_true_error_has():
    measurement, taus = Blurred(0.15), np.geomspace(0.005, 1.28, 9)

    def solve(each, tau):
        return each.solver(prior("tv"), tau, 0).solve(60).estimate

    errors = np.array([true_error(measurement, solve(measurement, tau)) for tau in taus])
    stein = [*map(Stein(measurement).curve(prior("tv"), 60), taus)]
    gcv = [generalised_cross_validation(measurement, lambda m, t=t: solve(m, t)) for t in taus]
    assert max(errors[np.argmin(stein)], errors[np.argmin(gcv)]) < 1.15 * errors.min()


def test_held_out_samples_are_hidden_from_the_solver_and_alone_are_scored(rng):
    measurement, hidden = Blurred(0.1), rng.random(TRUTH.shape) < 0.2

    def solve(rest):
        np.testing.assert_array_equal(rest.weight, ~hidden)
        return TRUTH

    assert held_out(measurement, hidden, solve) == pytest.approx(hidden.sum(), rel=0.1)
