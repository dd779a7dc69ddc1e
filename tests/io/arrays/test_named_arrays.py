import h5py
import nibabel
import numpy as np
import pytest
from numpy.lib import format as npy
from scipy.io import netcdf_file, savemat

from napari_sparse import read
from napari_sparse.priors.dictionaries.atoms import Dictionary
from tests.io.fields import X, Y, assert_vortex, vortex

MESH = np.meshgrid(X, Y)
U, V = vortex(*MESH, y_up=False)


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


SAVERS = {".npz": np.savez_compressed, ".h5": save_hdf5, ".mat": lambda p, **a: savemat(p, a)}
LAYOUTS = {
    "lines": {"x": X, "y": Y, "u": U, "v": V},
    "transposed": {"x": X, "y": Y, "u": U.T, "v": V.T},
    "meshes": {"X": MESH[0], "Y": MESH[1], "Vx": U, "Vy": V},
    "transposed meshes": {"x": MESH[0].T, "y": MESH[1].T, "u": U.T, "v": V.T},
    "points": {k: a.ravel() for k, a in zip("xyuv", (*MESH, U, V), strict=True)},
    "steps": {"dx": 0.5, "dy": 0.25, "u": U, "v": V},
    "vectors": {"spacing": [0.25, 0.5], "velocity": np.stack([U, V], -1)},
    "vectors first": {"x": X, "y": Y, "velocity": np.stack([U, V])},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("suffix", SAVERS)
def test_a_flow_is_found_in_any_layout(tmp_path, suffix, layout):
    SAVERS[suffix](tmp_path / f"a{suffix}", **LAYOUTS[layout])
    flow = read(tmp_path / f"a{suffix}")
    assert_vortex(flow, y_up=False)
    assert flow.valid.all()


@pytest.mark.parametrize("suffix", SAVERS)
def test_several_images_need_a_key(tmp_path, rng, suffix):
    path, cell = tmp_path / f"a{suffix}", rng.random((3, 4, 5)) * 1j
    SAVERS[suffix](path, cell=cell, gain=2.0)
    np.testing.assert_array_equal(read(path).data, cell)
    SAVERS[suffix](path, cell=cell, empty=2 * cell)
    with pytest.raises(ValueError, match=r"cell \(3 × 4 × 5\), empty.*key"):
        read(path)
    np.testing.assert_array_equal(read(path, key="empty", lazy=True).data[1], 2 * cell[1])


def cells(*arrays):
    column = np.empty((len(arrays), 1), object)
    column[:, 0] = list(arrays)
    return column


def test_pivlab_export(tmp_path):
    types = np.ones(U.shape)
    types[0, :2] = 0, 2
    arrays = {"x": MESH[0], "y": MESH[1], "u_original": U, "v_original": V}
    arrays |= {"u_filtered": 2 * U, "v_filtered": 2 * V, "u_smoothed": np.empty((0, 0))}
    arrays |= {"typevector_original": types > 0, "typevector_filtered": types}
    series = {name: cells(array, array) for name, array in arrays.items()}
    savemat(tmp_path / "a.mat", series | {"units": "[m] respectively [m/s]"})
    flow = read(tmp_path / "a.mat")
    assert_vortex(flow.at({"T": 1}), y_up=False)
    assert (flow.valid.sum(), flow.domain.sum(), flow.units) == (56, 58, ("m", "m"))
    np.testing.assert_allclose(read(tmp_path / "a.mat", key="u_filtered").data, 2 * flow.data)


def test_matlab_7_3_is_transposed_back(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, array in {"x": MESH[0], "y": MESH[1], "u": U, "v": V}.items():
            stored = file.create_dataset(f"#refs#/{name}", data=array.T)
            file[name] = np.array([[stored.ref] * 3], h5py.ref_dtype)
    assert_vortex(read(tmp_path / "a.mat").at({"T": 2}), y_up=False)
    np.testing.assert_array_equal(read(tmp_path / "a.mat", key="x").data[0], MESH[0])


def test_classic_netcdf_with_packed_values_and_time_last(tmp_path):
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        for name, line in {"x": X, "y": Y, "time": [0, 1]}.items():
            file.createDimension(name, len(line))
            file.createVariable(name, "d", (name,))[:] = line
            file.variables[name].units = "mm"
        for name, part in {"u": U, "v": V}.items():
            packed = file.createVariable(name, "i", ("x", "y", "time"))
            packed[:] = np.rint(part.T[..., None] * 1e6)
            packed[0, 0, 1] = packed._FillValue = -99
            packed.scale_factor = 1e-6
    flow = read(tmp_path / "a.nc")
    assert (flow.data.shape, flow.units, flow.valid.sum()) == ((2, 5, 6, 2), ("mm", "mm"), 59)
    assert_vortex(flow.at({"T": 1}), y_up=False)


def test_pivview_netcdf(tmp_path):
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        sizes = {"data_array_depth": 1, "data_array_height": 5, "data_array_width": 6, "vec": 2}
        for name, size in sizes.items():
            file.createDimension(name, size)
        velocity = file.createVariable("velocity", "f", tuple(sizes))
        velocity[:] = np.stack(vortex(*MESH), -1)
        velocity.coord_min, velocity.coord_max = np.array([[1, 10, 0], [3.5, 11, 0]])
        flags = file.createVariable("piv_flags", "b", tuple(sizes)[:3])
        flags[:] = 1
        flags[0, 0, :2] = 2, 33
        file.length_conversion_units = "mm"
    flow = read(tmp_path / "a.nc")
    assert_vortex(flow)
    assert (flow.valid.sum(), flow.domain.sum(), flow.units) == (28, 29, ("mm", "mm"))


def test_flow_mri_keeps_its_mask_magnitude_and_venc(tmp_path, rng):
    parts = dict(
        zip(["u", "v", "w", "mag_u"], rng.random((4, 2, 3, 4, 5), np.float32), strict=True)
    )
    vencs = {"venc_u": [1.5], "venc_v": [1.5], "venc_w": [0.7]}
    mask = rng.random((1, 3, 4, 5))
    save_hdf5(tmp_path / "a.h5", dx=[[1, 2, 3]], mask=mask, **parts, **vencs)
    flow = read(tmp_path / "a.h5", lazy=True)
    assert (flow.axes, flow.spacing, flow.metadata["venc"]) == ("TZYXV", (1, 2, 3), [1.5, 1.5, 0.7])
    np.testing.assert_array_equal(flow.data[..., 0], parts["u"])
    np.testing.assert_array_equal(flow.domain[1], mask[0] >= 0.5)
    np.testing.assert_array_equal(flow.extras["magnitude"], parts["mag_u"])


def test_data_exchange(tmp_path, rng):
    data, white = rng.random((7, 2, 5)), rng.random((3, 2, 5))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"exchange/data": data, "exchange/data_white": white})
        file["exchange/theta"] = np.radians(np.arange(7))
        file["exchange/theta"].attrs["units"] = "rad"
    sinogram = read(tmp_path / "a.h5").at({"Z": 1})
    np.testing.assert_array_equal(sinogram.data, data[:, 1])
    np.testing.assert_allclose(sinogram.extras["flat"][4], white.mean(0)[1], rtol=1e-6)
    np.testing.assert_allclose(sinogram.extras["angles"], np.arange(7))


