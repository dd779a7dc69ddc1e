import numpy as np
import pytest

from tests.io.fields import as_text, assert_vortex, on_screen, rows

BAD, MASKED = 7, 20


def flagged(good, bad, masked=None, **layout):
    flags = np.full(30, good)
    flags[BAD] = bad
    flags[MASKED] = good if masked is None else masked
    return np.column_stack([rows(**layout), flags])


def dantec(status):
    x, y, u, v = rows(falling=False).T
    table = np.column_stack([(x - 1) * 2, (y - 10) * 4, x * 50, y * 50, x, y, u * 9, v * 9, u, v])
    lines = as_text(table, ",").splitlines()
    return (
        ">>*HEADER*<<\nFileID:DSExport.CSV\nGridSize:{Width=6, Height=5}\n\n>>*DATA*<<\n"
        "x,y,x (pix)[pix],y (pix)[pix],x (mm)[mm],y (mm)[mm],U pix[pix],V pix[pix],U[m/s],V[m/s],"
        "Std dev (U)[m/s],Status\n"
    ) + "".join(f"{line},9,{status[row == BAD]}\n" for row, line in enumerate(lines))


def davis():
    table = rows()
    table[BAD, 2:] = 0.0, -0.0
    header = '#DaVis 8.1.6 2D-vector 32 6 5 "position" "mm" "position" "mm" "velocity" "m/s"\n'
    return header + as_text(table, "\t").replace(".", ",")


def stereo():
    x, y, u, v, chc = flagged(1, -1).T
    table = np.column_stack([x, y, 0 * x, u, v, 3 + 0 * x, chc, 0 * x])
    table[BAD, 3:6] = 9.99e9
    return (
        'TITLE="a" VARIABLES="X mm", "Y mm", "Z mm", "U m/s", "V m/s", "W m/s", "CHC", '
        '"Residual pixels", ZONE T="3D Velocity" I=6, J=5, K=1, F=POINT\n' + as_text(table, ", ")
    )


INSIGHT = (
    'TITLE="a" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", '
    'DATASETAUXDATA Application="PIV" ZONE I=6, J=5, F=POINT\n'
)
TECPLOT = (
    'TITLE = "B00001"\nVARIABLES = "x [mm]", "y [mm]", "Velocity u [m/s]", "Velocity v [m/s]"\n'
    '"isValid"\nZONE T="Frame 0", I=6, J=5, F={}\n'
)
PIVVIEW = (
    "# Software: PIVTEC PIVview\n# var 1: 'x' - coordinate in [mm]\n"
    "# var 2: 'y' - coordinate in [mm]\n# var 3: 'u' - velocity in [m/s]\n"
    'VARIABLES = "x", "y", "u", "v", "flag"\nZONE I=6, J=5, K=1, F=POINT\n'
)
PIVLAB = (
    "PIVlab, ASCII chart output\nFRAME: 1, filenames: a.tif & b.tif, conversion factor xy: 1\n"
    "x [mm],y [mm],u [m/s],v [m/s],Vector type [-]\n"
)
OPENPIV = np.column_stack([flagged(0, 1), np.arange(30) == MASKED])
FROM_MATLAB = {"y_up": False, "falling": False, "y_fastest": True}
# The text, whether y points up, whether it states units, and whether a vector is masked.
FILES = {
    "openpiv": ("# x\ty\tu\tv\tflags\tmask\n" + as_text(OPENPIV, "\t"), True, False, True),
    "openpiv bare": (as_text(OPENPIV), True, False, True),
    "openpiv mask": ("# x y u v mask\n" + as_text(flagged(0, 1)), True, False, False),
    "openpiv old": (as_text(flagged(0, 1)), True, False, False),
    "openpiv s2n": (as_text(np.insert(flagged(0, 1), 4, 1.5, 1)), True, False, False),
    "insight": (INSIGHT + as_text(flagged(1, -3), ", "), True, True, False),
    "insight stereo": (stereo(), True, True, False),
    "davis": (davis(), True, True, False),
    "tecplot": (TECPLOT.format("POINT") + as_text(flagged(1, 0)), True, True, False),
    "tecplot block": (
        TECPLOT.format("BLOCK") + as_text(flagged(1, 0).T.reshape(-1, 10)),
        *(True, True, False),
    ),
    "pivview": (PIVVIEW + as_text(flagged(3, 1, 0, falling=False)), True, True, True),
    "pivlab": (PIVLAB + as_text(flagged(1, 2, 0, **FROM_MATLAB), ","), False, True, True),
    "pivlab spaces": (
        PIVLAB.replace("],", "] ") + as_text(flagged(1, 2, 0, **FROM_MATLAB)),
        *(False, True, True),
    ),
    "pivlab bare": (as_text(flagged(1, 2, 0, **FROM_MATLAB), ","), False, False, True),
    "dantec": (dantec([0, 16]), True, True, False),
    "dantec words": (dantec(['"Valid"', '"Rejected"']), True, True, False),
}


