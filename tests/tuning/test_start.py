import numpy as np
import pytest

from napari_sparse.priors.registry import PRIORS
from napari_sparse.tuning.checks import correlation, misfit, unexplained
from napari_sparse.tuning.search import Found
from napari_sparse.tuning.start import start_run
from tests.tuning.blurred import BASIS, TRUTH, Blurred, prior

NAMES = ["tikhonov", "laplacian", "tv", "hessian", "sparse", "wavelet", "student"]


@pytest.mark.parametrize("name", NAMES)
def test_tau_has_the_users_units_for_every_prior(name):
    plain, scaled = Blurred(0.1), Blurred(0.1)
    scaled.data, scaled.scale = scaled.data / 8, 8.0
    runs = (
        start_run(each, prior(name, epsilon=0.2 / each.scale), 0.02, 0, None).solve(20)
        for each in (plain, scaled)
    )
    np.testing.assert_allclose(*(run.estimate for run in runs), atol=2e-3)


@pytest.mark.parametrize("name", NAMES)
def test_a_priors_symbol_is_that_of_its_operator(name):
    made = prior(name, epsilon=1)
    assert PRIORS[name] is type(made)
    expected = BASIS.filter(TRUTH, made.symbol(BASIS))
    np.testing.assert_allclose(made.normal(TRUTH, BASIS), expected, atol=1e-4)


@pytest.mark.parametrize(("edge", "notes", "warnings"), [(0, 0, 0), (-1, 1, 0), (1, 1, 1)])
def test_the_edge_of_a_search_is_reported(edge, notes, warnings):
    run = start_run(Blurred(0.1), prior("tv"), "auto", 1e-3, lambda: Found(0.05, edge=edge))
    assert run.tau == run.automatic_tau == 0.05
    assert (len(run.notes), len(run.warnings)) == (notes, warnings)


def test_the_residual_tells_a_fit_from_too_much_smoothing():
    good, smooth = (
        start_run(Blurred(0.1), prior("tv"), t, 1e-3, None).solve(99) for t in (0.05, 3)
    )
    noise, signal = (run.review().extras["residual"] for run in (good, smooth))
    assert misfit(noise) == pytest.approx(1, abs=0.1)
    assert abs(correlation(noise)) < 0.1 < 0.5 < correlation(signal)
    assert unexplained(good.measurement, good.estimate) < 0.05
    assert unexplained(smooth.measurement, smooth.estimate) > 0.3


def test_a_review_leaves_the_run_as_it_was():
    run = start_run(Blurred(0.1), prior("tv"), 0.05, 1e-3, None)
    run.warn("One.", tau=1)
    run.checks.append(lambda _, remarks: remarks.warn("Two.", tau=2))
    run.review()
    assert run.review().warnings == ["One.", "Two."]
    assert run.review().extras["remedies"] == {"One.": {"tau": 1}, "Two.": {"tau": 2}}
    assert run.extras["remedies"] == {"One.": {"tau": 1}}
