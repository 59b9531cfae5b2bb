"""Replicates that are drawn on the device, against the host's."""

import sys
import threading
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import bace_gpu as bg
from bace_gpu._base.settings import Hardware, Rules
from bace_gpu._batch.dispatcher import grow_trees
from bace_gpu._batch.sources import ReplicateSource
from bace_gpu._batch.used_devices import device_projector
from bace_gpu._data.bootstrap import BlockSampler, draws_of
from bace_gpu._engines import backends
from bace_gpu._engines.cuda import (
    drawing,
    open_engine,
    replicate_kernels,
    self_test,
    timing_kernels,
)
from bace_gpu._engines.cuda.devices import open_devices
from bace_gpu._engines.cuda.drawing import random_inputs
from bace_gpu._engines.cuda.merging import Tuning
from bace_gpu._engines.cuda.program import compile_kernels
from bace_gpu._engines.cuda.resampling import Lumper, Projector, Resampler
from bace_gpu._trees.hierarchy import as_hierarchy, as_tree

from .. import models
from ..checks import assert_same_trees
from ..emulation.build import KernelFault
from ..emulation.stand_in import Card, StandIn
from .device_runs import replacing
from .test_cuda_host import launches, ready

pytestmark = pytest.mark.filterwarnings("ignore:trim=", "ignore:these counts are fractional")
EMULATED = StandIn(Card())  # one for most tests, so that the device is tested once


def stored_blocks(by_block, n_states):
    """A trajectory bootstrap too large to count here; `by_block` has a row for each cell."""
    keys = np.flatnonzero(by_block.sum(axis=1))
    blocks = sparse.csc_array(by_block[keys].astype(float))
    source = keys, blocks.data, blocks.indices, blocks.indptr
    sampler = BlockSampler.__new__(BlockSampler)
    sampler.__setstate__({"description": "", "source": source, "n_states": n_states})
    return sampler


def walks(seed=0):
    """Two sets of states that one short trajectory joins, with gaps in the numbers."""
    rng = np.random.default_rng(seed)
    left, right = (first + 3 * rng.integers(45, size=(11, 60)) for first in (1, 2))
    left[:, ::2] = 7
    return [*left, *right, [1, 2], [200, 201, 202], [203, 203]]


def equal_components():
    """Each trajectory is a component of the same weight, so the heaviest are often several."""
    return [[(7 * t) % 40, 40 + t, 40 + t] for t in range(40)]


def mixed_counts():
    """Rows with large entries, small ones, both and none; links that are easily lost."""
    counts = models.random_model("dead_ends", 3, 70) * np.kron(np.eye(2), np.ones((35, 35)))
    counts[:, 5] *= 30
    counts[9], counts[0, 69], counts[40, :35:2] = 100 * (counts[9] > 0), 1, 0
    counts[20, 35:] = 0
    counts[21, :35] += 3
    return np.pad(counts, (2, 1))


def long_rows():
    return models.random_model("plain", 1, 80) + 1


def heavy_blocks():
    """The totals lie on both sides of 2^32."""
    by_block = np.random.default_rng(0).integers(0, 3, (36, 6))
    by_block[7, 0] = 2**31 + 5
    return stored_blocks(by_block, 6)


