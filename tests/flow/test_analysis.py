import numpy as np
import pytest

from napari_sparse.flow import divergence, flow_rate, streamlines, vorticity
from napari_sparse.simulate import flow

SPACING = (0.5, 1.0)
Y, X = (np.indices((41, 21)) - np.reshape([20, 10], (2, 1, 1))) * np.reshape(SPACING, (2, 1, 1))
ROTATION = np.stack([-X, Y], axis=-1)


def test_derivatives_are_exact_on_a_linear_flow_up_to_its_walls():
    field = ROTATION + np.stack([Y, 2 * X], axis=-1)
    outside = np.hypot(Y, X) < 3
    field[outside] = np.nan
    for function, value in (vorticity, 2), (divergence, 3):
        expected = np.where(outside, np.nan, value)
        np.testing.assert_allclose(function(field, SPACING), expected)
        np.testing.assert_allclose(function([field, 2 * field], SPACING)[1], 2 * expected)


def test_abc_flow_is_its_own_curl():
    field = flow.abc_flow((24, 24, 24), seed=1, wavenumber=1)
    inside = (slice(1, -1),) * 3
    np.testing.assert_allclose(vorticity(field, 2 / 24)[inside], field[inside], atol=0.01)


def test_streamlines_follow_circles_and_end_at_walls():
    circle, still, outside = streamlines(ROTATION, [(20, 16), (20, 10), (90, 0)], SPACING)
    np.testing.assert_allclose(np.hypot(*((circle - (20, 10)) * SPACING).T), 6, rtol=0.002)
    assert (len(circle), len(still), len(outside)) == (85, 1, 1)
    assert circle[43, 0] < circle[42, 0]
    (arc,) = streamlines(np.where(X[..., None] < 0, np.nan, ROTATION), (20, 16), SPACING, length=40)
    assert 9 < arc[:, 1].min() < 10


@pytest.mark.parametrize("normal", [(1, 0, 0), (1, 0.4, -0.3), (-2, 0, 1)])
def test_flow_rate_of_a_pipe_is_the_same_through_any_plane(normal):
    rate = flow_rate(flow.tube((40, 40, 40)), (19.3, 20, 20), normal, 0.05)
    assert rate == pytest.approx(np.sign(normal[0]) * np.pi * 0.4**2 / 2, rel=0.01)


def test_flow_rate_can_keep_to_one_vessel():
    field = np.full((9, 5, 2), np.nan)
    field[:3], field[5:] = (0, 1), (0, -1)
    assert flow_rate(field, (1, 2), (0, 1), (2, 1)) == pytest.approx(-2)
    assert flow_rate(field, (1, 2), (0, 1), (2, 1), connected=True) == pytest.approx(6)


def test_bad_sections_are_refused():
    with pytest.raises(ValueError, match="normal is zero"):
        flow_rate(ROTATION, (1, 1), (0, 0))
    with pytest.raises(ValueError, match="2 coordinates"):
        streamlines(ROTATION, [(1, 2, 3)])
    with pytest.raises(ValueError, match="one frame"):
        flow_rate([ROTATION] * 2, (1, 1), (0, 1))
