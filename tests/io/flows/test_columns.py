import numpy as np
import pytest

from napari_sparse.io.units import velocity_unit
from tests.io.fields import as_text, assert_vortex, rows

BAD = np.arange(30) % 7 == 0
DOWN = {"y_up": False, "falling": False}


def table(*extra, **layout):
    return as_text(np.column_stack([rows(**layout), *extra]))


@pytest.mark.parametrize(
    ("header", "name", "good"),
    [
        ("", "a.jvc", np.linspace(0.3, 1, 30)),
        ("", "a.jvc", 1),
        ("", "a.txt", np.linspace(0.3, 1, 30)),
        (
            'TITLE="jpiv vector field"\nVARIABLES="x" "y" "dx" "dy" "col 5"\nZONE I=6 J=5\n',
            "a.dat",
            0.5,
        ),
    ],
)
def test_jpiv(read_text, header, name, good):
    flow = read_text(header + table(np.where(BAD, -1, good), **DOWN), name=name)
    assert_vortex(flow, y_up=False)
    assert (flow.data.shape[-1], flow.metadata["program"]) == (2, "JPIV")
    np.testing.assert_array_equal(flow.valid.ravel(), ~BAD)


@pytest.mark.parametrize("header", ["", '#DaVis 8 2D-vector 32 6 5 "x" "mm" "y" "mm" "v" "m/s"\n'])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_column_without_a_name_is_no_velocity(read_text, rng, header, count):
    with pytest.warns(UserWarning, match="left out"):
        flow = read_text(header + table(*rng.normal(size=(count, 30))))
    assert_vortex(flow)
    assert flow.data.shape[-1] == 2


def test_a_flag_after_a_plane_is_not_taken_for_w(read_text):
    with pytest.raises(ValueError, match="may be w or a flag"):
        read_text(as_text(np.insert(np.column_stack([rows(), BAD]), 2, 0, 1)))


@pytest.mark.parametrize("header", ["x y V w Vx Vy", "x y speed w[1/s] u v"])
def test_speed_and_vorticity_are_no_components(read_text, header):
    flow = read_text(f"{header}\n" + as_text(np.insert(rows(), [2, 2], 9, 1)))
    assert_vortex(flow)
    assert flow.data.shape[-1] == 2


def test_derivatives_are_no_components(read_text):
    assert_vortex(read_text("x y ux uy u v\n" + as_text(np.insert(rows(), [2, 2], 9, 1))))


@pytest.mark.parametrize("by_column", [False, True])
@pytest.mark.parametrize("masked", [3, 15, 27])
def test_pivlab_is_known_however_much_is_masked(read_text, masked, by_column):
    listed = np.column_stack([rows(**DOWN, y_fastest=by_column), np.arange(30) >= masked])
    listed[:masked, 2:4] = np.nan
    flow = read_text(as_text(listed, ","))
    assert (flow.metadata["program"], flow.valid.sum()) == ("PIVlab", 30 - masked)


@pytest.mark.parametrize("good", [3, 27])
def test_pivview_is_known_by_its_codes_but_a_named_flag_is_not_guessed(read_text, good):
    text = table(np.where(np.arange(30) < good, 3, 1))
    with pytest.warns(UserWarning, match="read as PIVview's"):
        assert read_text(text).valid.sum() == good
    with pytest.raises(ValueError, match="ambiguous"):
        read_text("x y u v flag\n" + text)


@pytest.mark.parametrize(
    ("name", "values", "fluid"),
    [
        ("isNaN", BAD, True),
        ("isValid", ~BAD, True),
        ("IBlank", ~BAD, False),
        ("vtkValidPointMask", ~BAD, False),
        ("vtkGhostType", 1 + 2 * BAD, False),
    ],
)
def test_marks_of_validity(read_text, name, values, fluid):
    header = (
        f'# x [m] y [m] u [m/s] v [m/s]\nVARIABLES = "x", "y", "u", "v", "{name}"\nZONE I=6, J=5\n'
    )
    flow = read_text(header + table(values))
    np.testing.assert_array_equal(flow.valid.ravel(), ~BAD)
    assert (flow.domain is None) == fluid
    assert (flow.units[0], flow.metadata["velocity_unit"]) == ("m", "m/s")


def test_every_mark_counts(read_text):
    assert read_text("x y u v chc outlier\n" + table(np.arange(30) != 1, BAD)).valid.sum() == 24


@pytest.mark.parametrize(
    ("words", "length", "speed"),
    [
        ('"" "[mm]" "" "[mm]" "velocity" "m/s"', "mm", "m/s"),
        ('"" "[pixel]" "" "[pixel]" "" "pixel"', "pixel", "pixel"),
        ('"position" "" "position" "" "velocity" "m/s"', "pixel", "m/s"),
        ('"" "mm" "" "mm" "velocity" ""', "mm", None),
    ],
)
def test_davis_units(read_text, words, length, speed):
    flow = read_text(f"#DaVis 7.2.2 2D-vector 16 6 5 {words}\n" + table())
    assert (flow.units[0], flow.metadata.get("velocity_unit")) == (length, speed)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["Uncertainty V [m/s]", "Uncertainty Vx [m/s]", "Uncertainty Vy [m/s]"], [3, 2]),
        (["u_err [mm/s]", "v_err [mm/s]", "other"], [2e-3, 1e-3]),
        (["a", "b", "uncertainty"], [3, 3]),
    ],
)
def test_uncertainty_and_peak_ratio(read_text, names, expected):
    header = ",".join(["x", "y", "u [m/s]", "v [m/s]", *names, "Peak ratio"])
    listed = np.column_stack([rows(), np.ones((30, 3)) * [1, 2, 3], np.arange(30)])
    flow = read_text(f"{header}\n" + as_text(listed, ","))
    np.testing.assert_allclose(flow.extras["uncertainty"], np.ones((5, 6, 2)) * expected, 1e-6)
    np.testing.assert_array_equal(flow.extras["peak_ratio"].ravel(), np.arange(30))


def test_units_that_differ_are_converted_or_named(read_text):
    assert_vortex(read_text("x y u[m/s] v[mm/s]\n" + as_text(rows() * [1, 1, 1, 1000])))
    with pytest.raises(ValueError, match="u is in m/s, but its v in pixel"):
        read_text("x y u[m/s] v[px]\n" + table())
    with pytest.warns(UserWarning, match="uncertainty was left out"):
        assert not read_text("x y u[m/s] v[m/s] uncertainty[px]\n" + table(BAD)).extras


def test_the_time_step(read_text):
    text = "x y u v t[ms]\n" + "".join(table(np.full(30, time)) for time in (5, 7, 9))
    assert read_text(text).metadata["time_step"] == 0.002


@pytest.mark.parametrize("text", ["m/s", "M/Sec", "m s-1", "m.s^-1", "meters per second", "[m/s]"])
def test_spellings_of_a_speed(text):
    assert velocity_unit(text) == "m/s"
