import gc
import threading

import dask.array as da
import numpy as np
import pytest
from scipy.ndimage import uniform_filter

from napari_sparse.batch.driver import apply, drive
from napari_sparse.batch.job import Job
from napari_sparse.batch.plan import Plan
from napari_sparse.batch.store import Store
from napari_sparse.batch.workers import Threads
from napari_sparse.core.dataset import Dataset
from napari_sparse.core.watch import Cancelled
from napari_sparse.io.steps import Step
from tests.batch.toy import Blur, TiledBlur


def run(dataset, step, progress=lambda *_: None, **workers):
    with Threads(**workers) as threads:
        return apply(dataset, step, threads, progress)


def test_frames_return_to_their_places_with_their_calibration(rng):
    data = rng.random((2, 3, 2, 8, 9), np.float32)
    dataset = Dataset(data, "TZCYX", (2, 0.5, 0.25), ("µm",) * 3, origin=(1, 2, 3))
    result = run(dataset, Step(Blur(), {"tau": 2}), count=3).dataset
    np.testing.assert_allclose(result.data, 2 * uniform_filter(data, 5, axes=(1, 3, 4)), 1e-6)
    assert (result.axes, result.spacing, result.origin) == ("TZCYX", (2, 0.5, 0.25), (1, 2, 3))


def test_an_axis_of_length_one_is_kept():
    result = run(Dataset(np.ones((1, 8, 9)), "TYX"), Step(Blur())).dataset
    assert result.sizes == {"T": 1, "Y": 8, "X": 9}


def test_lazy_frames_are_read_only_when_a_worker_is_free():
    method, ahead = Blur(), []
    method.leader = lambda *_: 0

    def read(block):
        ahead.append(len(ahead) - method.started)
        return block

    data = da.ones((20, 8, 8), chunks=(1, 8, 8)).map_blocks(read, meta=np.empty((0, 0, 0)))
    assert isinstance(run(Dataset(data, "TYX"), Step(method), count=2).dataset.data, da.Array)
    assert len(ahead) == 20
    assert max(ahead) < 2


def test_frames_run_together_only_as_far_as_the_memory_allows():
    meeting = threading.Barrier(2, timeout=20)

    class Meeting(Blur):
        def start(self, *arguments):
            if self.started:
                meeting.wait()
            return super().start(*arguments)

    run(Dataset(np.ones((5, 8, 8)), "TYX"), Step(Meeting()), count=2)
    with Threads(8, memory=1000) as threads:
        assert [threads.capacity(need) for need in (100, 400, 1000)] == [8, 2, 1]


def test_a_bad_frame_is_named():
    data = np.ones((3, 8, 8))
    data[1, 0, 0] = np.nan
    with pytest.raises(ValueError, match="At T=1: Found NaN"):
        run(Dataset(data, "TYX"), Step(Blur()))


def test_tiles_share_one_tau_and_join_without_a_seam(rng):
    data, flat = rng.random((2, 37, 71, 83), np.float32), 1 + rng.random((71, 83), np.float32)
    outcome = run(Dataset(data, "CZYX"), Step(TiledBlur(), {}, {"flat": flat}), memory=1.5e6)
    frames = outcome.dataset.metadata["recipe"]["steps"][0]["frames"]
    for frame, given, result in zip(frames, data, outcome.dataset.data, strict=True):
        expected = frame["settings"]["tau"] * uniform_filter(given / flat, 5)
        np.testing.assert_allclose(result, expected, 1e-5)
    assert "tiles" in outcome.notes[0]


@pytest.mark.parametrize(("method", "remedy"), [(Blur(), "crop or bin"), (TiledBlur(), "smallest")])
def test_what_cannot_fit_is_refused_before_anything_is_read(method, remedy):
    unreadable = da.ones((1000, 1000)).map_blocks(lambda _: 1 / 0, meta=np.empty((0, 0)))
    with pytest.raises(ValueError, match=f"needs about 160 MB.*{remedy}"):
        run(Dataset(unreadable, "YX"), Step(method), memory=1000)


@pytest.mark.parametrize("memory", [1e9, 1e5], ids=["frames", "tiles"])
def test_an_interrupted_job_redoes_nothing(rng, tmp_path, memory):
    dataset, method = Dataset(rng.random((6, 40, 40)), "TYX"), TiledBlur()

    def attempt(progress):
        job = Job(Plan(dataset, Step(method), memory), Store(tmp_path))
        with Threads(1) as threads:
            return next(drive([job], threads, progress))

    def interrupt(fraction, status):
        if status.startswith("3 of"):
            raise Cancelled

    with pytest.raises(Cancelled):
        attempt(interrupt)
    with (tmp_path / "journal").open("a") as journal:
        journal.write('\n[3, {"at": {"T"')
    job = attempt(lambda *_: None)
    assert method.started == job.count
    whole = run(dataset, Step(method), memory=memory)
    np.testing.assert_array_equal(job.outcome().dataset.data, whole.dataset.data)


def test_warm_workers_start_each_frame_from_the_last_of_its_channel():
    pairs = []

    class Warm(Blur):
        def leader(self, dataset, positions):
            return 0

        def start(self, data, *arguments):
            run = super().start(data, *arguments)
            run.level = data.max()
            run.warm_start = lambda previous: pairs.append((previous.level, run.level))
            return run

    data = np.ones((2, 2, 8, 8)) * np.reshape([1, 2, 3, 4], (2, 2, 1, 1))
    run(Dataset(data, "TCYX"), Step(Warm()), warm=True)
    assert pairs == [(1, 3), (2, 4)]


def test_the_temporary_folder_lives_as_long_as_the_result(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    part = run(Dataset(np.ones((3, 8, 8)), "TYX"), Step(Blur())).dataset.data[1:]
    gc.collect()
    assert float(part.mean()) == 1
    del part
    gc.collect()
    assert not list(tmp_path.iterdir())
