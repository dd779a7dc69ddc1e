import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_sparse as ns
from napari_sparse.io.writing import write
from napari_sparse.methods import get_method
from tests.batch.toy import FLAGS, OPTICS, as_a_series, defocus_stack, save


@pytest.fixture
def stack(tmp_path):
    save(tmp_path / "in.tif", defocus_stack(), "ZYX")
    return defocus_stack()


def test_the_command_gives_the_functions_result_with_its_calibration(command, stack):
    ending = command("phase", "in.tif", "--z", "-2,0,2", *FLAGS[1:], "-o", "out.tif", "--preview")
    expected, result = ns.retrieve_phase(stack, **OPTICS), ns.read("out.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), expected.data)
    assert (result.data.dtype, result.spacing, result.units) == ("f4", (0.25,) * 2, ("µm",) * 2)
    assert result.metadata["recipe"]["steps"] == expected.recipe["steps"]
    assert all(note in ending.out for note in expected.notes)
    assert "100%" in ending.err
    assert sorted(path.name for path in Path().iterdir()) == ["in.tif", "out.png", "out.tif"]


def test_calibration_comes_from_the_file_and_a_contradiction_is_pointed_out(command, stack):
    write(ns.Dataset(stack, "ZYX", (2, 0.25, 0.25), ("µm",) * 3), "known.tif")
    assert command("phase", "known.tif", "--wavelength=0.55", "-qo", "a.tif")[1:] == ("", "")
    assert ns.read("a.tif").spacing == (0.25, 0.25)
    ending = command("phase", "known.tif", "--wavelength=0.55", "--pixel-size=0.5", "-o", "b.tif")
    assert "pixel_size = 0.5, though the data say 0.25" in ending.out


@pytest.mark.parametrize(("output", "result"), [("o.tif", "o.tif"), ("o", "o/c_phase.ome.tif")])
def test_single_planes_are_one_stack_in_the_order_given(command, stack, output, result):
    planes = [
        save(Path(f"{name}.tif"), plane, "YX") for name, plane in zip("cab", stack, strict=True)
    ]
    command("phase", *planes, *FLAGS, "-o", output)
    np.testing.assert_array_equal(ns.read(result).data, ns.retrieve_phase(stack, **OPTICS).data)


def test_axes_can_be_named(command, stack):
    np.save("series.npy", np.stack([stack, defocus_stack(1)], axis=1))
    command("phase", "series.npy", "--axes", "ztyx", *FLAGS, "-o", "out.zarr")
    result = ns.read("out.zarr")
    assert result.axes == "TYX"
    np.testing.assert_array_equal(result.data, as_a_series([stack, defocus_stack(1)]))


@pytest.mark.parametrize("output", ["cells.tif", "cells.csv"])
def test_a_table_is_written_beside_the_labels_or_in_their_place(command, stack, output):
    phase = ns.retrieve_phase(stack, **OPTICS).data
    save(Path("phase.tif"), np.stack([phase, phase]), "TYX")
    command("segment", "phase.tif", "--pixel-size", "0.25", "-o", output)
    with Path("cells.csv").open(encoding="utf-8-sig") as file:
        assert [row["time"] for row in csv.DictReader(file)] == ["0", "0", "1", "1"]
    assert {path.name for path in Path().glob("cells*")} == {output, "cells.csv"}


def test_numbered_flow_files_are_a_series_for_one_output(command, rng):
    for time in range(3):
        write(ns.Dataset(rng.normal(5, 1, (9, 8, 2)), "YXV"), f"field{time}.npz")
    command("flow", "field*.npz", "--tau", "0.1", "-o", "series.npz")
    assert ns.read("series.npz").sizes == {"T": 3, "Y": 9, "X": 8, "V": 2}
    command("flow", "field*.npz", "--tau", "0.1", "-o", "each", "--format", "csv")
    assert ns.read("each/field2_flow.csv").axes == "YXV"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["in.tif", "--z=-2,0,2", "--wavelength=0.55"], "--pixel-size"),
        (["in.tif", *FLAGS, "--tau", "much"], "tau is 'much'"),
        (["in.tif", *FLAGS, "--z=0,1"], "z"),
        (["absent.tif", *FLAGS], "absent.tif"),
        (["in.tif", *FLAGS, "--axes", "YX"], "axes"),
        (["in.tif", *FLAGS, "--memory", "1kB"], "needs about"),
        (["in.tif", *FLAGS, "--memory", "4"], "its unit"),
        (["in.tif", *FLAGS, "--workers", "0"], "--workers"),
        (["in.tif", *FLAGS, "--workers", "100000"], "to 1024"),
        (["in.tif", *FLAGS, "--memory", "9" * 400 + "GB"], "its unit"),
        (["in.tif", *FLAGS, "--watch"], "folder"),
        (["in.tif", *FLAGS, "--format", "zarr"], "--format"),
        (["in.tif", *FLAGS, "-o", "out.jpg"], ".tif"),
        (["in.tif", *FLAGS, "-o", "out.vti"], "makes an image"),
        (["in.tif", *FLAGS, "-o", "in.tif/out.tif"], "in.tif"),
        (["in.tif", *FLAGS, "-o", "in.tif", "--overwrite"], "never overwritten"),
        ([".", *FLAGS, "-o", "."], "taken for inputs"),
    ],
)
def test_a_fault_is_one_message_and_leaves_nothing(command, stack, words, message):
    ending = command("phase", "-o", "out.tif", "-q", *words, status=1)
    assert ending.err.startswith("error: ")
    assert ending.err.count("\n") == 1
    assert message in ending.err
    assert [path.name for path in Path().iterdir()] == ["in.tif"]


