import numpy as np
import pytest
from scipy.special import xlogy

from napari_sparse.operators import directional
from napari_sparse.operators.convolution import Blur, Support
from napari_sparse.priors.adaptive import AdaptivePrior
from napari_sparse.psf import gaussian
from napari_sparse.solvers.counts import Counts
from napari_sparse.solvers.reweighted import Reweighted
from tests.helpers import random_array

STEPS = np.array([(0, 0, 1), (0, 1, -1), (1, 0, 0)])
SLOPES = np.array([0.1, 0.5, 2], np.float32)


def roughness(u):
    for step, slope in zip(STEPS, SLOPES, strict=True):
        a, b = (np.roll(u, sign * step, (0, 1, 2)) - u for sign in (-1, 1))
        yield (a + b) ** 2 + slope * (a**2 + b**2) / 2


@pytest.mark.parametrize("shape", [(3, 7, 9), (4, 70, 6), (1, 1, 5)])
def test_the_roughness_and_its_gradient_agree_with_numpy(rng, shape):
    u, change = rng.standard_normal((2, *shape), np.float32)
    weights = rng.random((3, *directional.block_shape(shape)), np.float32)
    each = np.kron(weights, np.ones((2, 2, 2)))[(slice(None), *map(slice, shape))]

    def value(u):
        return np.sum(each * list(roughness(u))) / 2

    gradient, sums = np.zeros_like(u), directional.block_roughness(u, STEPS, SLOPES)
    assert directional.add_gradient(u, STEPS, SLOPES, weights, gradient) == pytest.approx(
        value(u), 1e-4
    )
    assert np.sum(weights * sums) / 2 == pytest.approx(value(u), 1e-4)
    assert np.sum(gradient * change) == pytest.approx(
        (value(u + change) - value(u - change)) / 2, 1e-3
    )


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
