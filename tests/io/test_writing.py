import csv
import tracemalloc
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from napari_sparse import Dataset, read
from napari_sparse.io import deferred
from napari_sparse.io.preview import write_preview
from napari_sparse.io.record import encode_record
from napari_sparse.io.tables import write_table
from napari_sparse.io.writing import write
from tests.io.fields import as_text, assert_same, rows

RECIPE = {"method": "phase", "settings": {"tau": 0.1, "note": 'τ, "a"; <b> & #c,=1'}}
ARRAYS = [".ome.tif", ".ome.zarr", ".npy", ".npz"]


@pytest.mark.parametrize("suffix", ARRAYS)
@pytest.mark.parametrize(
    ("axes", "shape", "dtype"),
    [
        ("YX", (5, 6), "float32"),
        ("ZCYX", (3, 2, 5, 3), "complex64"),
        ("TYX", (1, 5, 6), "int64"),
        ("YXS", (5, 6, 3), "uint8"),
        ("YZX", (4, 2, 6), "float64"),
        ("PTCZYX", (2, 3, 2, 4, 5, 6), "uint16"),
    ],
)
def test_images_come_back_as_they_were(tmp_path, rng, suffix, axes, shape, dtype):
    count = sum(axis in "ZYX" for axis in axes)
    image = Dataset(
        (200 * rng.random(shape)).astype(dtype),
        axes,
        (3, 0.2, 0.1)[-count:],
        ("pixel", "µm", "µm")[-count:],
        origin=(0, 4, 5)[-count:],
        metadata={"recipe": RECIPE},
    )
    write(image, tmp_path / f"a{suffix}")
    again = read(tmp_path / f"a{suffix}")
    assert_same(again, image)
    assert again.metadata["recipe"] == RECIPE


def test_other_programs_see_the_array_and_its_calibration(tmp_path, rng):
    image = Dataset(rng.random((3, 2, 5, 4), np.float32), "ZCYX", (2, 0.5, 0.25), ("µm",) * 3)
    for suffix in ARRAYS:
        write(image, tmp_path / f"a{suffix}")
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), image.data)
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert [pixels[f"PhysicalSize{axis}"] for axis in "ZYX"] == [2, 0.5, 0.25]
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), image.data)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npz")["data"], image.data)
    del zarr.open_group(tmp_path / "a.ome.zarr").attrs["napari_sparse"]
    plain = read(tmp_path / "a.ome.zarr")
    assert (plain.axes, plain.spacing, plain.units) == ("CZYX", image.spacing, image.units)


def test_a_tiff_cropped_elsewhere_keeps_only_its_recipe(tmp_path):
    record = encode_record(Dataset(np.ones((8, 8)), "YX", metadata={"recipe": RECIPE}))
    metadata = {"Description": record, "PhysicalSizeX": 2}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.ones((4, 5)), metadata=metadata)
    image = read(tmp_path / "a.ome.tif")
    assert (image.data.shape, image.step("X"), image.metadata["recipe"]) == ((4, 5), 2, RECIPE)


@pytest.mark.parametrize("suffix", [".csv", ".vti", *ARRAYS])
@pytest.mark.parametrize(
    ("axes", "shape", "frame"),
    [
        ("YXV", (4, 4, 2), {}),
        ("YXV", (4, 5, 3), {"names": "yx", "signs": [-1, -1], "plane": 2.0}),
        ("TYXV", (3, 4, 5, 2), {"names": "yx", "signs": [-1, 1]}),
        ("TYXV", (1, 4, 5, 2), {}),
        ("YXV", (4, 5, 3), {"names": "zx", "signs": [1, 1]}),
        ("TZYXV", (2, 3, 4, 5, 3), {"names": "xyz", "signs": [1, 1, 1]}),
    ],
)
def test_flows_come_back_as_they_were(tmp_path, rng, suffix, axes, shape, frame):
    data, domain = rng.normal(size=shape).astype(np.float32), rng.random(shape[:-1]) > 0.2
    data[~domain] = np.nan
    count = sum(axis in "ZYX" for axis in axes)
    flow = Dataset(
        data,
        axes,
        (0.3, 0.2, 0.1)[:count],
        ("mm",) * count,
        valid=domain & (rng.random(domain.shape) > 0.2),
        domain=domain,
        origin=(-1, 2, 3)[:count],
        metadata={"recipe": RECIPE, "source_frame": frame, "venc": 1.5},
    )
    write(replace(flow, data=da.from_array(data)), tmp_path / f"a{suffix}")
    again = read(tmp_path / f"a{suffix}")
    assert_same(again, flow)
    assert (again.metadata["recipe"], again.metadata["venc"]) == (RECIPE, 1.5)


