import sys
from types import SimpleNamespace

import dask.array as da
import imagecodecs
import numpy as np
import pytest
import zarr
from PIL import Image

from napari_sparse import read


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_stays_lazy_and_is_calibrated(tmp_path, rng, version):
    data = rng.random((2, 3, 4, 5))
    axes = [{"name": "c"}] + [{"name": name, "unit": "nanometer"} for name in "zyx"]
    steps = [{"scale": [1, 300, 100, 100]}, {"translation": [0, 0, 2000, 0]}]
    scales = [{"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": steps}]}]
    group = zarr.open_group(tmp_path / "a.ome.zarr", mode="w", zarr_format=version)
    group.create_array("s0", data=data)
    group.attrs.update(
        {"multiscales": scales} if version == 2 else {"ome": {"multiscales": scales}}
    )
    image = read(tmp_path / "a.ome.zarr")
    assert isinstance(image.data, da.Array)
    assert (image.axes, image.spacing, image.origin) == ("CZYX", (0.3, 0.1, 0.1), (0, 2, 0))
    np.testing.assert_array_equal(image.data, data)


def test_a_plain_zarr_group_needs_a_key(tmp_path):
    group = zarr.open_group(tmp_path / "store", mode="w")
    for name in "ab":
        group.create_array(name, data=np.ones((3, 4)))
    with pytest.raises(ValueError, match=r"'a', 'b'.*key"):
        read(tmp_path / "store")
    assert read(tmp_path / "store", key="b").units == ("pixel", "pixel")


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("shape", [(5, 6), (5, 6, 3)])
def test_png_keeps_its_depth(tmp_path, rng, shape, dtype):
    data = rng.integers(0, np.iinfo(dtype).max, shape, dtype)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(data))
    image = read(tmp_path / "a.png")
    assert image.axes == "YXS"[: len(shape)]
    np.testing.assert_array_equal(image.data, data, strict=True)


def test_a_palette_of_greys_gives_grey_values(tmp_path):
    picture = Image.fromarray(np.array([[0, 1]], np.uint8))
    picture.putpalette([200] * 3 + [50] * 3)
    picture.save(tmp_path / "a.png")
    assert read(tmp_path / "a.png").data.tolist() == [[200, 50]]


def test_rarer_vendor_formats_go_through_bioio(tmp_path, monkeypatch):
    (tmp_path / "a.oir").write_bytes(b"olympus")
    monkeypatch.setitem(sys.modules, "bioio", None)
    with pytest.raises(ValueError, match="pip install bioio bioio-bioformats"):
        read(tmp_path / "a.oir")
    scene = SimpleNamespace(
        scenes=("one",),
        set_scene=lambda number: None,
        dims=SimpleNamespace(order="TCZYX"),
        dask_data=da.ones((1, 2, 3, 4, 5)),
        physical_pixel_sizes=(None, 0.1, 0.2),
    )
    monkeypatch.setitem(sys.modules, "bioio", SimpleNamespace(BioImage=lambda path: scene))
    image = read(tmp_path / "a.oir")
    assert (image.axes, image.units) == ("CZYX", ("pixel", "µm", "µm"))
    assert image.data.sum() == 120
