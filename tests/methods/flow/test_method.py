from typing import get_args

import numpy as np
import pytest
import scipy.io
from scipy import ndimage
from skimage.restoration import inpaint_biharmonic

import napari_sparse as ns
from napari_sparse.flow import divergence, flow_rate
from napari_sparse.methods.flow import METHOD
from napari_sparse.methods.flow.measurement import Prepared
from napari_sparse.methods.flow.risk import sample
from napari_sparse.simulate import flow
from napari_sparse.simulate.measures import add_noise, snr
from tests.helpers import random_array

PRIORS = [p for p in get_args(METHOD.settings.model_fields["prior"].annotation) if p != "blend"]
TRUTH = flow.vortices((31, 40), seed=1, count=4)
NOISY = add_noise(TRUTH, 10)


def settings_of(result):
    return result.recipe["steps"][0]["settings"]


@pytest.mark.parametrize("prior", PRIORS)
def test_every_prior_denoises_and_its_recipe_repeats_it(prior):
    before = NOISY.copy()
    result = ns.denoise_flow(NOISY, prior=prior)
    assert result.converged
    assert snr(TRUTH, result.data) > (12 if prior == "leray" else 14)
    np.testing.assert_array_equal(NOISY, before)
    assert "auto" not in (result.prior, settings_of(result)["tau"])
    np.testing.assert_allclose(
        ns.denoise_flow(NOISY, **settings_of(result)).data, result.data, atol=1e-3
    )


@pytest.mark.parametrize("prior", ["auto", "nuclear", "smooth", "wavelet"])
@pytest.mark.parametrize(("gain", "length"), [(1e-6, 1e3), (1e6, 1e-4)])
def test_result_follows_the_units(prior, gain, length):
    plain = ns.denoise_flow(NOISY, prior=prior, spacing=(1, 1.5))
    scaled = ns.denoise_flow(gain * NOISY, prior=prior, spacing=(length, 1.5 * length))
    assert snr(plain.data, scaled.data / gain) > 60


@pytest.mark.parametrize("truth", [flow.tube((20, 20, 20), 1), flow.abc_flow((20, 20, 20), 1)])
def test_default_beats_nuclear_tv_and_a_spline(truth):
    noisy = add_noise(truth, 10)
    rivals = [ns.denoise_flow(noisy, prior=p, order=2).data for p in ("nuclear", "smooth")]
    result = ns.denoise_flow(noisy)
    assert snr(truth, result.data) > max(snr(truth, each) for each in rivals) + 1


@pytest.mark.parametrize("prior", PRIORS)
def test_incompressible_leaves_no_divergence(prior):
    domain = np.hypot(*np.indices((31, 40)) - 15) > 5
    options = {"prior": prior, "tau": 0.1, "spacing": (1, 1.3), "max_iter": 30}
    result = ns.denoise_flow(NOISY, domain=domain, incompressible=True, **options)
    assert np.abs(divergence(result.data, (1, 1.3))[ndimage.binary_erosion(domain)]).max() < 1e-4


def test_default_keeps_the_divergence_of_a_plane_that_has_one():
    source = (np.moveaxis(np.indices((32, 32)), 0, -1) - 16) / 16
    result = ns.denoise_flow(add_noise(source, 15))
    assert divergence(result.data).mean() == pytest.approx(2 / 16, rel=0.03)


def test_choices_on_a_wide_vessel_see_its_wall():
    truth = flow.tube((200, 200), 1)
    field = Prepared(add_noise(truth, 25), METHOD.settings(prior="nuclear", overlap=0), {}).field
    part = sample(field, 30**2).values
    corner = np.argwhere((field.values == part[:, :1, :1]).all(axis=0))[0]
    assert 0.2 < truth[corner[0] :, corner[1] :][:30, :30].any(axis=-1).mean() < 0.8


def test_wavelets_take_a_periodic_field_as_periodic():
    result = ns.denoise_flow(add_noise(flow.ring((32, 32)), 10), prior="wavelet")
    assert settings_of(result)["boundary"] == "periodic"
    assert settings_of(ns.denoise_flow(add_noise(TRUTH, 20), prior="leray"))["boundary"] == "open"


