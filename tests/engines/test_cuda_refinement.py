"""Refinement on the device, against the cores' and against the method as it is written."""

from concurrent.futures import CancelledError

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bace_gpu as bg
from bace_gpu._base.settings import Hardware, Rules
from bace_gpu._batch.checkpoint import Checkpoint
from bace_gpu._batch.coarse_grain import run_batch
from bace_gpu._batch.tree_builder import TreeBuilder
from bace_gpu._data.counts import as_counts
from bace_gpu._data.trim import trim_matrix
from bace_gpu._engines import Stop
from bace_gpu._engines.cuda import refining, self_test, timing
from bace_gpu._engines.cuda.devices import open_devices
from bace_gpu._engines.cuda.merging import Options, Tuning
from bace_gpu._engines.cuda.program import compile_kernels
from bace_gpu._engines.cuda.rows import send
from bace_gpu._engines.cuda.uploads import prepare, upload_rows
from bace_gpu._lumpings.refine import refine_level
from bace_gpu._trees.hierarchy import as_tree

from .. import models
from ..emulation.build import KernelFault
from ..emulation.stand_in import Card, StandIn
from ..lumpings.plain_search import evidence, plain_search
from .device_runs import model_of, replacing
from .test_cuda_host import TABLE_BYTES, launches, ready

pytestmark = pytest.mark.filterwarnings("ignore:trim=")
WHOLE_KINDS = "plain", "ties", "one_way", "dead_ends", "hub"


@pytest.fixture(scope="module", params=["emulated", pytest.param("gpu", marks=pytest.mark.gpu)])
def cupy(request):
    if request.param == "gpu":
        return pytest.importorskip("cupy")
    request.getfixturevalue("compiler")
    return StandIn(Card())


def search(cupy, batch, levels, tuning=None, min_states=1, cancelled=bool):
    """The searches alone, on trees from the cores. Returns each model's counts, tree and levels."""
    batch = [trim_matrix(as_counts(counts), "none")[0] for counts in batch]
    options = {"backend": "cpu", "trim": "none", "min_states": min_states}
    trees = [as_tree(bg.coarse_grain(counts, **options)) for counts in batch]
    cupy.cuda.Device(0).use()
    rows = upload_rows(cupy, [prepare(model_of(counts), Stop()) for counts in batch])
    pairs = np.full((rows.padded_states, 2), -(2**30), np.int32)
    for tree, first in zip(trees, rows.first_states, strict=True):
        pairs[first : first + len(tree.merges)] = tree.merges
    n_merges = np.array([len(tree.merges) for tree in trees])
    kernels = compile_kernels(cupy, refining.SOURCES, refining.EXPRESSIONS)
    options = Options(Stop(), tuning or Tuning(), cancelled, levels=levels)
    found = refining.refine(cupy, 1, kernels, rows, send(cupy, pairs), n_merges, options)
    return zip(batch, trees, found, strict=True)


def check(cupy, batch, levels, **options):
    """Returns the levels that each model has, and that the device left to the cores."""
    left = []
    for counts, tree, refined in search(cupy, batch, levels, **options):
        for k, found in refined.items():
            assert_same_level(found, refine_level(counts, tree, k), counts.sum())
        left.append([k for k in levels if tree.has_level(k) and k not in refined])
    return left


def assert_same_level(found, expected, total):
    assert_array_equal(found.labels, expected.labels)
    assert found.labels.dtype == expected.labels.dtype
    assert found.gain == pytest.approx(expected.gain, rel=1e-12, abs=1e-13 * float(total))


def scattered(n, seed, links=4):
    """So sparse that the cores walk its links, which offers macrostates in another order."""
    rng = np.random.default_rng(seed)
    return rng.integers(1, 6, (n, n)) * (rng.random((n, n)) < links / n) + np.roll(np.eye(n), 1, 0)


@pytest.mark.parametrize("kind", WHOLE_KINDS)
def test_labels_and_gains_are_the_cores(cupy, kind):
    batch = [models.random_model(kind, 1, 9), models.random_model(kind, 0, 36)]
    assert check(cupy, batch, [1, 3, 8, 9, 35]) == [[], []]


def test_the_method_as_it_is_written(cupy):
    counts = models.random_model("plain", 2, 14) + 1
    ((_, _, refined),) = search(cupy, [counts], [3, 5])
    tree = bg.coarse_grain(counts, backend="numpy")
    for k in 3, 5:
        labels = plain_search(counts, tree, k)
        assert_array_equal(refined[k].labels, labels)
        gain = evidence(counts, labels) - evidence(counts, tree.labels(k))
        assert 0 < refined[k].gain == pytest.approx(gain, rel=1e-10)


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 999), st.integers(2, 24), st.integers(1, 12), st.sampled_from([1, 3, 20]))
def test_any_small_model(cupy, seed, n, k, links):
    assert check(cupy, [scattered(n, seed, links)], [k]) == [[]]


