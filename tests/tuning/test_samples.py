import numpy as np
import pytest

from napari_sparse.tuning.samples import fitting_shape, typical_boxes


@pytest.mark.parametrize(
    ("shape", "expected"),
    [((5, 900, 700), (5, 44, 45)), ((30, 40), (30, 40)), ((10**6,), (10**4,))],
)
def test_the_longest_axes_are_cut_to_the_budget(shape, expected):
    assert sorted(fitting_shape(shape, 10**4)) == sorted(expected)


def test_a_typical_box_lies_where_the_detail_is(rng):
    image = np.zeros((200, 200))
    image[:60] = np.nan
    image[120:190, 10:80] = rng.normal(size=(70, 70))
    (box,) = typical_boxes(image.shape, image.__getitem__, (40, 40))
    assert np.mean(image[box] != 0) > 0.4
    assert np.isfinite(image[box]).all()
