"""The same assertions for every engine: NumPy, the CPU, emulated CUDA and, if asked, a GPU."""

import math
import sys
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import bace_gpu as bg
from bace_gpu._engines import backends
from bace_gpu._engines.cuda import open_engine
from bace_gpu._engines.cuda.merging import Tuning

from .. import models
from ..checks import (
    assert_expected_merges,
    assert_same_tree,
    assert_same_trees,
    printed_evidence,
    replay,
)
from ..emulation.stand_in import Card, StandIn

TUNINGS = {
    "dense-32": Tuning(32, dense=True),
    "dense-96-global-resumed": Tuning(96, dense=True, shared_bytes=0, launch_seconds=0),
    "chunked-32-global-resumed": Tuning(32, dense=False, shared_bytes=0, launch_seconds=0),
    "chunked-128": Tuning(128, dense=False),
    "chunked-512": Tuning(512, dense=False),
}
QUICK = "dense-32", "chunked-32-global-resumed"
ON_GPU = [pytest.param(f"gpu:{name}", marks=pytest.mark.gpu) for name in (*TUNINGS, "default")]
ENGINES = [
    "numpy",
    "cpu",
    *(
        pytest.param(f"emulated:{name}", marks=() if name in QUICK else pytest.mark.long)
        for name in TUNINGS
    ),
    *ON_GPU,
]
EMULATED = StandIn(Card())  # one for all tests, so that the device is tested once


@pytest.fixture(params=ENGINES)
def backend(request, monkeypatch):
    place, _, tuning = request.param.partition(":")
    if not tuning:
        return place
    if place == "emulated":
        request.getfixturevalue("compiler")
        monkeypatch.setitem(sys.modules, "cupy", EMULATED)
    monkeypatch.setattr(backends, "open_engine", partial(open_engine, tuning=TUNINGS.get(tuning)))
    return "cuda"


def test_simple_model(backend):
    tree = bg.coarse_grain(models.simple(), backend=backend)
    assert tree.backend == backend
    assert tree.merges.tolist() == [[1, 2], [7, 8], [4, 5], [0, 1], [6, 7], [3, 4], [0, 3], [0, 6]]
    scores = [855.4173, 855.4173, 856.1107, 1073.738, 1073.738, 1085.055, 4864.094, 6742.734]
    assert_allclose(tree.log_bayes_factors, scores, rtol=5e-7)
    assert tree.labels(3).tolist() == models.GROUPS
    assert tree.log_evidence[-3] == pytest.approx(-12212.097, abs=1e-3)


def test_two_states_by_hand(backend):
    # Rows with no column in common: the score is (2 + 2) ln 2.
    tree = bg.coarse_grain([[0, 2], [2, 0]], backend=backend)
    assert tree.log_bayes_factors == pytest.approx([4 * math.log(2)])
    assert tree.log_evidence == pytest.approx([0, -4 * math.log(2)])


def test_one_state(backend):
    tree = bg.coarse_grain([[5]], backend=backend)
    assert tree.merges.shape == (0, 2)
    assert tree.labels(1).tolist() == [0]
    assert tree.log_evidence == pytest.approx([0], abs=1e-12)


def test_ties_go_to_the_lowest_pair(backend):
    ring = 5 * (np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0) + np.eye(4))
    # Four pairs tie at 10 ln 2, and then (0, 2) and (0, 3) tie below the untouched (2, 3).
    assert bg.coarse_grain(ring, backend=backend).merges.tolist() == [[0, 1], [0, 2], [0, 3]]


def test_a_tie_between_rows_goes_to_the_lowest_second_state(backend):
    counts = [[0, 1, 1, 0], [0, 2, 0, 0], [0, 0, 1, 0], [0, 0, 1, 0]]
    # 2 and 3 are alike. Then 0 is as far from the two as from 1.
    assert bg.coarse_grain(counts, backend=backend).merges.tolist() == [[2, 3], [0, 1], [0, 2]]


def test_small_models_full_of_ties(backend):
    batch = np.random.default_rng(0).choice([0, 0, 0, 0, 1, 2], (40, 6, 6))
    found, expected = (
        bg.coarse_grain_batch(list(batch), backend=name, trim="none") for name in (backend, "cpu")
    )
    assert_same_trees(found, expected)


def test_counts_that_add_to_a_power_of_two(backend):
    for half in 2**7, 2**11, 2**15:  # where tables tend to end
        counts = [[half, 5, 1], [half, 90, 7], [3, 4, 50]]
        replay(counts, bg.coarse_grain(counts, backend=backend))


def test_nearly_equal_rows_tie_exactly(backend):
    row, steps = np.array([10000043, 10000235, 10000254, 10000225, 10000166]), np.arange(5)
    counts = row[(steps[:, None] - steps) % 5]
    tree = bg.coarse_grain(counts, backend=backend)
    assert tree.merges[0].tolist() == [0, 1]  # the lowest of five pairs with one score
    assert_same_tree(tree, bg.coarse_grain(counts, backend="numpy"))


def test_evidence_beside_huge_self_counts(backend):
    counts = models.simple() + 1e13 * np.eye(9)
    found, expected = (bg.coarse_grain(counts, backend=name) for name in (backend, "numpy"))
    assert_allclose(found.log_evidence, expected.log_evidence, rtol=1e-12)


