import numpy as np
import pytest
from scipy import ndimage

from napari_sparse.operators.convolution import Support
from napari_sparse.solvers.richardson_lucy import RichardsonLucy

RNG = np.random.default_rng(0)
PSF = RNG.dirichlet(np.ones(15)).reshape(3, 5)
SUPPORT = Support((14, 15), (15, 16))
DATA = SUPPORT.embed(RNG.poisson(5, SUPPORT.field))


def start(tau, data=DATA):
    return RichardsonLucy(SUPPORT, SUPPORT.transfer(PSF), data, tau, 1e-3)


@pytest.mark.parametrize("data", [DATA, np.nan_to_num(DATA, nan=4), np.roll(DATA, (3, 2), (0, 1))])
def test_the_steps_agree_with_numpy(data):
    x = np.full(data.shape, np.nanmean(data))
    seen = ndimage.correlate(np.isfinite(data) * 1.0, PSF, mode="wrap")
    for _ in range(7):
        ratio = np.nan_to_num(data / ndimage.convolve(x, PSF, mode="wrap"))
        x = x * ndimage.correlate(ratio, PSF, mode="wrap") / seen
    run = start(1 / 7, data).solve(100)
    assert (run.iterations, run.converged) == (7, True)
    np.testing.assert_allclose(run.estimate, x, rtol=1e-3)


def test_steering_goes_on_or_starts_again():
    run = start(1 / 7).solve(100)
    for steps in 12, 3:
        run.tau = 1 / steps
        np.testing.assert_array_equal(run.solve(100).estimate, start(1 / steps).solve(100).estimate)
