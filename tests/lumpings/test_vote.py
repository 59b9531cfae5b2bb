import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from bace_gpu._lumpings.cuts import Totals
from bace_gpu._lumpings.overlaps import Overlaps
from bace_gpu._lumpings.vote import _refill, _start, vote

from .plain_vote import assert_same_vote, plain_vote


def vote_of(lumpings, populations, k, keep=None):
    lumpings = np.array(lumpings, np.int32)
    totals = Totals(np.array(populations, float), (lumpings >= 0).sum(axis=0))
    return vote(lumpings, totals, k, np.ones(lumpings.shape[1], bool) if keep is None else keep)


def noisy_lumpings(rng, count, n, k, noise):
    """Each has all k macrostates, under names of its own, and lacks some states."""
    truth, lumpings = rng.integers(k, size=n), []
    for _ in range(count):
        labels = np.where(rng.random(n) < noise, rng.integers(-1, k, n), truth)
        while lacking := set(range(k)) - set(labels):
            labels[rng.integers(n)] = lacking.pop()
        lumpings.append(np.append(rng.permutation(k), -1)[labels])
    return np.array(lumpings)


def test_a_vote_by_hand():
    outcome = vote_of([[0, 0, 1, 1, -1], [1, 1, 0, 0, -1], [0, 1, 1, -1, -1]], [3, 1, 2, 2, 0], 2)
    assert outcome.labels.tolist() == [0, 0, 1, 1, -1]
    assert_allclose(outcome.membership.toarray(), [[1, 0], [2 / 3, 1 / 3], [0, 1], [0, 1], [0, 0]])
    assert_allclose(outcome.confidence, [1, 2 / 3, 1, 1, 0])
    assert_allclose(outcome.stability, [(2 + 3 / 4) / 3, (2 + 2 / 3) / 3])
    assert outcome.n_unplaced == 0


def test_figures_follow_their_macrostates_when_these_are_renumbered():
    """The start names them in a cycle, which unlike a swap differs from its inverse."""
    usual, other = [1, 1, 2, 2, 0, 0], [1, 1, 2, 0, 0, 0]
    outcome = vote_of([usual, usual, usual, other], np.ones(6), 3)
    assert outcome.labels.tolist() == [0, 0, 1, 1, 2, 2]
    assert_allclose(outcome.stability, [1, (3 + 1 / 2) / 4, (3 + 2 / 3) / 4])
    assert_allclose(outcome.membership.toarray()[3], [0, 3 / 4, 1 / 4])
    assert_allclose(outcome.confidence, [1, 1, 1, 3 / 4, 1, 1])


def test_macrostates_that_share_no_state_are_not_matched():
    """The last lumping splits one macrostate and joins two. State 1 was never with state 4."""
    usual = [0, 0, 1, 1, 2]
    outcome = vote_of([usual, usual, usual, [0, 1, 2, 2, 2]], [2, 1, 1, 1, 1], 3)
    assert_allclose(outcome.membership.toarray()[[1, 4]], [[3 / 4, 0, 0], [0, 1 / 4, 3 / 4]])
    assert_allclose(outcome.confidence, [1, 3 / 4, 1, 1, 3 / 4])
    assert_allclose(outcome.stability, [(3 + 2 / 3) / 4, (3 + 2 / 3) / 4, 3 / 4])


def test_a_rare_basin_stays_apart_though_most_replicates_lack_it():
    without, having = [0, 0, 1, 2, 2, -1], [0, 0, 0, 1, 1, 2]
    outcome = vote_of([without] * 3 + [having] * 2, [5, 5, 5, 5, 5, 1], 3)
    assert outcome.labels.tolist() == having
    assert_allclose(outcome.confidence, [1, 1, 2 / 5, 1, 1, 1])
    assert outcome.stability[2] == pytest.approx(2 / 5)


def test_states_that_are_not_kept_get_no_label_and_no_vote():
    outcome = vote_of([[0, 0, 1, 1], [0, 1, 1, 1]], [1, 9, 1, 1], 2, np.arange(4) != 1)
    assert outcome.labels.tolist() == [0, -1, 1, 1]
    assert outcome.membership.toarray().tolist() == [[1, 0], [0, 0], [0, 1], [0, 1]]
    assert (outcome.stability.tolist(), outcome.n_unplaced) == ([1, 1], 0)


