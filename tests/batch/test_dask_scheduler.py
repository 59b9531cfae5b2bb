"""Reaching a Dask scheduler and waiting for workers. All run in this process, on loopback."""

import json
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import bace_gpu as bg
from bace_gpu._batch import worker_watch
from bace_gpu._batch.checkpoint import Checkpoint
from bace_gpu._batch.dispatcher import Dispatcher
from bace_gpu._batch.tree_builder import TreeBuilder
from bace_gpu._cli import main

from .. import models
from ..checks import assert_same_trees

pytestmark = [pytest.mark.long, pytest.mark.xdist_group("cluster")]
BATCH = [models.random_model("plain", seed, 8) for seed in range(6)]


@pytest.fixture
def cluster(need, monkeypatch):
    """The module, with its patience cut short."""
    need("distributed")
    from bace_gpu._batch import cluster

    monkeypatch.setattr(cluster, "_SECONDS_FOR_FILE", 0.5)
    for module in cluster, worker_watch:
        monkeypatch.setattr(module, "SECONDS_TO_NOTICE", 0.1)
    return cluster


@contextmanager
def scheduler(n_workers, **scheduler_options):
    from distributed import Client, LocalCluster

    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            processes=False,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs=scheduler_options,
            **loopback,
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def patience(seconds):
    import dask

    return dask.config.set({"distributed.scheduler.no-workers-timeout": f"{seconds}s"})


def test_no_workers_is_said_and_then_given_up(cluster):
    with (
        scheduler(0) as client,
        patience(2),
        pytest.warns(UserWarning, match="has no workers; waiting up to 2 s") as said,
        pytest.raises(bg.BackendError, match=r"127\.0\.0\.1.* has no workers, after 2 s"),
    ):
        bg.coarse_grain_batch(BATCH, client=client, backend="cpu")
    assert sum("no workers" in str(warning.message) for warning in said) == 1


@pytest.mark.parametrize("fate", ["gone", "paused"])
@pytest.mark.filterwarnings("ignore:.*has no workers")
def test_workers_that_are_lost_midway_are_not_awaited_for_ever(cluster, fate):
    from distributed import Status

    def pause(dask_worker):
        dask_worker.periodic_callbacks["memory_monitor"].stop()
        dask_worker.status = Status.paused

    def members():
        yield BATCH[0]  # which is fetched before any worker is asked
        client.run(pause) if fate == "paused" else client.cluster.scale(0)
        while client.sync(client.scheduler.ncores_running):
            pass
        yield from BATCH

    cause = "no workers, after" if fate == "gone" else "paused, as their memory is full"
    with scheduler(1) as client, patience(1), pytest.raises(bg.BackendError, match=cause):
        bg.coarse_grain_batch(members(), client=client, backend="cpu")


def test_the_wait_counts_from_the_last_worker_seen(cluster, monkeypatch):
    def look_at(seconds):
        monkeypatch.setattr(
            worker_watch, "time", SimpleNamespace(monotonic=lambda: start + seconds)
        )
        return watch.look([])

    with scheduler(1) as client:
        watch, start = worker_watch.WorkerWatch(client), time.monotonic()
        look_at(0)
        assert list(watch.threads.values()) == [1]
        client.retire_workers(list(watch.threads))
        look_at(5000)  # after a long pause of the client's own
        with pytest.warns(UserWarning, match="waiting up to 600 s"):
            look_at(5599)
        with pytest.raises(bg.BackendError, match="after 600 s"):
            look_at(5601)


