import numpy as np
import pytest
from skimage.restoration import denoise_tv_chambolle

from napari_sparse.core.watch import Cancelled, watching
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.fourier import Mirrored
from napari_sparse.priors.stencil import StencilSplit
from napari_sparse.solvers.admm import Admm, Quadratic
from napari_sparse.solvers.diagonal import DiagonalStep
from tests.helpers import random_array

GRADIENT = Stencil.gradient((1, 1), periodic=False)
NOISY = np.pad(np.ones((12, 14), np.float32), 8) + 0.2 * random_array((28, 30))


def data_step(image):
    basis = Mirrored(image.shape)
    return DiagonalStep(basis, np.ones(()), basis.forward(image), GRADIENT.symbol(basis))


def denoiser(tau, tol=1e-4, image=NOISY):
    return Admm(data_step(image), StencilSplit(GRADIENT), image, tau, tol)


def test_tv_agrees_with_scikit_image():
    run = denoiser(0.2).solve(1000)
    expected = denoise_tv_chambolle(NOISY.astype(float), 0.2, eps=1e-10, max_num_iter=20000)
    assert run.converged
    np.testing.assert_allclose(run.estimate, expected, atol=3e-3)


def test_steering_wakes_the_run_and_ends_where_a_fresh_one_does():
    run = denoiser(0.02).solve(1000)
    run.tau = 0.3
    assert not run.converged
    np.testing.assert_allclose(
        run.solve(1000).estimate, denoiser(0.3).solve(1000).estimate, atol=2e-3
    )


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_the_iterates_do_not_depend_on_the_scale_of_the_data(scale):
    scaled = denoiser(0.2 * scale, image=NOISY * scale).solve(20)
    np.testing.assert_allclose(scaled.estimate / scale, denoiser(0.2).solve(20).estimate, atol=1e-4)


@pytest.mark.parametrize(("tau", "expected"), [(0, NOISY), (1e4, NOISY.mean())])
def test_extreme_weights_converge(tau, expected):
    run = denoiser(tau, 1e-3).solve(500)
    assert run.converged
    np.testing.assert_allclose(run.estimate, expected, atol=1e-3)


@pytest.mark.parametrize("factor", [0.02, 50])
def test_a_change_of_the_penalty_keeps_the_multiplier(factor):
    """The multiplier of z = Lx is μu, with μ = τ/threshold and u = v − z."""
    split = StencilSplit(GRADIENT)
    run = Admm(data_step(NOISY), split, NOISY, 0.2, 0, threshold=0.2 * factor)
    changes = 0
    for _ in range(30):
        before = run.threshold
        run.step()
        if run.threshold != before:
            changes += 1
            v, gain = split.state
            multiplier = run.tau / run.threshold * (1 - gain) / 2 * v
            length, moving = np.sqrt((multiplier**2).sum(0)), gain > -0.99
            # As a subgradient of τ|z|, it has the length τ wherever z is not zero, and no more.
            assert length.max() <= run.tau * 1.001
            np.testing.assert_allclose(length[moving], run.tau, rtol=1e-3)
    assert changes


def test_zero_tolerance_takes_every_step():
    assert denoiser(0.2, tol=0).solve(37).iterations == 37


def test_a_warm_start_saves_steps():
    first, second = denoiser(0.2).solve(1000), denoiser(0.2)
    second.warm_start(first)
    assert second.solve(1000).iterations < first.iterations / 4


def test_the_quadratic_prior_is_solved_in_one_step():
    run = Quadratic(data_step(NOISY), NOISY, 0.7, 1e-3).solve(10)
    gradient = run.estimate - NOISY + 1.4 * GRADIENT.adjoint(GRADIENT.forward(run.estimate))
    assert run.iterations == 1
    assert np.abs(gradient).max() < 1e-5


def test_a_watcher_can_cancel():
    def cancel(status):
        raise Cancelled

    with watching(cancel), pytest.raises(Cancelled):
        denoiser(0.2).solve(5)
