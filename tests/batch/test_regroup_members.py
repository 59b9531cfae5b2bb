"""Each member is regrouped from its own tree and counts, wherever those are lumped."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bace_gpu as bg
from bace_gpu._base.settings import Hardware
from bace_gpu._batch.regroup_members import regroup_members
from bace_gpu._data.lumping import renumber
from bace_gpu._trees.hierarchy import as_tree

from .. import models
from ..emulation.stand_in import Card
from ..engines.test_cuda_host import launches, ready
from ..kinetics import known

pytestmark = pytest.mark.filterwarnings("ignore:trim=")
COUNTS = np.pad(models.landscape(80, 0), (2, 1))  # more states than branches, and unused numbers
RARELY_SEEN = [[90, 3, 90, 3]]  # so the replicates differ in their states
RUNS = [*models.walk(known.rows_of(COUNTS[2:-1, 2:-1]), 20, 1000, 0), *RARELY_SEEN]
BATCHES = {
    "counts": lambda: bg.bootstrap_counts(COUNTS, 5, seed=0),
    "trajectories": lambda: bg.bootstrap_trajectories(RUNS, 1, 5, seed=0),
    "matrices": lambda: list(bg.bootstrap_counts(COUNTS, 5, seed=0)),
    "few states": lambda: bg.bootstrap_counts(models.rare_basin(), 5, seed=0),
}


def check(batch, backend, ks=(2, 3)):
    trees = bg.coarse_grain_batch(batch, backend=backend)
    found = regroup_members(list(map(as_tree, trees)), batch, ks, Hardware(backend, 2))
    for member, (tree, counts) in enumerate(zip(trees, batch, strict=True)):
        for k in ks:
            branches = tree.labels(min(32 if k <= 4 else max(64, 2 * k), tree.n_macrostates[0]))
            indicator = branches[:, None] == np.arange(branches.max() + 1)
            expected = known.regroup(indicator.T @ counts.toarray() @ indicator, k)
            labels = renumber(found[k][member].astype(int))
            assert_array_equal(labels, renumber(expected[branches[tree.kept]]))


@pytest.mark.parametrize("name", BATCHES)
def test_on_the_cores(name):
    check(BATCHES[name](), "cpu")


def test_wide_levels_take_more_branches_and_groups_may_be_small(monkeypatch):
    monkeypatch.setattr("bace_gpu._batch.regroup_members._NUMBERS_AT_ONCE", 1)
    check(BATCHES["counts"](), "cpu", ks=(35, 5, 4))


@pytest.mark.parametrize("name", ["counts", "trajectories"])
def test_on_the_devices_that_grew_the_trees(emulate, monkeypatch, name):
    cards = ready(emulate, Card(), Card())
    monkeypatch.setattr("bace_gpu._batch.regroup_members._lump_on_core", None)
    check(BATCHES[name](), "cuda")
    assert sum(grid[1] for card in cards for grid in launches(card, "lump_rows")) == 5
    assert [card.free() for card in cards] == [card.memory for card in cards]


def test_a_device_that_fails_gives_way_to_the_cores(emulate):
    (card,) = ready(emulate, Card())
    batch = BATCHES["few states"]()
    trees = list(map(as_tree, bg.coarse_grain_batch(batch, backend="cuda")))
    card.memory = 0
    with pytest.warns(UserWarning, match="regrouped on the CPU, because GPU 0 is out of memory"):
        found = regroup_members(trees, batch, [2], Hardware("cuda"))
    assert renumber(found[2][4].astype(int)).tolist() == [0] * 6 + [1] * 3


def test_members_without_the_level_are_passed_over():
    batch = [models.rare_basin()] * 2
    trees = [as_tree(bg.coarse_grain(batch[0], min_states=stop)) for stop in (3, 1)]
    found = regroup_members(trees, batch, [2, 3], Hardware("cpu"))
    assert (list(found[2]), list(found[3])) == ([1], [0, 1])
