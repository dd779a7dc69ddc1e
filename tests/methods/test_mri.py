import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import napari_sparse as ns
from napari_sparse.methods.mri import METHOD
from napari_sparse.methods.mri.measurement import KSpace
from napari_sparse.operators.encoding import Encoding
from napari_sparse.simulate import mri
from napari_sparse.simulate.ct import shepp_logan
from napari_sparse.simulate.measures import add_noise, snr
from tests.helpers import random_array

IMAGE = shepp_logan(48)
MASK = mri.radial_mask(48, 16)
KSPACE = add_noise(mri.to_kspace(IMAGE), 35) * MASK
MAPS = mri.coil_sensitivities(48, 4)


def gradient(x):
    return np.array([np.roll(x, -1, axis) - x for axis in (0, 1)])


def test_student_beats_laplace_beats_gaussian_on_35_lines():
    image = mri.brain_phantom()
    kspace = add_noise(mri.to_kspace(image), 60) * mri.radial_mask(256, 35)
    gaussian, laplace, student = (
        snr(image, ns.reconstruct_mri(kspace, prior=prior).data)
        for prior in ("tikhonov", "tv", "student")
    )
    assert student > laplace + 3.5
    assert laplace > gaussian + 3.5


@pytest.mark.parametrize("shape", [(2, 2), (7, 11), (12, 9)])
def test_full_k_space_without_a_prior_is_inverted(shape):
    image = random_array(shape, np.complex64)
    np.testing.assert_allclose(
        ns.reconstruct_mri(mri.to_kspace(image), tau=0).data, image, atol=1e-4
    )
    assert np.isfinite(ns.reconstruct_mri(mri.to_kspace(image), prior="student").data).all()


@pytest.mark.parametrize(
    ("prior", "potential", "tau"),
    [
        ("tikhonov", np.square, 0.2),
        ("tv", np.abs, 0.5),
        ("student", lambda m: np.log1p((m / 2) ** 2), 1.0),
    ],
)
@pytest.mark.parametrize("maps", [None, 3 * MAPS])
def test_tau_is_the_weight_of_the_documented_objective(prior, potential, tau, maps):
    def encode(x):
        return MASK * mri.to_kspace(x if maps is None else maps * x)

    def cost(x):
        misfit = np.linalg.norm(encode(x) - kspace) ** 2 / 2
        return misfit + tau * potential(np.linalg.norm(gradient(x), axis=0)).sum()

    kspace = encode(20j * IMAGE)
    options = {"sensitivities": maps, "prior": prior, "tau": tau, "epsilon": 2, "tol": 1e-4}
    x = ns.reconstruct_mri(kspace, **options).data
    assert cost(x) < min(cost(0.998 * x), cost(1.002 * x))


def test_the_automatic_tau_is_near_the_best():
    kspace = add_noise(mri.to_kspace(shepp_logan(96)), 15) * mri.random_mask(96, 0.4)
    result = ns.reconstruct_mri(kspace)
    others = (ns.reconstruct_mri(kspace, tau=result.tau * f).data for f in (0.25, 0.5, 2, 4))
    assert snr(shepp_logan(96), result.data) > max(snr(shepp_logan(96), x) for x in others) - 1


@pytest.mark.parametrize("prior", ["tikhonov", "auto", "student"])
def test_scales_with_the_input_and_repeats_from_its_recipe(prior):
    result = ns.reconstruct_mri(KSPACE, prior=prior)
    for factor in 1e-6, 1e6:
        assert snr(result.data, ns.reconstruct_mri(factor * KSPACE, prior=prior).data / factor) > 45
    again = ns.reconstruct_mri(KSPACE, **result.recipe["steps"][0]["settings"])
    np.testing.assert_array_equal(again.data, result.data)


def test_what_lies_outside_the_mask_is_ignored_and_kept():
    holed = np.where(MASK, KSPACE, np.nan)
    result = ns.reconstruct_mri(holed, MASK, tol=0, max_iter=7)
    assert result.iterations == 7
    np.testing.assert_array_equal(result.data, ns.reconstruct_mri(KSPACE, tol=0, max_iter=7).data)
    assert np.isnan(holed[~MASK]).all()


@pytest.mark.parametrize("mask", [MASK, mri.random_mask(48, 0.4, lines=True), MASK | True])
def test_the_encoding_has_its_adjoint(mask):
    encoding = Encoding(mask, MAPS)
    x, y = random_array((2, 48, 48)), random_array(MAPS.shape, np.complex64)
    expected = np.vdot(encoding.forward(x), y).real
    assert np.vdot(x, encoding.adjoint(y)) == pytest.approx(expected, rel=1e-4)
    np.testing.assert_allclose(encoding.normal(x), encoding.adjoint(encoding.forward(x)), atol=1e-5)


