import json
import struct

import numpy as np
import pytest
import tifffile

from napari_sparse import read

STACK = np.arange(2 * 5 * 6 * 7, dtype=np.uint16).reshape(2, 5, 6, 7)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize(("unit", "factor"), [("\\u00B5m", 1), ("micron", 1), ("nm", 1e-3)])
def test_imagej(path, unit, factor):
    metadata = {"axes": "TZYX", "unit": unit, "spacing": 3}
    tifffile.imwrite(path, STACK, imagej=True, resolution=(4, 2), metadata=metadata)
    image = read(path)
    assert (image.axes, image.units) == ("TZYX", ("µm",) * 3)
    assert image.spacing == pytest.approx(np.multiply((3, 0.5, 0.25), factor))


def test_ome_with_uneven_planes(path):
    z = [0, 1, 3, 7, 8]
    metadata = {
        "axes": "ZYX",
        **{"PhysicalSizeX": 130, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.2},
        "Plane": {"PositionZ": z, "PositionZUnit": ["µm"] * 5},
        "Channel": {"EmissionWavelength": 520},
    }
    tifffile.imwrite(path, STACK[0], ome=True, metadata=metadata)
    image = read(path)
    assert [image.step(axis) for axis in "ZYX"] == [None, 0.2, 0.13]
    assert (image.metadata["z"], image.metadata["wavelength"]) == (z, 0.52)


def test_ome_images_are_positions(path):
    with tifffile.TiffWriter(path, ome=True) as tiff:
        for stack in STACK:
            tiff.write(stack, metadata={"axes": "ZYX"})
    assert read(path).axes == "PZYX"
    np.testing.assert_array_equal(read(path).data, STACK)
    np.testing.assert_array_equal(read(path, key="1").data, STACK[1])


def test_an_ome_image_spread_over_files_is_read_once(tmp_path):
    files = "".join(
        f'<TiffData FirstT="{t}" PlaneCount="5"><UUID FileName="{t}.tif">u{t}</UUID></TiffData>'
        for t in range(2)
    )
    for t in range(2):
        xml = (
            f'<?xml version="1.0"?><OME UUID="u{t}"><Image><Pixels DimensionOrder="XYZCT" '
            f'Type="uint16" SizeX="7" SizeY="6" SizeZ="5" SizeC="1" SizeT="2">{files}'
            "</Pixels></Image></OME>"
        )
        tifffile.imwrite(tmp_path / f"{t}.tif", STACK[t], description=xml, metadata=None)
    np.testing.assert_array_equal(read(tmp_path).data, STACK)
    (tmp_path / "1.tif").unlink()
    with pytest.raises(ValueError, match="missing"):
        read(tmp_path / "0.tif")


def test_micro_manager_stack(tmp_path):
    summary = {"MicroManagerVersion": "2.0", "Frames": 2, "Slices": 5, "z-step_um": -1.5}
    text, tag = json.dumps(summary).encode().ljust(200), b'{"PixelSizeUm": 0.65} '
    body, index, size = b"", b"", 162 + STACK[0, 0].nbytes + len(tag)
    for number, (t, z) in enumerate(np.ndindex(2, 5)):
        at = 240 + number * size
        values = {256: 7, 257: 6, 258: 16, 259: 1, 262: 1, 273: at + 162, 277: 1, 278: 6, 279: 84}
        entries = [(code, 4, 1, value) for code, value in values.items()]
        entries.append((51123, 2, len(tag), at + size - len(tag)))
        directory = struct.pack("<H", 10) + b"".join(struct.pack("<HHII", *e) for e in entries)
        directory += struct.pack("<I", (at + size) * (number < 9))
        body += directory.ljust(162, b"\0") + STACK[t, z].tobytes() + tag
        index += struct.pack("<5I", 0, z, t, 0, at)
    marks = 54773648, 240 + len(body), 483765892, 0, 99384722, 0, 2355492, len(text)
    content = struct.pack("<2sH9I", b"II", 42, 240, *marks) + text + body
    path = tmp_path / "a_MMStack.ome.tif"
    path.write_bytes(content + struct.pack("<2I", 3453623, 10) + index)
    image = read(path)
    assert (image.axes, image.spacing) == ("TZYX", (1.5, 0.65, 0.65))
    np.testing.assert_array_equal(image.data, STACK)


def test_micro_manager_planes(tmp_path):
    for z, plane in enumerate(STACK[0]):
        tag = json.dumps({"PixelSizeUm": 0.65, "ZPositionUm": 100 + 2 * z})
        name = f"img_channel000_position000_time000000000_z{z:03}.tif"
        tifffile.imwrite(tmp_path / name, plane, extratags=[(51123, "s", 0, tag, True)])
    (tmp_path / "metadata.txt").write_text('{"Summary": {}}')
    image = read(tmp_path)
    assert (image.axes, image.spacing) == ("ZYX", (2, 0.65, 0.65))


@pytest.mark.parametrize(
    ("per_unit", "unit", "step"), [(72, "INCH", None), (2e4, "CENTIMETER", 0.5)]
)
def test_a_screens_resolution_is_no_calibration(path, per_unit, unit, step):
    tifffile.imwrite(path, STACK[0, 0], resolution=(per_unit,) * 2, resolutionunit=unit)
    assert read(path).step("X") == step


@pytest.mark.parametrize(
    "options",
    [{"compression": "lzw"}, {"compression": "zstd", "tile": (16, 16)}, {"byteorder": ">"}],
)
def test_storage_does_not_matter(path, options):
    tifffile.imwrite(path, STACK, **options)
    assert read(path).data.dtype.isnative
    np.testing.assert_array_equal(read(path).data, STACK)
    np.testing.assert_array_equal(read(path, lazy=True).data[1, ::-2, 2:], STACK[1, ::-2, 2:])


def test_colour_is_last_and_three_planes_are_not_colour(path):
    planes = STACK[0, :3]
    tifffile.imwrite(path, planes, photometric="rgb", planarconfig="separate")
    assert read(path).axes == "ZYX"
    tifffile.imwrite(path, planes, photometric="rgb", planarconfig="separate", metadata=None)
    assert read(path).axes == "YXS"
    np.testing.assert_array_equal(read(path).data, np.moveaxis(planes, 0, -1))


def test_planes_appended_one_by_one_make_a_stack(path):
    for plane in STACK[0]:
        tifffile.imwrite(path, plane, append=True)
    assert read(path).axes == "ZYX"
    np.testing.assert_array_equal(read(path).data, STACK[0])


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"ome": True}, {"compression": "zlib", "metadata": None}]
)
@pytest.mark.parametrize("share", [0.1, 0.5, 0.7, 0.97])
def test_a_truncated_file_is_refused(path, options, share, rng):
    tifffile.imwrite(path, rng.integers(0, 999, (6, 40, 40), np.uint16), **options)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        read(path)


@pytest.mark.parametrize(("unit", "step"), [({}, 0.65), ({"unit": "um"}, 0.25)])
def test_micro_managers_calibration_in_imagejs_info_comes_second(path, unit, step):
    info = json.dumps({"PixelSize_um": 0.65, "z-step_um": 2})
    metadata = {"axes": "ZYX", "Info": info, **unit}
    tifffile.imwrite(path, STACK[0], imagej=True, resolution=(4, 4), metadata=metadata)
    assert read(path).spacing == (2, step, step)
