"""The default model, on light that the simulated microscope made."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse as ns
from benchmarks.ground_phase import whole_cells
from napari_sparse.methods.phase import METHOD
from napari_sparse.methods.phase.dense import groups
from napari_sparse.methods.segmentation.uncertainty import summed_phase_error
from napari_sparse.methods.series import solve_series
from napari_sparse.simulate.bright_field import BrightField
from napari_sparse.simulate.phase import dish, round_cell

SCOPE = BrightField((-6, -2, 0, 2, 6), 0.55, 0.5, 0.5, 0.35, margin=16, oversampling=1)
KNOWN = {"condenser_na": 0.35, "focus": 0, "prior": "hessian", "tau": 0.003}


@cache
def specimen(cover=0.5):
    return dish((144, 144), cover, lambda rng: round_cell(12, rng.uniform(1, 3), rng), 1)


@cache
def light(cover=0.5, focus=0.0):
    return SCOPE.light(specimen(cover)[0], focus=focus)


def retrieve(stack, scope=SCOPE, **options):
    return ns.retrieve_phase(stack, **{**scope.optics, **options})


def chosen(result):
    return result.recipe["steps"][0]["settings"]


def mass_errors(result, cover=0.5):
    truth, labels = map(SCOPE.crop, specimen(cover))
    found, true = (ndimage.sum_labels(x, labels, whole_cells(labels)) for x in (result.data, truth))
    return np.abs(found / true - 1)


def warned(result, words):
    return any(words in sentence for sentence in result.warnings)


@pytest.mark.parametrize("cover", [0.2, 0.85])
def test_the_instrument_is_fitted_and_the_masses_are_right(cover):
    flawed = replace(SCOPE, drift=1.5, flicker=0.05, dust=2, vignetting=0.2)
    stack = flawed.expose(light(cover, 0.5))
    result = retrieve(stack)
    assert chosen(result)["condenser_na"] == pytest.approx(0.35, abs=0.02)
    assert chosen(result)["focus"] == pytest.approx(0.5, abs=0.15)
    assert np.hypot(*result.extras["drift"].T).max() == pytest.approx(1.5, abs=0.4)
    assert np.median(mass_errors(result, cover)) < 0.03
    assert not result.warnings
    assert result.extras["residual"].shape == stack.shape
    assert result.extras["residual"].std() == pytest.approx(1, abs=0.2)
    truth, labels = map(SCOPE.crop, specimen(cover))
    present = np.unique(labels[labels > 0])
    errors = ndimage.sum_labels(result.data - truth, labels, present)
    assert np.mean(np.abs(errors) < 2 * summed_phase_error(result.data, labels)) > 0.8


@pytest.mark.parametrize("condenser", [0.15, 0.27])
def test_three_planes_show_the_condenser_of_a_weak_objective(condenser):
    scope = BrightField((-4, 0, 4), 0.55, 0.325, 0.4, condenser, margin=16, oversampling=1)
    phase = dish((176, 176), 0.5, lambda rng: round_cell(18, rng.uniform(1, 3), rng), 2)[0]
    result = retrieve(scope.record(phase), scope)
    assert chosen(result)["condenser_na"] == pytest.approx(condenser, abs=0.04)


def test_a_series_shares_its_instrument_and_finds_each_frames_drift():
    stacks = [replace(SCOPE, drift=t).expose(light(), t) for t in range(2)]
    results = solve_series(METHOD, ns.Dataset(np.array(stacks), "TZYX"), SCOPE.optics, {})
    first, second = (chosen(result) for _, result, _ in results)
    assert all(first[name] == second[name] for name in ("model", "prior", "tau", "condenser_na"))
    assert first["drift"] != second["drift"]


def test_a_dense_colour_stack_is_given_by_its_step():
    scope = replace(SCOPE, z=np.arange(-10, 11) * 0.5, condenser_na=0.15, photons=3000)
    green = scope.record(specimen()[0])
    stack = np.stack([0 * green, green, 0 * green], axis=-1)
    result = retrieve(stack, scope, z=0.5, colour="green")
    assert np.median(mass_errors(result)) < 0.03
    assert len(chosen(result)["brightness"]) == len(result.extras["residual"]) == 21


def test_a_hundred_planes_become_seven_in_opposite_pairs():
    z = np.arange(100) * 0.5
    centres = np.array([z[members].mean() for members in groups(z, 20)]) - 20
    assert len(centres) == 7
    assert centres[3] == 0
    assert centres[:3] == pytest.approx(-centres[:3:-1], rel=0.35)


def test_z_may_be_a_range():
    assert METHOD.settings.create({**SCOPE.optics, "z": "4:-4:2"}).z == (4, 2, 0, -2, -4)
    with pytest.raises(ValueError, match="first:last:step"):
        METHOD.settings.create({**SCOPE.optics, "z": "0:1e9:1e-9"})


def test_reversed_z_has_a_remedy_that_mends_it():
    stack = SCOPE.expose(light())[::-1]
    (remedy,) = retrieve(stack, **KNOWN).extras["remedies"].values()
    assert np.median(mass_errors(retrieve(stack, **KNOWN, **remedy))) < 0.03


@pytest.mark.parametrize("na", [0.35, None])
def test_a_condenser_as_wide_as_the_objective_is_found_out(na):
    scope = replace(SCOPE, na=0.35)
    result = retrieve(scope.record(specimen(0.2)[0]), scope, na=na)
    assert warned(result, "as wide as the objective")
    assert np.ptp(result.data) < 10


def test_a_confluent_layer_has_no_negative_cells_and_a_warning():
    layer = sum(dish((144, 144), 0.9, lambda r: round_cell(16, 1, r), k)[0] for k in range(3))
    result = retrieve(SCOPE.record(layer), **KNOWN)
    assert warned(result, "no bare substrate")
    assert np.mean(result.data < -0.1) < 0.02


def test_z_in_nanometres_is_questioned():
    result = retrieve(SCOPE.expose(light()), z=np.multiply(SCOPE.z, 1000), **KNOWN)
    assert {"z": list(SCOPE.z)} in result.extras["remedies"].values()


def test_too_little_defocus_for_the_noise_is_named():
    scope = replace(SCOPE, z=(-0.3, 0, 0.3), photons=2000)
    assert warned(retrieve(scope.record(specimen()[0]), scope, **KNOWN), "too small for the noise")


def test_a_thick_sample_shows_in_the_residual():
    other = dish((144, 144), 0.5, lambda rng: round_cell(8, 1.5, rng), 2)[0]
    stack = SCOPE.expose(light() * SCOPE.light(other, focus=6))
    assert warned(retrieve(stack, **KNOWN), "thick")


def test_two_planes_ask_for_the_condenser():
    result = retrieve(SCOPE.expose(light())[[1, 3]], z=(-2, 2), tau=0.003)
    assert warned(result, "Give condenser_na")


def test_small_lenses_keep_their_height():
    y, x = np.indices((144, 144)) % 48 - 23.5
    lenses = 10 * (1 - (y**2 + x**2) / 21**2).clip(0)
    assert retrieve(SCOPE.record(lenses)).data[56, 56] == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("options", [{}, KNOWN])
def test_the_draft_shows_the_cells_and_follows_tau(options):
    settings = METHOD.settings.create({**SCOPE.optics, **options})
    run = METHOD.draft(SCOPE.expose(light()), settings, {})
    before = run.solve(5).estimate.copy()
    assert np.corrcoef(before.ravel(), SCOPE.crop(specimen()[0]).ravel())[0, 1] > 0.8
    run.tau *= 100
    assert np.abs(np.diff(run.solve(20).estimate)).sum() < np.abs(np.diff(before)).sum()


def test_the_file_gives_the_optics_of_each_channel():
    metadata = {"na": 1.2, "immersion_index": 1.33, "wavelength": [0.45, 0.6], "z": [50, 52, 54]}
    dataset = ns.Dataset(
        np.ones((2, 3, 8, 8)), "CZYX", (2, 0.1, 0.1), ("µm",) * 3, metadata=metadata
    )
    settings = METHOD.prepare(dataset, {"C": 1}, {}, {})[1]
    assert (settings.na, settings.wavelength, settings.z) == (1.2, 0.6, (-2, 0, 2))
    assert settings.defocus_per_micrometre == pytest.approx(np.pi * 0.6 / 1.33 / 0.01)
    old = METHOD.prepare(dataset, {"C": 1}, METHOD.upgrade({"model": "tie"}, 1), {})[1]
    assert old.defocus_per_micrometre == pytest.approx(np.pi * 0.6 / 0.01)
