import numpy as np
import pytest

from napari_sparse.io.inputs import read_input
from napari_sparse.methods.base import Input

SEEDS = [[12.5, 20], [3, 4]]
TABLES = {
    "napari": "index,axis-0,axis-1,label\n0,12.5,20,a b\n1,3,4,c\n",
    "reordered": "index,axis-1,axis-0\n0,20,12.5\n1,4,3\n",
    "x first": "Seeds, 2 cells\n\nx;y\n20;12,5\n4;3\n",
    "imagej": " \tArea\tX\tY\n1\t9\t20\t12.5\n2\t9\t4\t3\nMean\t9\t12\t7.75\n",
    "scikit-image": "label,centroid-0,centroid-1\n1,12.5,20\n2,3,4\n",
    "cell table": "cell,centroid_x_px,centroid_y_px\n1,20,12.5\n2,4,3\n",
    "radius": "r,x,y\n5,20,12.5\n5,4,3\n",
    "row of units": "col,row\npx,px\n20,12.5\n4,3\n",
    "bare": "12.5 20\n3 4\n",
    "bare with commas": "12.5,20\n3,4\n",
}


@pytest.fixture
def read_text(tmp_path):
    def save_and_read(text, kind="points"):
        (tmp_path / "a.csv").write_text(text, encoding="utf-16")
        return read_input(Input("seeds", "", kind), [tmp_path / "a.csv"])

    return save_and_read


@pytest.mark.parametrize("name", TABLES)
def test_seeds_are_found_by_the_names_of_their_columns(read_text, name):
    assert read_text(TABLES[name]).tolist() == SEEDS


def test_seeds_keep_their_frame_and_may_be_none(read_text):
    assert read_text("x,y,frame\n20,12,1\n").tolist() == [[1, 12, 20]]
    assert read_text(" ,X,Y,Slice\n1,20,12,1\n").tolist() == [[0, 12, 20]]
    assert read_text("index,axis-0,axis-1\n").shape == (0, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,4\n", "columns are a, b"),
        ("x [µm],y [µm]\n1,2\n", "in µm, but pixels"),
        ("x,y\nmm,mm\n1,2\n", "in mm, but pixels"),
        ("x,y\n1,2\n,4\n", "Line 3 lacks"),
        ("x,y\n1,5,2,5\n", "semicolons"),
        ("l2,20\n3,4\n5,6\n", "Line 1 has 'l2'"),
    ],
)
def test_doubtful_seeds_are_refused(read_text, text, message):
    with pytest.raises(ValueError, match=rf"a\.csv.*{message}"):
        read_text(text)


@pytest.mark.parametrize("text", ["angle\n0\n22.5\n45\n", "0, 22.5, 45", "0;22,5;45\n"])
def test_a_list_of_numbers(read_text, text):
    np.testing.assert_array_equal(read_text(text, "image"), [0, 22.5, 45])
