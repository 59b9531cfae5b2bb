"""The size of a cluster's tasks, which needs no cluster to tell."""

import pickle
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import bace_gpu as bg
from bace_gpu._batch.sources import batch_sources
from bace_gpu._batch.task_sizes import TaskSplitter

from .. import models

ONE, TWO = {"a": 1}, {"a": 1, "b": 1}


def splitter_for(batch, gpu, room=np.inf, n_levels=0):
    splitter = TaskSplitter(*batch_sources(batch), n_levels, gpu)
    splitter.rooms["a"] = room
    return splitter


def replicates(count):
    return bg.bootstrap_trajectories(models.simple_walk(20, 30), 1, count, seed=0)


@pytest.mark.parametrize(
    ("total", "gpu", "threads", "size"),
    [
        (9999, True, ONE, 512),
        (601, True, {"a": 4, "b": 4}, 301),
        (9999, False, ONE, 32),
        (100, False, {"a": 2, "b": 3}, 5),
        (3, False, {}, 3),
    ],
)
def test_every_worker_gets_a_share(total, gpu, threads, size):
    assert len(splitter_for(replicates(total), gpu).next_task(threads)) == size


def test_matrices_that_travel_fit_the_worker_with_least_room():
    splitter = splitter_for([np.ones((40, 40))] * 500, gpu=True, room=24e6)
    splitter.rooms["b"] = 6e6
    for threads, room in (TWO, 6e6), (ONE, 24e6):
        sent = len(pickle.dumps([source.counts() for source in splitter.next_task(threads)]))
        assert room / 15 < sent < room / 11
    splitter.rooms["a"] = 0
    assert len(splitter.next_task(ONE)) == 1


@pytest.mark.parametrize(("n_levels", "size"), [(0, 100), (7, 50)])
def test_the_trees_and_labels_that_come_back_fit_too(n_levels, size):
    room = 12 * 100 * 9 * 28  # a twelfth of it holds 100 trees of 9 states
    assert len(splitter_for(replicates(999), True, room, n_levels).next_task(ONE)) == size


@pytest.mark.parametrize(("gpu", "size"), [(False, 8), (True, 79)])
def test_large_models_make_short_tasks_on_cores_and_bounded_ones_on_a_gpu(gpu, size):
    large = sparse.csr_array(np.ones((500, 500)))  # 250,000 entries, and 3.02 MB with its tree
    assert len(splitter_for([large] * 999, gpu).next_task(ONE)) == size


def test_tasks_halve_after_a_death_and_recover_slowly(monkeypatch):
    splitter, now = splitter_for(replicates(9999), gpu=True), time.monotonic()
    assert [splitter.shrink(fatal) for fatal in (512, 512, 100, 256)] == [256, 256, 50, 50]
    for seconds, size in (290, 50), (310, 100), (610, 200), (1e9, 512):
        monkeypatch.setattr(time, "monotonic", lambda later=now + seconds: later)
        assert len(splitter.next_task(ONE)) == size
    assert splitter.shrink(1) == 1


@given(st.lists(st.booleans(), max_size=12), st.floats(0, 1e5), st.booleans())
def test_no_member_is_lost_or_doubled(deaths, room, gpu):
    splitter, done = splitter_for(iter([np.ones((3, 3))] * 20), gpu, room), []
    while task := splitter.next_task(TWO):
        if deaths and deaths.pop():
            splitter.to_repeat.extend(task)
            splitter.shrink(len(task))
        else:
            done += [source.index for source in task]
    assert sorted(done) == list(range(20))
