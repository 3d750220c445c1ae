"""A Python simulator on Dask runs in a child of the worker."""

import ctypes
import multiprocessing
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

import pcksurrogate as pck
from pcksurrogate.simulators import venues
from tests.simulators.test_outages import LOOPBACK, all_right
from tests.simulators.test_running import POINTS, has_ended, run_all

distributed, dask = pytest.importorskip("distributed"), pytest.importorskip("dask")


@contextmanager
def one_worker(**settings):
    with (
        dask.config.set({f"distributed.scheduler.{key}": value for key, value in settings.items()}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        cluster.get_client() as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with one_worker() as client:
        yield client


@pytest.mark.example
def test_it_may_keep_the_gil_for_longer_than_a_worker_may_be_silent():
    def simulator(x):
        ctypes.PyDLL(None).sleep(12)
        return 2 * x

    with one_worker(**{"worker-ttl": "5s", "allowed-failures": 0}) as client:
        assert all_right(run_all(simulator, POINTS[:1], executor=client.get_executor(pure=False)), POINTS[:1])


def test_it_may_start_processes(client):
    def simulator(x):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return 2 * np.array(pool.map(abs, x.tolist()))

    assert all_right(run_all(simulator, POINTS[:2], executor=client.get_executor(pure=False)), POINTS[:2])


def test_it_has_a_time_limit_and_its_process_is_kept_until_the_job_ends(client):
    def simulator(x):
        time.sleep(60 * (x[0] == POINTS[0, 0]))
        return os.getpid()

    hung, *others = run_all(simulator, executor=client.get_executor(pure=False), timeout=2)
    (child,) = {int(run.output) for run in others}
    assert "time limit of 2 s" in hung.message and has_ended(child)
    with ThreadPoolExecutor() as executor, pytest.raises(ValueError, match="on local workers or on Dask"):
        run_all(simulator, executor=executor, timeout=2)


def test_the_job_says_when_all_workers_are_paused(client, monkeypatch):
    def pause_at(share, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = share

    monkeypatch.setattr(venues, "DESERTED", 0.4)
    client.run(pause_at, 1e-9)
    while "paused" not in client.run(lambda dask_worker: dask_worker.status.name).values():
        time.sleep(0.05)
    threading.Timer(4, client.run, [pause_at, 0.8]).start()
    with pytest.warns(pck.SurrogateWarning, match="paused all its workers.*--memory-limit 0"):
        assert all_right(run_all(lambda x: 2 * x, executor=client.get_executor(pure=False)))
