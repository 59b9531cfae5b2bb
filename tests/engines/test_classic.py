import inspect
import logging
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import bace_gpu as bg

from .. import models
from ..checks import assert_same_trees, printed_evidence, printed_score, same_partition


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


def dense_classic(counts):
    """The rules as docs/method.md lists them, for a model without weak states."""
    counts, n = np.array(counts, float), len(counts)
    sizes, names, merges = np.ones(n), list(range(n)), []

    def score(i, j):
        a, b = (counts[k] + sizes[k] * sizes / n for k in (i, j))
        return np.float32(printed_score(a, b))

    scores = {(i, j): score(i, j) for i, j in np.argwhere(np.triu(counts, 1) > 1).tolist()}
    while scores:
        i, j = min(scores, key=lambda pair: (-(np.float32(1) / scores[pair]), pair))
        merges.append((sorted([names[i], names[j]]), scores[i, j]))
        counts[i] += counts[j]
        counts[:, i] += counts[:, j]
        sizes[i], names[i] = sizes[i] + sizes[j], min(names[i], names[j])
        counts[j] = counts[:, j] = sizes[j] = 0
        scores = {pair: value for pair, value in scores.items() if not {i, j} & set(pair)}
        for c in np.flatnonzero(counts[i] + sizes[i] * sizes / n > 1).tolist():
            if c != i:
                scores[i, c] = score(i, c)
    return merges


def clustered_star(seed):
    """Leaves that first merge in twos and threes, so that the hub meets states of several sizes."""
    counts = models.stars(150, 1, seed)
    for start in range(0, 150, 5):
        for group in slice(start, start + 2), slice(start + 2, start + 5):
            counts[group, group] += 400
    return counts


def components_at_the_limit():
    """Pieces of 2, 3 and 1 states: the pseudocounts between the first two reach 1, and no more."""
    return block_diag([[500, 499], [499, 500]], np.full((3, 3), 300) + 50 * np.eye(3), 700)


def shuffled_copies(seed):
    """Each merge ties with its like in the other copies, so the states' indices set the order."""
    counts = 9 * models.random_model("plain", seed, 8)
    order = np.random.default_rng(seed).permutation(40)
    return block_diag(*[counts + counts.T] * 5)[np.ix_(order, order)]


def star_of_giants():
    """The hub's own column outweighs the scores by far, in its row and in the leaves'."""
    counts = models.stars(60, 0, 0).astype(float)
    counts[0] += 3
    counts[:, 0] += 1e12
    return counts


SHAPES = {
    "star": lambda: models.stars(70, 1, 0),
    "three hubs": lambda: models.stars(70, 3, 1),
    "tied leaves": lambda: 30 * models.random_model("hub", 2, 70) + 20_000 * np.eye(70),
    "clustered": lambda: clustered_star(3),
    "components": components_at_the_limit,
    "copies": lambda: shuffled_copies(7),
    "giants": star_of_giants,
    "no hub": lambda: 3 * models.random_model("plain", 4, 30),
    "ties": lambda: 9 * models.random_model("ties", 5, 24) + 5000 * np.eye(24),
    "one way": lambda: 9 * models.random_model("one_way", 6, 24),
}


@pytest.mark.parametrize("name", SHAPES)
def test_against_the_rules_on_dense_rows(name):
    tree = classic(SHAPES[name](), trim="none")
    pairs, scores = zip(*dense_classic(SHAPES[name]()), strict=True)
    assert tree.merges.tolist() == list(pairs)
    assert_allclose(tree.log_bayes_factors, scores, rtol=2e-7)


@pytest.mark.long
@pytest.mark.parametrize("name", ["star", "three hubs", "clustered"])
def test_against_enspara_on_hubs(enspara_bace, name):
    counts = SHAPES[name]().astype(float)
    (factors, labels), (expected, lumpings) = (f(counts, 2) for f in (bg.compat.bace, enspara_bace))
    assert factors == pytest.approx(expected, rel=1e-5)
    assert all(same_partition(labels[k], lumpings[k]) for k in lumpings)
