import numpy as np
import pytest
from scipy import ndimage

import napari_sparse as ns
from benchmarks import segmentation as benchmark
from napari_sparse.core.dataset import Dataset
from napari_sparse.methods.segmentation import METHOD
from napari_sparse.simulate.measures import add_noise
from napari_sparse.simulate.phase import cells

PHASE, LABELS = cells((200, 220), radius=16, count=25)
NOISY = add_noise(PHASE, 25)


@pytest.mark.parametrize(("zoom", "gain", "offset"), [(1, 1, 0), (0.5, 100, 0), (2, 0.01, -3)])
def test_cells_are_found_at_any_scale_and_level(zoom, gain, offset):
    labels = ns.segment_cells(gain * (ndimage.zoom(NOISY, zoom, order=1) + offset))
    assert labels.dtype.kind == "i"
    assert benchmark.f1_score(ndimage.zoom(LABELS, zoom, order=0), labels) > 0.95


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
        [7, 50, 3.25, 6.75, 1.5, 1.5, mass]
    )
    assert np.isnan(ns.measure_cells(labels, labels)["dry_mass_pg"]).all()


def test_the_optics_come_from_the_recipe_of_the_phase():
    recipe = {"steps": [{"method": "phase", "settings": {"pixel_size": 0.3, "wavelength": 0.5}}]}
    dataset = Dataset(PHASE, "YX", metadata={"recipe": recipe})
    assert METHOD.calibration(dataset) == {"pixel_size": 0.3, "wavelength": 0.5}


@pytest.mark.parametrize(
    ("phase", "options", "message"),
    [
        (np.zeros((3, 9, 9)), {}, "one plane"),
        (np.full((9, 9), np.nan), {}, "NaN"),
        (PHASE, {"seeds": [[900, 900]]}, "No seed"),
        (PHASE, {"wavelength": 550}, "nanometres"),
    ],
)
def test_bad_input_is_refused_by_name(phase, options, message):
    with pytest.raises(ValueError, match=message):
        ns.segment_cells(phase, **options)


@pytest.mark.parametrize("name", benchmark.IMAGES)
def test_real_cells(real_data, name):
    assert benchmark.score(real_data / "qpi-vicar", name) >= 0.8
