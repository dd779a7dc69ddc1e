import tracemalloc

import numpy as np
import pytest
import skimage
import tifffile
from scipy.signal import convolve2d

import napari_sparse as ns
from napari_sparse.cli import main
from napari_sparse.methods.unmixing import METHOD
from napari_sparse.simulate.measures import add_noise, snr
from napari_sparse.simulate.spectral_measures import psnr
from napari_sparse.simulate.unmixing import EUV_SIEVE, measure

DICTIONARIES = ["patch-dictionary", "conv-dictionary"]
SPARSE = ["tv", "hessian", "nuclear", "wavelet-dct", *DICTIONARIES]
PRIORS = ["tikhonov", *SPARSE]
MIXING = np.array([[1, 0.4], [0.3, 1]])
BINOMIAL = np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256
PSFS = np.array([BINOMIAL, np.pad(np.ones((3, 3)) / 9, 1)])
KERNELS = MIXING[..., None, None] * PSFS[:, None]
TRUTH = (
    np.array([skimage.data.camera()[70:262:3, 150:342:3], skimage.data.coins()[:192:3, :192:3]])
    / 255
)
NOISY = add_noise(measure(TRUTH, KERNELS), 20)
SMALL = NOISY[:, 20:43, 20:39]


def settings_of(result):
    return result.recipe["steps"][0]["settings"]


@pytest.fixture(scope="module")
def sieve():
    """Return a colour picture's bands, measurements and kernels, and the best linear PSNR."""
    truth = np.moveaxis(
        skimage.transform.resize(skimage.data.astronaut()[:300, 100:400], (64, 64)), -1, 0
    )
    truth, psfs = truth / truth.mean(axis=(1, 2), keepdims=True), EUV_SIEVE.psfs()
    y = add_noise(measure(truth, psfs), 20)
    options = {"prior": "tikhonov", "sources": "separate", "boundary": "periodic"}
    linear = [ns.unmix(y, psfs, tau=tau, **options).data for tau in np.geomspace(0.01, 1, 9)]
    return truth, y, psfs, max(psnr(truth, each) for each in linear)


@pytest.mark.parametrize("prior", SPARSE)
def test_each_prior_beats_the_best_linear_solution(sieve, prior):
    truth, y, psfs, linear = sieve
    result = ns.unmix(y, psfs, prior=prior, boundary="periodic")
    assert result.converged
    assert settings_of(result)["sources"] == "alike"
    assert psnr(truth, result.data) > linear + (0.3 if prior == "hessian" else 1)


@pytest.mark.parametrize("prior", DICTIONARIES)
def test_learning_is_no_worse_than_fixed_atoms(prior):
    dictionary = ns.train_dictionary(skimage.data.brick()[:64, :64], prior=prior, max_iter=5)
    fixed, learned = (
        ns.unmix(NOISY, KERNELS, dictionary=dictionary, learn=learn, boundary="periodic")
        for learn in (False, True)
    )
    assert (fixed.prior, settings_of(fixed)["sources"]) == (prior, "separate")
    assert fixed.extras["dictionary"].atoms == pytest.approx(dictionary.atoms, abs=1e-6)
    assert np.abs(learned.extras["dictionary"].atoms - dictionary.atoms).max() > 0.01
    assert psnr(TRUTH, learned.data) >= psnr(TRUTH, fixed.data)


def test_tau_is_the_weight_of_tv_in_the_datas_units():
    # A wide flat border makes the two solvers' boundaries agree.
    y = 50 * np.pad(SMALL[:1], ((0, 0), (6, 6), (6, 6)))
    result = ns.unmix(y, [[[[2.0]]]], tau=12, boundary="periodic", tol=1e-4)
    expected = skimage.restoration.denoise_tv_chambolle(y[0] / 2, 3, eps=1e-9, max_num_iter=2000)
    assert (result.prior, result.tau) == ("tv", 12)
    assert result.data[0] == pytest.approx(expected, abs=0.1)


def test_light_from_outside_leaves_no_ringing_and_uneven_kernels_no_shift(rng):
    kernels = rng.random((3, 2, 4, 7)) ** 4
    full = [sum(map(convolve2d, TRUTH, row)) for row in kernels]
    y = add_noise(np.array(full)[:, 2:-1, 3:-3][:, 8:-8, 8:-8], 50)
    unknown, periodic = (
        snr(TRUTH[:, 8:-8, 8:-8], ns.unmix(y, kernels, boundary=boundary).data)
        for boundary in ("unknown", "periodic")
    )
    assert unknown > max(20, periodic + 6)


