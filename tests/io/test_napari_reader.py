import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers import Layer, Points
from napari.plugins import _initialize_plugins
from PIL import Image

from napari_sparse import Dataset
from napari_sparse.io.channel_layers import channel_layers
from napari_sparse.io.layers import arrows, vectors_layer
from napari_sparse.io.napari_reader import get_any_reader, get_reader, read_layers
from napari_sparse.io.writing import write
from tests.io.fields import as_text, rows


def opened(path):
    (layer,) = get_reader(str(path))(str(path))
    return Layer.create(*layer)


def test_an_image_opens_with_its_calibration(tmp_path):
    image = Dataset(np.ones((2, 4, 5, 3)), "TZYX", (3, 2, 1), ("µm",) * 3, metadata={"z": [1]})
    write(image, tmp_path / "cell.ome.tif")
    layer = opened(tmp_path / "cell.ome.tif")
    assert (layer.name, layer.axis_labels, list(layer.scale)) == ("cell", (*"tzyx",), [1, 3, 2, 1])
    assert str(layer.units[-1]) == "micrometer"
    assert layer.metadata["napari_sparse"]["metadata"]["z"] == [1]


def test_complex_data_shows_its_magnitude_and_keeps_its_phase(tmp_path):
    np.save(tmp_path / "a.npy", np.full((4, 5), 2j))
    layer = opened(tmp_path / "a.npy")
    assert (layer.data[0, 0], layer.metadata["napari_sparse"]["dataset"].data[0, 0]) == (2, 2j)


def test_a_saved_segmentation_opens_as_labels(tmp_path):
    write(Dataset(np.eye(4, dtype=np.int32), "YX", metadata={"recipe": {}}), tmp_path / "a.tif")
    assert type(opened(tmp_path / "a.tif")).__name__ == "Labels"


@pytest.mark.parametrize("header", ["", "x y u v\n"])
def test_a_flow_opens_as_vectors_where_the_file_puts_them(tmp_path, header):
    table = rows()
    table[0, 2] = np.nan
    (tmp_path / "a.txt").write_text(header + as_text(table))
    layer = opened(tmp_path / "a.txt")
    world = np.hstack(
        [layer.data[:, 0] * layer.scale + layer.translate, layer.data[:, 1] * layer.scale]
    )
    np.testing.assert_allclose(world, table[1:, [1, 0, 3, 2]] * [-1, 1, -1, 1], atol=1e-5)
    assert layer.metadata["napari_sparse"]["dataset"].data.shape == (5, 6, 2)


def test_a_large_flow_is_thinned_but_keeps_every_slice():
    vectors, speed = arrows(Dataset(np.ones((3, 200, 300, 3), np.float32), "TYXV"))
    assert len(vectors) == len(speed) < 3 * 64**2
    assert np.unique(vectors[:, 0, 0]).tolist() == [0, 1, 2]
    assert not vectors[:, 1, 0].any()


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_still_or_empty_flow_makes_a_layer(value):
    layer = Layer.create(*vectors_layer(Dataset(np.full((3, 3, 2), value), "YXV"), "a"))
    assert len(layer.data) == (9 if value == 0 else 0)


def test_files_that_are_not_ours_are_left_to_others(tmp_path, rng):
    (tmp_path / "points.csv").write_text("index,axis-0,axis-1,axis-2\n" + as_text(rows(), ","))
    (tmp_path / "numbers.txt").write_text(as_text(rng.random((9, 4))))
    (tmp_path / "notes.txt").write_text("40x water")
    (tmp_path / "other.h5").write_text("not HDF5")
    (tmp_path / "folder").mkdir()
    np.save(tmp_path / "plain.npy", np.ones((4, 5)))
    np.savez(tmp_path / "weights.npz", a=np.ones((4, 5)), b=np.ones((4, 5)))
    for path in *tmp_path.iterdir(), tmp_path / "absent.tif", "https://example.org/a.zarr":
        assert get_reader(str(path)) is None, path