@pytest.mark.parametrize("prior", PRIORS)
def test_nothing_crosses_a_wall(prior):
    field = np.full((21, 16, 2), 1e30, np.float32)
    field[:10], field[11:] = (0, 1), (0, -1)
    domain, valid = field[..., 0] == 0, np.ones((21, 16), bool)
    valid[7:14, 5:9] = False
    result = ns.denoise_flow(field, domain=domain, valid=valid, prior=prior, tau=1)
    assert np.isnan(result.data[10]).all()
    np.testing.assert_allclose(result.data[domain], field[domain], atol=0.01)


def test_a_wide_gap_is_filled():
    truth = flow.eddies((64, 64), shortest=1.2)
    hole = np.hypot(*np.indices((64, 64)) - 30) < 11
    result = ns.denoise_flow(np.where(hole[..., None], np.nan, add_noise(truth, 30)))
    assert snr(truth[hole], result.data[hole]) > 18
    np.testing.assert_array_equal(result.extras["filled"], hole)


def test_spurious_vectors_are_replaced_and_walls_are_not(rng):
    truth = flow.tube((48, 48), seed=1, bluntness=50)
    field, wrong = add_noise(truth, 25), rng.random((48, 48)) < 0.04
    angles = rng.uniform(0, 7, wrong.sum())
    field[wrong] = 4 * np.stack([np.sin(angles), np.cos(angles)], axis=1)
    field[5, 5], wrong[5, 5] = 9.99e9, True
    result = ns.denoise_flow(field)
    assert result.extras["spurious"][wrong].all()
    assert result.extras["spurious"][~wrong].sum() <= 1
    assert snr(truth, result.data) > 25
    assert not ns.denoise_flow(field, outliers=False, prior="leray").extras["spurious"].any()


@pytest.mark.parametrize("background", ["still", "air"])
def test_venc_unwrapping(background, rng):
    truth = 2.2 * flow.tube((24, 28, 28), seed=4)
    vessel = truth.any(axis=-1)
    field = (add_noise(truth, 20) + 1) % 2 - 1
    if background == "air":
        field[~vessel] = rng.uniform(-1, 1, field[~vessel].shape)
    domain = vessel if background == "air" else None
    result = ns.denoise_flow(field, venc=1, domain=domain, prior="nuclear", tau=0.01)
    assert snr(truth[vessel], result.data[vessel]) > 25
    assert result.extras["unwrapped"].sum() > 100


def test_noise_of_overlapping_windows_is_recognised():
    truth = flow.vortices((64, 64), count=3)
    field = truth + 0.2 * ndimage.uniform_filter(random_array(truth.shape), (2, 2, 1))
    result, white = ns.denoise_flow(field), ns.denoise_flow(field, overlap=0)
    assert settings_of(result)["overlap"] == 0.5
    assert result.extras["noise"] == pytest.approx(0.1, rel=0.1)
    assert snr(truth, result.data) > snr(truth, white.data) + 4


def test_magnitude_weights_discount_faint_voxels(rng):
    magnitude = rng.choice([0.25, 1], TRUTH.shape[:2])
    field = TRUTH + 0.05 * random_array(TRUTH.shape) / magnitude[..., None]
    weighted, plain = (ns.denoise_flow(field, magnitude=m).data for m in (magnitude, None))
    assert snr(TRUTH, weighted) > snr(TRUTH, plain) + 1


@pytest.mark.parametrize("prior", ["nuclear", "smooth"])
def test_frames_are_coupled_only_where_they_are_alike(prior):
    steady = np.array([TRUTH * (1 + 0.02 * t) for t in range(6)])
    noisy = add_noise(steady, 5)
    coupled, apart = (ns.denoise_flow(noisy, prior=prior, time_weight=w) for w in ("auto", 0))
    assert snr(steady, coupled.data) > snr(steady, apart.data) + 2
    unrelated = add_noise(np.array([flow.eddies((24, 24), seed, 0.8) for seed in range(5)]), 20)
    assert settings_of(ns.denoise_flow(unrelated, prior=prior))["time_weight"] == 0


