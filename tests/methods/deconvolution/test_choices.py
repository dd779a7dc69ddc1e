import dask.array
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_sparse as ns
from napari_sparse.methods.deconvolution import METHOD
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.fourier import Periodic
from napari_sparse.simulate.deconvolution import expose, field_of, specimen
from napari_sparse.simulate.measures import snr
from napari_sparse.tuning.spectrum import fit_spectrum
from tests.methods.deconvolution.scenes import PSF, scene, settings_of

TRUTH, BLURRED, NOISY = scene(size=128)


def measured(image, **options):
    return settings_of(ns.deconvolve(image, PSF, prior="tv", tau=1, max_iter=1, **options))


@pytest.mark.parametrize(
    ("name", "prior"), [("horse", "tv"), ("cell", "hessian"), ("cell", "auto")]
)
def test_tau_is_near_the_best(name, prior):
    truth, _, noisy = scene(name, 96)
    result = ns.deconvolve(noisy, PSF, prior=prior)
    for factor in 1 / 4, 4:
        other = ns.deconvolve(noisy, PSF, prior=result.prior, tau=result.tau * factor)
        assert snr(truth, result.data) > snr(truth, other.data) - 0.6


def test_the_order_of_a_self_similar_process_is_found(rng):
    basis = Periodic((128, 128))
    symbol = Stencil.gradient((1, 1), periodic=True).symbol(basis)
    process = basis.filter(rng.standard_normal(basis.shape), (symbol + 1e-3) ** -0.8)
    image = ndimage.convolve(process, PSF, mode="wrap") + rng.normal(0, 0.1, basis.shape)
    spectrum = fit_spectrum(image[None].astype(np.float32), PSF, (1, 1))
    assert spectrum.order == pytest.approx(1.6, abs=0.15)
    assert spectrum.noise == pytest.approx(0.1, rel=0.03)
    assert spectrum.weight == pytest.approx(0.01, rel=0.2)


def test_read_noise_enters_the_poisson_likelihood_as_extra_counts():
    y = expose(ndimage.convolve(30 * TRUTH[:24, :25], PSF, mode="wrap"), 2, 100, 6).astype(float)
    fixed = {
        "prior": "tikhonov",
        "tau": 1e-3,
        "boundary": "periodic",
        "tol": 1e-5,
        "max_iter": 2000,
    }
    x = ns.deconvolve(y, PSF, gain=2, offset=100, read_noise=6, background=82, **fixed).data
    counts, mean = y - 100 + 6**2 / 2, ndimage.convolve(x - 82.0, PSF, mode="wrap")
    slope = ndimage.correlate(1 - counts.clip(0) / mean, PSF, mode="wrap")
    assert np.abs(slope - 2e-3 * ndimage.laplace(x, mode="wrap")).max() < 0.02 * np.abs(slope).max()


def test_gain_and_offset_are_estimated_or_taken():
    image = expose(400 * BLURRED, gain=3, offset=500)
    found = measured(image)
    assert (found["noise"], found["nonnegative"]) == ("poisson", "on")
    assert found["gain"] == pytest.approx(3, rel=0.15)
    assert found["offset"] == pytest.approx(500, abs=30)
    told = measured(expose(400 * BLURRED, 3, 500, read_noise=20), gain=3, offset=500)
    assert (told["gain"], told["offset"]) == (3, 500)
    assert told["read_noise"] == pytest.approx(20, rel=0.2)


@pytest.mark.parametrize(
    "image",
    [
        NOISY,
        BLURRED,
        ndimage.gaussian_filter(TRUTH, 0.8),
        (NOISY - 0.3).clip(0),
        np.round(255 * BLURRED),
    ],
    ids=["white", "none", "detail", "clipped", "rounded"],
)
def test_other_noise_is_not_taken_for_photons(image):
    assert measured(image)["noise"] == "gaussian"


def test_the_haze_of_a_crowded_image_does_not_lift_the_floor():
    psf = ns.psf.widefield((65, 65), 0.05, 1.2, 0.52)
    image = expose(3000 * field_of(specimen((384, 384), seed=1), psf)[1], 2, 100, 2)
    result = ns.deconvolve(image, psf, prior="tv", tau=1, max_iter=1)
    assert settings_of(result)["background"] == pytest.approx(100, abs=6)


def test_a_tile_with_the_sample_of_a_lazy_image_chooses_as_the_whole_does():
    image, inputs = scene("hubble_deep_field", 96)[2], {"psf": PSF}
    settings = METHOD.settings(prior="hybrid")
    sample = METHOD.sample(dask.array.from_array(image, 40), settings, inputs)
    tile = METHOD.start(image[:40, :40], settings, {**inputs, **sample})
    whole = METHOD.start(image, settings, inputs)
    assert (tile.tau, tile.choices) == (whole.tau, whole.choices)


def test_the_real_widefield_nucleus_comes_to_resemble_the_confocal(real_data):
    stack = tifffile.imread(real_data / "fluo-neubias" / "xyzc_16bit__dna_conf_wf.tif")
    confocal, widefield = np.moveaxis(stack[8:34, :, 38:98, 30:94], 1, 0)
    optics = {"spacing": (0.5, 0.512, 0.512), "na": 1.2, "wavelength": 0.455}
    result = ns.deconvolve(widefield, **optics, max_iter=40, refine_psf=False)
    aligned, core = (
        ndimage.shift(result.data, (2.25, -0.25, -3.75), order=1),
        np.s_[3:-3, 5:-5, 5:-5],
    )
    assert np.corrcoef(aligned[core].ravel(), confocal[core].ravel())[0, 1] > 0.85


def test_stars_on_a_grey_sky_get_a_floor_at_the_sky_and_a_photograph_none():
    truth, _, noisy = scene("hubble_deep_field", 96)
    result = ns.deconvolve(noisy + 1, PSF, prior="hybrid")
    assert settings_of(result)["background"] == pytest.approx(1 + np.median(truth), abs=0.02)
    free = ns.deconvolve(noisy + 1, PSF, prior="hybrid", nonnegative=False)
    assert snr(truth, result.data - 1) > snr(truth, free.data - 1) + 0.3
    assert measured(NOISY + 1)["nonnegative"] == "off"
