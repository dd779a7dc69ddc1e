import numpy as np
import pytest
from scipy import ndimage

import napari_sparse as ns
from napari_sparse.methods.phase.drift import find_drift
from napari_sparse.simulate.measures import snr
from tests.methods.phase.scenes import LABELS, OPTICS, QUICK, TRUTH, record, score

Y, X = np.indices(TRUTH.shape) / np.reshape(TRUTH.shape, (2, 1, 1)) - 0.5
DRIFT = np.array([[-2.6, 1.2], [-0.65, 0.3], [0, 0], [0.65, -0.3], [2.6, -1.2]])


def shifted(stack, drift):
    spectra = map(ndimage.fourier_shift, np.fft.fft2(stack), drift)
    return np.fft.ifft2(list(spectra)).real


def test_dark_flat_and_flicker_are_undone(rng):
    beam = 1000 * (1 + 0.3 * np.sin(40 * X)) * (1 - Y**2)
    dark = rng.uniform(90, 110, TRUTH.shape)
    stack = record() * beam * np.reshape([1.1, 0.9, 1, 1.05, 0.8], (5, 1, 1)) + dark
    result = ns.retrieve_phase(stack, **QUICK, dark=dark, flat=beam + dark)
    assert snr(ns.retrieve_phase(record(), **QUICK).data, result.data) > 35


@pytest.mark.parametrize("intensity", [1.0, np.exp(-0.3 * TRUTH)], ids=["clear", "absorbing"])
def test_drift_is_found_to_a_fraction_of_a_pixel(intensity):
    stack = shifted(record(intensity=intensity), DRIFT)
    found = find_drift(stack.astype(np.float32), np.array(OPTICS["z"], float), TRUTH > -1)
    np.testing.assert_allclose(found, DRIFT, atol=0.15)
    aligned, left = (ns.retrieve_phase(stack, **QUICK, align=align) for align in (True, False))
    assert score(aligned) > max(22, score(left) + 3)


def test_drift_that_jitters_is_found_between_sheared_images():
    drift = np.array([[1.4, 2.2], [-3.1, 0.6], [0, 0], [0.8, 1.7], [-1.2, -2.3]])
    relief = 1 + 0.8 * np.gradient(TRUTH, axis=1)  # What differential interference contrast shows.
    stack = shifted(record(intensity=relief), drift).astype(np.float32)
    found = find_drift(stack, np.array(OPTICS["z"], float), TRUTH > -1)
    np.testing.assert_allclose(found, drift, atol=0.35)


@pytest.mark.parametrize("model", ["tie", "fresnel"])
@pytest.mark.parametrize(
    "intensity",
    [np.exp(-0.5 * TRUTH), 1 - 1.4 * (X**2 + Y**2)],
    ids=["absorbing", "vignetted"],
)
def test_varying_intensity_needs_the_full_equation(model, intensity):
    stack = record(decibels=50, intensity=intensity)
    full, plain = (
        ns.retrieve_phase(stack, **OPTICS, model=model, intensity=kind)
        for kind in ("auto", "uniform")
    )
    assert score(full) > max(22, score(plain) + 3)


@pytest.mark.parametrize("z", [OPTICS["z"], (0, 2), (-2, 2)])
def test_absorption_beside_the_phase_is_not_taken_for_drift(z):
    stack = record(decibels=50, intensity=np.exp(-0.4 * np.roll(TRUTH, 12, axis=0)), z=z)
    assert score(ns.retrieve_phase(stack, **{**OPTICS, "z": z})) > 15


def test_the_phase_is_zero_behind_a_field_stop():
    stop = ndimage.gaussian_filter(np.pad(np.ones((150, 166)), 15), 1.5)
    truth = np.pad(TRUTH, 26)
    result = ns.retrieve_phase(record(truth, 50, stop), **OPTICS)
    assert not result.data[stop < 0.1].any()
    assert snr(truth, result.data) > 20


def test_the_focus_is_found():
    result = ns.retrieve_phase(record(), **{**OPTICS, "z": np.add(OPTICS["z"], 8)})
    assert result.recipe["steps"][0]["settings"]["focus"] == pytest.approx(8)
    assert score(result) > 25


def test_negative_cells_give_a_hint_and_the_switch_mends_them():
    stack = record()[::-1]
    assert "reverse z" in " ".join(ns.retrieve_phase(stack, **QUICK).notes)
    mended = ns.retrieve_phase(stack, **QUICK, reverse_z=True)
    assert "reverse z" not in " ".join(mended.notes)
    assert score(mended) > 25


def test_saturated_pixels_are_left_out(rng):
    stack = np.minimum(record() * 2400, 4095).astype(np.uint16)
    clean = ns.retrieve_phase(stack, **QUICK).data
    stack[rng.random(stack.shape) < 1e-3] = 4095
    found, ignored = (ns.retrieve_phase(stack, **QUICK, saturation=s) for s in ("auto", "none"))
    assert snr(clean, found.data) > max(40, snr(clean, ignored.data) + 10)


@pytest.mark.parametrize("marked", [False, True])
def test_clouds_are_removed_and_the_cells_keep_their_height(marked):
    clouds = 0.8 * np.cos(2 * np.pi * X) * np.cos(2 * np.pi * Y + 1)
    region = ndimage.binary_erosion(LABELS == 0, iterations=4) if marked else None
    stack = record(TRUTH + clouds)
    result = ns.retrieve_phase(stack, **OPTICS, background="flatten", background_region=region)
    assert snr(TRUTH, result.data) > 20


def test_a_wide_smooth_object_is_not_taken_for_a_cloud():
    truth = (3 * np.exp(-(X**2 + Y**2) / (2 * 0.12**2))).astype(np.float32)
    result = ns.retrieve_phase(record(truth, 55), **OPTICS)
    assert result.data.max() == pytest.approx(3, rel=0.05)
