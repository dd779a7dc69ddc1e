import numpy as np
import pytest
import tifffile

from napari_sparse import Dataset, read, write


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("names", [["dapi", "gfp", "cy5"], ["a_c0", "a_c1", "a_c2"]])
def test_channels_may_differ_in_type(tmp_path, names, lazy):
    values = np.uint8(200), np.uint16(60000), np.int16(-5)
    paths = [tmp_path / f"{name}.tif" for name in names]
    for path, value in zip(paths, values, strict=True):
        tifffile.imwrite(path, np.full((3, 4), value))
    assert np.asarray(read(paths, lazy=lazy).data)[:, 0, 0].tolist() == [200, 60000, -5]


def test_each_channel_has_the_optics_of_its_own_file(tmp_path):
    for time, (channel, name) in ((t, c) for t in range(2) for c in enumerate(["DAPI", "GFP"])):
        metadata = {"channel_names": [name], "wavelength": [0.46, 0.52][channel], "na": 1.4}
        write(
            Dataset(np.ones((3, 4)), "YX", metadata=metadata), tmp_path / f"t{time}_c{channel}.tif"
        )
    found = read(tmp_path, lazy=True).metadata
    assert (found["channel_names"], found["wavelength"]) == (["DAPI", "GFP"], [0.46, 0.52])
    assert found["na"] == 1.4


def test_guessed_axes_are_marked_until_they_are_given(tmp_path):
    stack = np.ones((5, 6, 7), "u1")
    tifffile.imwrite(tmp_path / "plain.tif", stack)
    tifffile.imwrite(
        tmp_path / "named.tif", stack, imagej=True, metadata={"axes": "TYX", "finterval": 2}
    )
    np.save(tmp_path / "stack.npy", stack)
    np.save(tmp_path / "plane.npy", stack[0])
    marked = {path.stem for path in tmp_path.iterdir() if read(path).metadata.get("axes_guessed")}
    assert marked == {"plain", "stack"}
    np.save(tmp_path / "other.npy", stack[0])
    assert read([tmp_path / "plane.npy", tmp_path / "other.npy"]).metadata["axes_guessed"]
    assert "axes_guessed" not in read(tmp_path / "plain.tif", axes="CYX").metadata
    assert read(tmp_path / "named.tif").metadata["time_step"] == 2