def test_a_missing_frame_is_filled_from_the_others():
    series = np.array([TRUTH * (1 + 0.2 * t) for t in range(5)])
    noisy = add_noise(series, 20)
    noisy[2] = np.nan
    assert snr(series[2], ns.denoise_flow(noisy, prior="smooth").data[2]) > 20


def test_no_weight_returns_the_data():
    np.testing.assert_allclose(ns.denoise_flow(NOISY, tau=0).data, NOISY, atol=1e-4)


@pytest.mark.parametrize("prior", ["auto", "nuclear", "smooth"])
def test_a_huge_weight_flattens_the_field(prior):
    assert 0 < snr(TRUTH, ns.denoise_flow(NOISY, prior=prior, tau=1e15, max_iter=300).data) < 10


def test_layouts():
    field, options = random_array((4, 6, 7, 3)), {"prior": "nuclear", "tau": 0.5, "tol": 1e-6}
    planes = np.array([ns.denoise_flow(plane, **options).data for plane in field])
    for series in {"spacing": (1, 1)}, {"layout": "TYXV"}:
        result = ns.denoise_flow(field, time_weight=0, **series, **options)
        np.testing.assert_allclose(result.data, planes, atol=0.01)
    volume = ns.denoise_flow(field, **options).data
    assert np.abs(volume - planes).max() > 0.1
    first = ns.denoise_flow(np.moveaxis(field, -1, 0), layout="VZYX", **options).data
    np.testing.assert_array_equal(np.moveaxis(first, 0, -1), volume)


def test_channels_of_an_image_share_their_edges():
    image = (np.hypot(*np.indices((32, 32)) - 14) < 9)[..., None] * np.linspace(0.4, 1, 5)
    noisy = add_noise(image, 5)
    joint, apart = (ns.denoise_flow(noisy, layout="YXC", prior=p) for p in ("nuclear", "separable"))
    assert snr(image, joint.data) > snr(image, apart.data) + 1


@pytest.mark.parametrize("prior", ["auto", "nuclear", "hessian", "smooth", "div-curl"])
@pytest.mark.parametrize(
    "shape",
    [(1, 1, 2), (1, 7, 2), (2, 2, 3), (3, 5, 2), (2, 3, 2, 3), (1, 5, 5, 2), (2, 3, 4, 3, 3)],
)
def test_tiny_fields(prior, shape, rng):
    field = rng.integers(0, 200, shape).astype(np.uint8)
    valid = np.arange(field[..., 0].size).reshape(shape[:-1]) % 5 != 1
    result = ns.denoise_flow(field, valid=valid, prior=prior, max_iter=20)
    assert result.data.shape == shape
    assert np.isfinite(result.data).all()


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("value", [0, 7])
def test_constant_field_is_kept(prior, value):
    result = ns.denoise_flow(np.full((8, 9, 2), value), prior=prior)
    np.testing.assert_allclose(result.data, value, atol=1e-5)
    assert result.converged


@pytest.mark.parametrize("truth", [TRUTH, flow.tube_and_torus((16, 16, 16), 1)])
def test_noise_free_field_is_left_nearly_alone(truth):
    assert snr(truth, ns.denoise_flow(truth).data) > 35


@pytest.mark.parametrize("prior", ["auto", "nuclear", "smooth", "wavelet"])
def test_zero_tolerance_takes_every_step(prior):
    calls = []
    result = ns.denoise_flow(NOISY, prior=prior, tol=0, max_iter=40, callback=calls.append)
    assert (result.iterations, len(calls), result.converged) == (40, 40, False)
    assert snr(TRUTH, result.data) > 14


