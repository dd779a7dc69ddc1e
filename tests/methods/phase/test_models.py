import numpy as np
import pytest
from scipy import ndimage

import napari_sparse as ns
from benchmarks.common import picture
from napari_sparse.methods.phase import METHOD
from napari_sparse.operators.bright_field import Optics
from napari_sparse.operators.defocus import extend, transfer
from napari_sparse.operators.fresnel import Fresnel
from napari_sparse.simulate.measures import add_noise, snr
from napari_sparse.simulate.phase import defocus_stack
from tests.methods.phase.scenes import LABELS, OPTICS, TRUTH, record, score

PROTOCOL = {"z": (-300, -50, 0, 50, 300), "wavelength": 0.632, "pixel_size": 2.0}


def test_defaults_give_the_phase_on_a_background_of_zero():
    result = ns.retrieve_phase(record(), **OPTICS)
    assert result.converged
    assert result.data.dtype == np.float32
    assert snr(TRUTH, result.data) > 25
    assert abs(np.median(result.data[LABELS == 0])) < 0.01
    assert "Chose model" in result.notes[0]


@pytest.mark.parametrize("prior", ["tikhonov", "tv", "hessian", "student"])
@pytest.mark.parametrize("model", ["tie", "ctf", "fresnel"])
def test_every_model_works_with_every_prior(model, prior):
    result = ns.retrieve_phase(record(), **OPTICS, model=model, prior=prior)
    assert (result.prior, result.converged) == (prior, True)
    assert score(result) > 20


@pytest.mark.parametrize("z", [(0, 1.5), (-1.5, 0), (-2, 2), (1, 3), (4, -1, 0, 2.5), (0, 0, 2, 2)])
@pytest.mark.parametrize("model", ["tie", "auto"])
def test_planes_may_lie_anywhere(z, model):
    stack = record(decibels=55, z=z)
    assert score(ns.retrieve_phase(stack, **{**OPTICS, "z": z}, model=model)) > 18


def test_each_model_improves_on_the_simpler_one():
    truth = picture("camera", 128)
    stack = add_noise(defocus_stack(truth, **PROTOCOL), 45)
    tie, ctf, fresnel = (
        score(ns.retrieve_phase(stack, **PROTOCOL, model=model), truth)
        for model in ("tie", "ctf", "fresnel")
    )
    assert tie < ctf < fresnel - 5


def test_the_unknown_boundary_is_chosen_for_a_cut_field_and_helps():
    scene = picture("astronaut", 256)
    truth, stack = scene[64:192, 64:192], add_noise(defocus_stack(scene, **PROTOCOL), 35)
    default, periodic = (
        ns.retrieve_phase(stack[:, 64:192, 64:192], **PROTOCOL, boundary=boundary)
        for boundary in ("auto", "periodic")
    )
    assert default.recipe["steps"][0]["settings"]["boundary"] == "unknown"
    assert score(default, truth) > score(periodic, truth) + 3


def cut_field(name):
    scene, window = picture(name, 384), np.s_[..., 64:320, 64:320]
    stack = add_noise(defocus_stack(scene, **PROTOCOL)[window], 30, seed=2)
    return scene[window], ns.retrieve_phase(stack, **PROTOCOL, condenser_na=0, focus=0)


def test_flat_regions_at_several_levels_are_no_substrate():
    truth, result = cut_field("camera")
    assert result.recipe["steps"][0]["settings"]["background"] == "offset"
    assert "no bare substrate" in " ".join(result.warnings)
    assert score(result, truth) > 15  # A substrate would leave 8 dB.


def test_craters_below_the_substrate_get_a_remedy():
    assert {"background": "offset"} in cut_field("moon")[1].extras["remedies"].values()


def test_tikhonov_minimises_the_documented_objective():
    stack, tau = record(z=(-2, 2)).astype(float), 0.01
    plain = {"boundary": "periodic", "intensity": "uniform", "background": "none", "align": False}
    result = ns.retrieve_phase(
        stack, **{**OPTICS, "z": (-2, 2)}, **plain, model="tie", prior="tikhonov", tau=tau
    )
    fy, fx = np.ix_(*map(np.fft.fftfreq, TRUTH.shape))
    response = 2 * np.pi * 0.55 * 2 * (fy**2 + fx**2) / 0.5**2
    roughness = 4 * np.sin(np.pi * fy) ** 2 + 4 * np.sin(np.pi * fx) ** 2
    before, after = np.fft.fft2(stack / stack.mean(axis=(1, 2), keepdims=True))
    expected = response * (after - before) / (2 * response**2 + 2 * tau * roughness + 1e-30)
    assert result.iterations == 1
    np.testing.assert_allclose(result.data, np.fft.ifft2(expected).real, atol=2e-3)


