"""Cores and devices on one queue. The devices here are CPU code whose pace the tests decide."""

import itertools
import threading
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bace_gpu as bg
from bace_gpu._base.settings import Hardware, Rules
from bace_gpu._batch import dispatcher
from bace_gpu._batch.device_check import same_tree
from bace_gpu._batch.dispatcher import grow_trees
from bace_gpu._batch.sources import CountSource, batch_sources, held_source
from bace_gpu._batch.tree_builder import TreeBuilder
from bace_gpu._data.counts import as_counts
from bace_gpu._data.trim import trim_replicate
from bace_gpu._engines import Model, backends
from bace_gpu._engines.cpu.paper import solve
from bace_gpu._engines.cuda import Solved
from bace_gpu._trees.hierarchy import as_hierarchy, as_tree
from bace_gpu._trees.tree import Member, Refined

from .. import models
from ..checks import assert_same_trees
from ..emulation.stand_in import Card
from ..engines.test_cuda_host import ready

pytestmark = pytest.mark.filterwarnings("error")
PATIENCE = 60  # seconds; reached only by a test that fails


@pytest.fixture(scope="module")
def replicates():
    return bg.bootstrap_trajectories(models.simple_walk(), 1, 40, seed=0)


@pytest.fixture(scope="module")
def expected(replicates):
    return bg.coarse_grain_batch(replicates, backend="cpu")


class FakeGpu:
    host_room = 1e9

    def __init__(
        self, index=0, capacity=8, before=lambda gpu, number: None, spoil=lambda i, merges: merges
    ):
        self.index, self.capacity, self.before, self.spoil = index, capacity, before, spoil
        self.numbers = itertools.count(1)  # of its sub-batches
        self.sub_batches, self.finished, self.released = (
            [],
            threading.Semaphore(0),
            threading.Event(),
        )

    def solve_replicates(self, draws, indices, keep_all, stop, cancelled, advance, levels):
        self.sub_batches.append(indices)
        self.cancelled, found = cancelled, []
        self.before(self, next(self.numbers))
        for index in indices:
            counts, kept = trim_replicate(draws.sampler.pattern, draws.values(index), "connected")
            merges = self.spoil(index, solve(Model(counts, 9), stop, np.zeros(1, bool)))
            found.append((kept, Solved(merges, self.refined(index))))
        advance(len(indices))
        self.finished.release()
        return found

    def refined(self, index):
        return {}

    def release(self):
        self.released.set()


def stall(gpu, number):
    assert gpu.released.wait(PATIENCE)


@pytest.fixture
def install(monkeypatch):
    """Puts these devices in place. The cores wait until so many sub-batches have come back."""

    def put(*gpus, returns_first=0):
        go, returned, grow = threading.Event(), [], TreeBuilder.grow
        take_in = dispatcher.Dispatcher._back_from_device

        def counted(*arguments):
            take_in(*arguments)
            returned.append(None)
            if len(returned) >= returns_first:
                go.set()

        def late(self, source):
            assert not returns_first or go.wait(PATIENCE)
            return grow(self, source)

        monkeypatch.setattr(backends, "open_engine", lambda wanted, cancelled: list(gpus))
        monkeypatch.setattr(backends, "_reported", set())
        monkeypatch.setattr(dispatcher.Dispatcher, "_back_from_device", counted)
        monkeypatch.setattr(TreeBuilder, "grow", late)

    return put


def auto(replicates, **options):
    return bg.coarse_grain_batch(replicates, **{"devices": [0], "threads": 1} | options)


def test_a_fast_device_does_all_but_the_samples(install, replicates, expected):
    install(gpu := FakeGpu(), returns_first=5)
    trees = auto(replicates)
    assert_same_trees(trees, expected)
    assert trees.backend == "cpu+cuda"
    on_cores = {index for index, tree in enumerate(trees) if tree.backend == "cpu"}
    assert {0, 1, 2, 6, 9} <= on_cores  # those it began with; the first sub-batch's ends and middle
    assert len(on_cores) <= 7
    assert sorted(map(len, gpu.sub_batches)) == [6, 8, 8, 8, 8]
    assert gpu.released.is_set()


