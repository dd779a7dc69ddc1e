from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import tifffile

import napari_sparse as ns
from napari_sparse.io.reading import is_ours
from napari_sparse.io.writing import polar_paths

FORMATS = [".csv", ".vti", ".npz", ".npy", ".ome.tif", ".ome.zarr"]


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    ("axes", "shape", "frame"),
    [
        ("YXV", (4, 5, 3), {"names": "yx", "signs": [-1, 1]}),
        ("TYXV", (2, 4, 5, 2), {"names": "yx", "signs": [-1, -1]}),
        ("ZYXV", (3, 4, 5, 3), {"names": "xyz", "signs": [1, 1, 1]}),
    ],
)
def test_each_vector_keeps_its_status_and_error(tmp_path, rng, suffix, axes, shape, frame):
    status = rng.integers(0, 4, shape[:-1], np.uint8)
    data, error = rng.random((2, *shape), np.float32)
    data[status == 3] = error[status == 3] = np.nan
    extras = {"status": da.from_array(status), "error": da.from_array(error)}
    flow = ns.Dataset(data, axes, valid=status < 3, extras=extras, metadata={"source_frame": frame})
    ns.write(flow, tmp_path / f"a{suffix}")
    again = ns.read(tmp_path / f"a{suffix}", lazy=True)
    np.testing.assert_array_equal(again.data, data)
    np.testing.assert_array_equal(again.valid, status == 0)
    np.testing.assert_array_equal(np.asarray(again.extras["status"]), status, strict=True)
    np.testing.assert_array_equal(again.extras["error"], error)
    assert again.domain is None


def test_a_table_keeps_its_statuses_without_its_record(tmp_path):
    status = np.eye(3, 4, dtype=np.uint8)
    extras = {"status": status, "error": np.ones((3, 4, 2))}
    ns.write(ns.Dataset(np.ones((3, 4, 2)), "YXV", extras=extras), tmp_path / "a.csv")
    lines = (tmp_path / "a.csv").read_text().splitlines()
    assert lines[0].startswith("x,y,u,v,valid,status,error_u,error_v,")
    (tmp_path / "a.csv").write_text("\n".join(line.rpartition(",")[0] for line in lines))
    np.testing.assert_array_equal(ns.read(tmp_path / "a.csv").extras["status"], status)


@pytest.mark.parametrize("suffix", FORMATS[:3])
def test_a_flow_in_any_order_of_axes_is_written_as_u_v_w(tmp_path, suffix):
    data = np.ones((5, 4, 3, 2, 1)) * [1, 2, 3]
    ns.write(ns.Dataset(data, "XYZTV", (0.1, 0.2, 0.3)), tmp_path / f"a{suffix}")
    again = ns.read(tmp_path / f"a{suffix}")
    assert (again.axes, again.data.shape) == ("TZYXV", (2, 3, 4, 5, 3))
    assert (again.spacing, again.data[0, 0, 0, 0].tolist()) == ((0.3, 0.2, 0.1), [3, 2, 1])


def test_a_result_is_written_with_its_recipe_warnings_and_calibration(tmp_path, rng):
    data = rng.normal(size=(12, 14, 2)).astype(np.float32)
    flow = ns.Dataset(data, "YXV", (0.5, 0.5), ("mm",) * 2)
    result = ns.denoise_flow(data, prior="smooth", tau=1, max_iter=2)
    result = replace(result, warnings=("It is noise.",))
    for name, like, unit in ("a.csv", flow, "mm"), ("b.csv", None, "pixel"):
        ns.write(result, tmp_path / name, like=like)
        again = ns.read(tmp_path / name)
        np.testing.assert_array_equal(again.data, result.data)
        np.testing.assert_array_equal(again.extras["status"], result.extras["status"])
        assert (again.units[0], again.metadata["warnings"]) == (unit, ["It is noise."])
        assert again.metadata["recipe"]["steps"][0]["settings"]["tau"] == 1
    with pytest.raises(ValueError, match="does not fit the axes TYXV"):
        ns.write(result, tmp_path / "c.csv", like=flow.with_data(data[None], "TYXV"))


def test_an_array_is_written_alone_or_like_a_dataset(tmp_path):
    stack = ns.Dataset(np.ones((3, 4, 5)), "ZYX", (2, 1, 0.5), ("µm",) * 3)
    ns.write(stack.data.max(0), tmp_path / "a.tif", like=stack)
    assert ns.read(tmp_path / "a.tif").spacing == (1, 0.5)
    ns.write([[1, 2], [3, 4]], str(tmp_path / "new" / "a.npy"))
    assert np.load(tmp_path / "new" / "a.npy").tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match="data first"):
        ns.write("b.tif", stack)


def test_complex_data_as_magnitude_and_phase(tmp_path):
    image = ns.Dataset(da.full((3, 4), 2j, dtype="c8"), "YX", (0.5, 0.5), ("µm",) * 2)
    ns.write(image, tmp_path / "a.ome.tif", polar=True)
    magnitude, phase = polar_paths(tmp_path / "a.ome.tif")
    assert sorted(p.name for p in tmp_path.iterdir()) == ["a_magnitude.ome.tif", "a_phase.ome.tif"]
    for path, value in (magnitude, 2), (phase, np.pi / 2):
        np.testing.assert_array_equal(
            tifffile.imread(path), np.full((3, 4), value, "f4"), strict=True
        )
        assert ns.read(path).step("X") == 0.5
    magnitude.unlink()
    with pytest.raises(ValueError, match="exists"):
        ns.write(image, tmp_path / "a.ome.tif", polar=True)
    assert list(tmp_path.iterdir()) == [phase]


def test_what_napari_opens_as_well_is_not_ours(tmp_path):
    np.save(tmp_path / "plain.npy", np.ones((3, 4, 5)))
    np.save(tmp_path / "complex.npy", np.ones((4, 5), complex))
    (tmp_path / "points.csv").write_text("index,axis-0,axis-1\n0,1,2\n")
    for name in "flow.npy", "flow.csv":
        ns.write(ns.Dataset(np.ones((3, 4, 2)), "YXV"), tmp_path / name)
    ours = sorted(path.name for path in tmp_path.iterdir() if is_ours(path))
    assert ours == ["complex.npy", "flow.csv", "flow.npy"]