def test_napari_opens_its_own_files_without_asking(tmp_path):
    _initialize_plugins()
    Points(np.ones((3, 2))).save(str(tmp_path / "points.csv"))
    np.save(tmp_path / "plain.npy", np.ones((8, 8)))
    for name, kind in ("points.csv", "Points"), ("plain.npy", "Image"):
        (layer,) = ViewerModel().open(tmp_path / name, plugin=None)
        assert type(layer).__name__ == kind


@pytest.mark.parametrize("name", ["piv_flow.csv", "piv.flow.csv", "piv.flow.npy"])
def test_napari_offers_our_reader_for_files_named_as_flows(tmp_path, name):
    _initialize_plugins()
    write(Dataset(np.ones((3, 4, 2)), "YXV"), tmp_path / name)
    (layer,) = ViewerModel().open(tmp_path / name, plugin="napari-sparse")
    assert len(layer.data) == 12


def test_a_folder_that_is_not_ours_goes_on_to_napari(tmp_path):
    for name in "ab":
        Image.new("L", (5, 4)).save(tmp_path / f"{name}.pgm")
    ((data,),) = get_any_reader(str(tmp_path))(str(tmp_path))
    assert data.shape == (2, 4, 5)
    (tmp_path / "a.vc7").write_bytes(b"\0" * 99)
    with pytest.raises(ValueError, match="Export"):
        get_any_reader(str(tmp_path / "a.vc7"))(str(tmp_path / "a.vc7"))


def test_channels_open_as_layers_in_the_colours_of_their_light(tmp_path, rng):
    metadata = {"wavelength": [0.61, 0.45], "channel_names": ["mCherry", "DAPI"]}
    image = Dataset(rng.random((3, 2, 4, 5)), "ZCYX", (3, 1, 1), ("µm",) * 3, metadata=metadata)
    write(image, tmp_path / "a.tif")
    layers = [Layer.create(*each) for each in read_layers(tmp_path / "a.tif")]
    assert [(each.name, each.colormap.name) for each in layers] == [
        ("a mCherry", "red"),
        ("a DAPI", "blue"),
    ]
    np.testing.assert_array_equal(layers[1].data, image.data[:, 1])
    assert layers[1].metadata["napari_sparse"]["metadata"]["wavelength"] == pytest.approx(0.45)


def test_a_spectrum_stays_one_layer_with_its_grid_last():
    ((data, arguments, _),) = channel_layers(Dataset(np.ones((3, 9, 4, 5)), "ZCYX"), "a")
    assert (data.shape, arguments["axis_labels"]) == ((9, 3, 4, 5), (*"czyx",))


def test_a_pyramid_opens_as_a_pyramid_for_each_channel(tmp_path):
    data = np.ones((2, 64, 64), np.uint8)
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(data, subifds=1, metadata={"axes": "CYX"})
        file.write(data[:, ::2, ::2], subfiletype=1)
    for layer in (Layer.create(*each) for each in read_layers(tmp_path / "a.ome.tif")):
        assert [level.shape for level in layer.data] == [(64, 64), (32, 32)]


def test_vectors_that_were_not_measured_are_grey_and_empty_ones_are_left_out(rng):
    status = np.array([[0, 1, 2, 3], [0, 0, 0, 0]], np.uint8)
    flow = Dataset(rng.random((2, 4, 2)), "YXV", valid=status == 0, extras={"status": status})
    layer = Layer.create(*vectors_layer(flow, "a"))
    grey = np.ptp(layer.edge_color[:, :3], axis=1) == 0
    assert grey.tolist() == [False, True, True, False, False, False, False]
    assert (layer.edge_color[:, 3] == 1).all()


def test_arrows_are_scaled_to_a_thin_vessel_in_still_tissue(rng):
    field = rng.normal(0, 0.005, (40, 40, 40, 3)).astype(np.float32)
    field[:, 20:23, 20:23, 0] = 5
    _, arguments, _ = vectors_layer(Dataset(field, "ZYXV"), "scan")
    assert arguments["length"] == pytest.approx(1 / 5, rel=0.01)
    assert arguments["edge_contrast_limits"][1] == pytest.approx(5, rel=0.01)
