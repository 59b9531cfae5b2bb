"""`labels`: a lumping from elsewhere gets the same model, error bars and tests."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bace_gpu as bg

from .. import models
from ..page import Page

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("no_figures"),
]
WALK = models.simple_walk()
COUNTS = bg.count_transitions(WALK, 2)
MINE = [2, 2, 2, 2, 2, 0, 1, 1, 1]


def test_the_given_lumping_leads_with_its_own_numbers_and_its_evidence():
    result = bg.analyze(WALK, lag=2, labels=MINE, states=[3, 2], bootstrap=20, output="out")
    level, other = result.levels
    assert (level.lumping, level.consensus, other.k, other.lumping) == (
        "given",
        None,
        2,
        "consensus",
    )
    assert level.labels.tolist() == np.loadtxt("out/labels3.dat").tolist() == MINE
    assert np.loadtxt("out/map3.dat").tolist() == models.GROUPS
    model = bg.macro_model(COUNTS, MINE, lag=2, estimator="hummer-szabo")
    assert_allclose(level.model.transition_matrix, model.transition_matrix)
    assert_allclose(result.ck_test.predicted, bg.ck_test(WALK, MINE, 2).predicted)
    evidence = [bg.log_evidence(COUNTS, labels) for labels in (MINE, models.GROUPS)]
    assert_allclose([level.log_evidence, level.tree_log_evidence], evidence)
    stored = result.summary["levels"][0]
    assert_allclose([stored["log_evidence"], stored["tree_log_evidence"]], evidence)
    assert "3 macrostates, as given" in Page().text
    assert f"{evidence[1] - evidence[0]:,.0f} nats below that of BACE's 3" in Page().text


def test_bace_s_own_labels_get_the_same_error_bars_without_a_replicate_s_tree(monkeypatch):
    own = bg.analyze(WALK, lag=2, states=3, bootstrap=30, seed=0).levels[0]
    monkeypatch.setattr("bace_gpu._analysis.job.run_batch", lambda *_: pytest.fail("grew trees"))
    result = bg.analyze(WALK, lag=2, labels=own.labels, bootstrap=30, seed=0, output="out")
    for name in "populations", "timescales", "mfpt":
        assert_array_equal(getattr(result.levels[0].intervals, name), getattr(own.intervals, name))
    assert result.summary["seed"] == 0
    assert "the same as that of BACE's" in str(result)


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(map(str, [-1, *MINE])),
        "\n".join(map(str, MINE)),  # only for the states that occur
        "# PCCA+\n" + "\n".join(str(10 * label + 1) for label in MINE),
        "\n".join(f"{state} {label}" for state, label in enumerate(MINE, 1)),
        " ".join(map(str, [0, *MINE])),
        "\n".join(f"{state} {MINE[state - 1]}" for state in [4, 9, 1, 3, 2, 8, 7, 5, 6]),
        "macrostate,share,microstate\n" + "".join(f"{m},0.1,{s}\n" for s, m in enumerate(MINE, 1)),
    ],
)
def test_files_for_states_that_start_at_1(text):
    Path("mine.txt").write_text(text)
    assert bg.analyze(WALK + 1, lag=2, labels="mine.txt").levels[0].labels.tolist() == [-1, *MINE]


def test_labels_that_do_not_fit_are_refused():
    np.savetxt("states.txt", [4, 0, 8, 1, 5, 3, 7, 2, 6], "%d")
    for labels, message in [
        (MINE[:-1], "8 labels, but the data have 9 states"),
        ([*MINE, 0], "10 labels, but the data have 9 states"),
        ([-1] * 9, "leave out every state"),
        ([0.5] * 9, "labels"),
        ("missing.txt", "missing.txt"),
        ("states.txt", "a label of its own"),
        (dict(enumerate(MINE, 1)), "microstates 1 to 9, and those of the data go from 0 to 8"),
        ([[0, 0], [1, 0], [1, 1]], "does not name each microstate once"),
        (np.eye(3)[MINE], r"shape is \(9, 3\)"),  # memberships
    ]:
        with pytest.raises(bg.InputError, match=message):
            bg.analyze(WALK, lag=2, labels=labels)


def test_a_lumping_that_the_tree_lacks_or_that_leaves_states_out():
    result = bg.analyze(COUNTS, labels=[*MINE[:-1], -1], min_states=5, output="out")
    assert result.levels[0].sizes.tolist() == [1, 2, 5]
    assert result.levels[0].tree_log_evidence is None
    assert "leave out 1 microstate" in result.warnings[0]


def test_the_file_of_labels_is_an_input_and_never_replaced():
    bg.analyze(COUNTS, states=3, output="out")
    with pytest.raises(bg.InputError, match="would be replaced"):
        bg.analyze(COUNTS, labels="out/labels3.dat", output="out", force=True)


def test_a_batch_takes_a_given_lumping():
    batch = bg.bootstrap_trajectories(WALK, 2, 20, seed=0)
    level = bg.analyze(list(batch), labels=MINE).levels[0]
    assert (level.labels.tolist(), level.intervals.n_used) == (MINE, 20)