CASES = {
    "walks": lambda: bg.bootstrap_trajectories(walks(), 1, 6, 1),
    "equal components": lambda: bg.bootstrap_trajectories(equal_components(), 1, 12, 2**70),
    "blocks": lambda: bg.bootstrap_trajectories(np.arange(330) // 4, 1, 9, 3)[8::-3],
    "heavy blocks": lambda: bg.Replicates(heavy_blocks(), range(8), 1),
    "counts": lambda: bg.bootstrap_counts(mixed_counts(), 6, 4),
    "fractions": lambda: bg.bootstrap_counts(models.random_model("fractions", 0, 20), 3, 5),
    "window": lambda: bg.bootstrap_counts(long_rows(), 3, 6, window=7),
    "only small": lambda: bg.bootstrap_counts(np.eye(40, k=-1) + np.eye(40), 4, 7),
    "only large": lambda: bg.bootstrap_counts(np.full((3, 3), 90), 2, 8),
    "all tie": lambda: bg.bootstrap_counts(np.diag([1, *[3] * 70]), 1, 8),  # also within a lane
    "dead ends": lambda: bg.bootstrap_counts(models.random_model("dead_ends", 0, 12), 2, 8),
    "one state": lambda: bg.bootstrap_counts([[0, 0], [0, 5]], 2, 8),
    "huge": lambda: bg.bootstrap_counts(mixed_counts() + 2**33 * np.eye(73), 3, 9, window=2),
}


@pytest.fixture(params=["emulated", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request, monkeypatch):
    if request.param == "emulated":
        request.getfixturevalue("compiler")
        monkeypatch.setitem(sys.modules, "cupy", EMULATED)
    return open_devices([0])[0]


def compiled(cupy):
    kernels = compile_kernels(cupy, replicate_kernels.SOURCES, replicate_kernels.EXPRESSIONS)
    return replicate_kernels.ReplicateKernels(cupy, kernels, 1)


def trimmed(counts, keep_all):
    """By the words of the method, with SciPy's search."""
    counts = counts.toarray()
    kept = (counts + counts.T).any(axis=0)
    n_seen, components = kept.sum(), connected_components(counts, directed=False)[1]
    if not keep_all:
        weights = [counts[components == component].sum() for component in components]
        kept = components == components[np.argmax(weights)]
    inside = counts[np.ix_(kept, kept)]
    return inside, np.flatnonzero(kept), n_seen - kept.sum(), 1 - inside.sum() / counts.sum()


def check_drawn(kernels, replicates, keep_all=False):
    draws = draws_of(replicates)
    inputs = random_inputs(draws, range(len(draws)))
    rows, all_kept = Resampler(kernels, draws.sampler).make(inputs, keep_all, 2)
    starts, targets, amounts = (a.get().ravel() for a in (rows.starts, rows.targets, rows.amounts))
    assert rows.whole == all(counts.sum() < 2**32 for counts in replicates)
    for index, (counts, kept) in enumerate(zip(replicates, all_kept, strict=True)):
        inside, states, *dropped = trimmed(counts, keep_all)
        assert_array_equal(kept.states, states)
        assert_array_equal(kept.weights, inside.sum(axis=1).astype(np.float32))
        assert list(kept[2:]) == dropped
        assert (rows.n_states[index], rows.max_merges[index]) == (
            len(states),
            max(len(states) - 2, 0),
        )
        linked = (inside + inside.T) > 0
        own = starts[rows.first_states[index] :][: len(states) + 1]
        assert_array_equal(np.diff(own), linked.sum(axis=1))
        assert_array_equal(targets[own[0] : own[-1]], np.nonzero(linked)[1])
        assert_array_equal(amounts[own[0] : own[-1]], inside[linked])
        assert rows.n_chunks[index] == np.ceil(linked.sum(axis=1) / 32).sum()
    return all_kept


def check_projected(kernels, replicates, a, b):
    draws, rng = draws_of(replicates), np.random.default_rng(0)
    states = draws.sampler.pattern.states
    left, right = (rng.random((replicates[0].shape[0], width)) for width in (a, b))
    projector = Projector(kernels, draws.sampler, left[states], np.asfortranarray(right[states]))
    expected = [left.T @ counts.toarray() @ right for counts in replicates]
    assert_allclose(
        projector.project(random_inputs(draws, range(len(draws)))), expected, rtol=1e-13
    )


def check_lumped(kernels, replicates, n_groups):
    """Group -1 is left out."""
    draws, n = draws_of(replicates), replicates[0].shape[0]
    groups = np.random.default_rng(0).integers(-1, n_groups, (len(draws), n))
    occurring = np.ascontiguousarray(groups[:, draws.sampler.pattern.states], np.uint8)
    inputs = random_inputs(draws, range(len(draws)))
    found = Lumper(kernels, draws.sampler).lump(inputs, occurring, n_groups)
    for lumped, counts, own in zip(found, replicates, groups, strict=True):
        member = own[:, None] == np.arange(n_groups)
        assert_array_equal(lumped, member.T @ counts.toarray() @ member)


@pytest.mark.parametrize("case", CASES)
def test_replicates_are_the_hosts_entry_for_entry(device, case):
    with device.exclusively():
        for keep_all in False, True:
            check_drawn(device.kernels, CASES[case](), keep_all)


def test_the_cases_lose_states_and_fall_into_components():
    for case in "walks", "equal components", "blocks", "counts", "only small":
        found = [trimmed(counts, False) for counts in CASES[case]()]
        assert any(dropped for _, _, dropped, _ in found), case
        assert len({tuple(states) for _, states, _, _ in found}) > 1, case
    assert len({counts.sum() < 2**32 for counts in CASES["heavy blocks"]()}) == 2


def test_a_total_of_exactly_32_bits_is_wide(device):
    with device.exclusively():
        for total in 2**32 - 1, 2**32:
            check_drawn(device.kernels, bg.bootstrap_counts([[total - 9, 4], [3, 2]], 1, 0))
            check_drawn(
                device.kernels,
                bg.Replicates(stored_blocks(np.array([[total]]), 1), [0], 0),
            )


@pytest.mark.long
def test_so_many_blocks_that_numpy_rejects_some_words(device):
    n_blocks = 300_001  # about 11 words in each replicate
    by_block = np.eye(4, dtype=np.int8)[:, np.arange(n_blocks) % 4]
    with device.exclusively():
        check_drawn(device.kernels, bg.Replicates(stored_blocks(by_block, 2), range(2), 0))


@pytest.mark.parametrize("case", ["walks", "counts"])
def test_long_draws_are_cut_into_launches(emulate, monkeypatch, case):
    cupy = emulate()
    cupy.cuda.Device(0).use()
    monkeypatch.setattr(replicate_kernels, "_ATOMICS_PER_LAUNCH", 1500)
    check_drawn(compiled(cupy), CASES[case]())
    assert len(launches(cupy.card(), "add_blocks" if case == "walks" else "draw_small")) > 3


@pytest.mark.parametrize(("case", "a", "b"), [("counts", 1, 1), ("window", 37, 45), ("huge", 3, 2)])
def test_projections(device, case, a, b):
    with device.exclusively():
        check_projected(device.kernels, CASES[case](), a, b)


@pytest.mark.parametrize(("case", "n_groups"), [("walks", 1), ("window", 200), ("huge", 3)])
def test_lumped_counts(device, monkeypatch, case, n_groups):
    monkeypatch.setattr(replicate_kernels, "_ATOMICS_PER_LAUNCH", 3000)
    with device.exclusively():
        check_lumped(device.kernels, CASES[case](), n_groups)


def check_trees(replicates, **options):
    trees = bg.coarse_grain_batch(replicates, **{"backend": "cuda"} | options)
    options.pop("devices", None)
    expected = bg.coarse_grain_batch(list(replicates), backend="cpu", **options)
    assert_same_trees(trees, expected)
    for ours, theirs in zip(map(as_tree, trees), map(as_tree, expected), strict=True):
        assert_array_equal(ours.weights, theirs.weights)
        assert ours.record == theirs.record._replace(backend="cuda")


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("equal components", {"trim": "none"}),
        ("blocks", {"min_states": 3}),
        ("heavy blocks", {}),
        ("fractions", {"max_bayes_factor": 1e5}),
        ("dead ends", {"trim": "ergodic"}),
        ("one state", {}),
        pytest.param("walks", {}, marks=pytest.mark.long),
        pytest.param("huge", {}, marks=pytest.mark.long),
    ],
)
def test_trees_in_either_layout(device, monkeypatch, dense, case, options):
    monkeypatch.setattr(backends, "open_engine", partial(open_engine, tuning=Tuning(64, dense)))
    check_trees(CASES[case](), **options)


