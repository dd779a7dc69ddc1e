import numpy as np
import pytest
from scipy import ndimage

import napari_sparse as ns
from benchmarks import segmentation as benchmark
from benchmarks.annotated import f1_score
from benchmarks.ground_segmentation import scene
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.recipes import Recipe
from napari_sparse.methods.segmentation import METHOD, network
from napari_sparse.simulate.culture import clouds
from napari_sparse.simulate.measures import add_noise
from napari_sparse.simulate.phase import cells

PHASE, LABELS = cells((200, 220), radius=16, count=25)
NOISY = add_noise(PHASE, 25)
Y, X = np.indices((180, 180))


def domes(*balls):
    """Draw (y, x, radius, height) balls that press on each other."""
    each = [
        h * np.clip(1 - ((Y - y) ** 2 + (X - x) ** 2) / r**2, 0, 1) ** 0.5 for y, x, r, h in balls
    ]
    noise = np.random.default_rng(0).normal(0, 0.01, Y.shape)
    return ndimage.gaussian_filter(np.max(each, 0), 1) + noise


@pytest.mark.parametrize(("zoom", "gain", "offset"), [(1, 1, 0), (0.5, 100, 0), (2, 0.01, -3)])
def test_cells_are_found_at_any_scale_and_level(zoom, gain, offset):
    labels = ns.segment_cells(gain * (ndimage.zoom(NOISY, zoom, order=1) + offset))
    assert labels.dtype.kind == "i"
    assert f1_score(ndimage.zoom(LABELS, zoom, order=0), labels) > 0.95


@pytest.mark.parametrize("gain", [2.0**-80, 2.0**80])
def test_extreme_units_change_nothing(gain):
    np.testing.assert_array_equal(ns.segment_cells(gain * NOISY), ns.segment_cells(NOISY))


def test_an_empty_field_has_no_cells(rng):
    for image in np.zeros((40, 40)), rng.normal(size=(150, 150)), np.ones((1, 1)):
        assert not ns.segment_cells(image).any()


def test_seeds_decide_how_a_clump_is_split():
    phase = np.pad(np.ones((20, 60)), 15)
    labels = ns.segment_cells(phase, seeds=[[25, 22], [25, 45], [25, 68]])
    assert list(labels[25, [22, 45, 68]]) == [1, 2, 3]
    assert labels[phase > 0].all()


def test_seeds_in_several_frames_each_serve_their_own():
    series, seeds = Dataset(np.ones((3, 9, 9)), "TYX"), np.array([[0, 2, 2], [1, 3, 3], [1, 6, 6]])

    def counts(seeds):
        frames = (METHOD.prepare(series, {"T": t}, {}, {"seeds": seeds}) for t in range(3))
        return [len(inputs["seeds"]) for _, _, inputs in frames]

    assert counts(seeds) == [1, 2, 0]
    assert counts(seeds[1:]) == counts(seeds[1:, 1:]) == [2, 2, 2]


def test_oblong_pixels_give_no_pixel_size():
    assert METHOD.calibration(Dataset(PHASE, "YX", (0.5, 0.5), ("µm",) * 2)) == {"pixel_size": 0.5}
    assert METHOD.calibration(Dataset(PHASE, "YX", (1.0, 0.5), ("µm",) * 2)) == {}


def test_the_cell_size_is_in_micrometres_when_there_is_a_pixel_size():
    in_pixels = ns.segment_cells(NOISY, cell_size=30)
    np.testing.assert_array_equal(ns.segment_cells(NOISY, cell_size=15, pixel_size=0.5), in_pixels)


def test_measures_of_a_slab():
    labels = np.zeros((20, 30), int)
    labels[2:12, 4:24] = 7
    table = ns.measure_cells(labels, 1.5 * (labels > 0), pixel_size=0.5, wavelength=0.6)
    mass = 1.5 * 0.6 / (2 * np.pi) * 50 / 0.18
    assert [column[0] for column in table.values()] == pytest.approx(
        [7, 50, 3.25, 6.75, 1.5, 1.5, mass, 0, False]
    )
    assert np.isnan(ns.measure_cells(labels, labels)["dry_mass_pg"]).all()


def test_the_optics_come_from_the_recipe_of_the_phase():
    recipe = {"steps": [{"method": "phase", "settings": {"pixel_size": 0.3, "wavelength": 0.5}}]}
    dataset = Dataset(PHASE, "YX", metadata={"recipe": recipe})
    assert METHOD.calibration(dataset) == {"pixel_size": 0.3, "wavelength": 0.5}
    binned = Dataset(PHASE[::2, ::2], "YX", (0.6, 0.6), ("µm",) * 2, metadata={"recipe": recipe})
    assert METHOD.calibration(binned) == {"pixel_size": 0.6, "wavelength": 0.5}


@pytest.mark.parametrize(
    ("phase", "options", "message"),
    [
        (np.zeros((3, 9, 9)), {}, "one plane"),
        (np.full((9, 9), np.nan), {}, "NaN"),
        (PHASE, {"seeds": [[900, 900]]}, "No seed"),
        (PHASE, {"wavelength": 550}, "nanometres"),
        (PHASE, {"labels": LABELS[1:]}, "one shape"),
        (PHASE, {"labels": PHASE}, "whole numbers"),
    ],
)
def test_bad_input_is_refused_by_name(phase, options, message):
    with pytest.raises(ValueError, match=message):
        ns.segment_cells(phase, **options)


