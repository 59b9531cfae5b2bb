"""Which lumping leads, and what the run says of that."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bace_gpu as bg
from bace_gpu._analysis import votes
from bace_gpu._analysis.choice import suffices
from bace_gpu._batch.checkpoint import Checkpoint
from bace_gpu._cli import main

from .. import models
from ..emulation.stand_in import Card
from ..page import Page

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore")]
RARE = models.rare_basin()
BY_BARRIER, BY_BACE = [0] * 6 + [1] * 3, [0] * 3 + [1] * 3 + [0] * 3
RESAMPLED = {"window": 1, "bootstrap": 20, "seed": 0}


@pytest.mark.parametrize("options", [{}, {"refine": True}, RESAMPLED, RESAMPLED | {"refine": True}])
def test_regrouping_leads_where_the_tree_loses_the_slow_process(options):
    result = bg.analyze(RARE, output="out", **options)
    level, summary = result.levels[0], result.summary["levels"][0]
    assert (level.k, level.regrouped, summary["regrouped"]) == (2, True, True)
    assert level.lumping == ("consensus" if "bootstrap" in options else "regrouped")
    assert level.labels.tolist() == np.loadtxt("out/labels2.dat").tolist() == BY_BARRIER
    assert level.timescales_kept[0] > 0.99
    assert summary["crispness"] == level.crispness > 0.99
    assert result.tree.labels(2).tolist() == np.loadtxt("out/map2.dat").tolist() == BY_BACE
    if "refine" in options:
        assert_array_equal(np.loadtxt("out/refined2.dat"), bg.refine(RARE, result.tree, 2))
    if "bootstrap" in options:  # each replicate was regrouped before it voted
        assert (level.sure_share, level.consensus.n_used) == (1, 20)
    for text in Page().text, str(result):
        assert "regrouped by the slow processes" in text
        assert "--no-regroup" in text


def test_it_does_not_where_the_tree_keeps_it():
    result = bg.analyze(models.simple())
    assert (result.levels[0].k, result.levels[0].regrouped) == (3, False)
    assert "BACE's own lumping, which keeps at least 9" in str(result)
    assert "--regroup" in str(result)
    assert bg.analyze(models.simple(), regroup=True).levels[0].regrouped


def test_named_levels_are_the_tree_s_unless_regrouping_is_asked_for():
    np.save("rare.npy", RARE)
    for flag, expected in ("", BY_BACE), ("--no-regroup", BY_BACE), ("--regroup", BY_BARRIER):
        assert main(f"run rare.npy --states 2 1 9 -o out --force {flag}".split()) == 0
        assert np.loadtxt("out/labels2.dat").tolist() == expected
        assert np.loadtxt("out/labels9.dat").tolist() == list(range(9))
        doubts = json.loads(Path("out/summary.json").read_text())["levels"][0]["doubts"]
        advice = any("(--regroup) would keep 100%" in doubt for doubt in doubts)
        assert advice == (expected == BY_BACE)


def test_without_regrouping_it_takes_more_macrostates():
    result = bg.analyze(RARE, regroup=False)
    assert result.levels[0].labels.tolist() == models.RARE_BASINS
    assert not any(level.regrouped for level in result.levels)


@pytest.mark.parametrize(
    ("share", "rival", "expected"),
    [(0.9, 1, True), (0.89, 0.91, False), (0.84, 0.86, True), (0.8, 0.86, False), (0.5, 0.4, True)],
)
def test_when_a_lumping_suffices(share, rival, expected):
    assert suffices(share, rival) == expected


def test_the_ladder_s_rungs_are_suggested_first_and_the_highest_leads():
    basins = np.kron([[1, 1e-4], [1e-4, 1]], [[1, 0.02], [0.02, 1]])
    summary = bg.analyze(np.kron(basins, np.full((3, 3), 1e6))).summary
    assert [level["k"] for level in summary["suggested_levels"]][:2] == summary["ladder"] == [4, 2]


def test_a_batch_is_regrouped_member_by_member():
    level = bg.analyze(list(bg.bootstrap_counts(RARE, 20, seed=0))).levels[0]
    assert (level.labels.tolist(), level.regrouped, level.sure_share) == (BY_BARRIER, True, 1)


def test_a_vote_that_loses_the_process_only_tells_how_sure_the_data_s_labels_are(monkeypatch):
    def mostly_wrong(trees, *_):
        lumpings = [BY_BACE] * 15 + [BY_BARRIER] * 5
        return {2: dict(enumerate(np.array(lumpings, np.uint8)))}

    monkeypatch.setattr(votes, "regroup_members", mostly_wrong)
    result = bg.analyze(RARE, **RESAMPLED)
    level = result.levels[0]
    assert (level.labels.tolist(), level.lumping) == (BY_BARRIER, "regrouped")
    assert_array_equal(level.consensus.labels, level.labels)
    # The fifteen match their first macrostate, which holds the rare basin, with the rare one.
    assert_allclose(level.consensus.confidence, [0.25] * 3 + [1] * 6)
    assert "Before you quote this: the replicates disagree so much" in str(result)


@pytest.mark.parametrize("backend", ["numpy", "cuda"])
def test_every_back_end_gives_the_same_answer(backend, emulate):
    emulate(Card())
    on_cpu, other = (bg.analyze(RARE, backend=b, **RESAMPLED).levels[0] for b in ("cpu", backend))
    assert_array_equal(other.consensus.membership, on_cpu.consensus.membership)
    assert other.regrouped


def test_a_checkpoint_goes_on_to_the_same_answer(monkeypatch):
    add, options = Checkpoint.add, RESAMPLED | {"refine": True, "output": "out"}

    def interrupted(store, job, grown):
        add(store, job, grown)
        if job.index == 9:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "add", interrupted)
        with pytest.raises(KeyboardInterrupt):
            bg.analyze(RARE, **options)
    assert list(Path("out").glob("bace-part-*"))
    fresh = bg.analyze(RARE, **options | {"output": None})
    assert bg.analyze(RARE, **options).summary["levels"] == fresh.summary["levels"]


def test_where_merging_stops_does_not_change_the_verdict():
    counts = models.wells_in_a_row(25)
    whole, stopped = bg.analyze(counts), bg.analyze(counts, min_states=90)
    assert whole.summary["processes_above_gap"] == 0
    assert whole.summary["ladder"] == stopped.summary["ladder"] == [4]


def test_the_labels_file_is_numbered_like_the_tables():
    """The tree puts state 0 with the second basin, and most replicates with the first."""
    counts = np.pad(np.kron(np.eye(2), np.full((4, 4), 100.0)) + 1, (1, 0), constant_values=7)
    counts[0, 0] = 0
    differs = []
    for seed in range(4):
        bg.analyze(counts, window=1, bootstrap=50, seed=seed, states=2, output="out", force=True)
        labels = np.loadtxt("out/labels2.dat", int)
        assert_array_equal(
            labels, np.loadtxt("out/consensus2.csv", delimiter=",", skiprows=1)[:, 1]
        )
        sizes = np.loadtxt("out/macrostates2.csv", delimiter=",", skiprows=1, usecols=1)
        assert_array_equal(np.bincount(labels), sizes)
        differs.append((labels != np.loadtxt("out/map2.dat")).sum())
    assert max(differs) == 8


def test_a_timescale_that_the_model_shortens_gives_way_to_the_microstates():
    chain = 200 * (np.eye(12) + np.eye(12, k=1) + np.eye(12, k=-1))
    chain[5, 6] = chain[6, 5] = 30
    runs = models.walk(chain / chain.sum(axis=1, keepdims=True), 40, 2000, 0)
    options = {"bootstrap": 20, "seed": 0, "estimator": "mle"}
    result = bg.analyze(runs, lag=2, **options)
    scan, slowest = result.implied_timescales, result.summary["slowest"]
    assert result.levels[0].timescales_kept[0] < 0.8
    assert (slowest["of"], slowest["timescale"]) == ("microstates", result.microstate_timescales[0])
    assert (scan.lags[1], slowest["interval"]) == (2, scan.interval[:, 1, 0].tolist())
    assert f"takes {slowest['timescale']:.1f} frames (68% interval" in str(result)
    assert bg.analyze(runs, lag=1).summary["slowest"]["of"] == "macrostates"

    # The lumping keeps the process although the estimator does not, and both say so.
    of_counts = bg.analyze(chain * 100, window=1, output="out", **options)
    assert str(of_counts).startswith("2 macrostates, the fewest that keep the slow process")
    assert "\u2713Level." in Page().text
    assert any("keeps only" in doubt for doubt in of_counts.levels[0].doubts)
    low, high = of_counts.summary["slowest"]["interval"]
    assert low < of_counts.microstate_timescales[0] < high < 1.1 * low


def test_a_brief_process_counts_and_the_lag_is_called_long():
    counts = np.kron([[300, 100], [100, 300]], np.ones((3, 3)))
    result = bg.analyze(counts, window=1, frame_time="10 ns")
    assert (result.metastable, result.levels[0].k) == (True, 2)
    assert "the lag is long for the fastest of the slow processes" in str(result)
    assert f"lasts only {1 / np.log(2):.1f} lags" in str(result)