def test_a_mixing_matrix_stands_for_the_kernels():
    expected = ns.unmix(SMALL, KERNELS).data
    assert ns.unmix(SMALL, 7 * PSFS, mixing=MIXING).data == pytest.approx(expected, abs=1e-3)
    unblurred = ns.unmix(np.tensordot(MIXING, TRUTH, 1), mixing=MIXING.ravel(), tau=0)
    assert unblurred.data == pytest.approx(TRUTH, abs=1e-4)


def test_the_noise_is_told_from_texture_and_photon_noise_counts_in_full(rng):
    texture, kernels = rng.random((2, 32, 32)), rng.random((3, 2, 3, 3))
    assert snr(texture, ns.unmix(measure(texture, kernels), kernels, boundary="periodic").data) > 60
    mean = measure(5 * TRUTH**4, KERNELS)
    found = settings_of(ns.unmix(rng.poisson(mean), KERNELS, boundary="periodic", max_iter=1))
    assert found["noise_level"] == pytest.approx(mean.mean() ** 0.5, rel=0.1)


@pytest.mark.parametrize("tau", ["auto", 1e-6])
def test_a_noise_free_crop_of_a_wide_blur_is_sharpened(tau):
    line = np.exp(-(np.arange(-12, 13) ** 2) / 18)
    kernels = np.outer(line, line)[None, None] / line.sum() ** 2
    truth, y = (each[:, 12:-12, 12:-12] for each in (TRUTH[:1], measure(TRUTH[:1], kernels)))
    assert snr(truth, ns.unmix(y, kernels, tau=tau).data) > snr(truth, y) + 3


def test_an_enormous_tau_leaves_each_sources_mean():
    result = ns.unmix(NOISY, KERNELS, tau=1e30, boundary="periodic", max_iter=50)
    assert np.abs(result.data - TRUTH.mean(axis=(1, 2), keepdims=True)).max() < 0.01


def test_more_frames_of_one_source_give_a_better_image():
    y = add_noise(measure(TRUTH[:1], PSFS[:, None]), 25)
    one, both = (ns.unmix(y[:count], PSFS[:count]).data for count in (1, 2))
    assert psnr(TRUTH[:1], both) > psnr(TRUTH[:1], one) + 0.5


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("sources", ["separate", "alike", "stacked"])
def test_the_result_scales_with_the_data_and_its_recipe_repeats_it(prior, sources):
    options = {"prior": prior, "sources": sources, "max_iter": 9, "tol": 0}
    y, kernels = SMALL.copy(), KERNELS.copy()
    result = ns.unmix(y, kernels, **options)
    assert result.iterations == 9
    assert np.array_equal(y, SMALL)
    assert np.array_equal(kernels, KERNELS)
    scaled = ns.unmix(1e-6 * y, 1e6 * kernels, **options).data
    assert 1e12 * scaled == pytest.approx(result.data, abs=2e-3)
    assert ns.unmix(y, kernels, **settings_of(result)).data == pytest.approx(result.data, abs=1e-4)


@pytest.mark.parametrize("prior", SPARSE)
def test_steering_ends_where_a_fresh_solve_does(prior):
    options = {"prior": prior, "learn": False, "boundary": "periodic", "tol": 3e-4}
    run = METHOD.start(SMALL, METHOD.settings.create(options), {"psfs": KERNELS}).solve(20)
    run.tau *= 3
    assert snr(ns.unmix(SMALL, KERNELS, tau=run.tau, **options).data, run.solve(500).estimate) > 45


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("boundary", ["unknown", "periodic"])
def test_blank_tiny_and_integer_measurements(prior, boundary):
    options = {"prior": prior, "boundary": boundary, "max_iter": 10}
    assert not ns.unmix(np.zeros((2, 7, 5)), KERNELS, **options).data.any()
    flat = ns.unmix(np.broadcast_to([[[14]], [[13]]], (2, 7, 5)), KERNELS, **options)
    assert flat.data == pytest.approx(10, rel=1e-2)
    tiny = ns.unmix(np.arange(12, dtype=np.uint8).reshape(2, 2, 3), KERNELS, **options).data
    assert tiny.shape == (2, 2, 3)
    assert np.isfinite(tiny).all()


