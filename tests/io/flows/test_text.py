import re

import numpy as np
import pytest

from tests.io.fields import as_text, assert_vortex, rows

CLEAN = "x [µm],y [µm],u,v\n" + as_text(rows(), ",")
SEMICOLONS = CLEAN.replace(",", ";")
VARIANTS = {
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", "  ").replace(".", ","),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', SEMICOLONS)
    .replace(";", ",")
    .replace(".", ","),
    "title": "Run 3, 2024, nozzle 2\n\n" + CLEAN,
    "excel's hint": "sep=;\n" + SEMICOLONS,
    "capitals": CLEAN.replace("x", "X").replace("y", "Y").replace("u,v", "U,V"),
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "padded": CLEAN.replace(",", " , "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "minus sign": CLEAN.replace("-", "−"),
    "row of units": CLEAN.replace("x [µm],y [µm],u,v", "x,y,u,v\nµm,µm,m/s,m/s"),
    "units twice": CLEAN.replace("u,v\n", "u,v\n-,-,-,-\n"),
    "full-width brackets": CLEAN.replace("[", "［").replace("]", "］"),
    "remarks": CLEAN.replace("\n", ",fine\n") + "End of export\n",
    "other order": "v,u,y_um,x_um\n" + as_text(rows()[:, ::-1], ","),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_table_reads_the_same_however_it_was_saved(read_text, name):
    flow = read_text(VARIANTS[name])
    assert_vortex(flow)
    assert flow.valid.all()
    assert flow.units == ("µm", "µm")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read_text, encoding):
    assert read_text(CLEAN, encoding).units == ("µm", "µm")


@pytest.mark.parametrize(
    "missing", ["NaN,NaN", ",", "9.99e9,9.99e9", "#N/A,#DIV/0!", "0,-0", "inf,1"]
)
def test_missing_vectors_are_invalid_and_nan(read_text, missing):
    lines = CLEAN.splitlines()
    for row in 1, 9:
        lines[row] = ",".join([*lines[row].split(",")[:2], missing])
    flow = read_text("\n".join(lines))
    assert_vortex(flow)
    assert np.flatnonzero(~flow.valid).tolist() == [0, 8]
    assert np.isnan(flow.data[~flow.valid]).all()


def test_commas_that_may_mark_thousands_are_asked_about(read_text):
    text = "x;y;u;v\n" + "".join(f"{x};{y};1,250;2,500\n" for y in (0, 1) for x in (0, 1))
    with pytest.raises(ValueError, match=r"'2,500' is ambiguous"):
        read_text(text)
    assert read_text(text, decimal=",").data[0, 0].tolist() == [2.5, 1.25]
    assert read_text(text, decimal=".").data[0, 0].tolist() == [2500, 1250]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace(".", ","), "semicolons"),
        (CLEAN[:-12], "Line 31 .* truncated"),
        (CLEAN.replace("\n1.5,11,", "\n1.5,eleven,"), "Line 3 has 'eleven'"),
        (CLEAN.replace("\n1,11,", "\n1,"), "lacks cells"),
        (CLEAN.replace("\n2,11,", "\n2,"), "Line 4 has 3 cells"),
        (CLEAN.replace("u,v", "area,mass"), "needs x, y, u and v"),
        (CLEAN.replace("y [µm]", "y [mm]"), "mix mm and µm"),
        ("Dear reader,\nthis is a letter.\n", "no table of vectors"),
        ("\x89PNG\0\0\1\2" * 9, "binary"),
        ("", "empty"),
    ],
)
def test_what_cannot_be_read_is_named(read_text, text, message):
    with pytest.raises(ValueError, match=rf"field\.txt.*{message}"):
        read_text(text)
