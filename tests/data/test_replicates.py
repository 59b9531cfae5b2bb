"""Seeds in bulk, and replicates that cost what their states cost."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

import bace_gpu as bg
from bace_gpu._base.settings import Hardware, Rules
from bace_gpu._batch.dispatcher import grow_trees
from bace_gpu._batch.sources import batch_sources
from bace_gpu._data.bootstrap import draws_of
from bace_gpu._data.counts import OpenCounts, as_counts
from bace_gpu._data.pattern import pattern_of
from bace_gpu._data.trim import trim_matrix, trim_replicate
from bace_gpu._trees.hierarchy import as_tree

from .. import models
from ..checks import assert_same_trees

pytestmark = pytest.mark.filterwarnings("ignore:trim=")


@pytest.mark.parametrize("seed", [0, 3**200])
def test_seeds_are_the_children_that_numpy_spawns(seed):
    draws = draws_of(bg.bootstrap_counts(models.simple(), 6, seed)[2:])
    children = np.random.SeedSequence(seed).spawn(6)[2:]
    assert_array_equal(draws.seed_words([3]), [children[3].generate_state(4, np.uint64)])
    assert draws.generator(1).bit_generator.state == np.random.PCG64(children[1]).state


@given(st.integers(0, 10_000), st.sampled_from(["connected", "none", "ergodic"]))
def test_trimming_values_is_trimming_their_matrix(seed, trim):
    rng = np.random.default_rng(seed)
    data = as_counts(2 * (rng.random((14, 14)) < 0.12) + np.diag(np.arange(14) == 9))
    values = rng.integers(0, 3, data.nnz).astype(float)
    values[data.indptr[9] + np.searchsorted(data[[9]].indices, 9)] = 1
    matrix = as_counts(sparse.csr_array((values, data.indices, data.indptr), shape=data.shape))
    counts, kept = trim_replicate(pattern_of(data), values, trim)
    expected_counts, expected = trim_matrix(matrix, trim)
    for name in "data", "indices", "indptr":
        assert_array_equal(getattr(counts, name), getattr(expected_counts, name), strict=True)
    for ours, theirs in zip(kept, expected, strict=True):
        assert_array_equal(ours, theirs, strict=True)


def far_apart(kind, n_replicates):
    dtrajs = 70_000 * models.simple_walk() + 5
    if kind == "trajectories":
        return bg.bootstrap_trajectories(dtrajs, 1, n_replicates, seed=0)
    return bg.bootstrap_counts(bg.count_transitions(dtrajs, 1), n_replicates, seed=0)


@pytest.mark.parametrize("kind", ["trajectories", "counts"])
@pytest.mark.parametrize("options", [{}, {"trim": "ergodic"}, {"variant": "classic"}], ids=str)
def test_gaps_in_the_numbers_cost_a_replicate_nothing(kind, options):
    replicates = far_apart(kind, 2)
    assert replicates[0].shape == (560_006, 560_006)
    trees = bg.coarse_grain_batch(replicates, backend="cpu", **options)
    assert_same_trees(trees, bg.coarse_grain_batch(list(replicates), backend="cpu", **options))

    def grow():
        list(
            grow_trees(
                *batch_sources(replicates), Rules(**options), Hardware("cpu", 1), refine_at=[3]
            )
        )

    grow()
    tracemalloc.start()
    grow()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500_000  # under a byte for each number


def test_gaps_in_the_numbers_change_no_draw():
    close = bg.bootstrap_counts(bg.count_transitions(models.simple_walk(), 1), 1, seed=0)
    assert_array_equal(far_apart("counts", 1)[0].data, close[0].data)


def test_counts_among_some_states():
    replicates, states = far_apart("trajectories", 3), np.array([5, 140_005, 210_005], np.int32)
    expected = replicates[2][states][:, states].toarray()
    assert_array_equal(draws_of(replicates).counts_among(2, states).toarray(), expected)


def test_trees_know_that_a_model_did_not_tell_its_size():
    for counts, is_open in (OpenCounts(models.simple()), True), (models.simple(), False):
        batch = bg.coarse_grain_batch(bg.bootstrap_counts(counts, 1, 0))
        assert (
            as_tree(batch[0]).open_ended == as_tree(bg.coarse_grain(counts)).open_ended == is_open
        )
