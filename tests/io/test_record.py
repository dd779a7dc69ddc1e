import json

import numpy as np
import pytest
import tifffile
import zarr

from napari_sparse import Dataset, read, write
from napari_sparse.io.record import RECORD_FORMAT, decode_record, encode_record

HISTORY = {"recipe": {"steps": []}, "warnings": ["The PSF is too wide. Measure it."]}
IMAGE = Dataset(
    np.ones((2, 3, 4, 5), "f4"),
    "CZYX",
    (0.5, 0.1, 0.1),
    ("µm",) * 3,
    metadata={**HISTORY, "z": [0, 0.5, 1], "channel_names": ["DAPI", "GFP"], "wavelength": 0.52},
)
FLOW = Dataset(
    np.ones((4, 5, 2), "f4"), "YXV", units=("mm",) * 2, metadata={**HISTORY, "velocity_unit": "m/s"}
)
UNNUMBERED = {
    "axes": "PTCYX",
    "shape": [2, 2, 2, 3, 4],
    "spacing": [0.5, 0.25],
    "units": ["µm", "µm"],
    "origin": [0, 0],
    "extras": ["dark"],
    "metadata": HISTORY,
}


@pytest.mark.parametrize("suffix", [".tif", ".zarr", ".npy", ".npz", ".csv", ".vti"])
def test_warnings_are_kept_and_a_newer_format_is_named(tmp_path, monkeypatch, suffix):
    write(FLOW, tmp_path / f"a{suffix}")
    assert read(tmp_path / f"a{suffix}").metadata["warnings"] == HISTORY["warnings"]
    with monkeypatch.context() as patch:
        patch.setattr("napari_sparse.io.record.RECORD_FORMAT", RECORD_FORMAT + 1)
        write(FLOW, tmp_path / f"b{suffix}")
    with pytest.raises(ValueError, match=rf"format {RECORD_FORMAT + 1}, from a newer.*pip install"):
        read(tmp_path / f"b{suffix}")


def test_an_unnumbered_record_is_migrated(tmp_path, rng):
    text, data = json.dumps({"napari_sparse": UNNUMBERED}), rng.random(UNNUMBERED["shape"])
    assert decode_record(text).keys() == decode_record(encode_record(IMAGE)).keys()
    np.save(tmp_path / "a.npy", data)
    with (tmp_path / "a.npy").open("a") as file:
        file.write(text)
    # Format 1 put positions, time and channels in one array.
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    group.create_array("0", data=data)
    scales = {"axes": [{"name": name} for name in "ptcyx"], "datasets": [{"path": "0"}]}
    group.attrs.update({"multiscales": [scales], "napari_sparse": text})
    for image in read(tmp_path / "a.npy"), read(tmp_path / "a.zarr"):
        np.testing.assert_array_equal(image.data, data)
        assert (image.axes, image.spacing, image.extras) == ("PTCYX", (0.5, 0.25), {})
        assert image.metadata.items() >= HISTORY.items()


def edited_tiff(path, *changes):
    write(IMAGE, path)
    xml = tifffile.tiffcomment(path)
    for old, new in changes:
        assert old in xml
        xml = xml.replace(old, new)
    tifffile.tiffcomment(path, xml.encode())
    return read(path)


def test_corrections_to_a_tiff_win_over_the_record(tmp_path):
    changes = ('SizeZ="0.5"', 'SizeZ="0.7"'), ('Name="GFP"', 'Name="YFP"'), ('"520.0"', '"530"')
    image = edited_tiff(tmp_path / "a.tif", *changes)
    assert (image.spacing, image.metadata.get("z")) == ((0.7, 0.1, 0.1), None)
    assert (image.metadata["channel_names"], image.metadata["wavelength"]) == (
        ["DAPI", "YFP"],
        0.53,
    )
    changes = (' SizeZ="3"', ' SizeZ="1"'), ('SizeT="1"', 'SizeT="3"'), ("XYZCT", "XYTCZ")
    image = edited_tiff(tmp_path / "b.tif", *changes)
    assert image.axes == "CTYX"
    assert image.metadata.items() >= HISTORY.items()


def test_corrections_to_a_zarr_win_over_the_record(tmp_path):
    write(IMAGE, tmp_path / "a.zarr")
    group = zarr.open_group(tmp_path / "a.zarr", mode="a")
    scales = group.attrs["multiscales"]
    scale, shift = scales[0]["datasets"][0]["coordinateTransformations"]
    scale["scale"][3], shift["translation"][2] = 0.3, 8
    group.attrs["multiscales"] = scales
    image = read(tmp_path / "a.zarr")
    assert (image.spacing, image.origin) == ((0.5, 0.1, 0.3), (0, 8, 0))
    group["0"].resize((2, 3, 2, 2))
    image = read(tmp_path / "a.zarr")
    assert (image.data.shape, image.metadata["recipe"]) == ((2, 3, 2, 2), HISTORY["recipe"])


def test_corrections_to_a_table_or_an_archive_win_over_the_record(tmp_path):
    write(FLOW, tmp_path / "a.csv")
    text = (tmp_path / "a.csv").read_text().replace("[mm]", "[cm]").replace("[m/s]", "[cm/s]")
    (tmp_path / "a.csv").write_text(text)
    flow = read(tmp_path / "a.csv")
    assert (flow.units, flow.metadata["velocity_unit"]) == (("cm", "cm"), "cm/s")
    write(IMAGE, tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as arrays:
        np.savez(tmp_path / "b.npz", **{**arrays, "data": arrays["data"][0, 0]})
    assert read(tmp_path / "b.npz").axes == "YX"
