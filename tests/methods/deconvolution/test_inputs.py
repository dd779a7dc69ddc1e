import numpy as np
import pytest

import napari_sparse as ns
from napari_sparse.core.dataset import Dataset
from napari_sparse.methods.deconvolution import METHOD
from napari_sparse.simulate.measures import snr
from tests.methods.deconvolution.scenes import PSF, scene, settings_of

TRUTH, BLURRED, NOISY = scene()
FIXED = {"prior": "tv", "tau": 3e-4, "noise": "gaussian", "nonnegative": False}
WIDE = ns.psf.gaussian((15, 15), 2)


def solve(image=NOISY, psf=PSF, **options):
    return ns.deconvolve(image, psf, **{**FIXED, **options}).data


@pytest.mark.parametrize(
    ("psf", "options"),
    [
        (np.pad(PSF, (1, 0)), {}),
        (np.pad(PSF, ((0, 7), (4, 0))), {}),
        (np.pad(PSF, 50), {}),
        (np.round(1e5 * np.pad(PSF, 5) + 300).astype(np.uint16), {}),
        (PSF + 0.01, {"psf_background": 0.01}),
        (PSF[None], {}),
        (PSF.tolist(), {}),
        (ns.psf.gaussian((33, 33), 4.42), {"spacing": 0.3, "psf_spacing": 0.1}),
        (np.tile(np.pad(PSF, 8), (2, 2)), {"psf_model": "beads"}),
        (None, {"psf_model": "gaussian", "spacing": 0.0728, "na": 1, "wavelength": 0.5}),
    ],
    ids=[
        "even",
        "displaced",
        "large",
        "background",
        "told",
        "flat",
        "list",
        "finer",
        "beads",
        "optics",
    ],
)
def test_any_form_of_the_psf_gives_the_same_image(psf, options):
    expected = solve()
    assert np.linalg.norm(solve(psf=psf, **options) - expected) < 0.012 * np.linalg.norm(expected)


def test_a_displaced_psf_may_be_kept():
    moved = solve(psf=np.pad(PSF, ((0, 0), (4, 0))), centre_psf=False)
    assert snr(solve()[:, 2:], moved[:, :-2]) > 35


def test_nan_masked_and_saturated_pixels_are_left_out():
    hole = np.zeros(NOISY.shape, bool)
    hole[20:23, 30:36] = True
    expected, spoilt = solve(np.where(hole, np.nan, NOISY)), np.where(hole, 9, NOISY)
    assert snr(TRUTH, expected) > snr(TRUTH, solve()) - 0.5
    for found in (
        solve(spoilt, mask=~hole),
        solve(np.ma.array(spoilt, mask=hole)),
        solve(spoilt),
        solve(spoilt + hole * NOISY, saturation=5),
    ):
        np.testing.assert_array_equal(found, expected)
    assert solve(spoilt, saturation="none").max() > 5


def test_a_2d_psf_works_plane_by_plane_with_one_choice_for_all():
    stack, mask = np.stack([NOISY, NOISY.T, NOISY[::-1]]), np.ones((3, 64, 64), bool)
    mask[1, :9] = False
    result = ns.deconvolve(stack, PSF, mask=mask)
    for plane, seen, found in zip(stack, mask, result.data, strict=True):
        alone = ns.deconvolve(plane, PSF, mask=seen, **settings_of(result))
        np.testing.assert_array_equal(found, alone.data)


def test_each_channel_has_its_own_psf_and_choices():
    series = np.stack([[NOISY, 100 * NOISY]] * 2)
    result = ns.deconvolve(series, [PSF, WIDE], axes="TCYX", prior="tv")
    np.testing.assert_array_equal(
        result.data[1, 1], ns.deconvolve(series[0, 1], WIDE, prior="tv").data
    )
    assert len(result.extras["channels"]) == 2
    again = ns.deconvolve(series[0], [PSF, WIDE], **settings_of(result))
    np.testing.assert_array_equal(again.data, result.data[0])


def test_a_dataset_supplies_the_spacing_and_each_channel_its_wavelength():
    dataset = Dataset(np.zeros((4, 2, 8, 8)), "ZCYX", (0.3, 0.1, 0.1), ("µm",) * 3)
    _, settings, _ = METHOD.prepare(dataset, {"C": 1}, {"wavelength": (0.45, 0.6)}, {})
    assert (settings.spacing, settings.wavelength) == ((0.3, 0.1, 0.1), 0.6)
    assert METHOD.frame_axes(dataset, {}, {}) == "ZYX"
    assert METHOD.frame_axes(dataset, {}, {"psf": PSF}) == "YX"
    assert METHOD.frame_axes(dataset, {}, {"psf": np.ones((3, 2, 5, 5))}) == "ZYX"


@pytest.mark.parametrize("options", [{}, {"noise": "poisson"}, {"prior": "richardson-lucy"}])
@pytest.mark.parametrize("level", [0, 255])
def test_a_constant_image_stays_constant(level, options):
    result = ns.deconvolve(np.full((23, 29), level, np.uint8), PSF, **options)
    np.testing.assert_allclose(result.data, level, atol=0.5)


@pytest.mark.parametrize("shape", [(1, 1), (1, 37), (3, 2), (13, 17)])
def test_tiny_images_work(shape):
    image = NOISY[: shape[0], : shape[1]]
    np.testing.assert_allclose(ns.deconvolve(image, PSF).data, image, atol=0.4)


def test_an_image_without_noise_is_sharpened_most():
    assert snr(TRUTH, ns.deconvolve(BLURRED, PSF).data) > snr(TRUTH, solve()) + 2


@pytest.mark.parametrize(
    ("image", "psf", "options", "message"),
    [
        (NOISY, 0 * PSF, {}, "PSF is all zeros"),
        (NOISY, PSF - PSF.mean(), {"psf_background": 0}, "PSF sums to zero"),
        (NOISY, PSF * np.nan, {}, "NaN .* in the PSF"),
        (NOISY, np.ones((3, 3, 3)), {}, "more axes than the image"),
        (NOISY, None, {"na": 1}, "Give a PSF, or wavelength and spacing"),
        (NOISY, None, {"psf_model": "beads"}, "image of the beads"),
        (NOISY, PSF, {"psf_spacing": 0.1}, "needs the image's spacing"),
        (NOISY, PSF, {"spacing": (1, 1, 1, 1)}, "each of 2 axes"),
        (NOISY, PSF, {"mask": np.ones((3, 3))}, "shape of the mask"),
        (NOISY, PSF, {"prior": "wavelet", "wavelet": "wave"}, "orthogonal wavelet"),
        (NOISY, PSF, {"axes": "YC"}, "axes is"),
        (NOISY * np.nan, PSF, {}, "Every pixel"),
        (NOISY * 1j, PSF, {}, "complex"),
        (NOISY[:0], PSF, {}, "nothing in the image"),
        ([NOISY] * 3, [PSF] * 2, {"axes": "CYX"}, "2 PSFs for 3 channels"),
    ],
)
def test_bad_input_is_named(image, psf, options, message):
    with pytest.raises(ValueError, match=message):
        ns.deconvolve(image, psf, **options)
