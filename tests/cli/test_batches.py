import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
import yaml
from scipy.ndimage import gaussian_filter

import napari_sparse as ns
from napari_sparse.batch.plan import Plan
from napari_sparse.batch.tiles import Tiling
from napari_sparse.core.packing import pack
from napari_sparse.io.recipes import save_recipe
from napari_sparse.io.steps import Step
from napari_sparse.methods import get_method
from tests.batch.toy import FLAGS, OPTICS, as_a_series, defocus_stack, save, save_stacks


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


@pytest.fixture
def stacks(tmp_path):
    """Write three stacks to raw/, and the recipe of the first to phase.yaml."""
    save_recipe(ns.retrieve_phase(defocus_stack(), **OPTICS).recipe, tmp_path / "phase.yaml")
    return save_stacks(tmp_path / "raw", 3)


@pytest.fixture
def blurred(tmp_path, rng):
    psf = gaussian_filter(np.pad([[1.0]], 4), 1.2).astype(np.float32)
    spots = gaussian_filter(rng.random((120, 130)) ** 40, 2)
    image = rng.normal(100 + 3000 * spots, 3).astype(np.float32)
    save(tmp_path / "image.tif", image, "YX")
    save(tmp_path / "psf.tif", psf, "YX")
    return image, psf


def test_a_recipe_keeps_its_tau_unless_told_otherwise(command, stacks):
    def tau(folder):
        recipe = ns.read(f"{folder}/s1_phase.ome.tif").metadata["recipe"]
        return recipe["steps"][0]["settings"]["tau"]

    first, second = (ns.retrieve_phase(defocus_stack(seed), **OPTICS) for seed in (0, 1))
    command("run", "phase.yaml", "raw", "-o", "same")
    command("run", "same/s0_phase.ome.tif", "raw", "-o", "adapted", "--adapt")
    command("run", "--tau", "0.125", "--align", "phase.yaml", *stacks, "-o", "given")
    assert [tau("same"), tau("adapted"), tau("given")] == [first.tau, second.tau, 0.125]
    np.testing.assert_allclose(ns.read("same/s0_phase.ome.tif").data, first.data, atol=1e-5)


@pytest.mark.parametrize(("name", "dump"), [("r.json", json.dumps), ("r.yml", yaml.safe_dump)])
def test_the_bare_recipe_of_a_function_replays_with_its_psf(command, blurred, name, dump):
    result = ns.deconvolve(*blurred, tau=0.5, max_iter=10, tol=0)
    Path(name).write_text(dump(result.recipe))
    command("run", name, "image.tif", "-o", "out.tif")
    command("run", "out.tif", "image.tif", "-o", "again.tif")
    for output in "out.tif", "again.tif":
        np.testing.assert_allclose(ns.read(output).data, result.data, rtol=1e-5)


def test_an_input_too_large_to_store_is_asked_for(command, blurred):
    step = {"method": "deconvolve", "settings": {"tau": 1, "max_iter": 2}}
    step["inputs"] = {"psf": pack(blurred[1], limit=10)}
    Path("r.json").write_text(json.dumps({"format": 1, "steps": [step]}))
    assert "--psf FILE" in command("run", "r.json", "image.tif", "-o", "out", status=1).err
    command("run", "r.json", "image.tif", "-o", "out", "--psf", "psf.tif")


def test_tiles_agree_with_the_untiled_result(command, blurred):
    words = ["deconvolve", "image.tif", "--psf", "psf.tif", "-o", "tiled.tif"]
    words += ["--prior", "tv", "--tau", "1", "--noise", "gaussian"]
    refusal = command(*words, "--memory", "1kB", status=1).err
    need = float(refusal.split("needs about ")[1].split(" MB")[0])
    assert "tiles" in command(*words, "--memory", f"{0.6 * need}MB").out
    command("run", "tiled.tif", "image.tif", "-o", "whole.tif")
    tiled, whole = ns.read("tiled.tif").data, ns.read("whole.tif").data
    assert np.linalg.norm(tiled - whole) < 0.01 * np.linalg.norm(whole)


def test_tiles_choose_the_tau_of_the_whole(rng):
    image = rng.normal(gaussian_filter(rng.random((400, 400)), 2) * np.arange(400), 1)
    psf = np.outer([1, 2, 1], [1, 2, 1])
    step = Step(get_method("deconvolve"), {"prior": "tikhonov", "max_iter": 1}, {"psf": psf})
    whole = ns.deconvolve(image, psf, **step.options)
    plan = Plan(ns.Dataset(image, "YX"), step, np.inf)
    plan.tiling = Tiling(image.shape, (10, 10), (200, 200))
    frame, settings, inputs, _ = plan.read(plan.pieces()[0], {})
    assert frame.data.shape == (210, 210)
    assert step.method.start(frame.data, settings, inputs).tau == pytest.approx(whole.tau, 0.01)