@pytest.mark.parametrize(
    ("field", "options", "message"),
    [
        (NOISY[..., 0], {}, "components come last"),
        (np.moveaxis(NOISY, -1, 0), {}, "components come last"),
        (NOISY, {"layout": "XYV"}, "not understood as XYV"),
        (NOISY * np.nan, {}, "no valid vector"),
        (NOISY, {"valid": np.ones((4, 4))}, "shape of valid"),
        (NOISY, {"domain": np.zeros((31, 40))}, "domain is empty"),
        (NOISY, {"magnitude": np.zeros((31, 40))}, "magnitude is zero"),
        (NOISY, {"spacing": (1, 1, 1)}, "one for each of y, x"),
        (NOISY, {"spacing": (1, -1)}, "spacing"),
        (NOISY, {"blend": (1, 2)}, "recipe"),
        (NOISY, {"prior": "wavelet", "adaptive": True}, "no adaptive form"),
        (NOISY, {"prior": "div-curl", "layout": "YXC"}, "no divergence"),
        (np.ones((5, 5, 3)), {"incompressible": True}, "stereo plane"),
        (np.ones((5, 5, 3)), {"prior": "wavelet"}, "stereo plane"),
    ],
)
def test_bad_input_is_refused_by_name(field, options, message):
    with pytest.raises(ValueError, match=message):
        ns.denoise_flow(field, **options)


@pytest.mark.parametrize(
    ("axes", "shape", "options", "frame_axes"),
    [
        ("TYXV", (3, 5, 6, 3), {}, "TYXV"),
        ("TYXV", (3, 5, 6, 2), {"time_weight": 0}, "YXV"),
        ("ZYXV", (3, 5, 6, 2), {}, "YXV"),
        ("TCYX", (2, 4, 5, 6), {}, "CYX"),
        ("ZYX", (5, 6, 2), {}, "ZYX"),
    ],
)
def test_datasets(axes, shape, options, frame_axes):
    dataset = ns.Dataset(random_array(shape), axes, metadata={"source": "here"})
    inputs = {"valid": np.ones(shape[:-1], bool)} if "V" in axes else {}
    assert METHOD.frame_axes(dataset, options, inputs) == frame_axes
    position = next(dataset.positions(frame_axes))
    frame, settings, inputs = METHOD.prepare(dataset, position, {"prior": "nuclear"}, inputs)
    output = METHOD.describe(frame, METHOD.start(frame.data, settings, inputs).estimate, settings)
    assert (output.data.shape, output.metadata) == (frame.data.shape, dataset.metadata)


def test_simulated_scan_comes_closer_to_its_truth(real_data):
    scan = ns.read(real_data / "4dflownet/example_data.h5")
    truth = ns.read(real_data / "4dflownet/example_data_HR.h5").data[::2, ::2, ::2]
    frame, settings, inputs = METHOD.prepare(scan, {}, {}, {})
    result = METHOD.start(frame.data, settings, inputs).solve(2000).estimate
    assert snr(truth[scan.domain], result[scan.domain]) > 24.5
    raw = np.where(scan.domain[..., None], scan.data, np.nan)
    before, after = (flow_rate(each, (30, 0, 0), (1, 0, 0)) for each in (raw, result))
    assert after == pytest.approx(before, rel=0.02)


def test_hidden_vectors_of_a_jet_are_predicted(real_data, rng):
    cells = scipy.io.loadmat(real_data / "pivlab/jet.mat")
    field = np.stack([cells["v_filt"][0, 0], cells["u_filt"][0, 0]], axis=-1)
    hidden = rng.random(field.shape[:2]) < 0.3
    ours = ns.denoise_flow(field, valid=~hidden).data
    rival = inpaint_biharmonic(field, hidden, channel_axis=-1)
    # An interpolant also predicts the noise that a hidden vector shares with its neighbours.
    assert snr(field[hidden], ours[hidden]) > snr(field[hidden], rival[hidden]) - 1


def test_a_part_does_not_choose_a_spline_that_flattens_the_whole():
    z, y, x = np.indices((24, 24, 120), np.float32) / 12
    truth = np.stack([np.sin(x), np.cos(x), np.sin(x + (y + z) / 9)], -1)
    result = ns.denoise_flow(add_noise(truth, 0), prior="smooth", order=4)
    assert snr(truth, result.data) > 24