def small_walks(n_replicates, n_walkers=24):
    return bg.bootstrap_trajectories(models.simple_walk(n_walkers, 20), 1, n_replicates, seed=0)


def test_replicates_of_two_bootstraps_in_one_sub_batch(device):
    batches = small_walks(1), bg.bootstrap_counts(models.simple(), 1, 0)
    jobs = [ReplicateSource(draws_of(batch), 0) for batch in batches]
    found = dict(grow_trees(jobs, 2, Rules(), Hardware("cuda")))
    trees = [as_hierarchy(found[job].tree) for job in jobs]
    assert_same_trees(trees, [bg.coarse_grain(batch[0], backend="cpu") for batch in batches])


def traffic(card, replicates):
    card.uploaded = card.downloaded = 0
    bg.coarse_grain_batch(replicates, backend="cuda", min_states=100)
    return np.array([card.uploaded, card.downloaded])


@pytest.mark.long
@pytest.mark.parametrize("kind", ["blocks", "rows"])
def test_the_data_goes_up_once_and_no_counts_come_down(emulate, kind):
    (card,) = ready(emulate, Card(processors=1))
    counts = np.random.default_rng(0).integers(1, 9, (60, 60))
    replicates = bg.bootstrap_counts(counts, 12, 0)
    if kind == "blocks":
        by_block = np.zeros((3600, 9000), np.int8)
        by_block[np.arange(9000) % 3600, np.arange(9000)] = 1
        replicates = bg.Replicates(stored_blocks(by_block, 60), range(12), 0)
    up, down = (traffic(card, replicates) - traffic(card, replicates[:6])) / 6  # a part more
    assert up <= 96
    assert down < 50 * 64 < 4 * counts.size
    assert card.free() == card.memory


