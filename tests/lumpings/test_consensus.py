import dataclasses
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import block_diag

import bace_gpu as bg
from bace_gpu._base import machine
from bace_gpu._lumpings.voters import consensus_of, consensuses_of
from bace_gpu._trees.hierarchy import as_tree
from bace_gpu._trees.tree import Member, Refined

from .. import models
from .plain_vote import assert_same_vote, plain_vote

pytestmark = pytest.mark.filterwarnings("ignore:trim=")


def members_of(ensemble):
    return [Member(as_tree(tree), {}) for tree in ensemble]


def populations_of(batch):
    return sum(counts.sum(axis=1) / counts.sum() for counts in batch)


def basins(*sizes, link=1):
    """Counts of basins in a row."""
    counts = block_diag(*(np.full((size, size), 50.0) for size in sizes))
    for first in np.cumsum(sizes)[:-1]:
        counts[first, first - 1] = counts[first - 1, first] = link
    return counts


def test_planted_basins_are_found_and_the_state_between_is_unsure(planted):
    consensus = planted.consensus(3)
    assert_array_equal(consensus.labels[:15], np.repeat([0, 1, 2], 5))
    assert consensus.confidence[:15].min() > 0.99
    assert_allclose(consensus.membership[15], [0.5, 0.5, 0], atol=0.15)
    assert consensus.confidence[15] < 0.65
    assert consensus.stability[2] == pytest.approx(1)
    assert 0.9 < consensus.stability[0] < 0.99


def test_suggested_levels_carry_their_stability(planted):
    suggested = planted.suggest_levels()
    assert next(iter(suggested)) == 3
    assert suggested[3] == pytest.approx(planted.consensus(3).stability.mean())


def test_coassignment_against_a_loop():
    batch = [models.random_model("plain", seed, 12) for seed in range(6)]
    batch[0][3] = batch[0][:, 3] = 0
    ensemble = bg.coarse_grain_batch(batch)
    lumpings = [tree.labels(4) for tree in ensemble]
    expected = [
        [np.mean([x[i] == x[j] for x in lumpings if min(x[i], x[j]) >= 0]) for j in range(12)]
        for i in range(12)
    ]
    assert_allclose(ensemble.coassignment(4), expected)


def test_a_large_model_needs_no_n_by_n_array(monkeypatch):
    n, rng = 10_500, np.random.default_rng(0)
    dtrajs = (rng.integers(n, size=(30, 1)) + rng.integers(-9, 10, (30, 4000)).cumsum(axis=1)) % n
    counts = bg.count_transitions([*dtrajs, np.arange(n)], 1)
    ensemble = bg.Ensemble([bg.coarse_grain(counts)] * 100)
    ensemble[:2].consensus(2)
    tracemalloc.start()
    assert_array_equal(ensemble.consensus(12).labels, ensemble[0].labels(12))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n / 8
    monkeypatch.setattr(machine, "free_memory", lambda: 5e8)
    with pytest.raises(bg.InputError, match=r"10,500 by 10,500 .* needs 0.9 GB.*membership"):
        ensemble.coassignment(12)


def test_models_of_different_sizes_cannot_vote():
    with pytest.raises(bg.InputError, match="2 to 9 states"):
        bg.coarse_grain_batch([models.simple(), [[1, 2], [3, 4]]]).consensus(2)


@pytest.mark.filterwarnings("error::UserWarning")
def test_replicates_are_refined_before_the_vote():
    batch = [models.random_model("plain", seed, 30) for seed in range(5)]
    ensemble = bg.coarse_grain_batch(batch)
    refined = np.array(
        [bg.refine(counts, tree, 4) for counts, tree in zip(batch, ensemble, strict=True)]
    )
    consensus = ensemble.consensus(4, refine_on=batch)
    assert_same_vote(consensus, plain_vote(refined, populations_of(batch), 4))
    gains = [bg.log_evidence(batch[r], refined[r]) - ensemble[r].log_evidence[-4] for r in range(5)]
    assert_allclose(consensus.refinement_gains, gains, atol=1e-6)
    assert max(gains) > 1


def test_levels_that_are_refined_already_are_not_refined_again():
    tree = as_tree(bg.coarse_grain(np.pad(models.simple(), (1, 0))))
    ready = Member(tree, {3: Refined(np.array(models.PCCA, np.int32), 7.0)})
    found = consensuses_of([ready, ready], [3, 2], refine_at=[3])
    assert found[3].labels.tolist() == [-1, *models.PCCA]
    assert found[3].refinement_gains.tolist() == [7, 7]
    assert found[2].refinement_gains is None
    assert consensuses_of([ready], [3])[3].labels.tolist() == [-1, *models.GROUPS]
    counts = [None, np.pad(models.simple(), (1, 0))]
    mixed = consensus_of([ready, Member(tree, {})], 3, counts)
    assert mixed.refinement_gains.tolist() == [7, 0]
    with pytest.raises(bg.InputError, match="sequence of the 2 count matrices"):
        consensus_of([ready, Member(tree, {})], 3, counts[1:])


