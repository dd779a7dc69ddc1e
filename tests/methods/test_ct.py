import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage.transform import iradon, radon

import napari_sparse as ns
from napari_sparse.methods.ct import METHOD
from napari_sparse.methods.ct.measurement import Projections
from napari_sparse.methods.ct.sinogram import find_centre, line_integrals
from napari_sparse.operators.radon import Radon, ramp_filter
from napari_sparse.simulate.ct import scan, shepp_logan
from napari_sparse.simulate.measures import add_noise, snr

IMAGE = shepp_logan(40)
CLEAN, ANGLES = scan(IMAGE, 24)
SINOGRAM = add_noise(CLEAN, 30)


def test_student_beats_laplace_beats_gaussian_beats_back_projection():
    image, angles = shepp_logan(128), np.arange(60) * 3.0
    sinogram = add_noise(radon(image, angles).T, 26)
    images = [iradon(sinogram.T, angles)]
    for prior in "tikhonov", "tv", "student":
        images.append(ns.reconstruct_ct(sinogram, angles, prior=prior).data)
    assert (np.diff([snr(image, each) for each in images]) > 1).all()


def test_tau_is_the_weight_of_the_documented_objective():
    def cost(x):
        steps = np.hypot(np.roll(x, -1, 0) - x, np.roll(x, -1, 1) - x)
        return np.sum((Radon(40, ANGLES).forward(x) - 50 * SINOGRAM) ** 2) / 2 + 40 * steps.sum()

    best, *others = (ns.reconstruct_ct(50 * SINOGRAM, ANGLES, tau=tau) for tau in (40, 32, 50))
    assert best.converged
    assert cost(best.data) < min(cost(other.data) for other in others)


@pytest.mark.parametrize("prior", ["tikhonov", "auto"])
def test_scales_with_the_input_and_repeats_from_its_recipe(prior):
    result = ns.reconstruct_ct(SINOGRAM, 180, prior=prior)
    for factor in 1e-6, 1e6:
        scaled = ns.reconstruct_ct(factor * SINOGRAM, ANGLES, prior=prior)
        assert snr(result.data, scaled.data / factor) > 50
    again = ns.reconstruct_ct(SINOGRAM, **result.recipe["steps"][0]["settings"])
    np.testing.assert_array_equal(again.data, result.data)


@pytest.mark.parametrize("centre", [64, 60.5, 68.3])
@pytest.mark.parametrize(("count", "arc"), [(90, 180), (45, 360), (60, 130)])
def test_finds_the_axis(centre, count, arc):
    angles = np.arange(count) * arc / count
    sinogram = Radon(128, angles, centre=centre).forward(np.pad(shepp_logan(90), (25, 13)))
    assert find_centre(add_noise(sinogram, 35) + 0.5, angles) == pytest.approx(centre, abs=0.2)


def test_finds_the_axis_of_an_object_wider_than_the_detector():
    sinogram, angles = scan(shepp_logan(160), 180)
    assert find_centre(add_noise(sinogram[:, 35:135], 45), angles) == pytest.approx(45, abs=0.3)
    result = ns.reconstruct_ct(sinogram[:90:5, 35:135], angles[:90:5], tau=1, max_iter=1)
    assert "wider than the detector" in result.warnings[0]
    assert "could not be found" in result.warnings[1]


def test_the_weighted_error_of_projections_is_that_of_the_image_at_every_scale(rng):
    measurement = Projections(*scan(shepp_logan(64), 120), 64, 32)
    ratios = []
    for width in 2, 3, 5:
        error = np.pad(rng.normal(size=(24, 24)), 20).astype(np.float32)
        error = gaussian_filter(error - gaussian_filter(error, width), width)
        weighted = measurement.weigh(measurement.predict(error))
        ratios.append(np.sum(weighted**2) / np.sum(error**2) * np.pi / 120)
    assert ratios == pytest.approx([1, 1, 1], abs=0.25)


def test_the_risk_is_the_weighted_error_of_every_sixth_projection(monkeypatch):
    measurement = Projections(SINOGRAM, ANGLES, 40, 20)
    monkeypatch.setattr(Projections, "trial", lambda self, prior, tau: 0 * IMAGE)
    held = measurement.data[3::6]
    assert measurement.risk(None, 1) == pytest.approx(np.vdot(held, ramp_filter(held)), rel=1e-3)


def test_wrong_angles_get_a_warning_and_right_ones_none():
    right, wrong = (ns.reconstruct_ct(SINOGRAM, arc, centre=20) for arc in (180, 360))
    assert right.warnings == ()
    assert right.extras["residual"].shape == SINOGRAM.shape
    assert "unexplained" in wrong.warnings[-1]
    assert set(wrong.warnings) <= set(wrong.notes)


