import pickle
import struct

import imagecodecs
import numpy as np
import pytest
from mrc import _new as dv

from napari_sparse import read

PLANES = np.arange(2 * 3 * 4 * 5, dtype="<u2").reshape(2, 3, 4, 5) * 300
REAL = {
    "cluster.nd2": (
        {"T": 3, "C": 2, "Z": 10, "Y": 31, "X": 38},
        (0.5, 0.1678),
        {"na": 0.95, "immersion_index": 1, "wavelength": [0.525, 0.7], "modality": "confocal"}
        | {"excitation": [0.488, 0.561], "pinhole": [0.947, 0.710], "time_step": 10.65},
    ),
    "CD_s_1_t_3_c_2_z_5.czi": (
        {"T": 3, "C": 2, "Z": 5, "Y": 170, "X": 240},
        (0.32, 0.0906),
        {"na": 1.2, "immersion_index": 1.33, "wavelength": [0.568, 0.517], "time_step": 60.075}
        | {"modality": "widefield", "channel_names": ["LED555", "LED470"]},
    ),
    "toxo.dv": (
        {"C": 2, "Z": 17, "Y": 128, "X": 128},
        (0.3, 0.1326),
        {"na": 1.35, "immersion_index": 1.515, "wavelength": [0.525, 0.632]},
    ),
    "xz-example.lif": (
        {"T": 20, "C": 2, "Z": 128, "Y": 1, "X": 128},
        (0.1403, 0.1403),
        {"na": 1.3, "immersion_index": 1.46, "excitation": [0.488, 0.552], "time_step": 0.53}
        | {"modality": "confocal", "channel_names": ["FITC", "TRITC"]},
    ),
}


@pytest.mark.parametrize("name", REAL)
def test_real_files_state_their_optics(real_data, tmp_path, name):
    sizes, steps, optics = REAL[name]
    path = real_data / "vendor-files" / name
    image = read(path, key="0")
    assert image.sizes == sizes
    assert (image.step("Z"), image.step("X")) == pytest.approx(steps, rel=1e-3)
    for key, value in optics.items():
        words = key in ("modality", "channel_names")
        assert image.metadata[key] == (value if words else pytest.approx(value, rel=1e-3))
    lazy = pickle.loads(pickle.dumps(read(path, key="0", lazy=True)))
    np.testing.assert_array_equal(lazy.data[1, 1, 2], image.data[1, 1, 2])
    (tmp_path / name).write_bytes(path.read_bytes()[: path.stat().st_size // 10])
    with pytest.raises(ValueError, match="truncated"):
        read(tmp_path / name, key="0")


def segment(name, body):
    return struct.pack("<16sqq", name, len(body), len(body)) + body


def czi(path, tiles, compression=0):
    """Write tiles, each given as its starts, its pixels, and by how much it is shrunk."""
    content, entries = b"", b""
    for starts, pixels, shrunk in tiles:
        dimensions = {"X": 0, "Y": 0, **starts}
        sizes = dict(zip("YX", pixels.shape, strict=True))
        head = b"DV", pixels.itemsize - 1, 112 + len(content), 0, compression, 0, 0, b""
        entry = struct.pack("<2siqiiBB4si", *head, len(dimensions))
        for axis, start in dimensions.items():
            size = sizes.get(axis, 1)
            full = size * shrunk if axis in sizes else 1
            entry += struct.pack("<4siifi", axis.encode(), start, full, 0, size)
        stored = pixels.tobytes()
        if compression == 6:
            split = np.frombuffer(stored, np.uint8).reshape(-1, 2).T.tobytes()
            stored = b"\3\1\1" + imagecodecs.zstd_encode(split)
        elif compression:
            stored = imagecodecs.zstd_encode(stored)
        body = struct.pack("<iiq", 0, 0, len(stored)) + entry.ljust(240, b"\0") + stored
        content, entries = content + segment(b"ZISRAWSUBBLOCK", body), entries + entry
    xml = b"<ImageDocument/>"
    described = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml)
    places = 112 + len(content) + len(described), 112 + len(content)
    header = segment(b"ZISRAWFILE", struct.pack("<ii44xqq12x", 1, 0, *places))
    listed = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(tiles)) + entries)
    path.write_bytes(header + content + described + listed)
    return path


@pytest.mark.parametrize("compression", [0, 5, 6])
def test_czi_joins_tiles_stacks_scenes_and_skips_the_pyramid(tmp_path, compression):
    tiles = []
    for scene, z in np.ndindex(2, 3):
        at, plane = {"S": scene, "Z": z, "Y": 100 * scene}, PLANES[scene, z]
        tiles += [({**at, "M": 0}, plane[:, :3], 1), ({**at, "X": 3, "M": 1}, plane[:, 3:], 1)]
        tiles += [({**at, "M": 2}, plane[::2, ::2], 2)]
    path = czi(tmp_path / "a.czi", tiles, compression)
    assert read(path).axes == "PZYX"
    np.testing.assert_array_equal(read(path).data, PLANES)
    np.testing.assert_array_equal(read(path, key="1").data, PLANES[1])


