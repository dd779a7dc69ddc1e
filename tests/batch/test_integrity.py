"""A batch that ends with status 0 is right, whatever happens around it."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_sparse as ns
from napari_sparse.batch.fingerprint import Snapshot
from napari_sparse.batch.job import Job
from napari_sparse.batch.store import Part, Store
from napari_sparse.io.steps import Step
from tests.batch.toy import Level, ramps, save

WORDS = ["level", "in.tif", "-o", "out.tif", "--workers", "1"]
PARTS = Path(".partial-out.tif.parts")


@pytest.fixture
def midway(command, level, monkeypatch):
    """Write a series to in.tif. Return what plans an action for when three frames are done."""
    save(Path("in.tif"), ramps(range(6), [1] * 6), "TYX")
    actions, accept = [], Job.accept

    def accept_and_act(job, task, result):
        accept(job, task, result)
        if actions and job.status.startswith("3 of"):
            actions.pop()()

    monkeypatch.setattr(Job, "accept", accept_and_act)
    return actions.append


def interrupt():
    raise KeyboardInterrupt


def assert_right():
    np.testing.assert_allclose(ns.read("out.tif").data, ramps([0] * 6, [1] * 6), atol=1e-5)
    assert sorted(path.name for path in Path().iterdir()) == ["in.tif", "out.tif"]


def rewrite(path, *, keep_date):
    before = Path(path).stat()
    tifffile.memmap(path)[-1] += 1
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns + (0 if keep_date else 10**9)))


@pytest.mark.parametrize("keep_date", [False, True])
def test_an_input_that_changes_during_its_job_gives_no_result(command, midway, keep_date):
    midway(lambda: rewrite("in.tif", keep_date=keep_date))
    assert "in.tif changed while" in command(*WORDS, status=1).err
    assert [path.name for path in Path().iterdir()] == ["in.tif"]


def test_the_fingerprint_covers_every_byte_and_every_name(tmp_path):
    def fingerprint(*paths):
        return Snapshot(paths).fingerprint(Step(Level()), {})

    with (path := tmp_path / "large.npy").open("wb") as file:
        file.truncate(130 * 2**20)
        file.flush()
        before = fingerprint(path)
        file.seek(3 * 2**19)
        file.write(b"1")
    assert fingerprint(path) != before
    folder = tmp_path / "planes"
    first, _ = (save(folder / f"z={z}.tif", ramps(z, 1), "YX") for z in (1, 2))
    before = fingerprint(folder)
    (folder / "notes.md").write_text("Not read.")
    assert fingerprint(Path(shutil.copytree(folder, tmp_path / "copy"))) == before
    first.rename(folder / "z=0.tif")
    assert fingerprint(folder) != before


@pytest.mark.parametrize(
    "damage", [Path.unlink, lambda p: p.write_bytes(bytes(p.stat().st_size))], ids=["gone", "zeros"]
)
def test_a_damaged_part_is_done_again(command, midway, damage):
    midway(interrupt)
    command(*WORDS, status=130)
    damage(PARTS / "data/c/0/0/0")
    assert "Resumed with 2 of 6" in command(*WORDS).out
    assert_right()


def test_a_part_that_is_lost_during_the_job_fails_it(command, midway):
    midway((PARTS / "data/c/0/0/0").unlink)
    assert "was deleted or changed" in command(*WORDS, status=1).err
    assert "Resumed with 5 of 6" in command(*WORDS).out
    assert_right()


def test_a_part_is_on_the_disk_before_the_journal_lists_it(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda number: synced.append(os.fstat(number).st_ino))
    (store := Store(tmp_path)).claim("key")
    store.save(0, {}, {"data": Part(np.ones(2), (0,), (4,), (2,))})
    store.release()
    assert synced == [(tmp_path / name).stat().st_ino for name in ("data/c/0", "journal")]


def test_a_second_job_is_refused_whatever_its_process_id(command, midway, monkeypatch):
    def second_job():
        with monkeypatch.context() as patch:
            patch.setattr(os, "getpid", lambda: 1)
            assert "already computing" in command(*WORDS, "--tau", "5", status=1).err

    midway(second_job)
    command(*WORDS)
    assert_right()


def test_without_locks_the_later_job_wins_and_nothing_is_mixed(command, midway, monkeypatch):
    def no_locks(file):
        raise OSError(errno.ENOLCK, "No locks available")

    def start_another():
        midway(interrupt)
        command(*WORDS, status=130)

    monkeypatch.setattr("napari_sparse.batch.lock._lock", no_locks)
    midway(start_another)
    assert "has taken over" in command(*WORDS, "--tau", "5", status=1).err
    assert "Resumed with 3 of 6" in command(*WORDS).out
    assert_right()


def test_a_store_forgets_another_job(tmp_path):
    (store := Store(tmp_path / "parts")).claim("a")
    store.save(0, {}, {})
    for key, reports in ("a", {0: {}}), ("b", {}):
        store.release()
        store.claim(key)
        assert store.reports() == reports
    store.remove()
    assert not store.folder.exists()


def test_a_mask_that_only_some_frames_have_is_true_in_the_others(tmp_path):
    store = Store(tmp_path)
    store.save(1, {}, dict.fromkeys("ab", Part(np.zeros((1, 2), bool), (1, 0), (2, 2), (1, 2))))
    arrays = store.arrays({"a": True})
    assert {name: np.asarray(arrays[name]).tolist() for name in arrays} == {"a": [[1, 1], [0, 0]]}


@pytest.mark.parametrize("stray", [".DS_Store", "0/Thumbs.db", "0/._zarr.json", "desktop.ini"])
def test_desktop_files_do_not_break_resuming(command, level, stray):
    ns.write(ns.Dataset(ramps(0, 1), "YX"), "raw/a.zarr")
    command("level", "raw", "-o", "out")
    for path in Path("raw/a.zarr", stray), Path("raw", Path(stray).name):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(b"x")
    assert "Skipped" in command("level", "raw", "-o", "out").out


@pytest.mark.parametrize(
    ("pattern", "count"),
    [("exp [1]/*", 2), ("exp [1]/a [[]?].tif", 2), ("*/a [2]*", 1), ("exp [[]1]/*[23]].tif", 2)],
)
def test_wildcards_work_with_brackets(command, level, pattern, count):
    for number in 2, 3:
        save(Path(f"exp [1]/a [{number}].tif"), ramps(0, 1), "YX")
    Path("exp [1]/Thumbs.db").write_bytes(b"x")
    command("level", pattern, "-o", "out")
    assert len(list(Path("out").iterdir())) == count


def test_staging_adds_little_to_a_path(command, level, monkeypatch):
    name, lengths, opened = "n" * 100, [], os.fsync
    save(Path(f"{name}.tif"), ramps(range(3), [1] * 3), "TYX")

    def measure(number):
        lengths.append(max(len(str(path)) for path in Path("out").rglob("*")))
        opened(number)

    monkeypatch.setattr(os, "fsync", measure)
    command("level", f"{name}.tif", "-o", "out", "--format", "zarr", "--preview")
    assert max(lengths) <= max(len(str(path)) for path in Path("out").rglob("*")) + 40


STUCK = """
import time
from napari_sparse.cli import _terminate_as_interrupt
import napari_sparse.cli as cli
cli._GRACE_SECONDS = 0.1
with _terminate_as_interrupt():
    try:
        print(flush=True)
        time.sleep(60)
    finally:
        time.sleep(60)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM to catch")
def test_work_that_does_not_wind_up_is_cut_off_after_sigterm():
    with subprocess.Popen([sys.executable, "-c", STUCK], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 130


def test_a_kernel_runs_where_no_cache_can_be_written(monkeypatch):
    from napari_sparse.core.jit import kernel

    def read_only(*arguments, **keywords):
        raise PermissionError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(os, "makedirs", read_only)
    assert kernel(lambda x: x + 1)(1) == 2
