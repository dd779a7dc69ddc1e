import socket
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import napari_sparse as ns
from napari_sparse.batch.job import Job
from napari_sparse.batch.workers import Cluster
from napari_sparse.cli import main
from tests.batch.toy import FLAGS, as_a_series, defocus_stack, ramps, save


def test_a_job_survives_the_death_of_a_worker(tmp_path, monkeypatch):
    series = np.stack([defocus_stack(seed) for seed in range(6)])
    source, output = save(tmp_path / "in.tif", series, "TZYX"), tmp_path / "out.tif"
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        pids = {each.worker_address: each.pid for each in cluster.workers.values()}
        killed, accept = [], Job.accept

        def kill_a_busy_worker(job, task, result):
            busy = [address for address, tasks in client.processing().items() if tasks]
            if busy and not killed:
                killed.append(busy[0])
                psutil.Process(pids[busy[0]]).kill()
            accept(job, task, result)

        monkeypatch.setattr(Job, "accept", kill_a_busy_worker)
        words = [str(source), *FLAGS, "-o", str(output), "--scheduler", cluster.scheduler_address]
        assert main(["phase", *words]) == 0
    assert killed
    np.testing.assert_allclose(ns.read(output).data, as_a_series(series), atol=1e-5)


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr("napari_sparse.batch.workers._CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(ValueError, match="No dask scheduler answers"):
            Cluster(f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_a_lost_scheduler_is_named_and_the_job_resumes(command, level, monkeypatch):
    save(Path("in.tif"), ramps(range(6), [1] * 6), "TYX")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as cluster,
        monkeypatch.context() as patch,
    ):
        accept = Job.accept

        def close_the_scheduler(job, task, result):
            accept(job, task, result)
            cluster.close()

        patch.setattr(Job, "accept", close_the_scheduler)
        words = ["level", "in.tif", "-o", "out.tif"]
        ending = command(*words, "--scheduler", cluster.scheduler_address, status=1)
    assert "Lost the dask scheduler at tcp://127.0.0.1" in ending.err
    assert "Resumed" in command(*words).out
