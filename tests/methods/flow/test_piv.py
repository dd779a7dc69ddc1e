"""The faults of real PIV, and what a result says of itself."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage
from skimage.restoration import inpaint_biharmonic

import napari_sparse as ns
from napari_sparse.methods.flow import METHOD
from napari_sparse.methods.flow.measurement import Prepared
from napari_sparse.simulate import flow, piv
from napari_sparse.simulate.measures import add_noise, snr
from napari_sparse.tuning.noise.vectors import hint_exponent
from tests.helpers import random_array

ROWS, COLUMNS = np.indices((40, 40))
WAVES = np.stack([np.sin(COLUMNS / 9), 3 + np.cos(ROWS / 9)], -1)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def shared_noise(shape, window):
    noise = ndimage.uniform_filter(
        random_array(shape), (window,) * (len(shape) - 1) + (1,), mode="wrap"
    )
    return noise / noise.std()


def settings_of(result):
    return result.recipe["steps"][0]["settings"]


@cache
def rendered(overlap):
    vectors = piv.measure(piv.turbulence(3, 384), 384, 3, overlap=overlap, dropouts=3, density=0.03)
    return vectors, ns.denoise_flow(vectors.field)


@pytest.mark.parametrize("overlap", [0.5, 0.75])
def test_rendered_particles(overlap):
    (field, truth, _), result = rendered(overlap)
    sound = np.linalg.norm(field - truth, axis=-1) < 1
    assert settings_of(result)["overlap"] == overlap
    assert rms(result.data - truth) < min(rms((field - truth)[sound]), 0.7 * rms(field - truth))
    assert (
        field[sound].var(0).sum() * 0.99
        < result.data[sound].var(0).sum()
        < truth[sound].var(0).sum()
    )
    assert 0.85 < np.mean(np.abs(result.data - truth) < 2 * result.extras["error"]) < 0.99
    assert 0.5 < rms(result.extras["residual"][sound]) < 1.2


def test_scattered_gaps_are_filled_nearer_to_the_flow_than_by_interpolation(rng):
    def vortex(points):
        offset = points - 190
        squared = np.sum(offset**2, axis=-1, keepdims=True) + 1e-9
        return offset[..., ::-1] * (200, -200) * (1 - np.exp(-squared / 40**2)) / squared

    field, truth, _ = piv.measure(vortex, 384, 1)
    hidden = rng.random(field.shape[:2]) < 0.3
    ours = ns.denoise_flow(field, valid=~hidden).data
    rival = inpaint_biharmonic(field, hidden, channel_axis=-1)
    assert snr(truth[hidden], ours[hidden]) > snr(truth[hidden], rival[hidden]) + 1


def test_a_recipe_repeats_a_piv_result():
    vectors, result = rendered(0.5)
    again = ns.denoise_flow(vectors.field, **settings_of(result))
    np.testing.assert_allclose(again.data, result.data, atol=2e-3)


@pytest.mark.parametrize("name", ["shear_dropouts_50", "turbulence_dim_50"])
def test_fields_from_openpiv_beat_its_chain(name, real_data):
    field, truth, chain = np.load(real_data / "piv-rendered/fields.npz")[name]
    rivals = min(rms(np.nan_to_num(field - truth)), rms(chain - truth))
    assert rms(ns.denoise_flow(field).data - truth) < rivals * 10 ** (-1.5 / 20)


@pytest.mark.parametrize("kind", ["random", "agreeing", "at the edge"])
def test_a_patch_of_false_peaks_is_replaced(kind, rng):
    field = WAVES + 0.05 * random_array(WAVES.shape)
    radius, row = (3 if kind == "agreeing" else 4.5), (0 if kind == "at the edge" else 20)
    patch = np.hypot(ROWS - row, COLUMNS - 20) < radius
    field[patch] = (
        field[patch] + 5 if kind == "agreeing" else rng.uniform(-12, 12, (patch.sum(), 2))
    )
    result = ns.denoise_flow(field, prior="smooth", order=3, tau=3)
    assert np.abs(result.data - WAVES).max() < 0.5
    assert np.mean(result.extras["status"][patch] == 1) > 0.95
    assert not result.extras["status"][~patch].any()


def test_a_patch_in_a_volume_is_replaced(rng):
    truth = flow.abc_flow((16, 16, 16), 1, 2)
    field = add_noise(truth, 25)
    field[6:10, 6:10, 6:10] = rng.uniform(-12, 12, (4, 4, 4, 3))
    assert ns.denoise_flow(field, prior="leray").extras["spurious"].sum() == 64


def test_wild_vectors_in_a_gap_make_no_jet():
    truth = np.full((40, 40, 2), (0.0, 1.0))
    field, valid = truth + 0.05 * random_array(truth.shape), COLUMNS < 31
    valid[19:22, 33], field[19:22, 33] = True, [[6, 1], [7, -1], [5, 2]]
    assert np.abs(ns.denoise_flow(field, valid=valid).data - truth).max() < 0.2


@pytest.mark.parametrize("window", [1, 2])
def test_walls_and_thin_jets_stay(window):
    truth = flow.tube((40, 40), 1, bluntness=50)
    truth[20, :, 1] += 2
    field = truth + 0.03 * shared_noise(truth.shape, window)
    result = ns.denoise_flow(field)
    assert result.extras["spurious"].sum() <= 2
    assert snr(truth, result.data) > snr(truth, field) + 3


def test_a_small_fast_flow_in_still_fluid_is_not_spurious():
    field = add_noise(flow.tube_and_torus((16, 16, 16), 1), 60)
    assert ns.denoise_flow(field, prior="leray").extras["spurious"].sum() <= 2


def test_turbulence_is_not_taken_for_the_noise_of_its_windows(rng):
    ky, kx = np.meshgrid(*[np.fft.fftfreq(48)] * 2, indexing="ij")
    stream = np.fft.fft2(rng.normal(size=(48, 48))) / (1e-3 + ky**2 + kx**2) ** (7 / 6)
    swirl = np.stack([np.fft.ifft2(1j * k * stream).real for k in (-kx, ky)], -1)
    truth = ndimage.uniform_filter(swirl, (4, 4, 1), mode="wrap")
    truth /= truth.std()
    result = ns.denoise_flow(truth + 0.08 * shared_noise(truth.shape, 4), overlap=0.75)
    assert result.extras["noise"] == pytest.approx(0.08, rel=0.15)
    assert rms(result.data - truth) < 0.08
    assert result.data.var() == pytest.approx(1, abs=0.03)


def test_the_overlap_of_a_volume_is_found():
    truth = flow.abc_flow((20, 20, 20), 1, 2)
    result = ns.denoise_flow(truth + 0.1 * shared_noise(truth.shape, 2), prior="smooth")
    assert settings_of(result)["overlap"] == 0.5
    assert result.extras["noise"] == pytest.approx(0.1, rel=0.15)
    assert rms(result.data - truth) < 0.05


def test_noise_may_differ_by_place_and_component():
    truth = np.dstack([WAVES, np.sin((ROWS + COLUMNS) / 12)])
    level = np.where(COLUMNS < 16, 0.1, 0.01)[..., None] * (1, 1, 3)
    result = ns.denoise_flow(truth + level * shared_noise(truth.shape, 2))
    for part in np.s_[:, :16], np.s_[:, 22:]:
        assert rms(((result.data - truth) / level)[part]) < 0.65
    error = result.extras["error"]
    assert (
        error[:, :12].mean() > 3 * error[:, 24:].mean()
        and error[..., 2].mean() > 2 * error[..., 0].mean()
    )


@pytest.mark.parametrize("name", ["uncertainty", "peak_ratio"])
def test_a_files_quality_figures_count_as_far_as_they_hold(name, rng):
    level = rng.choice([0.03, 0.3], ROWS.shape)
    field = WAVES + level[..., None] * random_array(WAVES.shape)
    figure = level if name == "uncertainty" else 1 / level
    plain, told = (
        ns.denoise_flow(field, prior="smooth", **given) for given in ({}, {name: figure})
    )
    assert rms(told.data - WAVES) < 0.7 * rms(plain.data - WAVES)
    assert (
        hint_exponent(np.moveaxis(field, -1, 0), np.ones(ROWS.shape), 2, rng.permuted(level)) < 0.2
    )


@pytest.mark.parametrize("prior", ["auto", "hessian"])
def test_status_error_and_what_is_left_empty(prior):
    field = WAVES + 0.05 * shared_noise(WAVES.shape, 2)
    field[5, 5], valid, domain = 20, COLUMNS < 25, ROWS < 38
    whole = ns.denoise_flow(field, valid=valid, domain=domain, prior=prior)
    (warning,) = (each for each in whole.warnings if "far from any" in each)
    cut = ns.denoise_flow(
        field, valid=valid, domain=domain, prior=prior, **whole.extras["remedies"][warning]
    )
    assert not cut.warnings
    expected = np.select([~domain | (COLUMNS > 28), ~valid, field[..., 0] == 20], [3, 2, 1])
    np.testing.assert_array_equal(cut.extras["status"], expected)
    for values in cut.data, cut.extras["error"]:
        np.testing.assert_array_equal(np.isnan(values[..., 0]), expected == 3)
    error = whole.extras["error"][:38]
    assert error[:, 35].mean() > 2 * error[:, 26].mean() > 2 * error[:, 10].mean()
    assert np.mean((np.abs(whole.data - WAVES)[:38] < 2 * error)[:, 25:]) > 0.75
    output = METHOD.dataset_of(ns.Dataset(field, "YXV"), cut, METHOD.settings())
    np.testing.assert_array_equal([output.domain, output.valid], [domain, expected < 3])
    assert set(output.extras) == {"status", "error"}


def test_warnings_name_the_cause(rng):
    field = WAVES + 0.02 * random_array(WAVES.shape)
    assert not ns.denoise_flow(field, prior="smooth").warnings
    (warning,) = ns.denoise_flow(field, prior="nuclear", tau=3).warnings
    assert "part of the flow is lost" in warning
    wild = rng.random(ROWS.shape) < 0.25
    field[wild] = rng.uniform(-12, 12, (wild.sum(), 2))
    result = ns.denoise_flow(field, prior="smooth")
    assert "Many vectors are spurious" in result.warnings[0] and rms(result.data - WAVES) < 0.05


def test_a_draft_has_the_tau_of_the_final_run():
    vectors, result = rendered(0.5)
    settings = METHOD.settings(leave_empty=True)
    draft = METHOD.draft(vectors.field, settings, {}).solve(20)
    assert 0.1 < draft.tau / result.tau < 1.5
    rough = draft.estimate.var()
    draft.tau *= 30
    assert draft.solve(50).estimate.var() < 0.9 * rough
    assert "status" in METHOD.result(draft, settings, checked=False).extras


def test_a_recipe_of_format_1_keeps_the_median_test_and_even_noise(rng):
    options = METHOD.upgrade({"prior": "nuclear", "tau": 0.05, "noise": 0.05, "overlap": 0}, 1)
    field = WAVES + 0.05 * random_array(WAVES.shape)
    field[18:22, 18:22] += 5
    field[5, 5] += 5
    hint = rng.uniform(1, 9, ROWS.shape)
    result = ns.denoise_flow(field, uncertainty=hint, **options)
    assert np.argwhere(result.extras["spurious"]).tolist() == [[5, 5]]
    np.testing.assert_array_equal(result.data, ns.denoise_flow(field, **options).data)
    assert METHOD.upgrade({}, 2) == {}


def test_the_overlap_of_a_real_stereo_plane_is_found(real_data):
    plane = ns.read(real_data / "pivpr-stereo/Ely_May28th01000.v3d")
    assert Prepared(plane.data, METHOD.settings(), {"valid": plane.valid}).field.window == 2


def test_no_broad_structure_of_a_real_plane_is_removed(real_data):
    plane = ns.read(real_data / "pivpy/insight-run/Run000001.T000.D000.P000.H001.L.vec")
    residual = ns.denoise_flow(plane.data, valid=plane.valid).extras["residual"]
    assert rms(ndimage.uniform_filter(residual, (9, 9, 1))) < 0.25 * rms(residual)