def test_the_cores_take_over_from_a_device_that_stalls(install, monkeypatch, replicates, expected):
    holding = threading.Event()
    install(gpu := FakeGpu(before=lambda *a: holding.set() or stall(*a)))
    grow = TreeBuilder.grow
    monkeypatch.setattr(TreeBuilder, "grow", lambda *a: holding.wait(PATIENCE) and grow(*a))
    monkeypatch.setattr(gpu, "release", lambda: None)
    trees = auto(replicates)
    assert gpu.cancelled()
    gpu.released.set()
    assert_same_trees(trees, expected)
    assert trees.backend == "cpu"


def test_an_idle_device_takes_over_from_a_slow_one(install, replicates, expected):
    install(slow := FakeGpu(0, before=stall), fast := FakeGpu(1), returns_first=4)
    slow.release = lambda: None
    trees = auto(replicates)
    slow.released.set()
    assert_same_trees(trees, expected)
    assert {i for one in slow.sub_batches for i in one} & {
        i for one in fast.sub_batches for i in one
    }


def swapped(merges):
    return merges._replace(pairs=merges.pairs[[1, 0, *range(2, len(merges.pairs))]])


@pytest.mark.parametrize("sample", [2, 6, 9])
def test_a_device_that_differs_has_all_its_work_redone(install, replicates, expected, sample):
    def spoil(index, merges):
        return swapped(merges) if index == sample or index > 9 else merges

    install(gpu := FakeGpu(spoil=spoil), returns_first=5)
    with pytest.warns(UserWarning, match=f"using the CPU, .* different trees for .* {sample};"):
        trees = auto(replicates)
    assert_same_trees(trees, expected)
    assert trees.backend == "cpu"
    assert gpu.released.is_set()


def test_only_the_device_that_differs_is_dropped(install, replicates, expected):
    both = threading.Barrier(2, timeout=PATIENCE)

    def together(gpu, number):
        if number == 1:
            both.wait()

    wrong = FakeGpu(1, before=together, spoil=lambda _, merges: swapped(merges))
    install(FakeGpu(0, before=together), wrong, returns_first=6)
    with pytest.warns(UserWarning, match="the CPU and the other GPUs, because GPU 1 and"):
        trees = auto(replicates)
    assert_same_trees(trees, expected)
    assert trees.backend == "cpu+cuda"


@pytest.mark.parametrize("fault", [None, "labels", "gain"])
def test_a_devices_refined_levels_are_checked_and_the_rest_is_added(install, replicates, fault):
    def run(hardware):
        found = grow_trees(*batch_sources(replicates), Rules(), hardware, refine_at=[2, 4])
        return {source.index: member for source, member in found}

    def refined(index):
        labels, gain = expected[index].refined[4]
        given[index] = {
            None: Refined(labels, gain + 1e-9),
            "labels": Refined(labels[::-1], gain),
            "gain": Refined(labels, gain + 1e-3),
        }[fault]
        return {4: given[index]}

    expected, given = run(Hardware("cpu", 1)), {}
    install(gpu := FakeGpu(), returns_first=5)
    gpu.refined = refined
    with pytest.warns(UserWarning, match="different refined labels") if fault else nullcontext():
        found = run(Hardware("auto", 1, (0,)))
    used = [i for i, member in found.items() if member.refined[4] is given.get(i)]
    assert len(used) >= 33 if fault is None else not used
    for index, k in itertools.product(range(40), (2, 4)):
        assert_array_equal(found[index].refined[k].labels, expected[index].refined[k].labels)


def test_what_counts_as_the_same_tree(expected):
    tree = as_tree(expected[0])
    close = {
        "scores": np.nextafter(tree.scores, 0),
        "log_evidence": tree.log_evidence * (1 + 1e-11),
    }
    assert same_tree(tree, tree._replace(record=tree.record._replace(backend="cuda"), **close))
    last = np.arange(9) == 8
    for change in (
        {"states": tree.states + last},
        {"weights": tree.weights + last},
        {"merges": tree.merges[::-1]},
        {"merges": tree.merges[:-1], "scores": tree.scores[:-1]},
        {"scores": tree.scores * (1 + 3e-6 * last[1:])},
        {"log_evidence": tree.log_evidence * (1 + 3e-9 * last)},
        {"log_evidence": np.where(last, np.nan, tree.log_evidence)},
        {"record": tree.record._replace(dropped_states=1)},
    ):
        assert not same_tree(tree, tree._replace(**change)), change


