import numpy as np
import pytest

from napari_sparse.priors.eddies import BANDS, SIZES, Process, Spectrum
from napari_sparse.solvers.kriging import Covariance, Weights
from napari_sparse.solvers.neighbours import neighbours

SHAPE = (4, 5)
VARIANCES = np.outer([1, 0.2, 0.5], SIZES / 30)


def covariance(rng, *, even, shape=SHAPE, eddies=VARIANCES, known=None):
    spectrum = Spectrum(eddies, np.array([0.01, 0.02, 0.04]), 2.0, (0.6, 0.3, 0.1))
    gains = np.ones((len(BANDS), *shape)) if even else rng.uniform(0.5, 2, (len(BANDS), *shape))
    process = Process(spectrum, gains, rng.uniform(1, 2, shape), rng.random(shape))
    known = np.arange(np.prod(shape)).reshape(shape) % 6 != 2 if known is None else known
    return Covariance(process, neighbours(known), (1, 1.3))


def dense(function):
    return function(np.eye(60, dtype=np.float32).reshape(60, 3, *SHAPE)).reshape(60, 60)


def test_draws_have_the_covariance_that_is_solved_with(rng):
    model = covariance(rng, even=False, eddies=VARIANCES / 100)
    known = np.tile(model.grid.known.ravel(), 3)
    matrix = dense(lambda weights: model.apply(weights)[0])[np.ix_(known, known)]
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-6)
    drawn = model.draw(150, rng)[1].reshape(150, -1)[:, known]
    assert np.mean(drawn * np.linalg.solve(matrix, drawn.T).T) == pytest.approx(1, abs=0.06)


def test_with_all_neighbours_the_preconditioner_is_the_inverse(rng):
    known = np.indices(SHAPE).sum(axis=0) % 3 != 1
    model = covariance(rng, even=True, known=known)
    data = model.draw(18, rng)[1] * known
    np.testing.assert_allclose(model.apply(model.precondition(data))[0], data, atol=1e-3)


def test_a_vector_that_is_left_out_is_judged_in_its_own_deviations(rng):
    model = covariance(rng, even=True, shape=(40, 40))
    errors, variances = model.left_out(model.draw(1, rng)[1][0])
    own = model._white - model._own
    expected = 1 + own[:, model.grid.known] / variances
    assert np.mean(errors**2 / expected) == pytest.approx(1, abs=0.08)


def test_the_estimate_is_the_conditional_mean(rng):
    model = covariance(rng, even=False)
    known, data = np.tile(model.grid.known.ravel(), 3), model.draw(1, rng)[1]
    exact = np.linalg.solve(
        dense(lambda weights: model.apply(weights)[0])[np.ix_(known, known)], data.ravel()[known]
    )
    expected = exact @ dense(lambda weights: model.image(model.apply(weights)[1], 1))[known]
    weights = Weights(model, data)
    weights.solve(1e-8)
    np.testing.assert_allclose(weights.flow(1).ravel(), expected, atol=1e-4)


def test_swirls_have_no_divergence_whatever_their_gains(rng):
    smooth = VARIANCES * [[1], [0], [0]] * (SIZES > 3)
    model = covariance(rng, even=False, shape=(30, 30), eddies=smooth)
    y, x, _ = model.image(model.draw(1, rng)[0], 1)[0]
    parts = np.gradient(y, axis=0)[1:-1, 1:-1], np.gradient(x, 1.3, axis=1)[1:-1, 1:-1]
    assert np.std(parts[0] + parts[1]) < 0.05 * np.std(parts[0])


def test_of_two_points_only_one_is_predicted_from_the_other(rng):
    rows = neighbours(rng.random((20, 17)) > 0.3).earlier
    pairs = {(row[-1], other) for row in rows for other in row[:-1] if other >= 0}
    assert len(pairs) > 10 * len(rows) and not pairs & {pair[::-1] for pair in pairs}