def test_what_a_device_cannot_draw_exactly_is_uploaded(emulate, monkeypatch):
    (card,) = ready(emulate)
    check_trees(bg.bootstrap_counts(models.simple() * 2.0**41, 2, 0))
    monkeypatch.setattr(drawing, "_NUMPY_DRAWS", [1, 2, 3])
    monkeypatch.setattr(drawing, "_numpy_draws_as_known", drawing._numpy_draws_as_known.__wrapped__)
    check_trees(small_walks(2))
    assert not launches(card, "survey_rows")


@pytest.mark.long
@pytest.mark.parametrize(
    "make", [small_walks, lambda n: bg.bootstrap_counts(models.simple(), n, 0)]
)
def test_running_out_of_memory_at_each_allocation(emulate, monkeypatch, make):
    (card,) = ready(emulate)
    cupy, replicates = sys.modules["cupy"], make(2)
    expected, allocate, calls = bg.coarse_grain_batch(replicates, backend="cpu"), cupy.empty, []

    def empty(shape, dtype):
        calls.append(shape)
        if len(calls) == failing:
            raise cupy.cuda.memory.OutOfMemoryError
        return allocate(shape, dtype)

    monkeypatch.setattr(cupy, "empty", empty)
    monkeypatch.setattr(backends, "open_engine", partial(open_engine, tuning=Tuning(32)))
    failing, outcomes = 0, []
    bg.coarse_grain_batch(replicates, backend="cuda")
    for failing in range(1, len(calls) + 1, 2):  # noqa: B007
        calls.clear()
        try:
            assert_same_trees(bg.coarse_grain_batch(replicates, backend="cuda"), expected)
            outcomes.append("halved")
        except bg.BackendError as error:
            outcomes.append(str(error))
        assert card.free() == card.memory
    refusal = "GPU 0 is out of memory: there is no room for the data; free the device, or use "
    assert list(dict.fromkeys(outcomes)) == [f"{refusal}backend='cpu'", "halved"]


