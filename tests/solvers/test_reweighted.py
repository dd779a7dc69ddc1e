import numpy as np
import pytest
from scipy import ndimage
from scipy.special import xlogy

from napari_sparse.operators import blocks, directional
from napari_sparse.operators.convolution import Blur, Support
from napari_sparse.priors.adaptive import AdaptivePrior
from napari_sparse.psf import gaussian
from napari_sparse.solvers.coarse_first import CoarseFirst
from napari_sparse.solvers.counts import Counts
from napari_sparse.solvers.reweighted import Reweighted
from tests.helpers import random_array

STEPS = np.array([(0, 0, 1), (0, 1, -1), (1, 0, 0)])
SLOPES = np.array([0.1, 0.5, 2], np.float32)


def roughness(u):
    for step, slope in zip(STEPS, SLOPES, strict=True):
        a, b = (np.roll(u, sign * step, (0, 1, 2)) - u for sign in (-1, 1))
        yield (a + b) ** 2 + slope * (a**2 + b**2) / 2


@pytest.mark.parametrize("shape", [(3, 7, 9), (4, 70, 6), (1, 1, 5), (2, 3, 53), (2, 2, 1)])
def test_the_roughness_and_its_gradient_agree_with_numpy(rng, shape):
    u, change = rng.standard_normal((2, *shape), np.float32)
    weights = rng.random((3, *blocks.block_shape(shape)), np.float32)
    each = np.kron(weights, np.ones((2, 2, 2)))[(slice(None), *map(slice, shape))]

    def value(u):
        return np.sum(each * list(roughness(u))) / 2

    gradient, rows = np.zeros_like(u), np.empty((*weights.shape[:-1], shape[-1]), np.float32)
    found = directional.add_gradient(u, STEPS, SLOPES, blocks.along_rows(weights, rows), gradient)
    assert found == pytest.approx(value(u), 1e-4)
    sums = [directional.block_roughness(u, *each) for each in zip(STEPS, SLOPES, strict=True)]
    assert np.sum(weights * sums) / 2 == pytest.approx(value(u), 1e-4)
    assert np.sum(gradient * change) == pytest.approx(
        (value(u + change) - value(u - change)) / 2, 1e-3
    )


@pytest.mark.parametrize("shape", [(3, 7, 9), (12, 2, 41), (1, 1, 1)])
def test_the_smoothing_agrees_with_scipy(shape):
    volume, deviations = random_array(shape), np.array([2.2, 0, 0.7])
    expected = ndimage.gaussian_filter(volume, deviations, mode="wrap", truncate=2.5)
    np.testing.assert_allclose(blocks.smooth(volume, deviations), expected, atol=1e-6)


@pytest.mark.parametrize("shape", [(3, 7, 9), (4, 6, 40), (1, 1, 5)])
def test_the_restriction_is_the_adjoint_of_an_interpolation_that_keeps_constants(rng, shape):
    volume, coarse = random_array(shape), rng.random(blocks.block_shape(shape), np.float32)
    spread, flat = 0 * volume, volume.copy()
    blocks.add_and_scale(spread, coarse)
    blocks.add_and_scale(flat, 0 * coarse + 1, 0 * coarse + 3)
    assert np.sum(spread * volume) == pytest.approx(np.sum(coarse * blocks.restrict(volume)), 1e-4)
    np.testing.assert_allclose(flat, 3 * volume + 3, atol=1e-5)
    assert blocks.block_sums(volume).sum() == pytest.approx(volume.sum(), abs=1e-4)