def test_a_finished_checkpoint_needs_no_worker(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(Checkpoint, "clear", lambda _: None)
    trees = bg.coarse_grain_batch(BATCH, checkpoint=tmp_path, backend="cpu")
    with scheduler(0) as client, patience(0):
        assert_same_trees(bg.coarse_grain_batch(BATCH, checkpoint=tmp_path, client=client), trees)


def test_a_scheduler_that_is_lost(cluster, monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 2)
    with scheduler(0) as owner, cluster.connect(owner.scheduler.address) as client:
        threading.Timer(1, owner.shutdown).start()
        with (
            pytest.warns(UserWarning, match="has no workers"),
            pytest.raises(bg.BackendError, match=r"lost the Dask scheduler|cluster gave up"),
        ):
            bg.coarse_grain_batch(BATCH, client=client)
        client.close()
        with pytest.raises(bg.BackendError, match="the Dask client is closed"):
            bg.coarse_grain_batch(BATCH, client=client)


@pytest.mark.filterwarnings("ignore:.*has no workers")
def test_a_cluster_that_starts_workers_only_for_tasks(cluster):
    with scheduler(0) as client, patience(60):
        client.cluster.adapt(minimum=0, maximum=1, interval="0.5s", wait_count=100)
        trees = bg.coarse_grain_batch(BATCH, client=client, backend="cpu")
    assert_same_trees(trees, bg.coarse_grain_batch(BATCH, backend="cpu"))


@pytest.mark.parametrize("flag", ["--scheduler", "--scheduler-file"])
def test_the_command_takes_a_scheduler_file(cluster, tmp_path, flag):
    np.save(tmp_path / "all.npy", BATCH)
    words = f"run {tmp_path}/all.npy --backend cpu -o {tmp_path}/out {flag} {tmp_path}/job-7"
    with scheduler(1, scheduler_file=str(tmp_path / "job-7")) as client:
        assert main(words.split()) == 0
        assert client.cluster.workers[0].state.executed_count > 1


def test_a_scheduler_file_is_awaited_and_an_old_one_is_not_believed(cluster, tmp_path, monkeypatch):
    path = tmp_path / "scheduler.json"
    with scheduler(0, scheduler_file=str(path)) as client:
        right = path.read_text()
        path.write_text(json.dumps(json.loads(right) | {"id": "of a job that had this port"}))
        with (
            pytest.warns(UserWarning, match="waiting up to 0.5 s"),
            pytest.raises(bg.BackendError, match="out of date: another scheduler now listens"),
        ):
            cluster.connect(str(path))

        path.write_text(right[:30])
        monkeypatch.setattr(cluster, "_SECONDS_FOR_FILE", 60)
        threading.Timer(1, path.write_text, [right]).start()
        with pytest.warns(UserWarning, match="is incomplete"):
            late = cluster.connect(scheduler_file=path)
        with late:
            assert late.scheduler.address == client.scheduler.address


@pytest.mark.filterwarnings("ignore:.*waiting up to")
def test_what_is_no_scheduler_file(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(bg.BackendError, match=r"job\.json does not exist; gave up after 0.5 s"):
        cluster.connect("job.json")
    for content in b"1 2 3\n", b'{"lag": 5}', b"\x93NUMPY":
        (tmp_path / "notes").write_bytes(content)
        with pytest.raises(bg.InputError, match="notes is not a file that `dask scheduler"):
            cluster.connect("notes")
    with pytest.raises(bg.InputError, match="either --scheduler or --scheduler-file"):
        cluster.connect("notes", "notes")


def test_a_worker_uses_the_gpu_that_it_sees(cluster, emulate, monkeypatch):
    (card,) = emulate().cards
    back, grow, take_in = threading.Event(), TreeBuilder.grow, Dispatcher._back_from_device
    # The cores wait for the emulated GPU, which they might otherwise outrun.
    monkeypatch.setattr(Dispatcher, "_back_from_device", lambda *a: (take_in(*a), back.set()))
    monkeypatch.setattr(TreeBuilder, "grow", lambda *a: back.wait(60) and grow(*a))
    replicates = bg.bootstrap_counts(models.simple(), 200, seed=0)
    with scheduler(1) as client:
        trees = bg.coarse_grain_batch(replicates, client=client)
        assert client.cluster.workers[0].state.executed_count == 2  # the survey, and one task
    assert "cuda" in trees.backend
    assert card.launches
    assert_same_trees(trees, bg.coarse_grain_batch(replicates, backend="cpu"))