def test_a_device_that_fails_in_mid_batch(install, replicates, expected):
    def fail(gpu, number):
        if number >= 3:
            raise bg.BackendError("GPU 0 fell off the bus")

    install(FakeGpu(before=fail), returns_first=3)
    with pytest.warns(UserWarning, match="using the CPU, because GPU 0 fell off the bus"):
        assert_same_trees(auto(replicates), expected)
    install(FakeGpu(before=fail))
    with pytest.raises(bg.BackendError, match="fell off the bus"):
        auto(replicates, backend="cuda")


@pytest.fixture
def opening(monkeypatch):
    """CuPy is there, and its devices take for ever to open."""
    calls, over = [], threading.Event()
    monkeypatch.setattr(backends, "cupy_installed", lambda: True)
    monkeypatch.setattr(dispatcher, "devices_are_open", lambda: False)
    monkeypatch.setattr(backends, "open_engine", lambda *a: calls.append(a) or over.wait(PATIENCE))
    yield calls
    over.set()


def test_a_short_batch_opens_no_device(opening, monkeypatch, replicates):
    monkeypatch.setattr(dispatcher, "_SECONDS_WORTH_OPENING", 1e9)
    monkeypatch.setattr(dispatcher, "_SECONDS_TO_ESTIMATE", 1e-3)
    bg.coarse_grain_batch(replicates, threads=1)
    monkeypatch.setattr(dispatcher, "devices_are_open", lambda: True)
    bg.coarse_grain(models.simple())
    bg.coarse_grain_batch(replicates, threads=1, variant="classic")
    assert not opening


def test_opening_a_device_holds_nothing_up(opening, monkeypatch, replicates, expected):
    monkeypatch.setattr(dispatcher, "_SECONDS_WORTH_OPENING", 0)
    monkeypatch.setattr(dispatcher, "_SECONDS_TO_ESTIMATE", 1e-4)
    assert_same_trees(bg.coarse_grain_batch(replicates, threads=1), expected)
    ((_, cancelled),) = opening
    assert cancelled()


@pytest.mark.parametrize("backend", ["cpu", "cuda", "auto"])
def test_refinement_and_progress(install, monkeypatch, replicates, backend):
    install(FakeGpu(), returns_first=3 * (backend == "auto"))
    drawn, steps, values = [], [], bg._data.bootstrap.Draws.values
    monkeypatch.setattr(
        "bace_gpu._data.bootstrap.Draws.values", lambda *a: drawn.append(a[1]) or values(*a)
    )
    hardware = Hardware(backend, 2, None if backend == "cpu" else (0,))
    found = list(
        grow_trees(*batch_sources(replicates), Rules(min_states=2), hardware, steps.append, [1, 4])
    )
    assert sorted(source.index for source, _ in found) == list(range(40))
    assert sum(steps) == 40
    if backend == "cpu":
        assert sorted(drawn) == list(range(40))
    for source, member in found[::8]:
        counts = replicates[source.index]
        assert list(member.refined) == [4]
        assert_array_equal(
            member.refined[4].labels, bg.refine(counts, bg.coarse_grain(counts, min_states=2), 4)
        )


@pytest.mark.filterwarnings("ignore:trim=")
@pytest.mark.parametrize("variant", ["paper", "classic"])
def test_refinement_gets_the_counts_among_the_trees_states(variant):
    counts = np.pad(models.simple(), (1, 4))
    counts[3, 10], counts[11, 12] = 1, 500  # a dead end, which is weak, and another component
    replicates = bg.bootstrap_counts(counts, 4, 0)
    sources = [*batch_sources(replicates)[0], held_source(as_counts(counts))]
    for source, member in grow_trees(sources, 5, Rules(variant), Hardware("cpu"), refine_at=[3]):
        expected = bg.refine(source.counts(), as_hierarchy(member.tree), 3)
        later = TreeBuilder(Rules(variant), Hardware("cpu"), [3]).refine(
            source, Member(member.tree, {})
        )[1]
        for found in member, later:
            assert_array_equal(member.tree.spread(found.refined[3].labels), expected)


