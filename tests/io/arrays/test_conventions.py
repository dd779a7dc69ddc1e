import struct

import h5py
import nibabel
import numpy as np
import pytest
from scipy.io import netcdf_file, savemat

from napari_sparse import read
from tests.io.fields import X, Y, assert_vortex, vortex

U, V = vortex(*np.meshgrid(X, Y), y_up=False)


@pytest.mark.parametrize(
    ("attrs", "mark", "value"),
    [
        ({"_FillValue": np.int16(-9999)}, -9999, 3),
        ({"missing_value": np.int16([-1, -2])}, -2, 3),
        ({}, -32767, 3),
        ({"valid_range": np.int16([-10, 10])}, 11, 3),
        ({"valid_min": np.int16(0), "add_offset": 1.5}, -1, 4.5),
        ({"valid_max": 7.0, "scale_factor": 2.0}, 4, 6),
        ({"_Unsigned": "true", "_FillValue": np.int16(-1)}, -1, 3),
    ],
)
def test_netcdf_marks(tmp_path, attrs, mark, value):
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 4)
        file.createDimension("x", 5)
        for name in "uv":
            variable = file.createVariable(name, "h", ("y", "x"))
            variable[:] = np.where(np.eye(4, 5), mark, 3)
            variable._attributes.update(attrs, units="cm s-1")
    flow = read(tmp_path / "a.nc")
    np.testing.assert_array_equal(flow.valid, np.eye(4, 5) == 0)
    assert (flow.data[flow.valid] == value).all()
    assert flow.metadata["velocity_unit"] == "cm/s"


def test_netcdf_flags_that_explain_themselves_in_another_order_of_axes(tmp_path):
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        for name, line in {"time": [0, 0.5], "y": Y, "x": X}.items():
            file.createDimension(name, len(line))
            file.createVariable(name, "d", (name,))[:] = line
        file.variables["time"].units = "seconds since 2020-01-01"
        for name, part in {"u": U, "v": V, "peak_ratio": U}.items():
            file.createVariable(name, "f", ("time", "y", "x"))[:] = part
        flag = file.createVariable("flag", "b", ("x", "y"))
        flag[:] = np.where(np.eye(6, 5, 1), 4, 1)
        flag.flag_values, flag.flag_meanings = np.int8([1, 4]), "good_data bad_data"
    flow = read(tmp_path / "a.nc")
    np.testing.assert_array_equal(flow.valid[1], np.eye(5, 6, -1) == 0)
    assert (flow.metadata["time_step"], flow.extras["peak_ratio"].shape) == (0.5, (2, 5, 6))


@pytest.mark.parametrize("columns", [5, 6])
@pytest.mark.parametrize("up", [False, True])
@pytest.mark.parametrize("count", [1, 3])
def test_pivmat(tmp_path, columns, up, count):
    u, v = vortex(*np.meshgrid(X[:columns], Y, indexing="ij"), y_up=up)
    u[1, 2] = v[1, 2] = 0
    fields = {"x": X[:columns], "y": Y, "vx": u, "vy": v, "unitx": "mm", "unity": "mm"}
    fields |= {"unitvx": "m/s", "ysign": f"Y axis {'up' if up else 'down'}ward"}
    series = np.array([tuple(fields.values())] * count, [(name, object) for name in fields])
    savemat(tmp_path / "a.mat", {"v": series})
    flow = read(tmp_path / "a.mat")
    assert (flow.units[0], flow.metadata["velocity_unit"]) == ("mm", "m/s")
    assert (~flow.valid).sum() == count
    expected = np.stack([-v.T[::-1], u.T[::-1]] if up else [v.T, u.T], -1)
    np.testing.assert_allclose(np.nan_to_num(flow.data), expected + 0 * flow.valid[..., None], 1e-6)


def test_a_square_field_is_asked_about(tmp_path):
    savemat(tmp_path / "a.mat", {"x": X[:5], "y": Y, "u": U[:, :5].T, "v": V[:, :5].T})
    with pytest.warns(UserWarning, match="read as YXV.*such as XYV"):
        assert read(tmp_path / "a.mat").metadata["axes_guessed"]
    flow = read(tmp_path / "a.mat", axes="XYV")
    assert (flow.axes, "axes_guessed" in flow.metadata) == ("YXV", False)
    np.testing.assert_allclose(flow.data[..., 1], U[:, :5], 1e-6)


