"""Small cases that run every kernel, which a device must get right before it is trusted."""

import functools
import math
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._base.errors import BackendError
from ..._data.bootstrap import BlockSampler, Draws, Sampler
from ..._data.lumping import lump_dense
from ..._data.multinomial import RowSampler
from ..._data.trim import Kept, trim_replicate
from .. import Merges, Model, Stop, reference
from .device import Device
from .drawing import can_draw, random_inputs
from .merging import Cancelled, Options, Tuning, stop_if
from .program import INSTANCES, Instance
from .replicate_kernels import ReplicateKernels
from .resampling import Lumper, Projector, Resampler
from .rows import WHOLE_BELOW, Rows
from .timing import CANDIDATES
from .uploads import Upload, prepare

# What the cores make of `_refinement_case`: for two levels, a digit for each state, and the gain.
# At the wider level the model counts as sparse, which changes the order of the offers.
_REFINED = {
    4: ("0122113121111221111313121111111211131111", 714.8368979528),
    12: ("0123145126611781911a4a1b1111141231151366", 946.7787679695),
}


def fault_of(device: Device, cancelled: Cancelled) -> str | None:
    def fault(what: str) -> str:
        return (
            f"GPU {device.index} does not give {what}; use backend='cpu', and report the output "
            "of `bace-gpu doctor`"
        )

    for instance in INSTANCES:
        for threads in CANDIDATES:
            if not _merges_right(device, instance, threads, cancelled):
                where = f"{instance}, {threads} threads"
                return fault(f"the NumPy engine's tree for a test model ({where})")
    if not _refines_right(device, cancelled):
        return fault("the CPU's refined labels for a test model")
    for draws in _known_bootstraps():
        for whole_below in WHOLE_BELOW, 0:
            stop_if(cancelled)
            with device.exclusively():
                if not _resamples_right(device.kernels._replace(whole_below=whole_below), draws):
                    return fault(f"the host's replicates in a test ({draws.sampler.description})")
    return None


def _merges_right(device: Device, instance: Instance, threads: int, cancelled: Cancelled) -> bool:
    # Between them, the instances keep the row being scored in shared memory and in global.
    tuning = Tuning(threads, instance.dense)
    if instance.dense != instance.whole:
        tuning = tuning._replace(shared_bytes=0)
    uploads, all_expected = zip(*_known_cases(instance.whole), strict=True)
    solved = device.solve(uploads, Options(Stop(), tuning, cancelled))
    return all(
        np.array_equal(found.pairs, expected.pairs)
        and np.allclose(found.scores, expected.scores, rtol=1e-6, atol=0)
        and np.allclose(found.log_evidence, expected.log_evidence, rtol=1e-9, atol=0)
        for (found, _), expected in zip(solved, all_expected, strict=True)
    )


@functools.cache
def _known_cases(whole: bool) -> list[tuple[Upload, Merges]]:
    """A model with rows longer than a warp, ties, one-way links, a dead end and large counts.

    A corner of it goes first, so that it does not start at the beginning of the device's arrays.
    """
    n, generator = 48, np.random.default_rng(0)
    counts = generator.integers(1, 4, (n, n)) * (generator.random((n, n)) < 0.45)
    counts[0, 0], counts[1] = 100_000, 0
    scaled = counts / (1 if whole else 7)
    models = [Model(sparse.csr_array(scaled[:size, :size]), size) for size in (7, n)]
    return [(prepare(m, Stop()), reference.solve(m, Stop(), np.zeros(1, np.bool_))) for m in models]


def _refines_right(device: Device, cancelled: Cancelled) -> bool:
    counts = _refinement_case()
    uploads = [prepare(Model(each, 0), Stop()) for each in (counts[:7, :7], counts)]
    options = Options(Stop(), Tuning(), cancelled, levels=list(_REFINED))
    found = device.solve(uploads, options)[-1].refined
    return all(
        k in found
        and found[k].labels.tolist() == [int(digit, 16) for digit in digits]
        and math.isclose(found[k].gain, gain, rel_tol=1e-9)
        for k, (digits, gain) in _REFINED.items()
    )


def _refinement_case() -> sparse.csr_array:
    """A ring with scattered links, a hub and a dead end. It needs no random numbers."""
    i, j = np.indices((40, 40))
    scattered = (7 * i * i + 11 * j * j + 5 * i * j) % 29 < 3
    counts = scattered * (1 + (i * j + 3 * i) % 17) + 2 * (j == (i + 1) % 40) + (i == 0)
    counts[0, 0], counts[1] = 100_000, 0
    return sparse.csr_array(counts.astype(np.float64))


@functools.cache
def _known_bootstraps() -> list[Draws]:
    """Both kinds, with rows longer than a warp, states that are lost, and several components."""
    generator = np.random.default_rng(0)
    walks = [4 + 2 * generator.integers(40, size=120) for _ in range(12)]
    for walk in walks:
        walk[::2] = 10
    walks += [generator.integers(3, size=150) for _ in range(7)] + [np.array([85, 86, 87])]
    blocks = BlockSampler(walks, 1, 90, None)
    samplers: list[Sampler] = [blocks]
    with suppress(BackendError):  # without Numba, nothing else can have a RowSampler either
        counts = blocks.counts.astype(np.float64)
        counts.data[::7] *= 50
        samplers.append(RowSampler(counts, window=3))
    return [Draws(sampler, 0, range(2)) for sampler in samplers if can_draw(sampler)]


def _resamples_right(kernels: ReplicateKernels, draws: Draws) -> bool:
    sampler, members, n = draws.sampler, range(len(draws)), len(draws.sampler.pattern.states)
    inputs, generator = random_inputs(draws, members), np.random.default_rng(0)
    matrices = [sampler.pattern.matrix(draws.values(member)) for member in members]
    left, right = generator.random((n, 2)), generator.random((n, 3))
    groups = generator.integers(-1, 3, (len(draws), n))
    projected = Projector(kernels, sampler, left, right).project(inputs)
    lumped = Lumper(kernels, sampler).lump(inputs, groups.astype(np.uint8), 3)
    return (
        np.allclose(projected, [left.T @ (each @ right) for each in matrices], rtol=1e-12, atol=0)
        and np.array_equal(lumped, list(map(lump_dense, matrices, groups)))
        and _same_rows(draws, *Resampler(kernels, sampler).make(inputs, False, 1))
    )


def _same_rows(draws: Draws, rows: Rows, all_kept: list[Kept]) -> bool:
    starts, targets, amounts = (a.get().ravel() for a in (rows.starts, rows.targets, rows.amounts))
    for index, (kept, first) in enumerate(zip(all_kept, rows.first_states, strict=True)):
        counts, expected = trim_replicate(draws.sampler.pattern, draws.values(index), "connected")
        upload = prepare(Model(counts, 0), Stop())
        own = starts[first : first + upload.n_states + 1]
        pairs: list[tuple[ArrayLike, ArrayLike]] = [
            (kept.states, expected.states),
            (kept.weights, expected.weights),
            (kept[2:], expected[2:]),
            (rows.n_chunks[index], upload.n_chunks),
            (own - own[0], upload.starts),
            (targets[own[0] : own[-1]], upload.targets),
            (amounts[own[0] : own[-1]], upload.amounts),
        ]
        if not all(np.array_equal(ours, theirs) for ours, theirs in pairs):
            return False
    return True
