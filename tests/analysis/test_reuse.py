"""`reuse`: other levels from an earlier run's trees."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_equal

import bace_gpu as bg
from bace_gpu._cli import main

from .. import models
from .test_load import TESTS, contents, plain

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("no_figures"),
]
WALK = models.simple_walk()
BATCH = [bg.count_transitions(runs, 1) for runs in np.split(WALK, 3)]
RARE = np.pad(models.rare_basin(), (0, 1)) + np.diag([0] * 9 + [1])  # its last state is trimmed


def forbid_trees(monkeypatch):
    for name in "job.run_one", "job.run_batch", "reuse.run_one":
        monkeypatch.setattr(f"bace_gpu._analysis.{name}", lambda *_: pytest.fail("grew a tree"))


@pytest.mark.parametrize(
    ("data", "first", "second"),
    [
        (WALK, {"lag": 2, "bootstrap": 20, "seed": 4, "block_length": 90}, {"states": 4}),
        (WALK, {"lag": 2, "bootstrap": 20, "seed": 0}, {"states": [5, 2], "refine": True}),
        (RARE, {"window": 1, "bootstrap": 20, "seed": 1}, {}),
        (BATCH, {}, {"states": 4, "refine": True}),
        (models.simple(), {}, {"states": 4}),
    ],
    ids=["blocks", "refined", "regrouped", "batch", "one model"],
)
def test_the_result_equals_a_fresh_run_s_and_costs_no_tree(monkeypatch, data, first, second):
    earlier = bg.analyze(data, **first, states=3, output="first")
    fresh = bg.analyze(data, **first, **second, output="fresh")
    forbid_trees(monkeypatch)
    kept = {name: first[name] for name in ("lag", "window") if name in first}
    for reuse in "first", earlier:
        again = bg.analyze(data, **kept, **second, reuse=reuse, output="again", force=True)
        assert_equal(plain(again), plain(fresh))
        ours, theirs = contents("again"), contents("fresh")
        assert {name.name for name in theirs if ours[name] != theirs[name]} == {
            "summary.json",
            "report.html",
        }


def test_the_command_can_replace_the_folder_that_it_reuses():
    np.save("walk.npy", WALK)
    assert (
        main(["run", "walk.npy", "--lag", "1", "--bootstrap", "20", "--states", "3", "-o", "out"])
        == 0
    )
    seed, words = bg.load("out").ensemble.seed, "run walk.npy --lag 1 --states 4 --reuse out -o out"
    assert main(words.split()) == 2
    assert main([*words.split(), "--force"]) == 0
    assert (bg.load("out").levels[0].consensus.n_used, bg.load("out").ensemble.seed) == (20, seed)


def test_other_settings_or_data_are_refused(monkeypatch):
    bg.analyze(WALK, lag=2, bootstrap=20, seed=0, output="out")
    forbid_trees(monkeypatch)
    for options, message in [
        ({"lag": 3}, "--lag 2, and this run has --lag 3"),
        ({"seed": 1}, "--seed 0, and this run has --seed 1"),
        ({"bootstrap": 30}, "--bootstrap 20"),
        ({"bootstrap": 0}, "--bootstrap 20"),
        ({"block_length": 50}, "no --block-length"),
        ({"variant": "classic"}, "--variant paper"),
        ({"trim": "none"}, "--trim connected"),
        ({"min_states": 2}, "--min-states 1"),
        ({"max_bayes_factor": 10}, "no --max-bayes-factor"),
    ]:
        with pytest.raises(bg.InputError, match=message):
            bg.analyze(WALK, **{"lag": 2} | options, reuse="out")
    changed = WALK.copy()
    changed[5, 7] = (changed[5, 7] + 1) % 9
    for other in changed, WALK[::-1], WALK.reshape(12, -1):
        with pytest.raises(bg.InputError, match="other data, or from these runs in another order"):
            bg.analyze(other, lag=2, reuse="out")
    assert bg.analyze(WALK.astype(np.uint8), lag=2, reuse="out").ensemble.seed == 0


def test_a_batch_in_another_order_is_refused():
    with pytest.raises(bg.InputError, match="other data"):
        bg.analyze(BATCH[::-1], reuse=bg.analyze(BATCH))


def test_a_folder_of_release_0_2_is_checked_by_growing_two_of_its_trees():
    shutil.copytree(TESTS / "release/stored/0.2/finished", "old")
    walk = np.load(TESTS / "release/stored/walk.npy")
    again = bg.analyze(walk, lag=2, states=2, reuse=Path("old"))
    fresh = bg.analyze(walk, lag=2, states=2, bootstrap=30, seed=1)
    assert_equal(plain(again), plain(fresh))
    for other in walk[:, 1:], walk[::-1]:  # the second has the same counts, but other replicates
        with pytest.raises(bg.InputError, match="other data"):
            bg.analyze(other, lag=2, reuse="old")
