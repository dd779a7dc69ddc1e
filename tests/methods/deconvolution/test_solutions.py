import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse as ns
from napari_sparse.methods.deconvolution import METHOD
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.fourier import Periodic
from napari_sparse.operators.wavelets import Wavelets
from napari_sparse.priors.wavelet import WaveletSplit
from napari_sparse.simulate.deconvolution import expose, field_of, specimen
from napari_sparse.simulate.measures import add_noise, snr
from tests.methods.deconvolution.scenes import PSF, scene, settings_of

TRUTH, BLURRED, NOISY = scene()
PRIORS = next(each for each in METHOD.settings.options() if each.name == "prior").words


@pytest.mark.parametrize("prior", [each for each in PRIORS if each != "sparse"])
def test_each_prior_sharpens_up_to_the_edges_and_its_recipe_repeats(prior):
    result = ns.deconvolve(NOISY, PSF, prior=prior, max_iter=100)
    rim = np.pad(np.zeros((56, 56), bool), 4, constant_values=True)
    assert snr(TRUTH, result.data) > snr(TRUTH, NOISY) + 2
    assert snr(TRUTH[rim], result.data[rim]) > snr(TRUTH[rim], NOISY[rim]) + 1
    assert result.data.mean() == pytest.approx(TRUTH.mean(), rel=0.01)
    np.testing.assert_array_equal(
        ns.deconvolve(NOISY, PSF, **settings_of(result)).data, result.data
    )


def penalty(prior, x):
    gradient, basis = Stencil.gradient((2, 1), periodic=True), Periodic(x.shape)
    slope = np.linalg.norm(gradient.forward(x), axis=0).astype(float)
    rough = np.sum(x * basis.filter(x, gradient.symbol(basis) ** 1.5))
    return {
        "tv": slope.sum(),
        "tikhonov": np.sum(slope**2),
        "student": np.log1p((slope / 30) ** 2).sum(),
        "laplacian": rough,
        "hybrid": slope.sum() + rough / 30,
        "hessian": np.linalg.norm(Stencil.hessian((2, 1), periodic=True).forward(x), axis=0).sum(),
        "wavelet": WaveletSplit(Wavelets((-2, -1), "db2", 3)).value(x),
        "sparse": np.abs(x).sum(),
    }[prior]


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    ("prior", "tau"),
    {
        "tv": 1,
        "tikhonov": 0.02,
        "student": 20,
        "laplacian": 0.02,
        "hybrid": 0.5,
        "hessian": 0.5,
        "wavelet": 2,
        "sparse": 1,
    }.items(),
)
def test_tau_is_the_weight_in_the_documented_objective(prior, tau, noise):
    y = expose(ndimage.convolve(200 * TRUTH[:24, :25] + 20, PSF, mode="wrap")).astype(float)
    tau = tau / 100 if noise == "poisson" else tau
    fixed = {"order": 1.5, "epsilon": 30, "offset": 0, "read_noise": 0, "spacing": (0.6, 0.3)}

    def objective(weight):
        options = {"boundary": "periodic", "tol": 1e-4, "max_iter": 1000, **fixed}
        x = ns.deconvolve(y, PSF, prior=prior, tau=weight, noise=noise, **options).data
        m = ndimage.convolve(x.astype(float), PSF, mode="wrap")
        fit = m - y * np.log(m) if noise == "poisson" else (m - y) ** 2 / 2
        return fit.sum() + tau * float(penalty(prior, x))

    assert objective(tau) < min(objective(tau / 1.5), objective(tau * 1.5))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("image", [NOISY, expose(500 * BLURRED, 2, 100)], ids=["even", "photons"])
def test_the_result_scales_with_the_image_and_not_with_the_unit_of_length(image, scale):
    plain = ns.deconvolve(image, PSF, spacing=(1, 1.5))
    scaled = ns.deconvolve(image * scale, 7 * PSF, spacing=(scale, 1.5 * scale))
    assert scaled.prior == plain.prior
    assert snr(plain.data, scaled.data / scale) > 55


def test_steering_ends_where_a_fresh_run_does():
    settings = METHOD.settings(prior="hybrid", tol=3e-4)
    run = METHOD.start(NOISY, settings, {"psf": PSF}).solve(500)
    run.tau *= 8
    fresh = ns.deconvolve(NOISY, PSF, prior="hybrid", tau=run.tau, tol=3e-4)
    assert snr(fresh.data, run.solve(500).estimate) > 50


@pytest.mark.parametrize("prior", ["auto", "tikhonov", "richardson-lucy"])
def test_zero_tolerance_takes_every_step(prior):
    calls = []
    result = ns.deconvolve(NOISY, PSF, prior=prior, tol=0, max_iter=13, callback=calls.append)
    assert result.iterations == len(calls) == 13


def test_spots_on_black_are_resolved_and_stay_non_negative(rng):
    truth, blurred = field_of((rng.random((74, 74)) < 0.003) * 1.0, PSF)
    noisy = add_noise(blurred, 20)
    result = ns.deconvolve(noisy, PSF)
    assert result.data.min() >= 0
    assert snr(truth, result.data) > 15
    assert snr(truth, ns.deconvolve(noisy, PSF, prior="sparse").data) > 15
    assert snr(truth, ns.deconvolve(noisy + 1, PSF, prior="sparse").data - 1) > 10
    assert ns.deconvolve(noisy, PSF, prior="tikhonov", nonnegative=False).data.min() < 0


def test_a_poisson_stack_is_sharpened_within_the_announced_memory():
    psf = ns.psf.gaussian((7, 7, 7), (1.5, 1.2, 1.2))
    truth, blurred = field_of(specimen((22, 46, 46)), psf)
    image = expose(500 * blurred, gain=2, offset=100)
    settings = METHOD.settings(prior="tv", spacing=(2, 1, 1))
    ns.deconvolve(image, psf, prior="tv", tau=1, max_iter=1)  # Loads the kernels.
    tracemalloc.start()
    result = ns.deconvolve(image, psf, **settings.model_dump())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert snr(1000 * truth, result.data - 100) > snr(1000 * truth, image - 100.0) + 3
    assert 0.4 < peak / METHOD.memory(image.shape, settings, {"psf": psf}) < 1


@pytest.mark.parametrize("prior", ["hybrid", "laplacian", "student"])
def test_a_tile_with_its_halo_agrees_with_the_whole(prior):
    image = expose(2000 * scene(size=96)[1], 2, 100)
    whole = ns.deconvolve(image, PSF, prior=prior, tol=5e-4)
    settings = settings_of(whole)
    halo = METHOD.halo(image.shape, METHOD.settings.create(settings), {"psf": PSF})
    tile = ns.deconvolve(image[: 30 + halo[0], : 30 + halo[1]], PSF, **settings)
    assert snr(whole.data[10:30, 10:30], tile.data[10:30, 10:30]) > 45
