"""The choice of block size and launch length, by a clock that the tests wind."""

import numpy as np
import pytest

from bace_gpu._engines import Stop
from bace_gpu._engines.cuda import timing
from bace_gpu._engines.cuda.devices import open_devices
from bace_gpu._engines.cuda.merging import Options, Tuning
from bace_gpu._engines.cuda.program import INSTANCES
from bace_gpu._engines.cuda.timing import (
    CANDIDATES,
    BlockSizeTrials,
    LaunchBudget,
    candidates_for,
    likely_best,
)
from bace_gpu._engines.cuda.uploads import prepare

from ..emulation.stand_in import Card, StandIn
from .device_runs import check_against_numpy, model_of


class Clock:
    def __init__(self):
        self.now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture
def clock():
    """The device's. The host's goes on meanwhile, and must not count."""
    return Clock()


def run_trials(best_sizes, seconds, shares=None, guess=128):
    """The block size of each launch. `seconds` is given its size and number."""
    trials, sizes = BlockSizeTrials(best_sizes, (10, 3), CANDIDATES, guess), []
    for number, share in enumerate(np.linspace(0.1, 1, 19) if shares is None else shares):
        sizes.append(trials.threads())
        trials.record(1000, seconds(sizes[-1], number), share)
    return sizes


@pytest.mark.parametrize("fastest", CANDIDATES)
def test_the_fastest_wins_against_a_trend(fastest):
    for trend in -0.04, 0.3:
        best_sizes = {}
        sizes = run_trials(
            best_sizes, lambda size, n, t=trend: 1 + t * n - 0.02 * (size == fastest)
        )
        assert sizes == [128] * 9 + [128, 256, 384, 384, 256, 128] + [fastest] * 4
        assert run_trials(best_sizes, lambda *_: 1) == [fastest] * 19


def test_work_counts_as_well_as_time():
    trials = BlockSizeTrials(best_sizes := {}, (10, 3), CANDIDATES, 128)
    for _ in range(7):
        trials.record(*((3000, 2.0) if trials.threads() == 256 else (1000, 1.0)), 0.6)
    assert best_sizes == {(10, 3): 256}


@pytest.mark.parametrize("shares", [[1], [0.5, 0.7, 1], [0.5] * 6 + [1]])
def test_a_short_batch_settles_for_the_guess(shares):
    """Also if it ends during the last trial, which then ran on too few models."""
    run_trials(best_sizes := {}, lambda size, _: size, shares, guess=256)
    assert best_sizes == {(10, 3): 256}
    assert BlockSizeTrials(best_sizes, (10, 3), CANDIDATES, 256).longest_launch(5000) is None
    assert BlockSizeTrials(best_sizes, (11, 3), CANDIDATES, 256).longest_launch(5000) == 20_000


def test_the_guess_fills_a_multiprocessor():
    assert [likely_best(CANDIDATES, blocks, 4000) for blocks in (1, 2, 3, 5, 6)] == [
        *(384, 384, 256, 256, 128)
    ]
    assert likely_best(CANDIDATES, 6, 44_000) == 384
    assert [candidates_for(n) for n in (1, 127, 128, 192)] == [
        (128,),
        (128,),
        (128, 256),
        CANDIDATES,
    ]


def test_launches_grow_to_their_time_and_no_further(clock, monkeypatch):
    cupy = StandIn(Card(clock=clock))
    cupy.cuda.Device(0).use()
    monkeypatch.setattr(timing, "FIRST_BUDGET", 100)
    budget, sizes = LaunchBudget(cupy, 0.2), []
    for most in [None] * 5 + [50] * 10 + [None] * 2:
        sizes.append(budget.start(most))
        clock.now += sizes[-1] / 2**12
        budget.stop()
        clock.now += 5  # it stands idle between launches
    assert sizes == [100, 200, 400, 800, 819] + [50] * 10 + [100, 200]


@pytest.mark.parametrize("instance", INSTANCES, ids=str)
def test_a_launch_can_end_within_a_row_and_within_a_merge(emulate, monkeypatch, instance):
    """With the least budget, a block of 32 threads scores 32 pairs a launch."""
    monkeypatch.setattr(timing, "FIRST_BUDGET", 1)
    cupy, n = emulate(Card(processors=1)), 70
    counts = np.random.default_rng(0).integers(1, 9, (n, n)) / (1 if instance.whole else 7)
    shape = Tuning(32, shared_bytes=48 * 1024 * instance.whole, launch_seconds=0)
    check_against_numpy(cupy, [model_of(counts)], instance, shape, [Stop(n - 4)])
    kernels = [(name.split("<")[0], grid[0]) for name, grid, *_ in cupy.card().launches]
    n_blocks = dict(kernels)["first_scores"]
    assert kernels.count(("first_scores", n_blocks)) == 3 * -(-n // n_blocks)
    assert kernels.count(("merge_states", 1)) == 3 * 4 + 1


@pytest.mark.long
def test_each_device_finds_its_own_block_size(emulate, clock, monkeypatch):
    monkeypatch.setattr(timing, "_SHORTEST_TRIAL", 1)
    monkeypatch.setattr(timing, "_TRIAL_PASSES", 1)
    cards = emulate(Card(clock=clock), Card(clock=clock)).cards
    devices = open_devices(None)
    rng = np.random.default_rng(0)
    uploads = [
        prepare(model_of(rng.integers(1, 9, (200, 200)) * (rng.random((200, 200)) < 0.02)), Stop())
    ]
    ((expected, _),) = devices[0].solve(uploads, Options(Stop(), Tuning(32)))

    for device, card, fastest in zip(devices, cards, (256, 128), strict=True):

        def wind(_, card=card, fastest=fastest):
            clock.now += 0.001 if card.launches[-1][2] == (fastest,) else 0.003

        card.before_launch = wind
        for sizes in set(CANDIDATES), {fastest}:
            card.launches.clear()
            ((merges, _),) = device.solve(uploads, Options(Stop(), Tuning()))
            blocks = [block[0] for name, _, block, _ in card.launches if name.startswith("merge")]
            assert (set(blocks), blocks[-1]) == (sizes, fastest)
            for ours, theirs in zip(merges, expected, strict=True):
                np.testing.assert_array_equal(ours, theirs)
