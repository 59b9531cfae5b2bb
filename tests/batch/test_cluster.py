"""Dask, on worker processes that listen on loopback only."""

import os
import signal
import threading
import time

import numpy as np
import pytest

import bace_gpu as bg
from bace_gpu._cli import landscape, main
from bace_gpu._data.bootstrap import Draws

from .. import models
from ..checks import assert_same_trees

pytestmark = [pytest.mark.long, pytest.mark.xdist_group("cluster")]


@pytest.fixture(scope="module")
def client(need):
    need("distributed")
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options = {"n_workers": 2, "threads_per_worker": 1, "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**loopback, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def replicates():
    return bg.bootstrap_trajectories(landscape.simulate(), 10, 160, seed=1)


@pytest.fixture(scope="module")
def local(replicates):
    return bg.coarse_grain_batch(replicates, backend="cpu")


def tasks_done(dask_worker):
    return dask_worker.state.executed_count


def sources(dask_worker):
    return [name for name in dask_worker.plugins if name.startswith("bace-gpu")]


@pytest.mark.filterwarnings("ignore:using the CPU")
def test_two_workers_give_the_local_trees(client, replicates, local, monkeypatch, tmp_path):
    monkeypatch.setattr(Draws, "counts", lambda *_: pytest.fail("drawn by the client"))
    assert_same_trees(bg.coarse_grain_batch(replicates, client=client, checkpoint=tmp_path), local)
    assert min(client.run(tasks_done).values()) > 1
    assert list(client.run(sources).values()) == [[], []]


def test_matrices_from_elsewhere(client):
    batch = [models.random_model("plain", seed) for seed in range(40)]
    remote = bg.coarse_grain_batch(iter(batch), client=client, backend="cpu", min_states=2)
    assert_same_trees(remote, bg.coarse_grain_batch(batch, min_states=2, backend="cpu"))


def test_errors_come_back_from_the_workers(client):
    with pytest.raises(bg.InputError, match="batch member 1: no state is ever returned to"):
        bg.coarse_grain_batch([np.ones((2, 2)), [[0, 2], [0, 0]]], client=client, trim="ergodic")
    with pytest.raises(bg.BackendError, match="cannot run variant='classic'"):
        bg.coarse_grain_batch([np.ones((2, 2))], client=client, backend="cuda", variant="classic")


def test_the_command_takes_a_scheduler(client, tmp_path):
    np.save(tmp_path / "walk.npy", models.simple_walk())
    before = sum(client.run(tasks_done).values())
    words = f"run {tmp_path}/walk.npy --lag 2 --bootstrap 20 --seed 3 -o {tmp_path}/out"
    assert main([*words.split(), "--scheduler", client.scheduler.address]) == 0
    expected = bg.coarse_grain_batch(bg.bootstrap_trajectories(models.simple_walk(), 2, 20, 3))
    assert_same_trees(bg.load(tmp_path / "out/ensemble.npz"), expected)
    assert sum(client.run(tasks_done).values()) > before + 1


def test_losing_a_worker_midway(client, replicates, local):
    (address, victim), *_ = client.run(os.getpid).items()
    before, killed = client.run(tasks_done)[address], []

    def kill():
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline and not killed:
            if client.run(tasks_done)[address] >= before + 2:
                os.kill(victim, signal.SIGKILL)
                killed.append(victim)

    killer = threading.Thread(target=kill)
    killer.start()
    trees = bg.coarse_grain_batch(replicates, client=client, backend="cpu")
    assert killed
    killer.join()
    assert_same_trees(trees, local)


def test_a_worker_uses_the_gpu_that_it_sees(need, emulate):
    need("distributed")
    from distributed import Client

    (card,) = emulate().cards
    replicates = bg.bootstrap_counts(models.simple(), 40, seed=0)
    options = {"n_workers": 1, "threads_per_worker": 1, "protocol": "tcp", "host": "127.0.0.1"}
    ports = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, set_as_default=False, **options, **ports) as client:
        trees = bg.coarse_grain_batch(replicates, client=client)
    assert trees.backend == "cuda"
    assert card.launches
    assert_same_trees(trees, bg.coarse_grain_batch(replicates, backend="cpu"))
