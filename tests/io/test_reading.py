import pickle

import dask.array as da
import numpy as np
import pytest

from napari_sparse import read
from napari_sparse.io.formats import READERS
from tests.io.fields import as_text, assert_vortex, rows


def save_planes(folder, names):
    paths = [folder / f"{name}.npy" for name in names]
    for number, path in enumerate(paths):
        np.save(path, np.full((3, 4), number))
    return paths


@pytest.mark.parametrize(
    ("names", "axes", "z"),
    [
        (["z2", "z10", "z11"], "ZYX", None),
        (["img-z-1", "img-z-2", "img-z-10"], "ZYX", None),
        (["a9", "a10", "a100"], "ZYX", None),
        (["cell_t2", "cell_t10", "cell_t11"], "TYX", None),
        (["z-10um", "z-2um", "z0um", "z+2.5um"], "ZYX", [-10, -2, 0, 2.5]),
        (["b_z500nm", "a_z1000nm", "c_z1500nm"], "ZYX", [0.5, 1, 1.5]),
        (["-1p5um", "0um", "+1p5um"], "ZYX", [-1.5, 0, 1.5]),
        (["t1_z1", "t1_z2", "t2_z1", "t2_z2"], "TZYX", None),
        (["z1c0", "z2c0", "z1c1", "z2c1"], "CZYX", None),
    ],
)
def test_names_give_the_order_the_axes_and_z(tmp_path, names, axes, z):
    paths = save_planes(tmp_path, names)
    (tmp_path / "._z1.npy").write_text("left by macOS")
    (tmp_path / "notes.txt").write_text("40x water")
    for source in tmp_path, paths[1:] + paths[:1]:
        stack = read(source)
        assert (stack.axes, stack.metadata.get("z")) == (axes, z)
        assert stack.data[..., 0, 0].ravel().tolist() == list(range(len(names)))


def test_even_z_in_names_is_the_step_and_a_missing_unit_is_noticed(tmp_path):
    save_planes(tmp_path, ["z=-2", "z=0", "z=2"])
    with pytest.warns(UserWarning, match="read as µm"):
        assert read(tmp_path).step("Z") == 2


def test_files_without_numbers_stay_in_the_order_given(tmp_path):
    paths = save_planes(tmp_path, ["under", "focus", "over"])
    assert read(paths).data[:, 0, 0].tolist() == [0, 1, 2]


def test_sets_that_do_not_fit_together_are_refused(tmp_path):
    paths = save_planes(tmp_path, ["t1_z1", "t1_z2", "t2_z1"])
    with pytest.raises(ValueError, match="takes 4 different files"):
        read(paths)
    np.save(paths[1], np.ones((5, 5)))
    with pytest.raises(ValueError, match=r"t1_z2\.npy.* 5 × 5"):
        read(paths[:2])


def test_numbered_flows_are_a_time_series_read_when_needed(tmp_path):
    for time in 1, 2, 10:
        (tmp_path / f"B{time}.txt").write_text(as_text(rows() * [1, 1, time, time]))
    series = read(tmp_path)
    assert_vortex(series.at({"T": 0}))
    np.testing.assert_allclose(series.data[2], 10 * series.data[0], rtol=1e-6)
    (tmp_path / "B10.txt").write_text("lost")
    lazy = pickle.loads(pickle.dumps(read(tmp_path, lazy=True)))
    assert isinstance(lazy.valid, da.Array)
    np.testing.assert_array_equal(lazy.data[:2], series.data[:2])
    with pytest.raises(ValueError, match=r"B10\.txt"):
        lazy.data.compute()
    (tmp_path / "B10.txt").write_text(as_text(rows() + np.array([5, 0, 0, 0])))
    with pytest.raises(ValueError, match="another grid"):
        read(tmp_path)


def test_axes_can_be_renamed(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray([[[1, np.nan], [3, 4]]]))
    flow = read(tmp_path / "a.npy", axes="yxv")
    assert (flow.valid.tolist(), flow.data[0, 1].tolist()) == ([[False, True]], [3, 4])
    with pytest.raises(ValueError, match="one letter per axis"):
        read(tmp_path / "a.npy", axes="YX")


@pytest.mark.parametrize("suffix", [*{reader: s for s, reader in READERS.items()}.values(), ".doc"])
def test_a_foreign_or_missing_file_is_named(tmp_path, rng, suffix):
    path = tmp_path / f"stranger{suffix}"
    with pytest.raises(ValueError, match=r"stranger.*No such file"):
        read(path)
    path.write_bytes(rng.bytes(500))
    with pytest.raises(ValueError, match=r"Cannot read .*stranger"):
        read(path)


@pytest.mark.parametrize(
    ("name", "shape", "count", "means"),
    [
        ("pivpy/davis-txt/B00001.txt", (64, 64, 2), 1566, (1.2943, -1.18524)),
        ("pivpy/insight-run", (5, 63, 63, 2), 17954, (0.00229274, 0.00349784)),
        ("pivpy/openpiv/OpenPIVtxtFilePair0.txt", (63, 79, 2), 2511, (-2.61465, 0.875723)),
        ("pivpy/openpiv/exp1_001_b.txt", (22, 30, 2), 660, (5.13746, -0.0928795)),
        ("pivpr-stereo/Ely_May28th01000.v3d", (103, 157, 3), 5678, (0.0196226, 0.169768, 15.3906)),
        ("pivlab/jet.mat", (10, 64, 86, 2), 53368, (0.0491509, -1.17239)),
        ("flo-colortest/colorTest.flo", (151, 151, 2), 22801, (0.0138667, 0.0138667)),
        ("4dflownet/example_data.h5", (42, 38, 36, 3), 6814, (-0.250458, -0.115992, 0.214987)),
        ("vtk-data/carotid.vtk", (45, 49, 76, 3), 167580, (0.0561397, -0.0269841, -0.00663942)),
    ],
)
def test_real_flows(real_data, name, shape, count, means):
    flow = read(real_data / name)
    assert (flow.data.shape, flow.valid.sum()) == (shape, count)
    assert flow.data[flow.valid].mean(0, float) == pytest.approx(means, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "axes", "steps"),
    [
        ("fluo-neubias/xyzc_16bit__spots.tif", "ZCYX", [0.4, 0.0941]),
        ("qpi-vicar/qpi15.tif", "YX", [0, 0.6273]),
        ("tie-mouthaan/stack.tif", "ZYX", [0, 0.16]),
        ("tie-zuo/hela_I0.tif", "YX", [0, 0]),
    ],
)
def test_real_images(real_data, name, axes, steps):
    image = read(real_data / name)
    assert image.axes == axes
    assert [image.step("Z") or 0, image.step("X") or 0] == pytest.approx(steps, rel=1e-3)
