import numpy as np
import pytest

import napari_sparse as ns
from benchmarks import phase as benchmark
from napari_sparse.methods.phase import METHOD
from tests.methods.phase.scenes import OPTICS, QUICK, TRUTH, record, score

STACK = record()


def spoiled(value):
    stack = STACK.copy()
    stack[1, 2, 3] = value
    return stack


@pytest.mark.parametrize(
    ("stack", "options", "message"),
    [
        (STACK[0], {"z": [0]}, "one plane"),
        (STACK[:1], {"z": [0]}, "one plane"),
        (STACK[:3], {}, "z has 5"),
        (STACK, {"z": [1] * 5}, "no defocus"),
        (spoiled(np.nan), {}, "NaN"),
        (spoiled(np.inf), {}, "infinite"),
        (0 * STACK, {}, "all zeros"),
        (np.stack([STACK] * 3, -1), {}, "RGB"),
        (np.stack([STACK[0]] * 3, -1), {}, "RGB"),
        (STACK[:, :6, :7], {}, "too small"),
        ([STACK[0], STACK[1, 1:]], {"z": [0, 1]}, "differ in shape"),
        (STACK, {"wavelength": 550}, "nanometres"),
        (STACK, {"wavelength": 5.5e-7}, "metres"),
        (STACK, {"pixel_size": 0}, "pixel_size"),
        (STACK, {"pixel_size": 3e-7}, "metres"),
        (STACK, {"flat": np.ones((5, 5))}, "flat image"),
        (STACK, {"background_region": 0 * TRUTH}, "empty"),
        (STACK, {"model": "fresnel", "condenser_na": 0.3}, "coherent"),
    ],
)
def test_bad_input_is_refused_by_name(stack, options, message):
    with pytest.raises(ValueError, match=message):
        ns.retrieve_phase(stack, **{**OPTICS, **options})


@pytest.mark.parametrize(("dtype", "counts"), [(np.uint8, 90), (np.uint16, 9000), (float, 1e-6)])
def test_any_type_at_prime_sizes(dtype, counts):
    truth = TRUTH[:127, :139]
    assert score(ns.retrieve_phase((record(truth) * counts).astype(dtype), **QUICK), truth) > 25


@pytest.mark.parametrize("shape", [(8, 8), (9, 300), (17, 11)])
@pytest.mark.parametrize("model", ["auto", "fresnel"])
def test_tiny_fields_give_finite_phase(shape, model, rng):
    stack = rng.normal(1, 0.05, (5, *shape))
    assert np.isfinite(ns.retrieve_phase(stack, **OPTICS, model=model).data).all()


@pytest.mark.parametrize("model", ["auto", "ctf", "fresnel"])
def test_an_empty_field_has_no_phase(model):
    result = ns.retrieve_phase(np.full((5, 32, 32), 7), **OPTICS, model=model)
    assert np.abs(result.data).max() < 1e-4


def test_a_defocus_in_metres_gets_a_hint():
    result = ns.retrieve_phase(STACK, **{**OPTICS, "z": np.multiply(OPTICS["z"], 1e-6)})
    assert "are in µm" in " ".join(result.notes)


def test_planes_may_come_last_in_a_dataset():
    dataset = ns.Dataset(np.moveaxis(STACK, 0, -1), "YXZ")
    np.testing.assert_array_equal(METHOD.prepare(dataset, {}, OPTICS, {})[0].data, STACK)


def test_oblong_pixels_give_no_pixel_size():
    assert "pixel_size" not in METHOD.calibration(ns.Dataset(STACK, "ZYX", (1, 2, 3), ("µm",) * 3))


def test_noise_free_planes():
    assert score(ns.retrieve_phase(record(decibels=200), **OPTICS)) > 35


def test_real_microlenses_have_the_makers_height(real_data):
    heights = benchmark.lens_heights(benchmark.zuo_pair(real_data / "tie-zuo", "microlens", -1))
    assert heights == pytest.approx([125] * 6, rel=0.06)


def test_real_hela_cells_are_bright_on_a_flat_background(real_data):
    phase = benchmark.zuo_pair(real_data / "tie-zuo", "hela", 2.5, step=2).repeat(2, 0).repeat(2, 1)
    assert 2.5 < np.percentile(phase, 99.9) < 4
    assert benchmark.background_spread(phase, benchmark.bare_substrate(phase.shape)) < 10


def test_real_laser_stack_finds_its_focus_and_a_flat_background(real_data):
    result, outside = benchmark.mouthaan(real_data / "tie-mouthaan", [2, 4, 5, 6, 8], step=2)
    assert result.recipe["steps"][0]["settings"]["focus"] == pytest.approx(10, abs=3)
    assert result.data.max() > 4.5
    assert benchmark.background_spread(result.data, outside) < 10