@pytest.mark.parametrize("axes", ["XYZTV", "YXZTV", "TZYXV", "XYZT"])
@pytest.mark.parametrize("joined", [False, True])
def test_axes_give_the_order_of_matlabs_arrays(tmp_path, axes, joined):
    positions = np.indices((2, 4, 5, 6))[:0:-1].transpose(
        0, *(1 + "TZYX".index(a) for a in axes[:4])
    )
    parts = dict(zip(["vx", "vy", "vz"], positions, strict=True))
    savemat(tmp_path / "a.mat", {"velocity": np.moveaxis(positions, 0, -1)} if joined else parts)
    flow = read(tmp_path / "a.mat", axes=axes)
    assert flow.axes == "TZYXV"
    np.testing.assert_array_equal(np.moveaxis(flow.data, -1, 0), np.indices((2, 4, 5, 6))[1:])
    with pytest.warns(UserWarning, match="which axis"):
        read(tmp_path / "a.mat")


def test_dynamicstudio_structs(tmp_path):
    x, y = np.meshgrid(X, Y)
    u, v = vortex(x, y)
    arrays = {"X": x, "Y": y, "U": u, "V": v, "Status": 16 * np.eye(5, 6)}
    savemat(tmp_path / "a.mat", {"General": {"a": 1}, "Input": [{"dataset": arrays}]})
    flow = read(tmp_path / "a.mat")
    assert_vortex(flow)
    assert flow.valid.sum() == 25


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + b"\0" * (-len(body) % 8)


def test_a_workspace_with_an_object_is_read_and_a_session_is_explained(tmp_path):
    savemat(tmp_path / "a.mat", {"x": X, "y": Y, "u": U, "v": V})
    handle = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1))
    handle += element(1, b"") + element(6, b"\0" * 4)
    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    with (tmp_path / "a.mat").open("ab") as file:
        file.write(element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, handle)))
    assert_vortex(read(tmp_path / "a.mat"), y_up=False)
    savemat(tmp_path / "a.mat", {"resultslist": np.array([[U], [None]], object)[:1], "calxy": 1})
    with pytest.raises(ValueError, match=r"PIVlab session.*Export"):
        read(tmp_path / "a.mat")


def nifti(path, intent="none", time="sec"):
    image = nibabel.Nifti1Image(np.ones((6, 5, 4, 1), "f4") * np.float32([1, 2, 3]), np.eye(4))
    image.header.set_xyzt_units("mm", time)
    image.header.set_intent(intent)
    image.header["pixdim"][4] = 2
    nibabel.save(image, path)
    return path


def test_nifti_of_three_time_points_or_components(tmp_path):
    path = nifti(tmp_path / "a.nii", time="msec")
    with pytest.warns(UserWarning, match="read as time"):
        series = read(path)
    assert (series.axes, series.metadata["time_step"]) == ("TZYX", 0.002)
    assert read(path, axes="TZYX").data.shape == (3, 4, 5, 6)
    flows = read(path, axes="ZYXV"), read(path, axes="XYZV")
    for flow in *flows, read(nifti(tmp_path / "b.nii", "vector")):
        assert (flow.axes, flow.data[0, 0, 0].tolist()) == ("ZYXV", [3, 2, 1])


def test_sound_hdf5_files_are_not_called_damaged(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=np.ones((3, 4))).attrs["NAME"] = "Zellkern, größer"
        packed = file.create_dataset(
            "b", (3, 4), "u1", compression=32001, allow_unknown_filter=True
        )
        packed.id.write_direct_chunk((0, 0), b"blosc")
    assert read(tmp_path / "a.h5", key="a").data.sum() == 12
    with pytest.raises(ValueError, match="filter 32001, is not installed"):
        read(tmp_path / "a.h5", key="b")


@pytest.mark.parametrize(
    ("name", "content", "remedy"),
    [
        ("B00001.vc7", b"\0\1", "Export the vectors from DaVis"),
        ("a.vtu", b"<VTKFile>", "Resample To Image"),
        ("a.nc", b"CDF\5\0", "nccopy"),
        ("a.hdf", b"\x0e\x03\x13\x01\0", "h4toh5"),
    ],
)
def test_a_known_format_that_is_not_read_says_how_to_export(tmp_path, name, content, remedy):
    (tmp_path / name).write_bytes(content)
    for source in tmp_path / name, tmp_path:
        with pytest.raises(ValueError, match=remedy):
            read(source)