def test_replicates_of_other_data_are_refined_as_they_are_or_refused():
    counts = np.pad(models.random_model("plain", 1, 20), (0, 2))
    ensemble = bg.coarse_grain_batch(bg.bootstrap_counts(counts, 2, seed=0))
    other = bg.bootstrap_counts(np.roll(counts, (2, 2), (0, 1)), 2, seed=0)
    with pytest.warns(UserWarning, match="2 of 2 matrices in refine_on are not the counts"):
        gains = [ensemble.consensus(3, refine_on=x).refinement_gains for x in (other, list(other))]
    assert_array_equal(*gains)
    with pytest.raises(bg.InputError, match="counts have 9 states, the tree 22"):
        ensemble.consensus(3, refine_on=bg.bootstrap_counts(models.simple(), 2))


@pytest.fixture(scope="module")
def uneven():
    """Trees that keep different states and stop at different levels."""
    rng = np.random.default_rng(5)
    batch = rng.poisson(models.random_model("plain", 3, 24), (20, 24, 24)) * rng.uniform(1, 2, 24)
    for counts, lost in zip(batch, rng.integers(0, 6, (20, 2)), strict=True):
        counts[lost] = counts[:, lost] = 0
    trees = (bg.coarse_grain(counts, min_states=2 + r % 3) for r, counts in enumerate(batch))
    return batch, bg.Ensemble(trees)


@pytest.mark.filterwarnings("ignore:only", "ignore:the consensus at")
@pytest.mark.parametrize("threads", [1, 3])
def test_several_levels_at_once_against_the_plain_vote(uneven, threads, monkeypatch):
    monkeypatch.setattr("bace_gpu._lumpings.cuts._LABELS_PER_CHUNK", 50)
    batch, ensemble = uneven
    found = consensuses_of(members_of(ensemble), [4, 1, 2, 9, 4, 3, 25], threads=threads)
    assert list(found) == [4, 2, 9, 3]
    for k, consensus in found.items():
        voters = [r for r in range(20) if k >= 2 + r % 3]
        lumpings = np.array([ensemble[r].labels(k) for r in voters])
        assert_same_vote(consensus, plain_vote(lumpings, populations_of(batch[voters]), k))


def test_levels_that_some_or_all_trees_lack(uneven):
    with pytest.warns(UserWarning, match="only 7 of the 20 trees can be cut at 2 states"):
        assert uneven[1].consensus(2).n_used == 7
    with pytest.raises(bg.InputError, match=r"no tree can be cut there.*k can be 2 to"):
        uneven[1].consensus(1)


@pytest.mark.parametrize("refined", [False, True])
def test_replicates_that_keep_another_component_do_not_vote(refined):
    chain = basins(5, 5, link=10)
    walks = models.walk(chain / chain.sum(axis=1, keepdims=True), 40, 300, seed=1)
    walks[20:] += 10
    replicates = bg.bootstrap_trajectories(walks, 1, 30, seed=1)
    ensemble = bg.coarse_grain_batch(replicates)
    with pytest.warns(UserWarning, match="of 30 replicates kept another component"):
        found = [ensemble.consensus(2).labels.tolist()]
    halves, absent = [0] * 5 + [1] * 5, [-1] * 10
    for keep, labels in (np.arange(10), halves + absent), (np.arange(10, 20), absent + halves):
        same_component = sum(tree.kept[keep[0]] for tree in ensemble)
        with pytest.warns(UserWarning, match=f"^{30 - same_component} of 30 replicates"):
            consensus = consensus_of(
                members_of(ensemble), 2, replicates if refined else None, keep=keep
            )
        found.append(labels)
        assert consensus.labels.tolist() == labels
        assert 5 < consensus.n_used == same_component < 25
        assert consensus.confidence.tolist() == [label >= 0 for label in labels]
        assert consensus.stability.tolist() == [1, 1]
        assert not refined or len(consensus.refinement_gains) == same_component
    assert found[0] in found[1:]


