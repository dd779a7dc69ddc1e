"""A series is one experiment, in a file, in tiles, in a replay and in a folder."""

import json
from pathlib import Path

import numpy as np
import pytest

import napari_sparse as ns
from napari_sparse.batch.driver import apply
from napari_sparse.batch.remarks import name_frames
from napari_sparse.batch.workers import Threads
from napari_sparse.io.recipes import load_recipe, save_recipe
from napari_sparse.io.steps import Step
from napari_sparse.methods.series import solve_series
from tests.batch.toy import Level, ramps, save


def run(data, axes, memory=None, chosen=None):
    with Threads(2, memory) as threads:
        return apply(ns.Dataset(data, axes), Step(Level()), threads, lambda *_: None, chosen)


def step_of(path):
    return ns.read(path).metadata["recipe"]["steps"][-1]


def test_frames_share_the_series_choices_and_find_their_own_as_in_the_functions():
    data = ramps([10, 20, 30], [3, 4, 5])
    outcome = run(data, "TYX")
    np.testing.assert_allclose(outcome.dataset.data, ramps([0] * 3, [0.75, 1, 1.25]), atol=1e-6)
    for position, result, _ in solve_series(Level(), ns.Dataset(data, "TYX"), {}, {}):
        np.testing.assert_array_equal(outcome.dataset.data[position["T"]], result.data)
    (step,) = outcome.dataset.metadata["recipe"]["steps"]
    assert (step["settings"]["tau"], step["settings"]["floor"]) == (4, "auto")
    assert [frame["settings"] for frame in step["frames"]] == [{"floor": f} for f in (10, 20, 30)]
    assert outcome.notes == ["The choices for the whole series were made at T=1."]


def test_tiles_share_the_choices_of_their_own_frame():
    outcome = run(ramps([10, 20, 30], [2, 2, 2], size=64), "TYX", memory=2e5)
    assert "tiles" in outcome.notes[0]
    np.testing.assert_allclose(outcome.dataset.data, ramps([0] * 3, [1] * 3, size=64), atol=1e-5)


def test_choices_that_were_seen_hold_for_their_channel():
    outcome = run(ramps([[1, 2]] * 2, [[4, 6]] * 2), "TCYX", chosen={1: {"tau": 3}})
    np.testing.assert_allclose(outcome.dataset.data.max((2, 3)), [[1, 2]] * 2)
    assert "tau" in outcome.dataset.metadata["recipe"]["steps"][0]["automatic"]


@pytest.mark.parametrize(("shape", "axes"), [((), "YX"), ((3,), "TYX"), ((2, 2), "TCYX")])
def test_a_replay_repeats_its_own_input_and_keeps_series_choices_on_other_data(
    command, level, shape, axes
):
    floors = 5 + np.arange(np.prod(shape)).reshape(shape)
    heights = np.broadcast_to([2, 8] if "C" in axes else 2, shape)
    save(Path("own.tif"), ramps(floors, heights), axes)
    save(Path("other.tif"), ramps(floors + 50, 3 * heights), axes)
    command("level", "own.tif", "-o", "first.tif")
    save_recipe(load_recipe("first.tif"), "r.yaml")
    level.searches = 0
    command("run", "r.yaml", "own.tif", "-o", "again.tif")
    assert level.searches == 0
    np.testing.assert_array_equal(ns.read("again.tif").data, ns.read("first.tif").data)
    assert step_of("again.tif") == step_of("first.tif")
    command("run", "again.tif", "other.tif", "-o", "new.tif")
    np.testing.assert_allclose(ns.read("new.tif").data, 3 * ns.read("first.tif").data, atol=1e-5)