def test_a_colony_is_not_taken_for_a_cell():
    places = [(a, b) for a in range(-2, 3) for b in range(-2, 3) if abs(a + b) <= 2]
    colony = domes(*[(90 + 21 * a, 90 + 24 * b + 12 * a, 15, 1.7 + a * b / 20) for a, b in places])
    assert ns.segment_cells(colony).max() == 19


def test_buds_and_small_cells_beside_large_ones_are_cells():
    assert ns.segment_cells(domes((60, 60, 16, 2), (74, 76, 9, 1.1), (130, 120, 16, 2))).max() == 3
    small = [(y, 155, 9, 1.5) for y in (25, 70, 115, 160)]
    assert ns.segment_cells(domes((90, 65, 50, 0.8), *small)).max() == 5


@pytest.mark.parametrize("kind", ["flat", "mixed", "rods"])
def test_other_cultures(kind):
    phase, truth = scene(kind, 3001)
    assert f1_score(truth, ns.segment_cells(phase)) > 0.9


@pytest.mark.parametrize(("slope", "finest"), [(0, 3), (2, 0), (3, 2)])
def test_the_clouds_of_an_empty_field_are_no_cells(rng, slope, finest):
    assert not ns.segment_cells(0.01 * clouds(rng, (128, 128), slope, finest)).any()


def test_a_faint_bump_is_no_cell_in_radians():
    bump = 0.02 * domes((90, 90, 40, 1))
    assert not ns.segment_cells(bump, pixel_size=0.5).any()
    assert "empty field" in METHOD.solve(bump, {}, {}).warnings[0]


def test_one_seed_changes_only_its_own_cell():
    plain = ns.segment_cells(NOISY)
    seeded = ns.segment_cells(NOISY, seeds=[ndimage.center_of_mass(plain == 5)])
    assert f1_score(plain, seeded) == 1
    assert np.mean((seeded == 1) != (plain == 5)) < 1e-3


@pytest.mark.parametrize(
    ("image", "words"),
    [(-NOISY, "negative"), (1e4 - 300 * NOISY, "bright field"), (1 - NOISY / 9, "near zero")],
)
def test_what_is_not_a_phase_gets_a_warning(image, words, caplog):
    ns.segment_cells(image[:80, :80])
    assert words in caplog.text


def test_the_remedy_for_a_negative_phase_gives_the_table_of_the_positive():
    part = NOISY[:90, :90]
    (remedy,) = METHOD.solve(-part, {}, {}).extras["remedies"].values()
    mended, positive = METHOD.solve(-part, remedy, {}), METHOD.solve(part, {}, {})
    assert mended.warnings == positive.warnings == ()
    np.testing.assert_equal(mended.extras["table"], positive.extras["table"])


def test_labels_from_another_tool_keep_their_numbers_and_get_the_same_table():
    optics = {"pixel_size": 0.5, "wavelength": 0.55}
    result = METHOD.solve(NOISY, optics, {"labels": (7 * LABELS).astype("uint16")})
    np.testing.assert_array_equal(result.data, 7 * LABELS)
    np.testing.assert_equal(result.extras["table"], ns.measure_cells(7 * LABELS, NOISY, **optics))
    assert (result.extras["table"]["dry_mass_error_pg"] > 0).all()
    mask = 255 * (domes((40, 40, 15, 1), (99, 99, 15, 1)) > 0.5)
    assert ns.segment_cells(mask / 255, labels=mask).max() == 2


def test_cells_that_the_edge_or_a_stop_cuts_are_flagged():
    phase = domes((5, 40, 15, 1), (90, 60, 15, 1), (120, 130, 15, 1))
    labels = ndimage.label(phase > 0.3)[0]
    assert list(ns.measure_cells(labels, phase)["cut"]) == [True, False, False]
    assert list(ns.measure_cells(labels, phase * (labels > 0))["cut"]) == [True, False, False]
    lit = X + Y < 255
    assert list(ns.measure_cells(labels * lit, phase * lit)["cut"]) == [True, False, True]


def test_no_cell_reaches_behind_a_field_stop():
    lit = X + Y < 255
    phase = lit * (domes((90, 60, 15, 1), (120, 130, 15, 1)) - 0.05)
    labels = ns.segment_cells(phase)
    assert (labels.max(), labels[~lit].max()) == (2, 0)


def test_a_recipe_repeats_its_result():
    result = METHOD.solve(NOISY, {"pixel_size": 0.33}, {})
    again = ns.segment_cells(NOISY, **result.recipe["steps"][0]["settings"])
    np.testing.assert_array_equal(again, result.data)


def test_a_format_1_recipe_keeps_its_model():
    (step,) = Recipe.from_dict({"format": 1, "steps": [{"method": "segment"}]}).steps
    result = METHOD.solve(NOISY, step.options, {})
    assert (result.data.max(), np.count_nonzero(result.data)) == (19, 13421)
    # There, the seeds are the only cells.
    assert ns.segment_cells(NOISY, seeds=[[50, 50]], **step.options).max() == 1


def test_tiles_leave_no_seams(monkeypatch):
    whole = network.predict(network.normalised(NOISY))[:2]
    monkeypatch.setattr(network, "_TILE", 112)
    assert np.abs(network.predict(network.normalised(NOISY))[:2] - whole).max() < 0.1


@pytest.mark.parametrize("name", ["qpi15", "img_012"])
def test_real_cells(real_data, name):
    assert benchmark.score(real_data / "qpi-vicar", name) >= 0.8
