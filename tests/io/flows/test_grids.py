import struct

import numpy as np
import pytest

from napari_sparse import read
from tests.io.fields import as_text, assert_vortex, rows

HEADER = "x y u v\n"


@pytest.mark.parametrize("y_fastest", [False, True])
@pytest.mark.parametrize("falling", [False, True])
def test_a_plain_table_keeps_its_first_row_on_top(read_text, falling, y_fastest):
    table = rows(y_up=falling, falling=falling, y_fastest=y_fastest)
    assert_vortex(read_text(HEADER + as_text(table)), y_up=falling)


def test_rows_may_come_in_any_order_and_with_jitter(read_text, rng):
    table = rng.permutation(rows(y_up=False))
    assert_vortex(read_text(HEADER + as_text(table)), y_up=False)
    table[:, :2] += rng.normal(0, 1e-3, (30, 2))
    flow = read_text(HEADER + as_text(table))
    assert flow.valid.shape == (5, 6)
    assert flow.valid.all()


def test_absent_rows_and_whole_absent_lines_are_invalid(read_text):
    absent = [0, 8, *range(12, 18)]
    flow = read_text(HEADER + as_text(np.delete(rows(), absent, 0)))
    assert_vortex(flow)
    assert np.flatnonzero(~flow.valid).tolist() == absent


def test_a_plain_table_that_stops_short_is_refused(read_text):
    with pytest.raises(ValueError, match=r"stops 2 vector.*truncated"):
        read_text(HEADER + as_text(rows()[:-2]))


@pytest.mark.parametrize("header", ["x y z u v w\n", ""])
def test_a_volume_has_its_components_in_the_order_of_its_axes(read_text, header):
    x, y, z = np.mgrid[:4, :6:2, :6:3].reshape(3, -1)
    flow = read_text(header + as_text(np.column_stack([x, y, z, x, y, z])))
    assert (flow.axes, flow.spacing) == ("ZYXV", (3, 2, 1))
    np.testing.assert_array_equal(np.moveaxis(flow.data, -1, 0), np.mgrid[:6:3, :6:2, :4])


def test_a_plane_of_constant_y_has_v_as_its_third_component(read_text):
    x, z = np.mgrid[:4, :3].reshape(2, -1)
    flow = read_text("x y z u v w\n" + as_text(np.column_stack([x, 0 * x, z, x, 7 + 0 * x, z])))
    assert flow.data[2, 3].tolist() == [2, 3, 7]


@pytest.mark.parametrize("line", [[0, 1, 2.3, 4, 6.5], [0, 1, 2, 4, 8, 16], [0, 1e-3, 0.1, 1, 5]])
def test_an_uneven_grid_is_resampled_with_a_notice(read_text, line):
    x, y = (a.ravel() for a in np.meshgrid(line, range(3)))
    with pytest.warns(UserWarning, match="uneven along x"):
        flow = read_text(HEADER + as_text(np.column_stack([x, y, 2 * x, y])))
    expected = 2 * flow.spacing[1] * np.arange(flow.sizes["X"])
    np.testing.assert_allclose(flow.data[1, :, 1], expected, atol=1e-4)
    assert expected[-1] == pytest.approx(2 * line[-1])
    assert flow.valid.all()


def test_points_off_a_grid_are_refused_by_name(read_text, rng):
    turned = rows() @ np.kron(np.eye(2), [[0.8, 0.6], [-0.6, 0.8]])
    for table in rng.random((200, 4)), turned:
        with pytest.raises(ValueError, match=r"scattered.*rotated"):
            read_text(HEADER + as_text(table))
    with pytest.raises(ValueError, match="several vectors at x = 1, y = 11"):
        read_text(HEADER + as_text(rows()) * 2)
    with pytest.raises(ValueError, match="one line"):
        read_text(HEADER + as_text(rows()[:6]))


def test_flo(tmp_path, rng):
    pairs = rng.normal(size=(3, 4, 2)).astype("<f4")
    pairs[1, 2] = 1e10
    path = tmp_path / "a.flo"
    path.write_bytes(struct.pack("<4sii", b"PIEH", 4, 3) + pairs.tobytes())
    flow = read(path)
    assert np.flatnonzero(~flow.valid).tolist() == [6]
    np.testing.assert_array_equal(flow.data[flow.valid], pairs[flow.valid][:, ::-1])
    path.write_bytes(struct.pack("<4sii", b"PIEH", 2**31 - 1, 2**31 - 1))
    with pytest.raises(ValueError, match="header claims"):
        read(path)