@pytest.mark.parametrize("prior", ["tikhonov", "tv", "conv-dictionary"])
@pytest.mark.parametrize(
    ("kernels", "cause"),
    [
        (KERNELS[:, [0, 0]] * [[[1]], [[3]]], "look the same"),
        (KERNELS[:1], "only 1 measurement"),
        (KERNELS * [[[1]], [[0]]], "source 1 appears in no"),
    ],
)
def test_kernels_that_cannot_separate_give_a_warning_and_a_note(kernels, cause, prior):
    with pytest.warns(UserWarning, match=f"cannot separate.*{cause}") as caught:
        result = ns.unmix(add_noise(measure(TRUTH, kernels), 30), kernels, prior=prior, max_iter=20)
    assert caught[0].filename == __file__
    assert str(caught[0].message) in result.notes
    assert np.abs(result.data).max() < 3


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((SMALL,), {}, "Give psfs"),
        ((SMALL[None], KERNELS), {}, r"must be \(K, y, x\)"),
        ((SMALL[:, :1], KERNELS), {}, "at least 2"),
        ((SMALL * np.nan, KERNELS), {}, "NaN.*measurements"),
        ((SMALL, KERNELS * np.nan), {}, "NaN.*PSFs"),
        ((SMALL, 0 * KERNELS), {}, "all zero"),
        ((SMALL, KERNELS[:1]), {}, "2 measurements"),
        ((SMALL, MIXING), {}, "pass it as mixing"),
        ((SMALL, KERNELS), {"mixing": MIXING}, "need no matrix"),
        ((SMALL, PSFS), {"mixing": np.ones((3, 2))}, "needs 2 rows"),
        ((SMALL, 0 * PSFS), {"mixing": MIXING}, "positive sum"),
        ((SMALL, KERNELS), {"dictionary": PSFS}, "what the atoms are for"),
        ((SMALL, KERNELS), {"prior": DICTIONARIES[0], "atom_shape": (3, 4, 4)}, "do not fit"),
        (
            (SMALL, KERNELS),
            {"prior": DICTIONARIES[0], "dictionary": ns.Dictionary(PSFS, DICTIONARIES[1])},
            "made for conv-dictionary",
        ),
    ],
)
def test_bad_input_names_its_cause(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        ns.unmix(*arguments, **options)


@pytest.mark.parametrize("prior", SPARSE)
def test_the_memory_estimate_covers_a_run(prior):
    ns.unmix(SMALL, KERNELS, prior=prior, max_iter=5)
    y = np.tile(NOISY, (1, 2, 2))
    tracemalloc.start()
    ns.unmix(y, KERNELS, prior=prior, max_iter=5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    estimate = METHOD.memory(y.shape, METHOD.settings(prior=prior), {"psfs": KERNELS})
    assert 0.3 < peak / estimate < 1


def test_the_colours_of_a_picture_and_the_planes_of_a_stack_can_be_the_measurements():
    picture = ns.Dataset(np.moveaxis(SMALL, 0, -1), "YXS")
    frame, _, _ = METHOD.prepare(picture, {}, {}, {"psfs": KERNELS})
    assert frame.axes == "CYX"
    assert np.array_equal(frame.data, SMALL)
    stack = ns.Dataset(np.zeros((2, 3, 4, 4)), "ZCYX")
    assert METHOD.frame_axes(stack, {}, {}) == "CYX"
    assert METHOD.frame_axes(stack, {}, {"psfs": KERNELS}) == "ZYX"


def test_the_command_takes_a_matrix_and_a_saved_dictionary(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("y.tif", SMALL, imagej=True, metadata={"axes": "CYX"})
    np.save("psfs.npy", PSFS)
    ns.train_dictionary(TRUTH, max_iter=1).save("atoms.npz")
    flags = "--psfs psfs.npy --mixing 1,0.4,0.3,1 --prior patch-dictionary --dictionary atoms.npz"
    assert main(["unmix", "y.tif", *flags.split(), "--max-iter=9", "-o", "x.tif"]) == 0
    expected = ns.unmix(SMALL, PSFS, mixing=MIXING, dictionary="atoms.npz", max_iter=9)
    assert ns.read("x.tif").data == pytest.approx(expected.data, abs=1e-5)


def test_the_residual_is_noise():
    result = ns.unmix(NOISY, KERNELS)
    assert result.extras["residual"].shape == NOISY.shape
    assert result.extras["residual"].std() == pytest.approx(1, abs=0.2)
    assert result.warnings == ()
