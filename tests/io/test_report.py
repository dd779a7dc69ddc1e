from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from napari_sparse import Dataset
from napari_sparse.io.report import write_report
from napari_sparse.io.report_figures import residual_of
from napari_sparse.io.wording import rounded
from napari_sparse.methods.base import Result


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


def result_of(method, data, residual=None, **settings):
    step = {"method": method, "settings": settings, "automatic": ["tau"]}
    recipe = {"format": 2, "version": "1.2", "steps": [step]}
    return Result(data, 0.0123456, "tv", 7, True, recipe, extras={"residual": residual})


def test_the_page_has_three_figures_the_optics_and_a_methods_paragraph(tmp_path, rng):
    source = Dataset(rng.random((5, 20, 30)), "ZYX", (0.3, 0.1, 0.1), ("µm",) * 3)
    settings = {"na": 1.2, "wavelength": 0.52, "tau": 0.0123456, "tol": 0.001}
    result = result_of("deconvolve", source.data, rng.normal(size=(5, 20, 30)), **settings)
    write_report(tmp_path / "a.html", source, source, result)
    page = Page(tmp_path / "a.html")
    assert page.tags.count("img") == 3
    for words in "NA 1.2", "0.52 µm", "τ = 0.0123, chosen automatically", "napari-sparse 1.2":
        assert words in page.text
    with pytest.raises(ValueError, match="exists"):
        write_report(tmp_path / "a.html", source, source, result)
    with pytest.raises(ValueError, match=r"\.html"):
        write_report(tmp_path / "a.pdf", source, source, result)


def test_text_from_files_stays_text(tmp_path, rng):
    text = "<u>a & b<u>"
    metadata = {"source": text, "velocity_unit": text, "warnings": [f"Earlier {text}"]}
    flow = Dataset(rng.random((8, 9, 3)), "YXV", units=(text, text), metadata=metadata)
    result = replace(result_of("flow", flow.data, flow.data), notes=(text,), warnings=(text,))
    write_report(tmp_path / "a.html", flow, flow, result)
    page = Page(tmp_path / "a.html")
    assert "u" not in page.tags
    assert f"Earlier {text}" in page.text


@pytest.mark.parametrize(
    ("axes", "shape", "dtype"),
    [("CYX", (2, 6, 7), "c8"), ("YXS", (6, 7, 3), "u1"), ("TZYXV", (2, 3, 6, 7, 3), "f4")],
)
def test_every_kind_of_frame_gets_its_figures(tmp_path, axes, shape, dtype):
    frame = Dataset(np.ones(shape, dtype), axes)
    write_report(tmp_path / "a.html", frame, frame, result_of("mri", frame.data, frame.data))
    assert Page(tmp_path / "a.html").tags.count("img") == 3


def test_the_residual_of_vectors_is_their_root_mean_square():
    flow = Dataset(np.ones((4, 5, 2)), "YXV")
    assert residual_of(flow, flow, flow.data * (1, -7)).data[0, 0] == 5
    assert residual_of(flow, flow, np.ones(9)) is None


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.0941234567, "0.09412"),
        (65535.0, "65535"),
        ((0.4, 0.0941234567, 0.0941234567), "0.4, 0.09412, 0.09412"),
        ((5000.25, 5000.5, 5000.75), "5000.25, 5000.5, 5000.75"),
        ((1.726102941, 1.726102564), "1.726, 1.726"),
        (10**9, "1000000000"),
    ],
)
def test_numbers_are_rounded_but_stay_apart(value, text):
    assert rounded(value) == text
