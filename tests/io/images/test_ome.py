from dataclasses import replace

import numpy as np
import ome_types
import pytest
import tifffile
import yaozarrs
import zarr
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader

from napari_sparse import Dataset, read, write
from napari_sparse.io.images import ome_zarr_writer
from napari_sparse.io.reading import read_levels
from tests.io.fields import assert_same

XML = """<?xml version="1.0" encoding="UTF-8"?>
<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Instrument ID="Instrument:0">
<Objective ID="Objective:0" LensNA="0.3" Immersion="Air"/>
<Objective ID="Objective:1" LensNA="1.22" Immersion="Water" NominalMagnification="50"/></Instrument>
<Image ID="Image:0"><ObjectiveSettings ID="Objective:1"/>
<Pixels ID="Pixels:0" DimensionOrder="XYCTZ" Type="uint8" SizeX="6" SizeY="5" SizeZ="1" SizeC="2"
SizeT="2"><Channel ID="Channel:0:0" Name="GFP" EmissionWavelength="500" ExcitationWavelength="488"
AcquisitionMode="LaserScanningConfocalMicroscopy" PinholeSize="50"/>
<Channel ID="Channel:0:1" Fluor="Cy5" EmissionWavelength="0.67" EmissionWavelengthUnit="um"
AcquisitionMode="WideField" PinholeSize="9"/><TiffData/>
<Plane TheZ="0" TheC="0" TheT="0" DeltaT="100" DeltaTUnit="ms"/>
<Plane TheZ="0" TheC="0" TheT="1" DeltaT="600" DeltaTUnit="ms"/></Pixels></Image></OME>"""
OPTICS = {
    "na": 1.22,
    "immersion_index": 1.333,
    "channel_names": ["GFP", "Cy5"],
    "wavelength": [0.5, 0.67],
    "excitation": [0.488, None],
    "modality": ["confocal", "widefield"],
    "pinhole": [2, None],
    "time_step": 0.5,
}


def converted(path, count):
    """Write a store as bioformats2raw does."""
    root = zarr.open_group(path, mode="w", zarr_format=2)
    root.attrs["bioformats2raw.layout"] = 3
    root.create_group("OME")
    (path / "OME" / "METADATA.ome.xml").write_text(XML)
    for number in range(count):
        image = root.create_group(str(number))
        image.create_array("0", data=np.full((2, 2, 1, 5, 6), number))
        image.attrs["multiscales"] = [{"datasets": [{"path": "0"}]}]
    return path


@pytest.mark.parametrize("name", ["a.ome.tif", "a.zarr", "a.zarr/0"])
def test_the_optics_are_those_of_the_objective_in_use(tmp_path, name):
    tifffile.imwrite(
        tmp_path / "a.ome.tif",
        np.zeros((4, 5, 6), "u1"),
        description=XML,
        metadata=None,
        photometric="minisblack",
    )
    converted(tmp_path / "a.zarr", 1)
    with pytest.warns(UserWarning, match="pinhole was converted"):
        found = read(tmp_path / name).metadata
    assert {key: found.get(key) for key in OPTICS} == OPTICS


@pytest.mark.filterwarnings("ignore:.*pinhole")
def test_the_images_of_a_converted_store_are_positions_in_their_order(tmp_path):
    image = read(converted(tmp_path / "a.zarr", 11))
    assert image.axes == "PTCZYX"
    assert np.asarray(image.data[:, 0, 0, 0, 0, 0]).tolist() == list(range(11))


def test_other_programs_see_channels_and_time(tmp_path):
    image = Dataset(np.ones((2, 2, 5, 6), "f4"), "TCYX", metadata=OPTICS)
    write(image, tmp_path / "a.ome.tif")
    pixels = ome_types.from_tiff(tmp_path / "a.ome.tif").images[0].pixels
    assert [(c.name, c.emission_wavelength) for c in pixels.channels] == [
        ("GFP", 500),
        ("Cy5", 670),
    ]
    assert pixels.time_increment == 0.5
    write(image, tmp_path / "a.zarr")
    seen = next(Reader(parse_url(tmp_path / "a.zarr"))()).metadata
    assert seen["channel_names"] == ["GFP", "Cy5"]
    assert (seen["axes"][0]["unit"], seen["coordinateTransformations"][0][0]["scale"][0]) == (
        "second",
        0.5,
    )
    for name in "a.ome.tif", "a.zarr":
        assert read(tmp_path / name).metadata.items() >= OPTICS.items()