def test_proportional_rows_score_exactly_zero(backend):
    tree = bg.coarse_grain(np.outer([3, 7, 1, 11], [0.1, 0.7, 1.3, 2.9]), backend=backend)
    assert tree.merges.tolist() == [[0, 1], [0, 2], [0, 3]]
    assert_array_equal(tree.log_bayes_factors, 0)


@pytest.mark.parametrize("kind", models.KINDS)
def test_random_models_in_one_batch(backend, kind):
    batch = [models.random_model(kind, seed, n) for seed, n in enumerate((None, 7, 16))]
    trees = bg.coarse_grain_batch(batch, backend=backend)
    if backend != "numpy":
        assert_same_trees(trees, bg.coarse_grain_batch(batch, backend="numpy"))
        return
    for counts, tree in zip(batch, trees, strict=True):
        replay(counts, tree)
        expected = [printed_evidence(counts, tree.labels(k)) for k in tree.n_macrostates]
        assert_allclose(tree.log_evidence, expected, rtol=1e-10, atol=1e-12 * counts.sum())


def test_whole_and_fractional_models_of_many_sizes(backend):
    kinds, sizes = ("plain", "fractions", "hub", "huge", "ties"), (31, 32, 70, 33, 64)
    batch = [models.random_model(kind, 7, n) for kind, n in zip(kinds, sizes, strict=True)]
    trees = bg.coarse_grain_batch(batch, backend=backend)
    assert_same_trees(trees, [bg.coarse_grain(counts, backend="cpu") for counts in batch])


@pytest.mark.parametrize("total", [2**32 - 1, 2**32])
def test_totals_at_the_edge_of_32_bits(backend, total):
    counts = models.simple() * 300_000
    counts[4, 4] += total - counts.sum()
    replay(counts, bg.coarse_grain(counts, backend=backend))


def test_stopping_rules(backend):
    full = bg.coarse_grain(models.simple(), backend="numpy")
    for min_states, n_merges in (3, 6), (9, 0), (50, 0):
        tree = bg.coarse_grain(models.simple(), backend=backend, min_states=min_states)
        assert_array_equal(tree.merges, full.merges[:n_merges])
        assert_allclose(tree.log_evidence, full.log_evidence[: n_merges + 1])
    counts = np.rint(models.simple() / 100) + np.eye(9, k=1)
    scores = bg.coarse_grain(counts, backend="numpy").log_bayes_factors
    for limit in scores[4] * 0.999, scores[4] * 1.001, 0:
        tree = bg.coarse_grain(counts, backend=backend, max_bayes_factor=math.exp(limit))
        assert len(tree.merges) == np.argmax(scores >= limit)
        with pytest.raises(bg.InputError, match="max_bayes_factor stopped"):
            tree.labels(1)


def test_components_are_never_joined(backend):
    counts = block_diag(models.simple(), [[4]], [[1, 2], [3, 4]])
    tree = bg.coarse_grain(counts, backend=backend, trim="none")
    assert tree.labels(3).tolist() == [0] * 9 + [1, 2, 2]
    replay(counts, tree)


@pytest.mark.parametrize("name", ["ala2", "hp35"])
@pytest.mark.parametrize(
    "backend", ["numpy", "cpu", "emulated:dense-32", "emulated:chunked-128", *ON_GPU], indirect=True
)
def test_real_models(backend, data, name):
    assert_expected_merges(bg.coarse_grain(models.real(data, name), backend=backend), data / name)


@pytest.mark.parametrize("engine", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_trpcage(data, engine):
    counts = models.real(data, "trpcage")
    assert_expected_merges(bg.coarse_grain(counts, backend=engine), data / "trpcage")


@pytest.mark.slow
def test_trpcage_emulated(data, emulate):
    emulate()
    tree = bg.coarse_grain(models.real(data, "trpcage"), backend="cuda")
    assert_expected_merges(tree, data / "trpcage")


def test_merge_order_does_not_depend_on_scale(data):
    counts = models.real(data, "hp35")
    tree, scaled = bg.coarse_grain(counts), bg.coarse_grain(counts / 50)
    assert_array_equal(scaled.merges, tree.merges)
    assert_allclose(scaled.log_bayes_factors * 50, tree.log_bayes_factors, rtol=2e-7)
    assert tree.log_evidence[-12] == pytest.approx(-3522748.26, abs=0.01)


def test_asymmetric_network(data):
    counts = bg.read_counts(data / "csn/counts.npz")[:700, :700]
    cpu, dense = (bg.coarse_grain(counts, backend=b, trim="none") for b in ("cpu", "numpy"))
    assert_same_tree(cpu, dense)


@pytest.mark.parametrize("kind", models.KINDS)
def test_cpu_on_larger_models(kind):
    batch = [models.random_model(kind, seed, 130) for seed in range(2)]
    assert_same_trees(*(bg.coarse_grain_batch(batch, backend=b) for b in ("cpu", "numpy")))


ENTRIES = st.sampled_from([0, 0, 0, 0, 1, 1, 2, 8, 9, 0.25, 1 / 3, 1e3, 2.0**31, 1e-30, 1e15])


@given(st.integers(1, 12).flatmap(lambda n: arrays(float, (n, n), elements=ENTRIES)))
def test_any_small_matrix(counts):
    counts[0, 0] += 2
    cpu, dense = (bg.coarse_grain(counts, backend=b, trim="none") for b in ("cpu", "numpy"))
    assert_same_tree(cpu, dense)
    replay(counts, cpu)
