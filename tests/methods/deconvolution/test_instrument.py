"""The defaults under a microscope with flaws."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse as ns
from benchmarks.ground_deconvolution import STACK, richardson_lucy, snr, solve
from napari_sparse.core.dataset import Dataset
from napari_sparse.methods.deconvolution import METHOD
from napari_sparse.simulate.deconvolution import expose, field_of, specimen
from napari_sparse.simulate.fluorescence import FluorescenceMicroscope
from tests.methods.deconvolution.scenes import PSF, settings_of

MICROSCOPE = FluorescenceMicroscope()
SCENE = ndimage.gaussian_filter(specimen((128, 128), seed=2), 0.5)
CLEAN = MICROSCOPE.record(SCENE)
AIRY = ns.psf.widefield((49, 49), 0.065, 1.3, 0.52)
QUICK = {"refine_psf": False, "max_iter": 1}


@cache
def plain():
    return solve(MICROSCOPE, CLEAN)


def blobs():
    scene = np.zeros((20, 56, 56), np.float32)
    scene[[5, 10, 14], [18, 36, 20], [18, 26, 38]] = 1
    return ndimage.gaussian_filter(scene, (0.8, 1.5, 1.5))


def test_the_default_beats_the_best_richardson_lucy_and_leaves_only_noise():
    result = plain()
    assert snr(CLEAN, result.data) > richardson_lucy(CLEAN, AIRY, [...])[0] + 0.5
    assert result.extras["residual"].std() == pytest.approx(1, abs=0.12)
    assert result.warnings == ()
    assert not any("Left out" in note for note in result.notes)


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ({"hot_pixels": 4}, "4 hot or dead pixel"),
        ({"dead_columns": 1}, "1 hot or dead column"),
        ({"border": 5}, "zeros"),
        ({"bead": 200}, "Poisson"),
    ],
)
def test_a_flaw_is_reported_and_costs_little_away_from_it(flaw, words):
    recording = replace(MICROSCOPE, **flaw).record(SCENE)
    result, far = solve(MICROSCOPE, recording), ~ndimage.maximum_filter(recording.flawed, 25)
    assert words in " ".join(result.notes)
    assert snr(recording, result.data, far) > snr(CLEAN, plain().data, far) - 0.7
    assert ("border" in flaw) == (result.data[:5] == 0).all()


def test_a_wide_psf_is_narrowed_and_a_far_too_wide_one_is_warned_of():
    wide = solve(MICROSCOPE, CLEAN, wavelength=0.6)
    assert settings_of(wide)["psf_width"] < 0.97
    assert snr(CLEAN, wide.data) > snr(CLEAN, plain().data) - 1
    assert settings_of(solve(MICROSCOPE, CLEAN, wavelength=0.6, **QUICK))["psf_width"] == 1
    assert "too wide" in solve(MICROSCOPE, CLEAN, wavelength=0.85, max_iter=1).warnings[0]


@pytest.mark.parametrize("density", [0.002, 0.03])
def test_an_exact_psf_is_kept_on_a_field_of_beads(rng, density):
    beads = ndimage.gaussian_filter(1.0 * (rng.random((128, 128)) < density), 0.6)
    result = solve(MICROSCOPE, MICROSCOPE.record(beads), max_iter=1)
    assert settings_of(result)["psf_width"] == pytest.approx(1, abs=0.01)
    assert result.warnings == ()


def test_the_aperture_is_fitted_to_the_haze_unless_the_width_is_given():
    recording = replace(STACK, na=1.1).record(np.pad(blobs(), ((0, 0), (4, 4), (4, 4))), margin=0)
    found = settings_of(solve(STACK, recording, max_iter=1))["aperture"]
    assert found == pytest.approx(1.1 / 1.3, abs=0.05)
    assert (
        settings_of(solve(STACK, recording, max_iter=1, psf_width=1, aberration=0))["aperture"] == 1
    )


def test_noise_that_is_cut_off_at_black_is_warned_of_but_few_photons_are_not(rng):
    level = np.quantile(CLEAN.image, 0.3)
    assert "clipped at black" in ns.deconvolve(CLEAN.image.clip(level), AIRY, **QUICK).warnings[0]
    for ground in 0.05, 0.3, 1:
        photons = rng.poisson(ground + (CLEAN.image - level).clip(0) / 20)
        assert ns.deconvolve(3 * photons, AIRY, **QUICK).warnings == ()


def test_smoothed_noise_and_saturated_objects_are_warned_of():
    blocky = np.kron(CLEAN.image[::2, ::2], np.ones((2, 2)))
    assert "do not explain" in ns.deconvolve(blocky, AIRY).warnings[-1]
    assert "saturated" in ns.deconvolve(CLEAN.image.clip(0, 450), AIRY, **QUICK).warnings[0]


def test_dark_and_flat_images_are_applied(rng):
    flat = np.linspace(0.6, 1.4, 96) * rng.normal(1, 0.05, (96, 96))
    dark = rng.normal(100, 15, flat.shape)
    image = (CLEAN.image - 100.0) * flat + dark
    result = ns.deconvolve(image, AIRY, dark=np.stack([dark] * 3), flat=1000 * flat + dark)
    assert snr(CLEAN, result.data + 100) > snr(CLEAN, plain().data) - 0.7
    with pytest.raises(ValueError, match="dark image has shape"):
        ns.deconvolve(image, AIRY, dark=dark[1:])


def test_a_dim_ground_beside_bright_detail_comes_out_smoother(rng):
    truth = 30 + 1500 * (np.arange(96) > 60) * rng.uniform(0.5, 1.5, (96, 96))
    image = expose(ndimage.convolve(truth, PSF), 3, 430)
    assert ns.deconvolve(image, PSF).data[:, :40].std() < image[:, :40].std() / 2


def test_each_frame_of_a_bleaching_series_finds_its_own_ground():
    light = 1000 * field_of(specimen((106, 106)), PSF)[1] + 200
    series = np.stack([expose(k * light, 2, 100, 2, seed=n) for n, k in enumerate([1, 0.8, 0.5])])
    result = ns.deconvolve(series, PSF, axes="TYX")
    assert np.quantile(result.data, 0.2, axis=(1, 2)) == pytest.approx([500, 420, 300], rel=0.05)
    assert result.extras["residual"].shape == series.shape


def test_flicker_and_bleaching_along_a_stack_are_found_and_not_invented():
    scene = np.pad(blobs(), ((0, 0), (12, 12), (12, 12)))
    even, uneven = (
        replace(STACK, **flaw).record(scene, 3000, margin=0)
        for flaw in ({}, {"bleaching": 0.3, "flicker": 0.04})
    )
    assert settings_of(solve(STACK, even, **QUICK))["illumination"] == "even"
    found = settings_of(solve(STACK, uneven, **QUICK))["illumination"]
    lamp = (uneven.image.mean(axis=(1, 2)) - 100) / (even.image.mean(axis=(1, 2)) - 100)
    assert np.std(np.log(found / lamp)) < np.std(np.log(lamp)) / 3


def test_the_psf_follows_the_depth():
    deep = {"sample_index": 1.36, "depth": 3.0}
    recording = replace(STACK, **deep).record(blobs(), margin=4)
    told, untold = (solve(STACK, recording, refine_psf=False, **each).data for each in (deep, {}))
    assert snr(recording, told) > snr(recording, untold) + 2
    assert np.sum(told - 100) == pytest.approx(np.sum(recording.truth - 100), rel=0.08)


def test_spherical_aberration_is_fitted_with_its_sign():
    recording = replace(STACK, spherical=-0.3).record(blobs(), 1000, margin=8)
    assert settings_of(solve(STACK, recording, max_iter=1))["aberration"] < -0.1


def test_a_psf_in_fft_order_in_colour_or_of_several_beads_is_recognised():
    beads = np.zeros((96, 96))
    beads[[20, 30, 70], [25, 70, 50]] = 1000, 700, 900
    expected = ns.deconvolve(CLEAN.image, PSF, **QUICK).extras["psf"]
    for given, word in [
        (np.fft.ifftshift(PSF), "FFT order"),
        (np.stack([PSF] * 3, axis=-1), "colour"),
        (ndimage.convolve(beads, PSF) + 10, "several beads"),
    ]:
        result = ns.deconvolve(CLEAN.image, given, **QUICK)
        assert word in result.notes[0]
        assert result.extras["psf"].max() == pytest.approx(expected.max(), rel=0.05)


def test_a_colour_picture_is_solved_colour_by_colour():
    picture = np.stack([CLEAN.image[:40, :40] * k for k in (1, 2, 3)], axis=-1)
    result = ns.deconvolve(picture, PSF, refine_psf=False)
    alone = ns.deconvolve(picture[..., 1], PSF, refine_psf=False)
    np.testing.assert_array_equal(result.data[..., 1], alone.data)
    assert "colours" in result.notes[0]


def test_the_file_supplies_each_channels_optics_and_the_user_overrides_them():
    stated = {"na": 1.2, "wavelength": [0.45, None], "modality": ["confocal", "widefield"]}
    dataset = Dataset(np.zeros((2, 8, 8)), "CYX", (0.1, 0.1), ("µm",) * 2, metadata=stated)
    first = METHOD.prepare(dataset, {"C": 0}, {}, {})[1]
    second = METHOD.prepare(dataset, {"C": 1}, {"na": 1.0}, {})[1]
    assert (first.na, first.wavelength, first.psf_model) == (1.2, 0.45, "confocal")
    assert (second.na, second.wavelength, second.psf_model) == (1.0, None, "auto")
    assert METHOD.prepare(dataset, {"C": 0}, {}, {"psf": PSF})[1].psf_model == "auto"


@pytest.mark.parametrize(
    "options",
    [
        {"psf_shape": (10**5,) * 3},
        {"psf_shape": (2001,) * 3},
        {"spacing": (1e5, 0.1, 0.1)},
        {"depth": 9000, "sample_index": 1.33},
    ],
)
def test_an_absurd_psf_is_refused(options):
    optics = {"spacing": (0.3, 0.1, 0.1), "na": 1.3, "wavelength": 0.5}
    with pytest.raises(ValueError, match="shape"):
        ns.deconvolve(np.ones((5, 9, 9)), **optics | options)


def test_a_released_recipe_gets_no_correction():
    spoilt = replace(MICROSCOPE, hot_pixels=2).record(SCENE).image
    options = METHOD.upgrade({"prior": "tikhonov", "max_iter": 1}, 1)
    result = ns.deconvolve(spoilt, AIRY, **options)
    assert not any("Left out" in note for note in result.notes)
    np.testing.assert_allclose(result.extras["psf"], AIRY, rtol=1e-5)


def test_a_draft_follows_tau_to_where_the_final_run_goes():
    settings = METHOD.settings(refine_psf=False)
    draft, run = (
        begin(CLEAN.image, settings, {"psf": PSF}) for begin in (METHOD.draft, METHOD.start)
    )
    draft.tau = run.tau = 5
    difference = (draft.solve(200).estimate - run.solve(200).estimate)[8:-8, 8:-8]
    assert difference.std() < 0.03 * run.estimate.std()
