"""What a result keeps of its input, and the files beside it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import napari_sparse as ns
from napari_sparse.batch.driver import apply
from napari_sparse.batch.workers import Threads
from napari_sparse.io.steps import Step
from tests.batch.toy import Level, ramps, save

STATED = {"channel_names": ["DAPI", "GFP"], "wavelength": [0.46, 0.52], "time_step": 30}


class Bare(Level):
    """Describes its output anew, with one wavelength, as phase does."""

    def describe(self, frame, data, settings):
        return ns.Dataset(data, frame.axes, metadata={"wavelength": float(frame.data.min())})


class Doubling(Level):
    def describe(self, frame, data, settings):
        output = frame.with_data(np.stack([data, data]), "C" + frame.axes)
        return replace(output, metadata={**frame.metadata, "channel_names": ["a", "b"]})


class Mixing(Level):
    def frame_axes(self, dataset, options, inputs):
        return "CYX"


@pytest.mark.parametrize(
    ("method", "names", "wavelengths"),
    [
        (Level(), ["DAPI", "GFP"], [0.46, 0.52]),
        (Bare(), ["DAPI", "GFP"], [1, 2]),
        (Doubling(), ["DAPI a", "DAPI b", "GFP a", "GFP b"], [0.46, 0.46, 0.52, 0.52]),
        (Mixing(), None, None),
    ],
)
def test_a_result_keeps_the_time_step_and_what_holds_of_the_channels(method, names, wavelengths):
    dataset = ns.Dataset(ramps([[1, 2]] * 3, np.ones((3, 2))), "TCYX", metadata=STATED)
    with Threads(1) as threads:
        kept = apply(dataset, Step(method), threads, lambda *_: None).dataset.metadata
    assert [kept.get(name) for name in STATED] == [names, wavelengths, 30]


def test_the_status_and_error_of_a_flow_series_are_saved(command, rng):
    field = rng.normal(5, 1, (3, 9, 8, 2))
    field[1, 4, 4] = np.nan
    ns.write(ns.Dataset(field, "TYXV"), "in.npz")
    for weight in "0", "1":
        flags = ["--prior=smooth", "--tau=0.1", "--no-outliers", "--time-weight", weight]
        command("flow", "in.npz", *flags, "-o", f"{weight}.npz")
        extras = ns.read(f"{weight}.npz").extras
        assert np.argwhere(extras["status"]).tolist() == [[1, 4, 4]]
        assert extras["error"].shape == field.shape


def test_a_report_shows_the_leading_frame_with_the_warnings_of_all(command, level):
    save(Path("raw/a.tif"), ramps([-1, 2, 3], [3, 4, 5]), "TYX")
    command("level", "raw", "-o", "out")
    result = Path("out/a_level.ome.tif")
    before = result.stat().st_mtime_ns
    command("level", "raw", "-o", "out", "--report")
    page = Path("out/a_level.html").read_text("utf-8")
    assert "T=0: The floor is -1." in page
    assert "show T=1" in page
    assert result.stat().st_mtime_ns == before
    assert "Skipped" in command("level", "raw", "-o", "out", "--report").out


def test_a_report_that_is_added_later_shows_the_choices_of_its_result(command, level, monkeypatch):
    for number in 3, 4, 5:
        save(Path(f"raw/t{number}.tif"), ramps(0, number), "YX")
    command("level", "raw", "-o", "out")
    taus = []

    def write_report(path, source, output, result):
        taus.append(result.tau)
        path.touch()

    monkeypatch.setattr("napari_sparse.batch.saving.write_report", write_report)
    command("level", "raw", "-o", "out", "--report")
    assert taus == [4, 4, 4]


def test_a_complex_result_is_also_written_as_magnitude_and_phase(command, rng):
    np.save("k.npy", np.fft.fftshift(np.fft.fft2(rng.random((16, 16)))))
    words = ["mri", "k.npy", "--prior=tikhonov", "--tau=0.01", "--max-iter=2", "-o", "out"]
    assert "--polar" in command(*words).out
    command(*words, "--polar")
    whole = ns.read("out/k_mri.ome.tif").data
    for name, part in ("magnitude", np.abs), ("phase", np.angle):
        np.testing.assert_allclose(ns.read(f"out/k_mri_{name}.ome.tif").data, part(whole), 1e-5)


def test_the_optics_of_a_file_reach_the_command_and_its_result(command, rng):
    image = rng.poisson(100, (2, 2, 32, 32)).astype(np.uint16)
    stated = {**STATED, "na": 1.2}
    ns.write(ns.Dataset(image, "TCYX", (0.1, 0.1), ("µm", "µm"), metadata=stated), "in.ome.tif")
    command("deconvolve", "in.ome.tif", "--prior=tv", "--tau=1", "--max-iter=2", "-o", "out.tif")
    kept = ns.read("out.tif").metadata
    (step,) = kept["recipe"]["steps"]
    assert step["settings"]["na"] == 1.2
    assert [frame["settings"]["wavelength"] for frame in step["frames"]] == [0.46, 0.52] * 2
    assert {name: kept[name] for name in stated} == stated