@pytest.mark.parametrize("size", [96, 99])
def test_estimated_maps_are_nearly_as_good_as_the_true_ones(size):
    image, maps = shepp_logan(size), mri.coil_sensitivities(size, 4)
    kspace = add_noise(mri.to_kspace(maps * image), 25) * mri.random_mask(size, 0.35, lines=True)
    estimated, given = (ns.reconstruct_mri(kspace, sensitivities=each) for each in (None, maps))
    agreement = np.abs(np.sum(estimated.extras["sensitivities"] * maps.conj(), axis=0))
    assert agreement[image > 0].min() > 0.98
    assert snr(image, abs(estimated.data)) > snr(image, abs(given.data)) - 2


def test_each_frame_gets_its_own_mask_and_loses_its_coil_axis():
    dataset = ns.Dataset(np.ones((2, 3, 8, 8), np.complex64), "TCYX")
    masks = random_array(dataset.data.shape) > 0
    assert METHOD.frame_axes(dataset, {}, {}) == "CYX"
    frame, settings, inputs = METHOD.prepare(dataset, {"T": 1}, {}, {"mask": masks})
    np.testing.assert_array_equal(inputs["mask"], masks[1])
    assert METHOD.describe(frame, frame.data[0], settings).axes == "YX"


def test_uncentred_k_space_gets_a_warning():
    assert "fftshift" in ns.reconstruct_mri(np.fft.ifftshift(KSPACE), max_iter=1).warnings[-1]


def test_the_residual_lies_where_the_samples_do_and_has_the_size_of_the_noise():
    clean = mri.to_kspace(gaussian_filter(IMAGE, 2))
    result = ns.reconstruct_mri(add_noise(clean, 20) * MASK, prior="hessian")
    residual = result.extras["residual"]
    np.testing.assert_array_equal(residual != 0, MASK)
    assert 0.5 < np.sqrt(np.mean(abs(residual[MASK]) ** 2)) < 1.2
    assert result.warnings == ()


def test_wavelets_fill_k_space():
    filled = ns.reconstruct_mri(KSPACE, prior="wavelet").data
    assert snr(IMAGE, filled) > snr(IMAGE, ns.reconstruct_mri(KSPACE, prior="tikhonov").data) + 3


def test_zeros_under_a_mask_give_zeros():
    assert not ns.reconstruct_mri(0 * KSPACE, MASK, prior="student").data.any()
    assert not ns.reconstruct_mri(np.zeros((2, 12, 12)), np.ones((12, 12))).data.any()


@pytest.mark.parametrize(
    ("kspace", "inputs", "message"),
    [
        (KSPACE[0], {}, "must be"),
        (0 * KSPACE, {}, "all zero"),
        (KSPACE, {"mask": 0 * MASK}, "mask is empty"),
        (KSPACE, {"mask": MASK[:5]}, "shape of the mask"),
        (KSPACE * np.nan, {}, "NaN"),
        (KSPACE, {"sensitivities": MAPS}, "one map per coil"),
        (KSPACE, {"sensitivities": 0 * IMAGE}, "sensitivities are all zero"),
        (np.stack([KSPACE] * 2, -1), {}, "first axis"),
        ([KSPACE] * 2, {"mask": [MASK, ~MASK]}, "differs between the coils"),
        ([KSPACE] * 2, {"mask": np.arange(48) % 2}, "fully sampled centre"),
    ],
)
def test_faults_are_named(kspace, inputs, message):
    with pytest.raises(ValueError, match=message):
        ns.reconstruct_mri(kspace, **inputs)


def test_real_brain_predicts_samples_that_it_has_not_seen(real_data):
    kspace = np.load(real_data / "mri-sigpy" / "cartesian_ksp.npy")
    hidden = (kspace[0] != 0) & (random_array(kspace.shape[1:]) > 1.6)
    hidden[100:130, 75:105] = False
    result = ns.reconstruct_mri(kspace * ~hidden)
    predicted = mri.to_kspace(result.extras["sensitivities"] * result.data)
    assert result.converged
    assert snr(kspace[:, hidden], predicted[:, hidden]) > 8


def test_k_space_that_is_encoded_in_depth_is_not_taken_for_slices():
    dataset = ns.Dataset(np.ones((4, 2, 8, 8), np.complex64), "ZCYX", metadata={"encoded": "ZYX"})
    with pytest.raises(ValueError, match="k-space is 3D"):
        METHOD.frame_axes(dataset, {}, {})


@pytest.mark.parametrize("prior", ["tikhonov", "tv", "student"])
def test_a_draft_needs_no_trial_and_its_tau_means_the_same(prior, monkeypatch):
    settings = METHOD.settings.create({"prior": prior, "epsilon": 0.1})
    monkeypatch.setattr(KSpace, "trial", None)
    draft = METHOD.draft(KSPACE, settings, {}).solve(20)
    final = ns.reconstruct_mri(KSPACE, prior=prior, epsilon=0.1, tau=draft.tau, max_iter=20)
    np.testing.assert_array_equal(draft.estimate, final.data)
