import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bace_gpu as bg
from bace_gpu._base import machine
from bace_gpu._lumpings.consensus import vote

from .. import models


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


def test_a_vote_by_hand():
    lumpings = np.array([[0, 0, 1, 1, -1], [1, 1, 0, 0, -1], [0, 1, 1, -1, -1]])
    consensus = vote(lumpings, np.array([3.0, 1, 2, 2, 0]), 2)
    assert consensus.labels.tolist() == [0, 0, 1, 1, -1]
    assert_allclose(consensus.membership, [[1, 0], [2 / 3, 1 / 3], [0, 1], [0, 1], [0, 0]])
    assert_allclose(consensus.confidence, [1, 2 / 3, 1, 1, 0])
    assert_allclose(consensus.stability, [(2 + 3 / 4) / 3, (2 + 2 / 3) / 3])


@given(st.integers(0, 10**6), st.integers(1, 8))
def test_even_noise_gives_exactly_k_macrostates(seed, k):
    rng = np.random.default_rng(seed)
    lumpings = np.array(
        [rng.permutation([*range(k), *rng.integers(-1, k, 10 - k)]) for _ in range(7)]
    )
    consensus = vote(lumpings, rng.random(10), k)
    held = consensus.labels >= 0
    assert list(dict.fromkeys(consensus.labels[held].tolist())) == list(range(k))
    assert_allclose(consensus.membership.sum(axis=1), held)
    assert ((consensus.stability >= 0) & (consensus.stability <= 1)).all()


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


def test_replicates_are_refined_before_the_vote():
    batch = [models.random_model("plain", seed, 30) for seed in range(5)]
    ensemble = bg.coarse_grain_batch(batch)
    refined = np.array(
        [bg.refine(counts, tree, 4) for counts, tree in zip(batch, ensemble, strict=True)]
    )
    consensus = ensemble.consensus(4, refine_on=batch)
    populations = sum(counts.sum(axis=1) / counts.sum() for counts in batch)
    assert_allclose(consensus.membership, vote(refined, populations, 4).membership)
    gains = [bg.log_evidence(batch[r], refined[r]) - ensemble[r].log_evidence[-4] for r in range(5)]
    assert_allclose(consensus.refinement_gains, gains, atol=1e-6)
    assert max(gains) > 1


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