def test_a_replicate_that_does_not_vote_does_not_count_as_a_holder():
    lumpings = [[0, 1, -1, -1]] * 2 + [[-1, -1, 0, 1]]
    outcome = vote_of(lumpings, np.ones(4), 2)
    assert (outcome.voted.tolist(), outcome.n_unplaced) == ([True, True, False], 0)
    assert outcome.stability.tolist() == [1, 1]


def test_the_start_is_chosen_among_the_first_sixteen_and_the_first_of_equals():
    a, b = [0, 0, 1], [0, 1, 1]
    lumpings = np.array([b] * 7 + [a] * 8 + [b] + [a] * 9, np.int32)
    assert _start(lumpings, np.ones(3, np.int64), 2, np.ones(3, bool)).tolist() == b


def test_refilling_empty_macrostates_empties_no_other():
    labels, before = np.array([0, 0, 1, 1, 1, -1]), np.array([2, 3, 0, 1, 3, -1])
    membership = np.zeros((6, 4))
    membership[0, 2] = membership[1, 3] = 0.4
    _refill(labels, np.array([2, 3]), sparse.csr_array(membership), before)
    assert labels.tolist() == [2, 0, 1, 1, 3, -1]


@pytest.mark.parametrize("k", [2, 3], ids=["full", "sparse"])
@pytest.mark.parametrize("reference", [[0, 1, -1, -1], [1, 0, -1, -1]])
def test_equal_overlaps_go_to_the_lowest_macrostate_in_any_order(k, reference):
    overlaps = Overlaps(np.zeros((1, 4), np.int32), np.ones(4, np.int64), k, threads=1)
    overlaps.follow(np.array(reference))
    assert overlaps.matches[0, :2].tolist() == [0, -1]


def test_states_without_population_still_vote():
    assert vote_of([[0, 1, 1]] * 2, [1, 0, 0], 2).confidence.tolist() == [1, 1, 1]
    assert vote_of([[0, 1, 1]] * 2, [0, 0, 0], 2).stability.tolist() == [1, 1]


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 8), st.sampled_from([0.2, 0.5, 1]))
def test_against_the_plain_vote(seed, k, noise):
    rng = np.random.default_rng(seed)
    lumpings, populations = noisy_lumpings(rng, 6, 16, k, noise), rng.random(16)
    outcome = vote_of(lumpings, populations, k)
    assert_same_vote(outcome, plain_vote(lumpings, populations, k))
    assert list(dict.fromkeys(outcome.labels[outcome.labels >= 0].tolist())) == list(range(k))


@pytest.mark.parametrize(("count", "n", "k"), [(19, 40, 6), (4, 600, 3), (5, 100, 70)])
def test_against_the_plain_vote_with_many_lumpings_states_or_macrostates(count, n, k):
    rng = np.random.default_rng(n)
    lumpings, populations = noisy_lumpings(rng, count, n, k, 0.7), rng.random(n)
    assert_same_vote(vote_of(lumpings, populations, k), plain_vote(lumpings, populations, k))


def test_a_vote_that_is_cut_short_gives_the_stability_of_its_labels(monkeypatch):
    monkeypatch.setattr("bace_gpu._lumpings.vote._MAX_ROUNDS", 1)
    rng = np.random.default_rng(0)
    lumpings, populations = noisy_lumpings(rng, 9, 30, 4, 0.7), rng.random(30)
    assert_same_vote(vote_of(lumpings, populations, 4), plain_vote(lumpings, populations, 4, 1))


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(1, 25), st.sampled_from([1, 3, 2**50]))
def test_matchings_are_as_heavy_as_scipys(seed, k, heaviest):
    """Full and sparse tables, with many ties or none, and under references that change."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([k, 2 * k, 4 * k, k * k]))
    lumpings, weights = rng.integers(-1, k, (3, n), np.int32), rng.integers(1, heaviest + 1, n)
    overlaps = Overlaps(lumpings, weights, k, threads=1)
    for reference in rng.integers(-1, k, (3, n)):
        overlaps.follow(reference)
        for labels, match in zip(lumpings, overlaps.matches, strict=True):
            table = np.zeros((k + 1, k + 1), np.int64)
            np.add.at(table, (labels, reference), weights)
            table, matched = table[:k, :k], np.flatnonzero(match >= 0)
            assert len(set(match[matched])) == len(matched)
            assert table[matched, match[matched]].all()
            best = table[linear_sum_assignment(table, maximize=True)].sum()
            assert table[matched, match[matched]].sum() == best