def test_a_device_waits_while_trees_await_refinement(install, monkeypatch, replicates):
    install(gpu := FakeGpu(capacity=4))
    refine, refined, ahead = TreeBuilder.refine, [], []

    def slow(self, source, tree):
        if not refined:
            assert all(gpu.finished.acquire(timeout=PATIENCE) for _ in range(3))
            gpu.finished.acquire(timeout=0.2)
            ahead.append(len(gpu.sub_batches))
        refined.append(source)
        return refine(self, source, tree)

    monkeypatch.setattr(TreeBuilder, "refine", slow)
    list(grow_trees(*batch_sources(replicates), Rules(), Hardware("cuda", 1), refine_at=[3]))
    assert ahead[0] <= 4 < len(gpu.sub_batches)


@pytest.mark.parametrize(("seconds", "most"), [(1e9, 16), (1e-9, 1)])
def test_quick_replicates_go_several_to_a_call(monkeypatch, seconds, most):
    sizes, grow = [], TreeBuilder.grow
    monkeypatch.setattr(TreeBuilder, "grow", lambda *a: sizes.append(len(a[1])) or grow(*a))
    monkeypatch.setattr(dispatcher, "_SECONDS_PER_CALL", seconds)
    replicates = bg.bootstrap_counts([[50, 40], [40, 50]], 80, 0)
    bg.coarse_grain_batch(replicates, backend="cpu", threads=1)
    assert (sum(sizes), max(sizes)) == (80, most)
    assert [sizes[0], *sizes[-2:]] == [1, 1, 1]


def test_a_sub_batch_holds_no_more_matrices_than_the_host_has_room_for():
    sources = [held_source(as_counts(np.full((10, 10), 2)), index) for index in range(9)]
    waiting = dispatcher._Queue(sources, None)
    assert [len(waiting.take(5, room)) for room in (0, 2500, 1e9, 1e9)] == [1, 3, 5, 0]


def test_the_error_is_about_the_first_bad_member():
    second_failed = threading.Event()

    def first():
        assert second_failed.wait(PATIENCE)
        threading.Event().wait(0.05)
        return as_counts([[-1]])

    def second():
        second_failed.set()
        return as_counts([[-2]])

    with pytest.raises(bg.InputError, match="batch member 0"):
        list(
            grow_trees(
                [CountSource(first, 0), CountSource(second, 1)], 2, Rules(), Hardware("cpu", 2)
            )
        )


@pytest.mark.long
def test_an_emulated_device_beside_the_cores(emulate, install, replicates, expected):
    opener = backends.open_engine
    (card,) = ready(emulate, Card(processors=1))
    install(returns_first=2)
    backends.open_engine = opener
    for batch in replicates[:10], list(replicates[:10]):
        assert_same_trees(auto(batch), expected[:10])
    assert {name.split("<")[0] for name, *_ in card.launches} >= {"add_blocks", "merge_states"}


def test_a_model_too_large_for_the_device_goes_to_the_cores(emulate, install, replicates, expected):
    opener = backends.open_engine
    ready(emulate, Card(memory=10_000))
    install(returns_first=1)
    backends.open_engine = opener
    with pytest.warns(UserWarning, match="using the CPU, because GPU 0 is out of memory"):
        assert_same_trees(auto(list(replicates)), expected)


@pytest.mark.gpu
def test_a_real_device_beside_the_cores():
    replicates = bg.bootstrap_trajectories(models.simple_walk(), 1, 20_000, seed=0)
    trees = auto(replicates)
    assert_same_trees(trees, bg.coarse_grain_batch(replicates, backend="cpu"))
    assert trees.backend == "cpu+cuda"