def test_names_of_other_channels_and_a_false_time_axis_are_not_written(tmp_path):
    write(Dataset(np.ones((2, 3, 5, 6), "f4"), "PCYX", metadata=OPTICS), tmp_path / "a.ome.tif")
    pixels = ome_types.from_tiff(tmp_path / "a.ome.tif").images[0].pixels
    assert (pixels.time_increment, pixels.channels[0].name) == (None, None)


LAYOUTS = "X YX ZX YZX TYX CYX PYX PTYX PCYX YXS CYXS ZCYX TCZYX PTZYX PTCZYX YXV TZYXV PTYXV"


@pytest.mark.parametrize("axes", LAYOUTS.split())
def test_every_layout_is_valid_ome_zarr_and_comes_back(tmp_path, rng, monkeypatch, axes):
    monkeypatch.setattr(ome_zarr_writer, "_LARGEST_TOP", 4)
    shape = [{"Y": 7, "X": 6}.get(axis, 2) for axis in axes]
    count = sum(axis in "ZYX" for axis in axes)
    image = Dataset(rng.random(shape, np.float32), axes, (0.5,) * count, ("µm",) * count)
    image = replace(image, metadata={"channel_names": ["a", "b"], "time_step": 2})
    if "V" in axes:
        valid = np.ones(shape[:-1], bool)
        image = replace(image, valid=valid, extras={"error": image.data})
    path = tmp_path / "a.ome.zarr"
    write(image, path)
    yaozarrs.validate_zarr_store(path)
    several = "P" in axes and bool({*"CV"} & {*axes})
    folders = [path / "0", path / "1"] if several else [path]
    nodes = [next(Reader(parse_url(folder))()) for folder in folders]
    assert sum(float(node.data[0].sum()) for node in nodes) == pytest.approx(image.data.sum(), 1e-5)
    if several:
        listed = (path / "OME" / "METADATA.ome.xml").read_bytes()
        assert len(ome_types.from_xml(listed).images) == 2
    assert_same(read(path), image)
    levels = read_levels(path)
    assert len(levels) == len(nodes[0].data) == 1 + ("Y" in axes and "V" not in axes)
    assert {level.ndim for level in levels} == {len(axes)}


def test_a_pyramid_averages_images_about_their_centres_but_not_labels(tmp_path):
    ramp = np.add.outer(np.zeros(4, "i4"), 10 * np.arange(2051, dtype="i4"))
    image = Dataset(ramp, "YX", (0.1, 0.1), ("µm",) * 2)
    kinds = {"a.zarr": {}, "found.zarr": {"recipe": {}}, "painted.zarr": {"labels": True}}
    for name, metadata in kinds.items():
        write(replace(image, metadata=metadata), tmp_path / name)
        level = zarr.open_group(tmp_path / name).attrs["multiscales"][0]["datasets"][2]
        scale, shift = level["coordinateTransformations"]
        x = shift["translation"][1] + scale["scale"][1] * np.arange(512)
        coarsest = np.asarray(read_levels(tmp_path / name)[-1])
        np.testing.assert_allclose(coarsest, [100 * x])
        assert np.isin(coarsest, ramp).all() == bool(metadata)


def test_the_levels_of_a_tiff(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        tiff.write(np.ones((2, 10, 10), "u1"), subifds=1, metadata={"axes": "CYX"})
        tiff.write(np.full((2, 5, 5), 2, "u1"), subfiletype=1)
    assert [int(level.sum()) for level in read_levels(tmp_path / "a.ome.tif")] == [200, 100]
