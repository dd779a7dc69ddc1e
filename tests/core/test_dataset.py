import numpy as np
import pytest

from napari_sparse.core.dataset import Dataset


def test_a_frame_keeps_the_calibration_of_its_axes():
    dataset = Dataset(np.zeros((4, 2, 5, 6)), "ZCYX", (2, 0.5, 0.25), ("µm",) * 3)
    plane = dataset.at({"Z": 1, "C": 0})
    assert (plane.axes, plane.spacing, plane.step("X")) == ("YX", (0.5, 0.25), 0.25)
    assert plane.step("Z") is None
    assert list(dataset.positions("ZYX")) == [{"C": 0}, {"C": 1}]


def test_masks_follow_the_frame(rng):
    valid = rng.random((3, 4, 5)) > 0.5
    frame = Dataset(np.zeros((3, 4, 5, 2)), "TYXV", valid=valid).at({"T": 2})
    np.testing.assert_array_equal(frame.valid, valid[2])
    assert frame.step("X") is None


@pytest.mark.parametrize(("axes", "spacing"), [("ZYX", ()), ("YY", ()), ("YX", (1, -1))])
def test_inconsistent_descriptions_are_refused(axes, spacing):
    with pytest.raises(ValueError, match=r"axes|spacing"):
        Dataset(np.zeros((2, 2)), axes, spacing)