@pytest.mark.long
def test_sparse_models_and_levels_wider_than_a_warp(cupy):
    batch = [scattered(130, 0), scattered(90, 1), models.landscape(100, 0)]
    assert check(cupy, batch, [12, 31, 64, 65]) == [[65]] * 3


def test_counts_near_32_bits(cupy):
    counts = models.random_model("plain", 4, 20)
    assert check(cupy, [counts * ((2**32 - 1) // counts.sum())], [2, 6]) == [[]]


def test_trees_that_end_early_and_models_in_components(cupy):
    components = np.kron(np.eye(3), models.random_model("plain", 0, 6))
    components[:6] *= 2
    components[6:12] *= 3
    assert check(cupy, [components], [2, 3, 4]) == [[]]
    ((_, _, refined),) = search(cupy, [scattered(20, 0)], [4, 5, 21], min_states=5)
    assert list(refined) == [5]


def test_a_deep_tree(cupy):
    """Each merge joins a state to the one just below it, so a state's root is far away."""
    steps = np.arange(70)
    weights = np.rint(3000 / (steps + 1) ** 1.5 * 50)
    counts = np.diag(weights) + np.diag(weights[1:], 1) + np.diag(weights[1:], -1)
    assert check(cupy, [counts], [2, 40]) == [[]]


def test_a_choice_that_rounding_would_decide_is_left_to_the_cores(cupy):
    """All rows are alike, so the scores of the detour's merges are nothing but rounding errors."""
    alike = np.outer(np.arange(1, 9), np.arange(3, 11))
    assert check(cupy, [alike, scattered(8, 0)], [3, 7]) == [[3], []]


def test_a_launch_may_end_after_any_step(emulate, monkeypatch):
    monkeypatch.setattr(timing, "FIRST_BUDGET", 1)
    cupy = emulate()
    assert check(cupy, [scattered(12, 3, 2)], [2, 5], tuning=Tuning(launch_seconds=0)) == [[]]
    assert len(launches(cupy.card(), "refine_levels")) > 200
    cupy.card().launches.clear()
    with pytest.raises(CancelledError):
        search(cupy, [scattered(12, 3)], [5], cancelled=lambda: True)
    assert len(launches(cupy.card(), "refine_levels")) == 1


@pytest.mark.parametrize("links", [7, 40])
def test_the_links_are_reversed_in_bounded_launches(emulate, monkeypatch, links):
    monkeypatch.setattr(refining, "_LINKS_PER_LAUNCH", links)
    cupy, batch = emulate(), [scattered(8, 0), scattered(30, 1)]
    assert check(cupy, batch, [4]) == [[], []]
    n_links = sum(np.count_nonzero(counts + counts.T) for counts in batch)
    assert len(launches(cupy.card(), "reverse_links")) == np.ceil(n_links / links)


def check_batch(batch, levels, store=None):
    found = run_batch(batch, Rules(), Hardware("cuda"), None, store, False, levels)
    expected = run_batch(batch, Rules(), Hardware("cpu"), None, None, False, levels)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.refined.keys() == theirs.refined.keys() != set()
        for k, level in ours.refined.items():
            assert_same_level(level, theirs.refined[k], ours.tree.weights.sum())


@pytest.fixture
def on_cores(monkeypatch):
    """The levels that the cores refine for a device, by member."""
    left, refine = {}, TreeBuilder.refine

    def watched(work, job, grown):
        left[job.index] = work.levels_left(grown)
        return refine(work, job, grown)

    monkeypatch.setattr(TreeBuilder, "refine", watched)
    return left


def test_replicates_are_refined_where_they_are_drawn(emulate, on_cores):
    (card,) = ready(emulate)
    rare = [
        *models.simple_walk(21, 60),
        [0, 9, 9, 0],
        [10, 11, 10, 11],
    ]  # one lost, two apart
    check_batch(bg.bootstrap_trajectories(rare, 1, 4, seed=0), [2, 4, 10])
    check_batch(bg.bootstrap_counts(scattered(20, 0), 2, seed=0, window=2), [4])
    assert not on_cores
    assert (card.free(), card.spins) == (card.memory, 0)


def test_the_cores_refine_what_the_device_does_not(emulate, on_cores):
    ready(emulate)
    small = scattered(10, 0)
    check_batch([small, small / 7, small * 2**30, scattered(66, 0, 1)], [65, 3])
    assert on_cores == {1: [3], 2: [3], 3: [65]}


def test_the_cores_refine_what_the_device_has_no_room_for(emulate, on_cores):
    (card,) = ready(emulate)
    card.memory = TABLE_BYTES + 100_000
    check_batch([scattered(70, 0, 1)], range(50, 65))
    assert card.refusals == 1
    assert on_cores == {0: list(range(50, 65))}


@pytest.mark.long
def test_planned_bytes_are_those_allocated(emulate):
    (card,) = ready(emulate)
    levels, uploads = range(50, 65), [prepare(model_of(scattered(127, 0, 1)), Stop())] * 3

    def stop(name):
        if name == "refine_levels":
            raise CancelledError

    card.before_launch = stop
    with pytest.raises(CancelledError):
        open_devices(None)[0].solve(uploads, Options(Stop(), Tuning(32), levels=levels))
    assert card.peak == pytest.approx(3 * uploads[0].device_bytes(False, levels), rel=0.03)


def test_a_checkpoint_keeps_the_devices_levels(emulate, on_cores, tmp_path):
    (card,) = ready(emulate)
    replicates = bg.bootstrap_counts(scattered(12, 0), 3, seed=0)
    for is_resumed in False, True:
        card.launches.clear()
        with Checkpoint(tmp_path) as store:
            check_batch(replicates, [2, 4], store)
        assert bool(card.launches) != is_resumed
    assert not on_cores


@pytest.mark.long
def test_a_dask_workers_device_refines(need, emulate, on_cores):
    need("distributed")
    from distributed import Client

    (card,) = ready(emulate)
    replicates = bg.bootstrap_counts(scattered(12, 0), 3, seed=0)
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        found = run_batch(replicates, Rules(), Hardware("cuda"), client, None, False, [4])
    assert launches(card, "refine_levels")
    assert not on_cores
    for grown, counts in zip(found, replicates, strict=True):
        expected = bg.refine(counts, bg.coarse_grain(counts, backend="cpu"), 4)
        assert_array_equal(grown.tree.spread(grown.refined[4].labels), expected)


def test_the_self_test_expects_what_the_cores_give():
    counts = self_test._refinement_case()
    tree = as_tree(bg.coarse_grain(counts, backend="cpu"))
    for k, (digits, gain) in self_test._REFINED.items():
        expected = refine_level(counts, tree, k)
        assert "".join(f"{label:x}" for label in expected.labels) == digits
        assert 0 < gain == pytest.approx(expected.gain, rel=1e-12)
    assert [(k + 2) * 40 > 2 * counts.nnz for k in self_test._REFINED] == [False, True]


@pytest.mark.long
@pytest.mark.parametrize(
    ("old", "new"),
    [("inward[link] = outward[low]", "inward[link] = outward[link]"), ("? -2 : 1", "? -1 : 1")],
)
def test_the_self_test_refuses_a_device_that_refines_wrongly(emulate, monkeypatch, old, new):
    monkeypatch.setattr(self_test, "INSTANCES", ())
    emulate(edit=replacing(old, new))
    with pytest.raises(bg.BackendError, match="GPU 0 does not give the CPU's refined labels"):
        open_devices(None)


@pytest.mark.long
@pytest.mark.parametrize("sanitizer", ["thread", "address"])
def test_sanitizers_are_clean(emulate, sanitizer):
    cupy = emulate(sanitizer=sanitizer)
    assert check(cupy, [scattered(5, 1), scattered(12, 3, 2)], [2, 5]) == [[], []]
    hub = scattered(35, 0, 1)  # more states, links and macrostates than a warp has lanes
    hub[3] += 1
    assert check(cupy, [hub], [31]) == [[]]


@pytest.mark.long
@pytest.mark.parametrize("barrier", ["the state's sums are complete", "the rows are joined before"])
def test_a_removed_barrier_is_caught(emulate, barrier):
    cupy = emulate(sanitizer="thread", edit=replacing(f"__syncwarp();  // {barrier}", "//"))
    with pytest.raises(KernelFault, match="ThreadSanitizer: data race"):
        check(cupy, [scattered(6, 3, 2)], [2])


@pytest.mark.parametrize("name", ["hp35", pytest.param("trpcage", marks=pytest.mark.slow)])
def test_real_models(cupy, data, name):
    assert check(cupy, [models.real(data, name)], [4, 12]) == [[]]


@pytest.mark.gpu
def test_a_real_batch_is_refined_on_the_device(on_cores):
    check_batch(bg.bootstrap_counts(models.landscape(300, 0), 500, seed=0), [2, 5, 12, 40, 64])
    assert len(on_cores) < 5