def test_a_chain_writes_each_step_and_records_them_all(command, stacks):
    Path("cells.yaml").write_text("format: 2\nsteps:\n- method: segment\n")
    command("run", "phase.yaml", stacks[0], "--then", "cells.yaml", "-o", "out")
    assert names("out") == ["s0_phase.ome.tif", "s0_segment.csv", "s0_segment.ome.tif"]
    labels = ns.segment_cells(ns.read("out/s0_phase.ome.tif").data, pixel_size=0.25)
    command("run", "out/s0_segment.ome.tif", stacks[0], "-o", "again")
    for folder in "out", "again":
        np.testing.assert_array_equal(ns.read(f"{folder}/s0_segment.ome.tif").data, labels)


def test_a_bad_file_stops_no_other_and_a_rerun_does_only_that(command, stacks):
    whole = stacks[1].read_bytes()
    stacks[1].write_bytes(whole[:500])
    ending = command("run", "phase.yaml", "raw", "-o", "out", status=1)
    assert "s1.tif" in ending.err
    assert "2 done, 0 skipped, 1 failed" in ending.out
    assert names("out") == ["s0_phase.ome.tif", "s2_phase.ome.tif"]
    stacks[1].write_bytes(whole)
    ending = command("run", "phase.yaml", "raw", "-o", "out", "--preview")
    assert "1 done, 2 skipped, 0 failed" in ending.out
    assert len(names("out")) == 6


def test_a_result_of_other_settings_or_data_is_neither_skipped_nor_replaced(command, stacks):
    words = ["run", "phase.yaml", "raw", "-o", "out"]
    command(*words)
    assert "3 failed" in command(*words, "--tau", "1", status=1).out
    save(stacks[0], defocus_stack(9), "ZYX")
    assert "2 skipped, 1 failed" in command(*words, status=1).out
    assert "3 done" in command(*words, "--overwrite").out


def test_equal_names_get_results_of_their_own(command):
    paths = [*save_stacks(Path("a"), 2), *save_stacks(Path("b"), 1)]
    np.save("a/s1.npy", defocus_stack())
    command("phase", *paths, "a/s1.npy", *FLAGS, "-o", "out")
    bases = ["a_s0", "a_s1_npy", "a_s1_tif", "b_s0"]
    assert names("out") == [f"{base}_phase.ome.tif" for base in bases]


def test_a_folder_of_planes_is_one_stack(command):
    for position in "ab":
        for index, plane in zip((8, 9, 10), defocus_stack(), strict=True):
            save(Path(position, f"plane{index}.tif"), plane, "YX")
    command("phase", "a", "b", *FLAGS, "-o", "out")
    expected = ns.retrieve_phase(defocus_stack(), **OPTICS).data
    np.testing.assert_array_equal(ns.read("out/b_phase.ome.tif").data, expected)


def test_a_killed_batch_resumes_within_a_file(command):
    save(Path("raw/a.tif"), defocus_stack(), "ZYX")
    series = np.stack([defocus_stack(seed) for seed in range(12)])
    save(Path("raw/b.tif"), series, "TZYX")
    words = ["phase", "raw", *FLAGS, "-o", "out", "--workers", "1"]
    with subprocess.Popen([sys.executable, "-m", "napari_sparse", *words, "-q"]) as process:
        while process.poll() is None and not any(
            path.read_text().count("\n") > 2 for path in Path("out").glob(".*b_phase*/journal")
        ):
            time.sleep(0.002)
        process.kill()
    assert [name for name in names("out") if name.endswith(".tif")] == ["a_phase.ome.tif"]
    ending = command(*words)
    assert "Resumed" in ending.out
    assert "1 done, 1 skipped" in ending.out
    assert names("out") == ["a_phase.ome.tif", "b_phase.ome.tif"]
    np.testing.assert_array_equal(ns.read("out/b_phase.ome.tif").data, as_a_series(series))


def test_watching_ends_when_idle(command, stacks, monkeypatch):
    monkeypatch.setattr("napari_sparse.batch.watching._SETTLE_SECONDS", 0.01)
    ending = command("run", "phase.yaml", "raw", "-o", "out", "--watch", "--idle", "0")
    assert "3 done" in ending.out


def test_a_series_that_spans_files_is_one_job(command):
    files = "".join(
        f'<TiffData FirstT="{t}" FirstZ="{z}" IFD="{z}" PlaneCount="1">'
        f'<UUID FileName="part{t}.ome.tif">urn:uuid:{t}</UUID></TiffData>'
        for t in range(2)
        for z in range(3)
    )
    for t in range(2):
        description = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{t}"><Image ID="Image:0"><Pixels '
            'DimensionOrder="XYZCT" Type="float" SizeX="56" SizeY="48" SizeZ="3" SizeC="1" '
            f'SizeT="2">{files}</Pixels></Image></OME>'
        )
        plain = {"description": description, "metadata": None, "photometric": "minisblack"}
        tifffile.imwrite(f"part{t}.ome.tif", defocus_stack(t), **plain)
    command("phase", "part*.tif", *FLAGS, "-o", "out")
    assert names("out") == ["part0_phase.ome.tif"]
    assert ns.read("out/part0_phase.ome.tif").sizes["T"] == 2