@pytest.mark.long
def test_replicates_are_cut_to_free_memory(emulate):
    (card,) = ready(emulate)
    replicates = bg.bootstrap_counts(np.full((100, 100), 9), 8, 0)
    grow = partial(bg.coarse_grain_batch, replicates, backend="cuda", min_states=100)
    grow()
    card.memory, card.launches = int(0.8 * card.peak), []
    grow()
    assert card.refusals == 0
    first, rest = (grid[1] for grid in launches(card, "survey_rows"))
    assert 1 < rest <= first  # since the rest has the memory that the first gave back
    card.memory //= 5
    with pytest.raises(bg.BackendError, match="out of memory: a model of 100 states"):
        grow()


def test_two_devices_each_get_the_data(emulate):
    cards = ready(emulate, Card(), Card())
    both_busy = threading.Barrier(2, timeout=60)
    for card in cards:
        card.before_launch = lambda name: name.startswith("add_blocks") and both_busy.wait()
    check_trees(small_walks(6))
    assert [launches(card, "add_blocks")[0][1] for card in cards] == [3, 3]
    assert [card.free() for card in cards] == [card.memory for card in cards]


def test_a_resumed_batch_draws_only_what_is_missing(emulate, tmp_path):
    (card,) = ready(emulate, Card(processors=1))
    replicates = small_walks(18)  # three parts

    def fail_in_the_last_part(name):
        if name.startswith("add_blocks") and len(launches(card, name)) == 3:
            raise RuntimeError("cudaErrorLaunchFailure")

    card.before_launch = fail_in_the_last_part
    with pytest.raises(bg.BackendError, match="LaunchFailure"):
        bg.coarse_grain_batch(replicates, backend="cuda", checkpoint=tmp_path)
    card.before_launch, card.launches = None, []
    trees = bg.coarse_grain_batch(replicates, backend="cuda", checkpoint=tmp_path)
    assert sum(grid[1] for grid in launches(card, "add_blocks")) in (6, 12)
    assert_same_trees(trees, bg.coarse_grain_batch(replicates, backend="cpu"))


def test_the_devices_that_grew_the_trees_project_them(emulate, monkeypatch):
    cards = ready(emulate, Card(), Card())
    replicates = bg.bootstrap_counts(np.pad(models.simple(), (1, 2)), 21, 0)[::3]
    draws, rng = draws_of(replicates), np.random.default_rng(0)
    assert device_projector(draws, Hardware()) is None
    bg.coarse_grain_batch(replicates, backend="cuda", min_states=9)
    assert device_projector(draws, Hardware("cpu")) is None
    left, right = rng.random((12, 2)), rng.random((12, 5))
    expected = [left.T @ counts.toarray() @ right for counts in replicates]
    project, first = device_projector(draws, Hardware()), replicates[0].toarray()
    assert_allclose(project(left, right), expected, rtol=1e-13)
    assert {launches(card, "multiply_left")[0][1] for card in cards} == {4, 3}
    alone = device_projector(draws, Hardware("cuda", devices=(1,)))
    assert_allclose(alone(left[1:10], right[1:10]), expected, rtol=1e-13)
    assert [len(launches(card, "multiply_left")) for card in cards] == [1, 2]
    monkeypatch.setattr(draws.sampler, "draw_large", None)  # the host's draws were kept
    assert_allclose(project(right, right)[0], right.T @ first @ right, rtol=1e-13)
    assert [card.free() for card in cards] == [card.memory for card in cards]
    assert [card.spins for card in cards] == [0, 0]
    cards[1].memory = 0
    with pytest.raises(bg.BackendError, match="GPU 1 is out of memory"):
        project(left, right)
    blocks = small_walks(2)
    bg.coarse_grain_batch(blocks, backend="cuda", devices=[0], min_states=9)
    assert device_projector(draws_of(blocks), Hardware()) is None


