"""What the first release made, and what was stored with it, must stay."""

import copy
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bace_gpu as bg

from ..checks import assert_same_tree, assert_same_trees
from . import program
from .compare import assert_holds
from .program import STORED, WALK, plain

RELEASED = json.loads((STORED / "results.json").read_text())
OTHER_BASINS = slice(5, 7), [0, 4]  # of states 5 and 6 at five macrostates
BY_ESTIMATOR = ["estimator", "sure_share", "populations", "population_intervals"]
BY_ESTIMATOR += ["timescales", "timescale_intervals"]


def correct(library, commands):
    """What the release got wrong."""
    # It matched macrostates that share no state. So states got votes for other basins, and in the
    # demo such votes changed the consensus of two replicates at twelve states.
    membership = np.array(library["consensus"]["membership"])
    membership[OTHER_BASINS] = 0
    library["consensus"]["membership"] = membership.tolist()
    del commands["demo"]["summary"]["suggested_levels"][4]["stability"]
    # It did not suggest the level at which merging was stopped.
    commands["trajectories"]["summary"]["suggested_levels"].append({"k": 2, "stability": 1.0})
    commands["counts"]["summary"]["suggested_levels"].append({"k": 3, "stability": None})


correct(RELEASED["library"], RELEASED["commands"])

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_the_library():
    assert_holds(plain(program.library()), RELEASED["library"])


def test_a_seed_keeps_its_replicates():
    assert plain(program.replicates()) == RELEASED["replicates"]


@pytest.mark.parametrize("estimator", ["", "--estimator mle"])
@pytest.mark.parametrize("name", program.COMMANDS)
def test_the_command(name, estimator, no_figures):
    program.write_inputs()
    now, then = plain(program.run(name, estimator)), copy.deepcopy(RELEASED["commands"][name])
    assert set(then.pop("files")) <= set(now["files"])
    then["summary"]["versions"].clear()
    # The level that keeps the slow processes now goes before the tree's own suggestions.
    order = [level["k"] for level in then["summary"]["suggested_levels"]]
    now["summary"]["suggested_levels"] = [
        level for k in order for level in now["summary"]["suggested_levels"] if level["k"] == k
    ]
    if not estimator:  # the default gives truer figures, in the same forms
        for ours, theirs in zip(now["summary"]["levels"], then["summary"]["levels"], strict=True):
            for key in BY_ESTIMATOR:
                assert np.shape(ours[key]) == np.shape(theirs.pop(key)), key
    assert_holds(now, then)


@pytest.mark.parametrize("name", program.REFUSED)
def test_flags_that_need_hardware_are_understood(name):
    program.write_inputs()
    assert program.command(program.REFUSED[name], name) == RELEASED["refused"][name]


def test_a_half_finished_command_goes_on(no_figures):
    shutil.copytree(STORED / "half-finished", "out")
    words = f"run {WALK} --lag 2 --bootstrap 10 --states 3 --backend numpy"
    assert program.command(words, "out") == 0
    resumed, finished = bg.load("out/ensemble.npz"), bg.load(STORED / "finished.npz")
    assert [tree.backend for tree in resumed] == ["cpu"] * 5 + ["numpy"] * 5
    assert resumed.seed == finished.seed
    assert_same_trees(resumed, finished)
    assert not list(Path("out").glob("bace-part*"))


@pytest.mark.parametrize("again", [False, True], ids=["as stored", "pickled again"])
def test_pickles_open(again):
    def opened(name):
        result = pickle.loads((STORED / f"{name}.pickle").read_bytes())
        return pickle.loads(pickle.dumps(result)) if again else result

    dtrajs = np.load(WALK)
    counts, replicates = bg.count_transitions(dtrajs, 2), bg.bootstrap_trajectories(dtrajs, 2, 4, 1)
    tree, ensemble = bg.coarse_grain(counts), bg.coarse_grain_batch(replicates)
    assert_same_tree(opened("hierarchy"), tree)
    assert_array_equal(opened("hierarchy").labels(3), tree.labels(3))
    assert_same_trees(opened("ensemble"), ensemble)
    assert opened("ensemble").seed == 1
    stored = opened("consensus")
    assert stored.membership[OTHER_BASINS].tolist() == [[0.25, 0.25]] * 2
    stored.membership[OTHER_BASINS] = 0
    for consensus in stored, opened("ensemble").consensus(5):
        assert_holds(*(plain(program.of_consensus(c)) for c in (ensemble.consensus(5), consensus)))
    model = bg.macro_model(counts, tree.labels(3), lag=2)
    assert_holds(*(plain(program.of_model(m)) for m in (model, opened("macro_model"))))
    fresh = replicates[1:], bg.bootstrap_counts(counts, 3, seed=2)
    assert plain(list(map(list, opened("replicates")))) == plain(list(map(list, fresh)))