@pytest.mark.parametrize("gain", [0.0, 1.0])
def test_the_loss_and_its_slope_agree_with_numpy(rng, gain):
    mean = rng.uniform(0, 60, (5, 40))
    y = rng.poisson(mean) + 200.0 * (rng.random(mean.shape) < 0.05)
    y[0, 0] = np.nan

    def loss(m):
        deviance = 2 * (m - y - xlogy(y + 4, (m + 4) / (y + 4))) if gain else (m - y) ** 2 / 4
        return np.nan_to_num(25 * (np.sqrt(1 + deviance / 25) - 1))

    counts, slope = Counts(y.astype(np.float32), gain, 2.0), mean.astype(np.float32)
    assert counts.loss(slope) == pytest.approx(loss(mean).sum(), 1e-4)
    np.testing.assert_allclose(slope, (loss(mean + 1e-4) - loss(mean - 1e-4)) / 2e-4, atol=1e-4)
    u, rate = counts.stabilised(mean.astype(np.float32)), np.ones(mean.shape, np.float32)
    counts.chain(u, rate)
    np.testing.assert_allclose(counts.image(u), mean, rtol=1e-4)
    np.testing.assert_allclose(
        rate, (counts.image(u + 0.1) - counts.image(u - 0.1)) / 0.2, atol=2e-3
    )


@pytest.mark.parametrize("count", [1, 3])
def test_the_blur_has_its_adjoint_and_gives_each_plane_its_psf(count):
    psfs = [np.roll(gaussian((3, 5, 5), 0.6 + k), 1, axis=2) for k in range(count)]
    blur = Blur(Support((5, 8, 9), (8, 12, 15)), psfs)
    x, y = random_array((8, 12, 15)), random_array((5, 8, 9))
    assert np.sum(blur.forward(x) * y) == pytest.approx(np.sum(x * blur.adjoint(y)), abs=1e-3)
    x[...], x[4, 3, 3] = 0, 1
    np.testing.assert_allclose(blur.forward(x)[3:, 1:6, 1:6], psfs[-1][:2], atol=1e-6)


def test_the_solver_ends_where_the_gradient_of_the_objective_vanishes(rng):
    blur = Blur(Support((20, 22), (30, 30)), [gaussian((7, 7), 1.2)])
    scene = 20 + 200 * (rng.random((30, 30)) < 0.1).astype(np.float32)
    counts = Counts(rng.poisson(blur.forward(scene)).astype(np.float32), 1, 1)
    run = Reweighted(counts, blur, AdaptivePrior(blur, (1, 1)), 2, 1e-5).solve(2000)
    u, slope = counts.stabilised(run.estimate), np.ascontiguousarray(blur.forward(run.estimate))
    counts.loss(slope)
    gradient = np.ascontiguousarray(blur.adjoint(slope))
    counts.chain(u, gradient)
    size, prior = np.linalg.norm(gradient), AdaptivePrior(blur, (1, 1))
    prior.reweigh(u, 2)
    prior.add_gradient(u, gradient)
    assert np.linalg.norm(gradient) < 0.02 * size


@pytest.mark.parametrize("side", [5, 6, 7, 8])
def test_the_binned_blur_is_that_of_a_specimen_that_is_even_in_each_bin(rng, side):
    blur = Blur(Support((3, 10, 12), (4, 20, 24)), [rng.random((3, side, 13 - side), np.float32)])
    x = rng.random((4, 10, 12), np.float32)
    counts = Counts(blur.forward(x.repeat(2, 1).repeat(2, 2) / 4), 1, 1)
    np.testing.assert_allclose(blur.binned().forward(x), counts.binned().data, rtol=1e-4)


def test_a_coarse_start_ends_where_a_fine_one_does_and_a_warm_one_skips_it(rng):
    blur = Blur(Support((6, 17, 19), (10, 25, 27)), [gaussian((5, 7, 7), 1.2)])
    scene = 3000 * ndimage.gaussian_filter(rng.random((10, 25, 27), np.float32), 2) ** 4
    data = rng.poisson(blur.forward(scene)).astype(np.float32)
    data[:, 3, 5:9] = np.nan
    counts, crop = Counts(data, 1, 1), blur.support.crop
    fine = Reweighted(counts, blur, AdaptivePrior(blur, (1, 1, 1)), 2, 1e-4).solve(500)
    run, warm = (CoarseFirst(counts, blur, (1, 1, 1), tau, 1e-4) for tau in (1, 2))
    assert run.solve(3).estimate.shape == scene.shape
    run.tau = 2
    np.testing.assert_allclose(crop(run.solve(500).estimate), crop(fine.estimate), rtol=0.03)
    warm.warm_start(run)
    assert warm.solve(500).iterations < run.iterations / 2