@pytest.mark.parametrize("prior", ["hessian", "wavelet"])
def test_the_other_priors_beat_back_projection(prior):
    ours = ns.reconstruct_ct(SINOGRAM, ANGLES, prior=prior).data
    assert snr(IMAGE, ours) > snr(IMAGE, iradon(SINOGRAM.T, ANGLES)) + 1


def test_counts_are_normalised_and_a_dead_pixel_is_filled():
    flat, dark = np.linspace(20_000, 30_000, 40) + np.array([[-50], [50]]), np.full(40, 100)
    counts = (dark + (flat.mean(0) - dark) * np.exp(-CLEAN / 10)).astype(np.uint16)
    counts[:, 20] = 0
    result = ns.reconstruct_ct(counts, ANGLES, flat=flat, dark=dark, tau=0.01)
    assert "24 dead" in result.notes[0]
    assert snr(ns.reconstruct_ct(CLEAN / 10, ANGLES, tau=0.01).data, result.data) > 20


def test_size_gives_the_image_of_a_padded_scan():
    sinogram = radon(IMAGE, ANGLES, circle=False).T
    assert snr(IMAGE, ns.reconstruct_ct(sinogram, ANGLES, size=40).data) > 12


@pytest.mark.parametrize("shape", [(2, 2), (3, 7), (13, 11)])
@pytest.mark.parametrize("value", [0, 3])
@pytest.mark.parametrize("prior", ["tikhonov", "student"])
def test_tiny_and_constant_sinograms(shape, value, prior):
    result = ns.reconstruct_ct(np.full(shape, value), 180, prior=prior, tol=0, max_iter=9)
    assert result.iterations == 9
    assert np.isfinite(result.data).all()
    assert result.data.any() == bool(value)


def test_the_preview_is_the_filtered_back_projection():
    seen = []
    ns.reconstruct_ct(CLEAN, ANGLES, tau=1, callback=lambda run: seen.append(run.estimate))
    assert snr(iradon(CLEAN.T, ANGLES), seen[0]) > 20


def test_a_dataset_supplies_the_angles_and_the_pixel_size():
    dataset = ns.Dataset(SINOGRAM, "YX", (1, 0.65), ("pixel", "µm"), extras={"angles": ANGLES})
    frame, settings, _ = METHOD.prepare(dataset, {}, {}, {})
    assert settings.angles == 180
    uneven = ns.Dataset(SINOGRAM[:3], "YX", extras={"angles": np.array([0, 10, 90])})
    assert METHOD.calibration(uneven) == {"angles": [0, 10, 90]}
    assert METHOD.describe(frame, IMAGE, settings).step("Y") == 0.65


@pytest.mark.parametrize(
    ("sinogram", "angles", "options", "message"),
    [
        (SINOGRAM.T, ANGLES, {}, "Transpose"),
        (SINOGRAM, ANGLES[1:], {}, "one angle for each"),
        (SINOGRAM, np.deg2rad(ANGLES), {}, "radians"),
        (SINOGRAM, None, {}, "give angles"),
        (SINOGRAM[:, None], ANGLES, {}, "take one row"),
        (SINOGRAM * np.nan, ANGLES, {}, "NaN"),
        (SINOGRAM, ANGLES, {"centre": 40}, "runs from 0 to 39"),
        (SINOGRAM, ANGLES, {"dark": np.zeros(40)}, "needs a flat"),
        (SINOGRAM, ANGLES, {"flat": np.ones(39)}, "shape of the flat"),
        (SINOGRAM, ANGLES, {"flat": 1, "dark": 100}, "swapped"),
    ],
)
def test_faults_are_named(sinogram, angles, options, message):
    with pytest.raises(ValueError, match=message):
        ns.reconstruct_ct(sinogram, angles, **options)


def test_real_tooth_from_a_quarter_of_its_angles(real_data):
    tooth = ns.read(real_data / "ct-tomopy" / "tooth.h5")
    frame, _, inputs = METHOD.prepare(tooth, {"Z": 0}, {}, {})
    sinogram, _ = line_integrals(frame.data, inputs["flat"], inputs["dark"])
    angles = tooth.extras["angles"]
    assert find_centre(sinogram, angles) == pytest.approx(295.8, abs=0.5)
    # Binned, with the axis in the middle, to be quick.
    binned = sinogram[:, 95:495].reshape(len(angles), -1, 2).mean(-1)
    full = iradon(binned.T, angles)
    ours = ns.reconstruct_ct(binned[::4], angles[::4]).data
    assert snr(full, ours) > snr(full, iradon(binned[::4].T, angles[::4])) + 4