def test_the_timer_counts_launches_only_while_it_is_on(device):
    with timing_kernels() as timers:
        bg.coarse_grain_batch(small_walks(2), backend="cuda", devices=[0])
    seconds = timers[0].seconds
    bg.coarse_grain_batch(small_walks(2), backend="cuda", devices=[0])
    assert timers[0].seconds == seconds > 0


@pytest.mark.long
def test_the_self_test_runs_every_kernel(emulate):
    (card,) = emulate().cards
    open_devices(None)
    assert set(replicate_kernels.EXPRESSIONS) <= {name for name, *_ in card.launches}


@pytest.mark.long
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("high >> 58", "high >> 59"),
        ("2 * word + 1 < small_total", "2 * word + 1 <= small_total"),
        ("(u64)rint(before * scale)", "(u64)(before * scale)"),
        ("keep_all || roots[state] == heaviest", "keep_all || roots[state] >= heaviest"),
        ("amounts[place] = (Count)count", "amounts[place] = (Count)count + (sizeof(Count) == 8)"),
        ("[from * n_groups + to]", "[to * n_groups + from]"),
        ("products[element] = sum", "products[element] = (float)sum"),
    ],
)
def test_the_self_test_refuses_a_device_that_draws_wrongly(emulate, old, new):
    emulate(edit=replacing(old, new))
    with pytest.raises(bg.BackendError, match="GPU 0 does not give the host's replicates"):
        open_devices(None)


@pytest.fixture
def sanitised(emulate, monkeypatch):
    """Kernels with two thread blocks of two warps a replicate, since each thread is a real one."""

    def build(sanitizer, **options):
        monkeypatch.setattr(replicate_kernels, "_THREADS", 64)
        monkeypatch.setattr(replicate_kernels, "_BLOCKS_PER_PROCESSOR", 4)
        cupy = emulate(sanitizer=sanitizer, **options)
        cupy.cuda.Device(0).use()
        return compiled(cupy)

    return build


def hub_and_components():
    return [[0, 2 + 2 * t, 0, 1 + 2 * t] for t in range(18)] + [[40, 41, 42], [44, 44]]


@pytest.mark.long
@pytest.mark.parametrize("sanitizer", ["thread", "address"])
@pytest.mark.parametrize("whole", [True, False])
def test_sanitizers_are_clean(sanitised, sanitizer, whole):
    kernels, counts = (
        sanitised(sanitizer),
        3 * bg.count_transitions(hub_and_components(), 1).toarray(),
    )
    counts[0, 3] = 500 if whole else 2**33
    blocks = (
        bg.bootstrap_trajectories(hub_and_components(), 1, 2, 0)
        if whole
        else CASES["heavy blocks"]()[1:3]
    )
    rows = bg.bootstrap_counts(counts, 2, 0, window=2)
    for replicates in blocks, rows:
        assert all(counts.sum() < 2**32 for counts in replicates) == whole
        check_drawn(kernels, replicates)
        check_lumped(kernels, replicates, 3)
    check_projected(kernels, rows, 2, 3)


@pytest.mark.long
def test_a_plain_addition_is_caught(sanitised):
    edit = replacing("atomicAdd(&values[entries[k]], factor * (Value)amounts[k])", "values[0] += 1")
    with pytest.raises(KernelFault, match="ThreadSanitizer: data race"):
        check_drawn(sanitised("thread", edit=edit), small_walks(2))


@pytest.mark.parametrize("name", ["hp35", "trpcage"])
def test_real_replicates(device, data, name):
    if name == "hp35":
        dtrajs = bg.read_trajectories(data / "hp35/microstates.txt")
        draws = draws_of(bg.bootstrap_trajectories(dtrajs, 50, 3, seed=0))
    else:
        draws = draws_of(bg.bootstrap_counts(models.real(data, name), 1, seed=0))
    with device.exclusively():
        assert self_test._resamples_right(device.kernels, draws)
