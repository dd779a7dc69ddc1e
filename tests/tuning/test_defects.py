import numpy as np
import pytest
from scipy import ndimage

from napari_sparse.tuning.defects import bad_lines, padding, spikes


@pytest.mark.parametrize(("photons", "offset"), [(0.02, 0), (0.5, 0), (5, 100), (3000, 0)])
def test_noise_and_points_of_light_are_no_defects(rng, photons, offset):
    light = ndimage.gaussian_filter(500.0 * (rng.random((200, 200)) < 1e-3), 1) + np.linspace(
        0, 1, 200
    )
    light[:, 50] += 20
    image = (7 * rng.poisson(photons * ndimage.gaussian_filter(light, 1)) + offset).astype(
        np.float32
    )
    assert padding(image) is None
    assert not spikes(image, 1.65).any()
    assert not any(each.size for each in bad_lines(image, 1.65))


def test_pairs_corners_and_faint_pixels_that_stay_through_a_stack_are_found(rng):
    stack = rng.normal(100, 2, (30, 40, 50)).astype(np.float32)
    expected = np.zeros(stack.shape, bool)
    expected[3, 10, 10:12] = expected[7, 0, 0] = True
    stack[expected] = 900
    stack[9, 20, 20], expected[9, 20, 20] = 0, True
    stack[:, 30, 30] += 9
    expected[:, 30, 30] = True
    np.testing.assert_array_equal(spikes(stack, 1.3), expected)


def test_a_hot_row_and_two_dead_columns_side_by_side_are_found(rng):
    image = rng.poisson(np.linspace(50, 150, 60), (70, 60)).astype(np.float32)
    image[:, 20:22], image[5] = 3, image[5] + 60
    assert [each.tolist() for each in bad_lines(image, 1.3)] == [[5], [20, 21]]


def test_a_sheared_border_is_found_without_an_offset(rng):
    outside = np.arange(90) < np.arange(80)[:, None] // 2
    image = np.where(outside, 0, rng.poisson(12, outside.shape)).astype(np.float32)
    np.testing.assert_array_equal(padding(image), outside)