@pytest.mark.parametrize("name", FILES)
def test_each_program_keeps_its_vortex_flags_and_units(read_text, name):
    text, y_up, calibrated, masked = FILES[name]
    flow = read_text(text)
    assert_vortex(flow, y_up=y_up)
    assert np.count_nonzero(~flow.valid) == 1 + masked
    assert (0 if flow.domain is None else np.count_nonzero(~flow.domain)) == masked
    assert flow.units == ("mm" if calibrated else "pixel",) * 2
    assert flow.metadata.get("velocity_unit") == ("m/s" if calibrated else None)


@pytest.mark.parametrize("y_up", [True, False])
def test_the_test_field_is_divergence_free_and_anticlockwise(y_up):
    down, right = np.moveaxis(on_screen(y_up=y_up), -1, 0)
    slopes = np.gradient(down, 0.25, 0.5), np.gradient(right, 0.25, 0.5)
    np.testing.assert_allclose(slopes[0][0] + slopes[1][1], 0, atol=1e-12)
    assert (slopes[1][0] - slopes[0][1] > 0).all()


@pytest.mark.parametrize("name", ["openpiv", "insight", "davis", "tecplot", "dantec"])
def test_a_table_that_stops_early_is_refused(read_text, name):
    with pytest.raises(ValueError, match="truncated"):
        read_text("\n".join(FILES[name][0].splitlines()[:-2]))


def test_a_header_that_claims_too_much_is_refused(read_text):
    with pytest.raises(ValueError, match="claims 10,000,000,000,000 vectors"):
        read_text(FILES["insight"][0].replace("I=6, J=5", "I=1000000, J=10000000"))


def test_a_stereo_plane_keeps_its_third_component_last(read_text):
    flow = read_text(stereo())
    assert (flow.data[flow.valid, 2] == 3).all()
    assert np.isnan(flow.data[~flow.valid]).all()


def test_tecplot_zones_are_time_points(read_text):
    zone = "ZONE I=6, J=5, F=POINT\n" + as_text(rows())
    flow = read_text("VARIABLES = X, Y, U, V\n" + zone * 3)
    assert flow.sizes["T"] == 3
    assert_vortex(flow.at({"T": 2}))


def test_pivlab_with_x_to_the_left_is_not_mirrored(read_text):
    table = flagged(1, 1, **FROM_MATLAB) * [-1, 1, -1, 1, 1]
    assert_vortex(read_text(PIVLAB + as_text(table, ",")), y_up=False)


def test_a_flag_of_unknown_meaning_is_not_guessed(read_text):
    table = as_text(flagged(1, 0))
    with pytest.raises(ValueError, match=r"ambiguous.*Rename"):
        read_text("x y u v flag\n" + table)
    assert read_text("x y u v valid\n" + table).valid.sum() == 29
    assert read_text("x y u v invalid\n" + table).valid.sum() == 1
    for header in "", "x y u v mask\n":
        with pytest.warns(UserWarning, match="read as invalid"):
            assert read_text(header + table).valid.sum() == 1


def test_the_direction_of_y_can_be_overruled(read_text):
    assert_vortex(read_text(as_text(rows(falling=False)), y_axis="up"))


def test_davis_with_a_wordier_header_and_a_flag(read_text):
    header = '#DaVis 10.0.5 2C vector field 32 6 5 "x" "mm" "y" "mm" "velocity" "m/s"\n'
    flow = read_text(header + as_text(flagged(1, 0), "\t"))
    assert (flow.units, flow.data.shape) == (("mm", "mm"), (5, 6, 2))
    assert np.flatnonzero(~flow.valid).tolist() == [BAD]