def test_a_given_value_of_frame_scope_stays(command, level):
    save(Path("a.tif"), ramps(5, 2), "YX")
    save(Path("b.tif"), ramps(7, 2), "YX")
    command("level", "a.tif", "--floor", "1", "-o", "given.tif")
    command("run", "given.tif", "b.tif", "-o", "c.tif")
    command("level", "a.tif", "-o", "found.tif")
    command("run", "found.tif", "a.tif", "--floor", "1", "-o", "d.tif")
    assert [step_of(name)["settings"]["floor"] for name in ("c.tif", "d.tif")] == [1, 1]


def test_a_format_1_recipe_is_used_as_it_stands_also_when_saved_again(command, level):
    step = {"method": "level", "settings": {"tau": 2, "floor": 1}, "automatic": ["floor", "tau"]}
    Path("r.json").write_text(json.dumps({"format": 1, "steps": [step]}))
    save_recipe(load_recipe("r.json"), "r.yaml")
    save(Path("a.tif"), ramps(5, 2), "YX")
    for recipe, output in ("r.json", "b.tif"), ("r.yaml", "c.tif"), ("b.tif", "d.tif"):
        command("run", recipe, "a.tif", "-o", output)
        assert ns.read(output).data.min() == 2
    command("run", "r.json", "a.tif", "-o", "e.tif", "--adapt")
    assert ns.read("e.tif").data.min() == 0


def test_the_frames_of_a_format_1_series_keep_their_upgraded_values(command, level, monkeypatch):
    def upgrade(options, recipe_format):
        return options if options["tau"] == "auto" else {**options, "tau": 2 * options["tau"]}

    monkeypatch.setattr(level, "upgrade", upgrade)
    frames = [{"at": {"T": time}, "settings": {"tau": tau}} for time, tau in enumerate([1, 4])]
    step = {"method": "level", "settings": {"tau": "auto"}, "automatic": ["tau"], "frames": frames}
    Path("r.json").write_text(json.dumps({"format": 1, "steps": [step]}))
    save(Path("a.tif"), ramps([0, 0], [8, 8]), "TYX")
    assert "for each frame" in command("run", "r.json", "a.tif", "-o", "b.tif").out
    assert ns.read("b.tif").data.max((1, 2)).tolist() == [4, 1]
    save(Path("longer.tif"), ramps([0] * 3, [8] * 3), "TYX")
    command("run", "r.json", "longer.tif", "-o", "c.tif")
    assert ns.read("c.tif").data.max((1, 2)).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("names", "flags", "taus"),
    [
        ("t1 t2 t3", [], [4, 4, 4]),
        ("t1 t2 t3", ["--share", "none"], [3, 4, 5]),
        ("a b c", [], [3, 4, 5]),
        ("a b c", ["--share", "all"], [4, 4, 4]),
        ("t1_ch1 t1_ch2 t1_ch3", [], [3, 4, 5]),
        ("a_405nm a_488nm a_561nm", [], [3, 4, 5]),
    ],
)
def test_numbered_files_take_the_choices_of_a_typical_one(command, level, names, flags, taus):
    for name, floor, height in zip(names.split(), [1, 2, 3], [3, 4, 5], strict=True):
        save(Path(f"raw/{name}.tif"), ramps(floor, height), "YX")
    ending = command("level", "raw", "-o", "out", *flags)
    made = [step_of(f"out/{name}_level.ome.tif") for name in names.split()]
    assert [each["settings"]["tau"] for each in made] == taus
    assert [each["settings"]["floor"] for each in made] == [1, 2, 3]
    assert all("tau" in each["automatic"] for each in made)
    assert ("Took the choices" in ending.out) == (len(set(taus)) == 1)


def test_files_of_other_optics_are_another_experiment(command, level):
    for number, (height, pixel) in enumerate([(9, 0.1), (1, 0.2), (9, 0.1), (2, 0.2), (3, 0.1)]):
        ns.write(ns.Dataset(ramps(0, height), "YX", (pixel,) * 2, ("µm",) * 2), f"raw/{number}.tif")
    command("level", "raw", "-o", "out", "--workers", "3")
    taus = [step_of(f"out/{n}_level.ome.tif")["settings"]["tau"] for n in range(5)]
    assert taus == [9, 1, 9, 1, 9]