def test_an_hdf5_image_takes_fijis_calibration(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("t0/channel0", (3, 4, 5), "u2").attrs["element_size_um"] = 3, 2, 1
    assert [read(tmp_path / "a.h5").step(axis) for axis in "ZYX"] == [3, 2, 1]


@pytest.mark.parametrize("shape", [(5, 4, 2, 3), (5, 4, 2, 1, 3), (5, 4, 2)])
def test_nifti(tmp_path, rng, shape):
    data = rng.random(shape, np.float32)
    image = nibabel.Nifti1Image(data, np.diag([1, 2, 3, 1]))
    image.header.set_xyzt_units("mm")
    nibabel.save(image, tmp_path / "a.nii.gz")
    dataset = read(tmp_path / "a.nii.gz")
    if len(shape) == 3:
        assert dataset.spacing == (3000, 2000, 1000)
        np.testing.assert_array_equal(dataset.data, data.T)
    else:
        assert (dataset.spacing, dataset.units[0]) == ((3, 2, 1), "mm")
        np.testing.assert_array_equal(dataset.data, data.squeeze().transpose(2, 1, 0, 3)[..., ::-1])


def test_a_saved_dictionary_reads_as_its_atoms(tmp_path, rng):
    dictionary = Dictionary(rng.normal(size=(5, 4, 4)), "patch-dictionary")
    dictionary.save(tmp_path / "a.npz")
    assert read(tmp_path / "a.npz").axes == "PYX"
    np.testing.assert_allclose(read(tmp_path / "a.npz").data, np.array(dictionary), atol=1e-6)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_nothing_is_unpickled(tmp_path, name):
    (np.save if name == "a.npy" else np.savez)(tmp_path / name, np.array([Trap()]))
    with pytest.raises(ValueError, match="nothing is ever unpickled"):
        read(tmp_path / name)


def test_claims_beyond_the_file_or_the_memory_are_refused(tmp_path):
    shape = (10**5,) * 3
    with (tmp_path / "a.npy").open("wb") as file:
        npy.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
    with pytest.raises(ValueError, match=r"claims 4,000,000\.0 GB"):
        read(tmp_path / "a.npy", lazy=True)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", shape, "f4", chunks=(1, 64, 64))
    with pytest.raises(ValueError, match=r"of memory, and the limit.*lazy=True"):
        read(tmp_path / "a.h5")


def test_pivlab_with_filled_vectors_only(tmp_path):
    savemat(tmp_path / "a.mat", {"x": MESH[0], "y": MESH[1], "u_filtered": U, "v_filtered": V})
    assert_vortex(read(tmp_path / "a.mat"), y_up=False)


def test_a_mask_that_hides_most_of_a_plane_gets_a_notice(tmp_path):
    np.savez(tmp_path / "a.npz", x=X, y=Y, u=U, v=V, mask=np.eye(*U.shape))
    with pytest.warns(UserWarning, match="'mask' was read as 1 for fluid"):
        assert read(tmp_path / "a.npz").domain.sum() == 5
