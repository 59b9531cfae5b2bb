import numpy as np
import pytest
from numpy.testing import assert_allclose

import bace_gpu as bg
from bace_gpu._kinetics import level as levels
from bace_gpu._kinetics.level import level_kinetics, smallest_level_keeping

from . import known

ESTIMATORS = pytest.mark.parametrize("estimator", ["hummer-szabo", "mle"])


def leading_level(micro, labels_at, ks, n_slow):
    return smallest_level_keeping(micro, micro.timescales[:n_slow], labels_at, ks)


def doubts(counts, estimator="hummer-szabo", window=1, labels=None):
    labels = np.arange(len(counts)) if labels is None else np.asarray(labels)
    return level_kinetics(known.microstates(counts, window=window), labels, estimator).doubts


def test_the_share_of_each_timescale_that_is_kept():
    counts, labels = known.line(12), np.repeat([0, 1, 2], 4)
    level = level_kinetics(known.microstates(counts, lag=3), labels, "hummer-szabo")
    projected = known.timescales(known.hummer_szabo(counts, labels)[1])
    assert_allclose(level.timescales_kept, projected / known.timescales(known.rows_of(counts))[:2])
    assert_allclose(level.model.timescales, 3 * projected)


@pytest.mark.parametrize("first_good", [3, 4, 5, 6, 7, 9, 12, 13, 20])
def test_the_leading_level_is_the_first_that_keeps_the_slow_processes(first_good):
    """Single states of the first basin are split off, and the other two basins part late."""
    counts, basin = known.basins([22, 3, 3], leak=0.002)

    def labels_at(k):
        parted = k >= first_good
        singles = k - 2 - parted
        labels = np.minimum(basin, 1 + parted)
        labels[:singles] = labels.max() + 1 + np.arange(singles)
        return labels

    micro = known.microstates(counts, lag=7)
    assert leading_level(micro, labels_at, range(2, 21), 2) == first_good
    assert leading_level(micro, labels_at, range(15, 21), 2) == max(15, first_good)
    assert leading_level(micro, labels_at, range(2, first_good), 2) is None


@pytest.mark.parametrize(("strays", "leads"), [(2, 2), (4, 3)])
def test_most_of_a_timescale_must_be_kept(strays, leads):
    counts, basin = known.basins([20, 20], leak=0.001)
    two, three = basin.copy(), basin.copy()
    two[:strays], three[:strays] = 1, 2  # which keep 82% and 66%
    micro = known.microstates(counts)
    assert leading_level(micro, {2: two, 3: three}.get, range(2, 4), 1) == leads


@ESTIMATORS
def test_a_macrostate_entered_or_left_once_or_twice(estimator):
    counts = np.array([[900, 90, 0], [90, 900, 2], [0, 30, 300]])
    for either_way in counts, counts.T:
        assert "macrostate 2 is entered or left only once" in doubts(either_way, estimator)[0]
    counts[1, 2] = 3
    assert not any("once or twice" in doubt for doubt in doubts(counts, estimator))


def test_a_sliding_window_counts_one_crossing_many_times():
    counts = [[9000, 100], [100, 9000]]
    assert not doubts(counts)
    (doubt,) = doubts(counts, window=50)
    assert doubt.startswith("macrostates 0 and 1 are entered or left perhaps only once or twice")
    assert "as few as 4 each way" in doubts(counts, window=25)[0]


@ESTIMATORS
def test_a_population_that_leans_on_few_transitions(estimator):
    """Each state is often left, and the two halves exchange four or six times."""
    counts = np.kron(np.eye(2), np.full((2, 2), 5000.0))
    counts[1, 2] = counts[2, 1] = 6
    assert not doubts(counts, estimator)
    assert not doubts(counts, estimator, labels=[0, 0, 1, 1])
    counts[1, 2] = counts[2, 1] = 4
    assert "as few as 4 each way" in doubts(counts, estimator, labels=[0, 0, 1, 1])[0]
    counts[1, 2] = counts[2, 1] = 1
    assert "macrostates 0, 1, 2 and 3" in doubts(counts, estimator)[0]


def test_recrossings_do_not_hide_a_single_link():
    counts = np.kron(np.eye(2), np.full((3, 3), 5000.0))
    counts[2, 3] = counts[3, 2] = 1
    assert "few transitions" in doubts(counts, labels=[0, 0, 1, 1, 1, 1])[0]


def test_negative_entries_are_told_of():
    (doubt,) = doubts(100 * known.line(9), labels=np.repeat([0, 1, 2], 3))
    assert "negative entries (down to -0.0" in doubt


def test_a_macrostate_outside_the_component():
    counts = [[900, 100, 2], [300, 700, 0], [0, 0, 5]]
    assert doubts(counts)[0].startswith("macrostate 2 is not connected both ways")
    level = level_kinetics(known.microstates(counts), np.arange(3), "mle")
    assert level.estimator == level.model.estimator == "symmetrized"
    assert "because mle would leave out a macrostate" in level.doubts[-1]
    assert_allclose(level.populations, np.array([2202, 1800, 12]) / 4014)


@ESTIMATORS
@pytest.mark.parametrize("limit", [2, 100])
def test_equal_components_get_no_figures_and_the_reason(estimator, limit, monkeypatch):
    monkeypatch.setattr(levels, "MOST_COUNTED", limit)
    counts, labels = known.basins([3, 3, 3], leak=0)
    level = level_kinetics(known.microstates(counts), labels, estimator)
    assert level.model is None
    assert np.isnan(level.populations).all()
    assert "pieces that are not connected both ways" in level.doubts[0]


def test_labels_that_leave_out_part_of_the_component():
    counts, labels = known.basins([3, 4])
    labels[-1] = -1
    level = level_kinetics(known.microstates(counts), labels, "hummer-szabo")
    assert_allclose(level.populations, known.hummer_szabo(counts[:-1, :-1], labels[:-1])[0])


@pytest.mark.parametrize("estimator", ["hummer-szabo", "mle", "symmetrized"])
def test_very_many_macrostates_get_populations_alone(estimator, monkeypatch):
    counts, labels = known.basins([2, 3, 2, 2])
    micro, whole = known.microstates(counts), bg.macro_model(counts, labels, estimator=estimator)
    for limit in 4, 3:
        monkeypatch.setattr(levels, "MOST_PROJECTED", limit)
        monkeypatch.setattr(levels, "MOST_COUNTED", limit)
        level = level_kinetics(micro, labels, estimator)
        assert_allclose(level.populations, whole.populations)
        assert (level.model is None) == (limit == 3)
    assert "more than 3 macrostates gets populations alone" in level.doubts[0]