def test_another_file_leads_if_the_typical_one_fails(command, level):
    for number in 3, 4, 5:
        save(Path(f"raw/t{number}.tif"), ramps(0, number), "YX")
    save(Path("out/t4_level.ome.tif"), ramps(0, 1), "YX")
    assert "2 done, 0 skipped, 1 failed" in command("level", "raw", "-o", "out", status=1).out
    assert step_of("out/t5_level.ome.tif")["settings"]["tau"] == 3


def test_files_that_come_later_follow_the_results_that_exist(command, level):
    save(Path("raw/t5.tif"), ramps(0, 2), "YX")
    command("level", "raw", "-o", "out")
    for number in 1, 9:
        save(Path(f"raw/t{number}.tif"), ramps(0, 7), "YX")
    assert "2 done, 1 skipped" in command("level", "raw", "-o", "out").out
    assert step_of("out/t1_level.ome.tif")["settings"]["tau"] == 2
    command("level", save(Path("raw/t10.tif"), ramps(0, 3), "YX"), "-o", "out")
    ending = command("level", "raw", "-o", "out")
    assert ending.out.count("made with other choices") == 1
    assert "t10_level" in ending.err


def test_warnings_stand_out_are_saved_and_are_listed_at_the_end(command, level):
    save(Path("raw/a.tif"), ramps([-1, -2, 3, 4, -5], [1] * 5), "TYX")
    save(Path("raw/b.tif"), ramps(1, 1), "YX")
    sentence = "T=0-1, 4: The floor is -1. Check the offset. (Figures of T=0.)"
    first, again = (command("level", "raw", "-o", "out") for _ in range(2))
    assert f"  WARNING: {sentence} Try --floor 0.\n" in first.out
    assert first.out.count("The floor") == 1
    for ending in first, again:
        assert ending.err.endswith(f"warnings:\n  {Path('out/a_level.ome.tif')}: T=0-1, 4\n")
    assert ns.read("out/a_level.ome.tif").metadata["warnings"] == [sentence]
    assert "warnings" not in ns.read("out/b_level.ome.tif").metadata
    command("level", "out/a_level.ome.tif", "-o", "next.tif")
    assert ns.read("next.tif").metadata["warnings"] == [sentence]


def test_a_warning_of_the_leader_reaches_the_files_that_follow_it(command, level):
    for number, floor in enumerate([1, -1, -2]):
        save(Path(f"raw/t{number}.tif"), ramps(floor, 3 + number), "YX")
    command("level", "raw", "-o", "out")
    save(Path("raw/t3.tif"), ramps(1, 1), "YX")
    command("level", "raw", "-o", "out")
    saved = [ns.read(f"out/t{n}_level.ome.tif").metadata["warnings"] for n in range(4)]
    first, second = (f"The floor is {floor}. Check the offset." for floor in (-1, -2))
    passed = f"The choices were made on another file, which has this warning: {first}"
    assert saved == [[passed], [first], [second], [passed]]


def test_a_warning_of_any_tile_is_kept():
    class Spotted(Level):
        def start(self, data, settings, inputs):
            run = super().start(data, settings, inputs)
            if data[0, 0] == 0:
                run.warn("A dead pixel.")
            return run

    with Threads(1, 2e5) as threads:
        outcome = apply(
            ns.Dataset(ramps(0, 1, 64), "YX"), Step(Spotted()), threads, lambda *_: None
        )
    assert outcome.warnings == ["A dead pixel."]


def test_frames_are_named_in_runs():
    positions = [{"T": t, "C": c} for t, c in [(0, 1), (1, 1), (2, 1), (2, 0), (7, 1)]]
    assert name_frames(positions) == "T=0-2, 7 C=1; T=2 C=0"
