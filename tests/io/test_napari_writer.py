import numpy as np
import pytest
from napari.layers import Image, Labels, Layer, Vectors
from napari.plugins import _initialize_plugins
from napari.plugins.io import save_layers

import napari_sparse as ns
from napari_sparse.io.channel_layers import channel_layers
from napari_sparse.io.layers import image_layer, vectors_layer
from napari_sparse.io.napari_reader import read_layers
from napari_sparse.io.napari_writer import write_channels, write_vectors

NOTED = {"recipe": {"format": 1}, "warnings": ["Mind this."]}


def saved(layers, path):
    _initialize_plugins()
    assert save_layers(str(path), layers, plugin="napari-sparse") == [str(path)]
    return ns.read(path)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.zarr", "a.npz"])
def test_an_image_keeps_its_axes_scale_recipe_and_warnings(tmp_path, rng, name):
    image = ns.Dataset(rng.random((2, 8, 9), "f4"), "TYX", (0.1, 0.2), ("µm",) * 2, metadata=NOTED)
    back = saved([Layer.create(*image_layer(image, "a"))], tmp_path / name)
    np.testing.assert_array_equal(back.data, image.data)
    assert (back.axes, back.spacing, back.units) == (image.axes, image.spacing, image.units)
    assert NOTED.items() <= back.metadata.items()


def test_layers_of_other_origin_keep_their_scale_and_kind(tmp_path):
    labels = Labels(np.eye(4, dtype=np.uint8), scale=(500, 250), units="nm")
    assert saved([labels], tmp_path / "a.tif").spacing == pytest.approx((0.5, 0.25))
    assert read_layers(tmp_path / "a.tif")[0][2] == "labels"
    assert saved([Image(np.ones((40, 50, 3), "u1"), rgb=True)], tmp_path / "b.tif").axes == "YXS"
    pyramid = Image([np.ones((8, 8)), np.ones((4, 4))], multiscale=True)
    assert saved([pyramid], tmp_path / "c.tif").data.shape == (8, 8)


def test_a_complex_layer_saves_its_phase(tmp_path):
    layer = Layer.create(*image_layer(ns.Dataset(np.full((4, 5), 2j), "YX"), "a"))
    assert saved([layer], tmp_path / "a.npz").data[0, 0] == 2j


def test_channels_are_joined_in_their_own_order(tmp_path, rng):
    metadata = {"wavelength": [0.45, 0.6], "channel_names": ["a", "b"]}
    image = ns.Dataset(rng.random((3, 2, 4, 5), "f4"), "ZCYX", metadata=metadata)
    layers = [Layer.create(*each) for each in channel_layers(image, "a")]
    back = saved(layers[::-1], tmp_path / "a.npz")
    np.testing.assert_array_equal(back.data, image.data)
    assert metadata.items() <= back.metadata.items()
    with pytest.raises(ValueError, match="one by one"):
        write_channels("a.tif", [(np.ones((4, n)), {}, "image") for n in (4, 5)])


def test_a_flow_is_saved_whole_and_not_as_its_arrows(tmp_path, rng):
    flow = ns.Dataset(rng.random((130, 140, 3), "f4"), "YXV", (2, 2), ("mm",) * 2, metadata=NOTED)
    layer = Layer.create(*vectors_layer(flow, "a"))
    assert len(layer.data) < 64**2
    back = saved([layer], tmp_path / "a.npz")
    np.testing.assert_array_equal(back.data, flow.data)
    assert (back.units, back.metadata["recipe"]) == (flow.units, NOTED["recipe"])
    with pytest.raises(ValueError, match="no field on a grid"):
        write_vectors("a.npz", *Vectors(layer.data).as_layer_data_tuple()[:2])
