"""Dask, on worker processes that listen on loopback only."""

import os
import signal
import time
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest

import bace_gpu as bg
from bace_gpu._base import machine
from bace_gpu._base.errors import warn
from bace_gpu._base.settings import Hardware, Rules
from bace_gpu._batch import tasks
from bace_gpu._batch.coarse_grain import run_batch
from bace_gpu._cli import main
from bace_gpu._data.bootstrap import Draws
from bace_gpu._trees.hierarchy import as_hierarchy

from .. import models
from ..checks import assert_same_trees

pytestmark = [
    pytest.mark.long,
    pytest.mark.xdist_group("cluster"),
    pytest.mark.filterwarnings("ignore:.*using the CPU"),
]
MEMORY_LIMIT = 1_000_000_000


@pytest.fixture(scope="module")
def client(need):
    need("distributed")
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options = {"n_workers": 2, "threads_per_worker": 1, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(**loopback, **options, memory_limit=MEMORY_LIMIT) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def replicates():
    return bg.bootstrap_trajectories(models.simple_walk(), 2, 64, seed=1)


@pytest.fixture(scope="module")
def local(replicates):
    return bg.coarse_grain_batch(replicates, backend="cpu")


def tasks_done(dask_worker):
    return dask_worker.state.executed_count


def plugins(dask_worker):
    return [name for name in dask_worker.plugins if name.startswith("bace-gpu")]


def test_two_workers_give_the_local_trees(client, replicates, local, monkeypatch, tmp_path):
    monkeypatch.setattr(Draws, "generator", lambda *_: pytest.fail("drawn by the client"))
    assert_same_trees(bg.coarse_grain_batch(replicates, client=client, checkpoint=tmp_path), local)
    assert min(client.run(tasks_done).values()) >= 1
    assert list(client.run(plugins).values()) == [[], []]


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


@contextmanager
def on_workers(client, change, *arguments):
    """`change` gives patches, which hold on every worker, also on one that starts anew."""
    from distributed import WorkerPlugin

    class Change(WorkerPlugin):
        def setup(self, worker):
            self.patches = list(change(*arguments))
            for patch in self.patches:
                patch.start()

        def teardown(self, worker):
            for patch in self.patches:
                patch.stop()

    client.register_plugin(Change(), name="change")
    try:
        yield
    finally:
        client.wait_for_workers(2, timeout=120)
        client.unregister_worker_plugin("change")


def before_each_task(action, *arguments):
    def grow_trees(sources, *rest, real=tasks.grow_trees, **options):
        action(sources, *arguments)
        return real(sources, *rest, **options)

    yield mock.patch.object(tasks, "grow_trees", grow_trees)


def test_workers_refine(client):
    replicates = bg.bootstrap_counts(models.random_model("plain", 2, 20), 4, seed=0)
    members = run_batch(replicates, Rules(), Hardware("cpu"), client, None, False, (3, 6, 99))
    assert any(level.gain > 0 for member in members for level in member.refined.values())
    for counts, (tree, refined) in zip(replicates, members, strict=True):
        assert {k: level.labels.tolist() for k, level in refined.items()} == {
            k: bg.refine(counts, as_hierarchy(tree), k).tolist() for k in (3, 6)
        }


def tell_free_memory(sources):
    warn(f"{machine.free_memory() + machine.resident_memory():.2g} bytes")


def test_the_engines_see_a_workers_limit_and_their_warnings_come_back(client, replicates):
    with (
        on_workers(client, before_each_task, tell_free_memory),
        pytest.warns(UserWarning, match=r"on a Dask worker: 9.5e\+08 bytes") as said,
    ):
        bg.coarse_grain_batch(replicates, client=client, backend="cpu")
    assert len(said) == 1


def another_numpy():
    def generator(self, index, real=Draws.generator):
        return np.random.default_rng(index) if index % 5 == 2 else real(self, index)

    yield mock.patch.object(Draws, "generator", generator)
    yield mock.patch.object(np, "__version__", "9.9.9")


def test_a_worker_that_draws_otherwise_is_found_out(client, replicates, local):
    with (
        on_workers(client, another_numpy),
        pytest.warns(UserWarning, match="NumPy 9.9.9 draws some replicates otherwise"),
    ):
        assert_same_trees(bg.coarse_grain_batch(replicates, client=client, backend="cpu"), local)


def another_release():
    yield mock.patch.object(tasks, "__version__", "99.0")


def test_a_worker_of_another_release_is_refused(client, replicates):
    with (
        on_workers(client, another_release),
        pytest.raises(bg.BackendError, match=r"has bace-gpu 99\.0"),
    ):
        bg.coarse_grain_batch(replicates, client=client, backend="cpu")


def refuse_memory(sources, most):
    if len(sources) > most:
        raise MemoryError


def test_tasks_shrink_when_memory_is_refused(client, replicates, local):
    with (
        on_workers(client, before_each_task, refuse_memory, 3),
        pytest.warns(UserWarning, match="ran out of memory; the Dask tasks now hold at most"),
    ):
        assert_same_trees(bg.coarse_grain_batch(replicates, client=client, backend="cpu"), local)
    with (
        on_workers(client, before_each_task, refuse_memory, 0),
        pytest.raises(bg.BackendError, match=r"on batch member 0 alone.*--memory-limit"),
    ):
        bg.coarse_grain_batch(replicates[:1], client=client, backend="cpu")


def outgrow_the_limit(sources, folder):
    if len(sources) > 4:
        (folder / str(os.getpid())).touch()
        hoard = [np.ones(int(0.85 * MEMORY_LIMIT) - machine.resident_memory(), np.uint8)]
        time.sleep(2)  # in which Dask pauses the worker
        hoard.append(np.ones(MEMORY_LIMIT // 5, np.uint8))
        time.sleep(60)  # in which it kills it


@pytest.mark.filterwarnings("ignore:.*has no workers")
def test_tasks_shrink_after_the_first_death(client, replicates, local, tmp_path):
    with (
        on_workers(client, before_each_task, outgrow_the_limit, tmp_path),
        pytest.warns(UserWarning, match="a worker died; the Dask tasks now hold at most 4 models"),
    ):
        assert_same_trees(bg.coarse_grain_batch(replicates, client=client, backend="cpu"), local)
    assert len(list(tmp_path.iterdir())) <= 2  # left to Dask, one task would kill four


def die_once_midway(sources, folder):
    if any(source.index == 40 for source in sources) and not (folder / "died").exists():
        (folder / "died").touch()
        os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.filterwarnings("ignore:a worker died")
def test_losing_a_worker_midway(client, replicates, local, tmp_path):
    with on_workers(client, before_each_task, die_once_midway, tmp_path):
        trees = bg.coarse_grain_batch(iter(replicates), client=client, backend="cpu")
    assert (tmp_path / "died").exists()
    assert_same_trees(trees, local)


def test_replicates_from_a_cluster_are_regrouped(client, no_figures):
    options = {"window": 1, "bootstrap": 20, "seed": 0, "refine": True}
    here, there = (bg.analyze(models.rare_basin(), scheduler=s, **options) for s in (None, client))
    assert there.levels[0].regrouped
    assert there.summary["levels"] == here.summary["levels"]