def test_masks_stay_lazy_whatever_the_order_of_axes(tmp_path, rng):
    valid = rng.random((2, 3, 4, 5)) > 0.5
    write(Dataset(np.ones((2, 3, 4, 5, 3)), "ZTYXV", valid=valid), tmp_path / "a.npy")
    again = read(tmp_path / "a.npy", lazy=True)
    assert isinstance(again.valid, da.Array)
    np.testing.assert_array_equal(again.valid, valid)


def test_a_flow_is_written_in_its_sources_axes_and_units(tmp_path):
    (tmp_path / "in.txt").write_text("x[mm] y[mm] u[m/s] v[m/s]\n" + as_text(rows()))
    for name in "out.csv", "out.npz":
        write(read(tmp_path / "in.txt"), tmp_path / name)
    assert (tmp_path / "out.csv").read_text().startswith("x [mm],y [mm],u [m/s],v [m/s],valid,")
    table = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, :4], rows(), atol=1e-6)
    with np.load(tmp_path / "out.npz") as arrays:
        listed = [*np.meshgrid(arrays["x"], arrays["y"]), arrays["u"], arrays["v"]]
    np.testing.assert_allclose(np.reshape(listed, (4, -1)).T, rows(), atol=1e-6)


@pytest.mark.parametrize("suffix", ARRAYS)
def test_nothing_is_overwritten_unasked_or_left_half_written(tmp_path, suffix):
    path, image = tmp_path / f"a{suffix}", Dataset(np.ones((2, 3, 4)), "TYX")
    write(image, path)
    with pytest.raises(ValueError, match="--overwrite"):
        write(image, path)
    failing = da.from_delayed(dask.delayed(divmod)(1, 0), (2, 3, 4), float)
    with pytest.raises(ZeroDivisionError):
        write(replace(image, data=failing), path, overwrite=True)
    assert read(path).data.sum() == 24
    write(replace(image, data=2 * image.data), path, overwrite=True)
    assert read(path).data.sum() == 48
    assert list(tmp_path.iterdir()) == [path]


def test_what_a_format_cannot_hold_is_refused(tmp_path):
    image = Dataset(np.full((3, 4), 2**40), "YX")
    (tmp_path / "mine.zarr").mkdir()
    refusals = {
        "a.tif": "32 bits",
        "a.csv": "vector field",
        "a.doc": "suffix",
        "mine.zarr": "folder",
    }
    for name, message in refusals.items():
        with pytest.raises(ValueError, match=message):
            write(image, tmp_path / name, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.zarr"]


@pytest.mark.parametrize("suffix", ARRAYS)
def test_dask_data_is_computed_once_and_never_held_whole(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(deferred, "_SLAB_BYTES", 2**20)
    calls = []

    def frame(block):
        calls.append(1)
        return np.ones(block.shape)

    data = da.empty((40, 2, 256, 256), chunks=(1, -1, -1, -1)).map_blocks(frame, meta=np.empty(0))
    tracemalloc.start()
    with dask.config.set(scheduler="synchronous"):
        write(Dataset(data, "TZYX"), tmp_path / f"a{suffix}")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(calls) == 40
    assert peak < data.nbytes / 3


def test_text_in_a_table_stays_text(tmp_path):
    names = ["=1+1", "-cell", " @a", "007", "1e5", 'a,"b"', "plain"]
    write_table({"name": names, "area [µm²]": -np.arange(7), "file": "+x"}, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8-sig") as file:
        table = list(csv.DictReader(file))
    assert [row["name"] for row in table] == [f"'{name}" for name in names[:5]] + names[5:]
    assert (table[3]["area [µm²]"], table[3]["file"]) == ("-3", "'+x")
    with pytest.raises(ValueError, match="one length"):
        write_table({"a": [1], "b": [1, 2]}, tmp_path / "b.csv")


def preview(folder, data, axes):
    write_preview(Dataset(data, axes), folder / "a.png", overwrite=True)
    with Image.open(folder / "a.png") as picture:
        return np.array(picture)


def test_previews(tmp_path):
    volume = np.zeros((2, 3, 4, 5), np.float32)
    volume[0, 0, 0, 0], volume[0, 2, 1, 2], volume[1] = np.nan, 7, 9
    assert np.argwhere(preview(tmp_path, da.from_array(volume), "TZYX")).tolist() == [[1, 2]]
    assert preview(tmp_path, np.full((4, 5), 1j), "YX")[0].tolist() == [0] * 5 + [191] * 5
    channels = np.array([[[0, 1]], [[900, 0]]], np.float32)
    assert preview(tmp_path, channels, "CYX").tolist() == [[0, 255, 255, 0]]
    colours = preview(tmp_path, np.arange(4, dtype=np.int32)[None], "YX")[0]
    assert len(np.unique(colours, axis=0)) == 4
    assert not colours[0].any()
    arrows = preview(tmp_path, np.tile([0.0, 1.0], (2, 4, 1)), "YXV").min(-1) == 255
    assert arrows.sum(1).max() > 3 * arrows.sum(0).max() > 0
