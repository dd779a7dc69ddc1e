import numpy as np
import pytest

from napari_sparse.methods.segmentation.corrections import carry_over, delete, merge, split, touched

Y, X = np.indices((40, 100))
BALLS = [np.clip(1 - ((Y - 20) ** 2 + (X - x) ** 2) / 14**2, 0, 1) ** 0.5 for x in (22, 46, 70)]
PHASE = np.max(BALLS, 0)
LABELS = (np.argmax(BALLS, 0) + 1) * (PHASE > 0)


def test_a_merge_takes_the_neighbour_nearest_to_the_click():
    assert list(merge(LABELS, (20, 38))[20, [22, 46, 70]]) == [2, 2, 3]
    assert list(merge(LABELS, (20, 54))[20, [22, 46, 70]]) == [1, 2, 2]


def test_a_split_cuts_off_the_body_under_the_click():
    parts = split(np.sign(LABELS), PHASE, (17, 72))
    assert np.mean((parts == 2) != (LABELS == 3)) < 0.01
    np.testing.assert_array_equal(parts > 0, LABELS > 0)


def test_a_cell_of_one_body_is_cut_through_the_click():
    body = np.clip(1 - ((Y - 20) / 10) ** 2 - ((X - 50) / 30) ** 2, 0, 1)
    parts = split((body > 0).astype(int), body, (20, 58))
    assert abs(X[parts == 2].min() - 58) <= 2


def test_a_click_that_can_do_nothing_says_why():
    with pytest.raises(ValueError, match="no cell here"):
        delete(LABELS, (0, 0))
    with pytest.raises(ValueError, match="no neighbour"):
        merge(delete(LABELS, (20, 46)), (20, 22))


def test_corrections_outlast_labels_with_other_numbers_and_outlines():
    corrected = delete(merge(LABELS, (20, 30)), (20, 70))
    fresh = (4 - LABELS) * (PHASE > 0) + 9 * (X > 95)
    fresh[(PHASE == 0) & (np.roll(LABELS, 1, 1) == 3)] = 1
    result = carry_over(corrected, touched(LABELS, corrected), fresh)
    np.testing.assert_array_equal(result, corrected + 9 * (X > 95))


def test_a_corrected_cell_gives_up_a_number_that_a_fresh_one_has():
    corrected = merge(LABELS, (20, 30))
    result = carry_over(corrected, touched(LABELS, corrected), (4 - LABELS) * (PHASE > 0))
    first, second, third = result[20, [22, 46, 70]]
    assert first == second != third