def test_czi_with_channels_of_two_depths_or_with_missing_planes(tmp_path):
    planes = [PLANES[0, 0].astype("u1"), PLANES[0, 1]]
    tiles = [({"C": number, "Z": 0}, plane, 1) for number, plane in enumerate(planes)]
    np.testing.assert_array_equal(read(czi(tmp_path / "a.czi", tiles)).data, planes)
    with pytest.raises(ValueError, match=r"lack planes.*Export"):
        read(czi(tmp_path / "a.czi", [*tiles, ({"C": 0, "Z": 1}, planes[0], 1)]))


def lif(path, settings):
    channels = "".join(
        f'<ChannelDescription DataType="0" Resolution="12" BytesInc="{40 * c}"/>' for c in range(2)
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{kind}" NumberOfElements="{size}" Origin="1e-6" '
        f'Length="{(size - 1) * kind}e-7" Unit="m" BytesInc="{stride}"/>'
        for kind, size, stride in [(1, 5, 2), (2, 4, 10), (3, 3, 80)]
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="a"><Children><Element Name="b"><Data>'
        f"<Image><ImageDescription><Channels>{channels}</Channels><Dimensions>{dimensions}"
        f"</Dimensions></ImageDescription><Attachment>{settings}</Attachment></Image></Data>"
        '<Memory Size="240" MemoryBlockID="M"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, 240, 0x2A, 1) + b"M\0"
    path.write_bytes(header + block + PLANES.transpose(1, 0, 2, 3).tobytes())
    return read(path)


def test_lif_takes_each_channel_from_its_own_scan_of_a_sequence(tmp_path):
    scans = "".join(
        '<ATLConfocalSettingDefinition NumericalAperture="1.4" Immersion="OIL" PinholeAiry="1" '
        'EmissionWavelengthForPinholeAiryCalculation="580"><Spectro><MultiBand Channel="1" '
        f'LeftWorld="{laser + 12}" RightWorld="{laser + 52}" DyeName="Leica/{dye}"/></Spectro>'
        f'<LaserLineSetting LaserLine="{laser}" IntensityDev="3"/><DetectorList>'
        '<Detector Channel="1" IsActive="1"/><Detector Channel="2" IsActive="0"/></DetectorList>'
        "</ATLConfocalSettingDefinition>"
        for dye, laser in [("Cy3", 548), ("GFP", 488)]
    )
    image = lif(
        tmp_path / "a.lif", f"<LDM_Block_Sequential_List>{scans}</LDM_Block_Sequential_List>"
    )
    np.testing.assert_array_equal(image.data, PLANES)
    assert (image.spacing, image.metadata["z"]) == ((0.3, 0.2, 0.1), [1, 1.3, 1.6])
    assert image.metadata["channel_names"] == ["Cy3", "GFP"]
    assert image.metadata["wavelength"] == [0.58, 0.52]
    assert image.metadata["excitation"] == [0.548, 0.488]
    assert image.metadata["pinhole"] == pytest.approx([1, 58 / 52])
    assert (image.metadata["na"], image.metadata["immersion_index"]) == (1.4, 1.515)


def test_lif_from_a_camera(tmp_path):
    settings = (
        '<ATLCameraSettingDefinition NumericalAperture="0.8" RefractionIndex="1">'
        '<WideFieldChannelInfo ContrastingMethodName="TL-BF" EmissionWavelength="0"/>'
        '<WideFieldChannelInfo ContrastingMethodName="FLUO" FluoCubeName="L5" '
        'EmissionWavelength="527"/></ATLCameraSettingDefinition>'
    )
    found = lif(tmp_path / "a.lif", settings).metadata
    assert (found["wavelength"], found["modality"]) == ([None, 0.527], "widefield")


@pytest.mark.parametrize("order", "<>")
def test_dv_with_a_record_for_each_plane(tmp_path, order):
    fields = dict.fromkeys(dv.Header._fields, 0) | {"blank": b"", "dvid": -16224, "pixel_type": 6}
    fields |= {"width": 5, "height": 4, "n_sections": 6, "nc": 2, "nt": 1, "img_seq": 1}
    fields |= {"dx": 0.1, "dy": 0.1, "dz": 0.2, "wave1": 525, "wave2": 600, "lens_num": 10003}
    fields |= {"n_ints": 8, "n_floats": 32, "ext_hdr_len": 960}
    records = np.zeros((3, 2, 40), f"{order}f4")
    records[..., 12], records[..., 18] = [[7], [7.25], [8]], [490, 555]
    header = struct.pack(order + dv.HDR_FORMAT, *fields.values(), b"")
    pixels = PLANES.transpose(1, 0, 2, 3).astype(f"{order}u2")
    (tmp_path / "a.dv").write_bytes(header + records.tobytes() + pixels.tobytes())
    image = read(tmp_path / "a.dv")
    np.testing.assert_array_equal(image.data, PLANES)
    assert (image.metadata["z"], image.metadata["excitation"]) == ([7, 7.25, 8], [0.49, 0.555])