@pytest.mark.parametrize("existing", ["out.tif", "out.png"])
def test_an_existing_file_is_refused_before_computing(command, stack, monkeypatch, existing):
    Path(existing).write_text("mine")
    words = ["phase", "in.tif", *FLAGS, "-o", "out.tif", "--preview"]
    with monkeypatch.context() as patch:
        patch.setattr(get_method("phase"), "start", None)
        assert "--overwrite" in command(*words, status=1).err
    assert Path(existing).read_text() == "mine"
    command(*words, "--overwrite")
    assert Path(existing).stat().st_size > 100


def test_neither_a_link_to_an_input_nor_a_psf_is_overwritten(command, stack):
    save(Path("psf.tif"), np.ones((3, 3), np.float32), "YX")
    Path("link.tif").hardlink_to("in.tif")
    for output in "psf.tif", "link.tif":
        words = ["deconvolve", "in.tif", "--psf", "psf.tif", "-o", output, "--overwrite"]
        assert "never overwritten" in command(*words, status=1).err


def test_a_file_that_a_recipe_names_is_neither_overwritten_nor_taken_for_data(command, stack):
    Path("raw").mkdir()
    save(Path("raw/psf.tif"), np.ones((3, 3), np.float32), "YX")
    Path("r.yaml").write_text(
        "format: 2\nsteps: [{method: deconvolve, inputs: {psf: raw/psf.tif}}]"
    )
    words = ["run", "r.yaml", "in.tif", "-o", "raw/psf.tif", "--overwrite"]
    assert "never overwritten" in command(*words, status=1).err
    assert "no file in raw" in command("run", "r.yaml", "raw", "-o", "out", status=1).err


def test_no_file_of_a_joined_tiff_is_overwritten(command, stack):
    names = "a.ome.tif", "b.ome.tif"
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{name}">{z}</UUID></TiffData>'
        for z, name in enumerate(names)
    )
    sizes = 'SizeX="8" SizeY="8" SizeZ="2" SizeC="1" SizeT="1"'
    for z, name in enumerate(names):
        xml = f'<OME UUID="{z}"><Image><Pixels DimensionOrder="XYZCT" Type="uint8" {sizes}>'
        xml += f"{planes}</Pixels></Image></OME>"
        tifffile.imwrite(name, np.ones((8, 8), "u1"), description=xml, metadata=None)
    assert ns.read("a.ome.tif").data.shape == (2, 8, 8)
    words = ["segment", "a.ome.tif", "-o", "b.ome.tif", "--overwrite"]
    assert "never overwritten" in command(*words, status=1).err


@pytest.mark.parametrize(
    ("names", "order"),
    [
        (["n2", "n1", "n3"], [0, 1, 2]),
        (["z0", "z+2", "z-2"], [1, 2, 0]),
        (["z+2", "z-2", "z0"], [0, 1, 2]),
        (["n10", "n8", "n9"], [0, 1, 2]),
    ],
    ids=["listed", "listed with z", "wildcard with z", "wildcard"],
)
def test_each_plane_meets_its_own_z(command, stack, names, order):
    planes = {"n2": 0, "n1": 1, "n3": 2, "z-2": 0, "z0": 1, "z+2": 2, "n8": 0, "n9": 1, "n10": 2}
    paths = [save(Path(f"{name}.tif"), stack[planes[name]], "YX") for name in names]
    z = ",".join(str(OPTICS["z"][index]) for index in order)
    command("phase", *paths, *FLAGS, f"--z={z}", "-o", "out.tif")
    expected = ns.retrieve_phase(stack, **OPTICS).data
    np.testing.assert_allclose(ns.read("out.tif").data, expected, atol=1e-4)


def test_the_planes_of_a_channel_share_their_choices_as_in_the_function(command, rng):
    image = rng.normal(np.reshape([10, 20, 40, 100, 200, 400], (2, 3, 1, 1)), 3, (2, 3, 24, 24))
    psf = np.outer([1, 2, 1], [1, 2, 1])
    np.save("in.npy", image)
    np.save("psf.npy", psf)
    command("deconvolve", "in.npy", "--axes=CZYX", "--psf=psf.npy", "--prior=tv", "-o", "out.npy")
    expected = ns.deconvolve(image, psf, axes="CZYX", prior="tv").data
    np.testing.assert_allclose(np.load("out.npy"), expected, rtol=1e-4)


@pytest.mark.parametrize(("unit", "expected"), [("µm", [0.05, 0.05]), ("pixel", None)])
def test_a_psf_brings_its_voxel_size_to_a_calibrated_image(command, rng, unit, expected):
    write(ns.Dataset(rng.random((20, 20)), "YX", (0.1, 0.1), (unit, unit)), "in.tif")
    psf = np.outer(np.hanning(9), np.hanning(9))
    write(ns.Dataset(psf, "YX", (0.05, 0.05), ("µm", "µm")), "psf.tif")
    command("deconvolve", "in.tif", "--psf=psf.tif", "--prior=tv", "--tau=0.1", "-o", "out.tif")
    assert ns.read("out.tif").metadata["recipe"]["steps"][0]["settings"]["psf_spacing"] == expected


def test_each_channel_of_a_field_gives_its_magnitude_and_phase(command):
    field = np.reshape([1j, 3], (2, 1, 1)) * np.ones((2, 16, 16))
    np.save("in.npy", field)
    np.save("psf.npy", np.ones((1, 1)))
    flags = "--axes=CYX", "--operator=psf", "--psf=psf.npy", "--tau=1e-6"
    command("coherent", "in.npy", *flags, "-o", "out.tif")
    result = ns.read("out.tif")
    assert result.axes == "CYX"
    np.testing.assert_allclose(result.data[:, 8, 8], [1, np.pi / 2, 3, 0], atol=0.02)