def test_gains_are_those_of_the_replicates_that_voted():
    trees = [as_tree(bg.coarse_grain(np.pad(models.simple(), pad))) for pad in ((9, 0), (0, 9))]
    groups = np.array(models.GROUPS, np.int32)
    members = [Member(trees[gain > 0], {3: Refined(groups, gain)}) for gain in range(3)]
    with pytest.warns(UserWarning, match="1 of 3 replicates kept another component"):
        assert consensuses_of(members, [3], refine_at=[3])[3].refinement_gains.tolist() == [1, 2]


def test_a_level_without_a_replicate_among_the_kept_states_has_no_consensus():
    members = members_of([bg.coarse_grain(np.pad(models.simple(), (0, 2)))])
    assert consensuses_of(members, [3], keep=np.array([9, 10])) == {}
    with pytest.raises(bg.InputError, match="no replicate has 3 macrostates among"):
        consensus_of(members, 3, keep=np.arange(6))


def test_states_that_find_no_place_are_announced():
    batch = np.array([basins(2, 2, 2, 2)] * 2)
    batch[0, :2] = batch[0, :, :2] = batch[1, 6:] = batch[1, :, 6:] = 0
    with pytest.warns(UserWarning, match="the consensus at 3 states labels 2 states -1"):
        assert bg.coarse_grain_batch(batch).consensus(3).labels.tolist()[:3] == [-1, -1, 0]


def test_memory_follows_the_states_that_occur():
    numbers, n = np.arange(1, 10) * 50_000, 450_001
    rows, columns = np.nonzero(models.simple())
    entries = models.simple()[rows, columns], (numbers[rows], numbers[columns])
    replicates = bg.bootstrap_counts(sparse.coo_array(entries, shape=(n, n)), 60, seed=0)
    ensemble = bg.coarse_grain_batch(replicates, backend="cpu")
    ensemble[:1].consensus(3, refine_on=replicates[:1])
    tracemalloc.start()
    consensus = ensemble.consensus(3, refine_on=replicates)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * n  # the labels and the confidence take 16
    assert np.flatnonzero(consensus.labels >= 0).tolist() == numbers.tolist()
    assert consensus.labels[numbers].tolist() == models.GROUPS
    assert_array_equal(consensus.membership[numbers], np.eye(3)[models.GROUPS])


def test_membership_is_made_dense_only_when_it_is_read(monkeypatch):
    n = 3500
    chain = sparse.diags_array([np.arange(1.0, n + 1), np.ones(n - 1)], offsets=[0, 1])
    tree = bg.coarse_grain(chain, min_states=n - 100)
    monkeypatch.setattr(machine, "free_memory", lambda: 7e7)
    consensus = pickle.loads(pickle.dumps(bg.Ensemble([tree] * 5).consensus(n - 100)))
    assert_array_equal(consensus.labels, tree.labels(n - 100))
    with pytest.raises(bg.InputError, match="membership of 3,500 states in 3,400 macrostates"):
        consensus.membership.sum()


def test_a_consensus_is_still_a_plain_dataclass(planted):
    consensus = planted.consensus(3)
    assert type(dataclasses.asdict(consensus)["membership"]) is np.ndarray
    assert consensus.membership is consensus.membership
    copy = dataclasses.replace(consensus, n_used=1)
    assert_array_equal(copy.membership, consensus.membership)


@pytest.mark.filterwarnings("ignore:only", "ignore:the consensus at")
def test_the_vote_is_the_same_without_numba(uneven, tmp_path):
    uneven[1].save(tmp_path / "trees")
    code = (
        "import pickle, sys; sys.modules['numba'] = None; import bace_gpu as bg\n"
        "trees = bg.load(sys.argv[1])\n"
        "found = trees.consensus(4), trees.consensus(9), trees.coassignment(4)\n"
        "sys.stdout.buffer.write(pickle.dumps(found))"
    )
    command = [sys.executable, "-W", "ignore::UserWarning", "-c", code, tmp_path / "trees"]
    *votes, together = pickle.loads(subprocess.check_output(command))
    for k, consensus in zip((4, 9), votes, strict=True):
        assert_same_vote(consensus, uneven[1].consensus(k))
    assert_array_equal(together, uneven[1].coassignment(4))


def test_two_seeds_agree_on_hp35(data):
    from scipy.optimize import linear_sum_assignment

    dtrajs = bg.read_trajectories(data / "hp35/microstates.txt")
    a, b = (
        bg.coarse_grain_batch(bg.bootstrap_trajectories(dtrajs, 50, 100, seed), backend="cpu")
        .consensus(12)
        .labels[dtrajs[0]]
        for seed in (1, 2)
    )
    overlap = np.bincount(12 * a + b, minlength=144).reshape(12, 12)
    assert overlap[linear_sum_assignment(overlap, maximize=True)].sum() >= 0.95 * len(a)
