import inspect
import logging
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bace_gpu as bg

from .. import models
from ..checks import assert_same_trees, printed_evidence, same_partition


def classic(counts, **options):
    return bg.coarse_grain(counts, variant="classic", **options)


def test_simple_model():
    scores = [854.9531, 854.9531, 855.4281, 1072.334, 1072.334, 1082.500, 4853.221, 6724.230]
    assert_allclose(classic(models.simple()).log_bayes_factors, scores, rtol=5e-7)


@pytest.mark.parametrize("name", models.REAL)
def test_enspara_s_results_on_real_models(data, name):
    tree = classic(models.real(data, name))
    with np.load(data / name / "expected_classic.npz") as expected:
        scores = expected["log_bayes_factors"]
        assert_allclose(tree.log_bayes_factors[-len(scores) :], scores, rtol=1e-5)
        assert not tree.log_bayes_factors[: -len(scores)].any()
        levels = [key for key in expected if key.startswith("labels")]
        assert len(levels) >= 4
        for key in levels:
            assert same_partition(tree.labels(int(key[6:])), expected[key])


@pytest.fixture
def enspara_bace(need):
    need("enspara")
    from enspara.msm import bace

    logging.getLogger(bace.__name__).setLevel(logging.WARNING)
    return bace.bace


def with_weak_states(seed, chains):
    """A well-sampled model, and states with a count or two: some dead ends, one empty."""
    rng = np.random.default_rng(seed)
    counts = np.pad(3.0 * models.random_model("plain", seed, 30), (0, 12))
    for state in range(30, 41):
        counts[rng.integers(30), state] += rng.integers(1, 4) if state < 39 else 1
        if state < 39:
            np.add.at(
                counts[state], rng.integers(state if chains else 30, size=rng.integers(1, 3)), 1
            )
    order = rng.permutation(42)
    return counts[np.ix_(order, order)]


@pytest.mark.parametrize("chains", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_against_enspara_with_weak_states(enspara_bace, seed, chains):
    counts = with_weak_states(seed, chains)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        factors, lumpings = enspara_bace(counts.copy(), 2)
    ours, labels = bg.compat.bace(counts, 1)
    assert len(ours) >= 25
    assert_allclose(list(ours.values()), [factors[k] for k in ours], rtol=1e-5)
    # Once weak states absorb each other, enspara mislabels them; the others must still agree.
    compared = counts.sum(axis=1) > 2 if chains else slice(None)
    for lumping in list(lumpings.values())[: len(ours) - 1]:
        k = len(set(lumping[counts.sum(axis=1) > 2]))
        assert same_partition(labels[k][compared], lumping[compared])
    tree = classic(counts, trim="none")
    expected = [printed_evidence(counts, tree.labels(k)) for k in tree.n_macrostates]
    assert_allclose(tree.log_evidence, expected, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_enspara_s_merge_on_a_nan_is_not_reproduced(enspara_bace):
    """It scores a dead end with weight 0, takes the NaN for best, and so moves its counts."""
    counts, moved = np.pad(models.simple(), (0, 1)), np.pad(models.simple(), (0, 1))
    counts[4, 9] = 30
    moved[4, 4] += 30
    theirs = enspara_bace(counts.copy(), 2)[0]
    as_enspara, by_the_rules = (bg.compat.bace(c, 2)[0] for c in (moved, counts))
    assert as_enspara == pytest.approx({k: theirs[k] for k in as_enspara}, rel=1e-6)
    assert by_the_rules != pytest.approx(as_enspara, rel=1e-4)


@pytest.mark.parametrize("k", [2, 5, 8])
def test_compat_is_enspara_s_call(enspara_bace, k):
    ours, theirs = (inspect.signature(f).parameters for f in (bg.compat.bace, enspara_bace))
    assert [(p.name, p.default) for p in ours.values()] == [
        (p.name, p.default) for p in theirs.values()
    ]
    (factors, labels), (expected, lumpings) = (
        f(models.simple(), k) for f in (bg.compat.bace, enspara_bace)
    )
    assert factors == pytest.approx(expected, rel=1e-6)
    assert list(labels) == list(lumpings)
    for level, lumping in lumpings.items():
        assert_array_equal(labels[level], lumping)
    assert 0 not in labels


def test_pruning_by_hand():
    counts = np.pad(models.simple(), (0, 40))
    counts[9, 10] = counts[10, 7] = 1  # 9 joins 10, which joins 7 and takes 9 along
    counts[0, 11] = 5  # never left, so left out
    counts[12, 11] = 1  # joins that state, and is left out with it
    tree = classic(counts)
    assert tree.merges[:2].tolist() == [[9, 10], [7, 9]]
    assert tree.log_bayes_factors[:2].tolist() == [0, 0]
    assert tree.labels(3)[:14].tolist() == [*models.GROUPS, 2, 2, -1, -1, -1]
    assert len(classic(counts, min_states=10).merges) == 1
    assert len(classic(counts, max_bayes_factor=10).merges) == 2


def test_merging_ends_with_the_candidates():
    with pytest.raises(bg.InputError, match="no pair was left that the classic rules may merge"):
        classic(np.pad([[50, 1], [1, 50]], (0, 20))).labels(1)
    with pytest.raises(bg.InputError, match="prune every state"):
        classic([[50, 1], [1, 50]])


def test_batches_run_on_the_cpu():
    batch = [with_weak_states(seed, True) for seed in range(4)]
    ensemble = bg.coarse_grain_batch(batch, variant="classic", threads=2, trim="none")
    assert_same_trees(ensemble, [classic(counts, trim="none") for counts in batch])
    assert ensemble.backend == "cpu"
    with pytest.raises(bg.BackendError, match="cannot run variant='classic'"):
        classic(batch[0], backend="cuda")