@pytest.mark.parametrize("periodic", [True, False])
def test_the_fresnel_gradient_is_that_of_its_misfit(periodic, rng):
    planes, defocus = record(), np.pi * 0.55 * np.array(OPTICS["z"]) / 0.5**2
    model = Fresnel(
        planes, planes > -1, defocus, np.full(TRUTH.shape, 0.9), np.inf, periodic=periodic
    )
    phase = extend(0.7 * TRUTH, model.basis.shape)
    step = ndimage.gaussian_filter(rng.normal(0, 0.02, phase.shape), 1).astype(np.float32)

    def misfit(x):
        predicted = defocus_stack(x.astype(float), **OPTICS, intensity=0.81)[:, :128, :144]
        return 0.5 * np.sum((predicted - planes) ** 2, dtype=float)

    expected = (misfit(phase + step) - misfit(phase - step)) / 2
    assert np.sum(model.gradient(phase)[0] * step) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("model", ["tie", "fresnel"])
def test_a_steered_run_ends_where_a_fresh_one_does(model):
    options = {**OPTICS, "model": model, "prior": "tv", "tol": 1e-4}
    run = METHOD.start(record(), METHOD.settings.create(options), {}).solve(500)
    run.tau *= 20
    fresh = ns.retrieve_phase(record(), **options, tau=run.tau)
    assert snr(fresh.data, run.solve(500).estimate) > 45


def test_the_recipe_repeats_the_result():
    first = ns.retrieve_phase(record(), **OPTICS)
    again = ns.retrieve_phase(record(), **first.recipe["steps"][0]["settings"])
    np.testing.assert_allclose(again.data, first.data, atol=1e-4)


def test_the_callback_sees_every_step_and_an_image_in_each():
    seen = []
    result = ns.retrieve_phase(
        record(), **OPTICS, tol=0, max_iter=6, callback=lambda run: seen.append(run.estimate.copy())
    )
    assert result.iterations == len(seen) == 6
    assert np.corrcoef(seen[0].ravel(), TRUTH.ravel())[0, 1] > 0.5
    np.testing.assert_array_equal(seen[-1], result.data)


def test_a_point_source_gives_the_coherent_transfer_function():
    squared = np.linspace(0, 0.2, 50, dtype=np.float32)
    coherent = transfer(20, squared, Optics(1, np.inf, 0))
    np.testing.assert_allclose(transfer(20, squared, Optics(1, np.inf, 1e-4)), coherent, atol=5e-3)


def test_the_condenser_aperture_accounts_for_partially_coherent_light():
    truth, na, condenser = 0.2 * TRUTH, 0.5, 0.2
    fy, fx = np.ix_(*(np.fft.fftfreq(n, 0.5) for n in truth.shape))
    spectrum, stack = np.fft.fft2(np.exp(1j * truth)), np.zeros((5, *truth.shape))
    line = np.linspace(-condenser, condenser, 11) / 0.55
    for uy, ux in [(a, b) for a in line for b in line if np.hypot(a, b) <= condenser / 0.55]:
        squared = (fy + uy) ** 2 + (fx + ux) ** 2
        passed = spectrum * (squared <= (na / 0.55) ** 2)
        for plane, z in zip(stack, OPTICS["z"], strict=True):
            plane += np.abs(np.fft.ifft2(passed * np.exp(-1j * np.pi * 0.55 * z * squared))) ** 2
    stack = add_noise(stack, 60)
    told = ns.retrieve_phase(stack, **OPTICS, na=na, condenser_na=condenser)
    assumed = ns.retrieve_phase(stack, **OPTICS, model="ctf")
    assert score(told, truth) > score(assumed, truth) + 3
    assert score(ns.retrieve_phase(stack, **OPTICS), truth) > score(assumed, truth)
