"""Spreading a batch over the workers of a Dask cluster."""

import itertools
import secrets
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Any

from .._base.errors import BackendError, InputError
from .._base.settings import Hardware, Rules
from .._data.bootstrap import Draws
from .._engines import Advance
from .._engines.backends import choose_engine
from .._trees.tree import Grown
from .jobs import Job, grow_trees, held_job

try:
    import distributed
except ImportError as error:
    raise BackendError("a Dask cluster needs the dask extra: install bace-gpu[dask]") from error

# A task is what a lost worker costs. On a core it is a second or so; a GPU needs many models.
_CPU_TASK_ENTRIES, _CPU_TASK_MODELS, _GPU_TASK_MODELS = 2_000_000, 32, 512
_SENT_TASK_ENTRIES = 20_000_000  # limits a GPU's task when the matrices themselves must travel


class _Source(distributed.WorkerPlugin):
    """The data to resample. The scheduler hands it once to each worker, also to late ones."""

    def __init__(self, draws: Draws) -> None:
        self.draws = draws


def connect(address: str) -> Any:
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(f"cannot reach the Dask scheduler at {address}: {error}") from None


def grow_trees_on(
    client: Any,
    jobs: Iterator[Job],
    n_jobs: int | None,
    draws: Draws | None,
    rules: Rules,
    hardware: Hardware,
    advance: Advance,
    refine_at: Sequence[int],
) -> Generator[tuple[Job, Grown], None, None]:
    """Each job with its tree, in the order they finish."""
    if not isinstance(client, distributed.Client):
        raise InputError(f"client must be a distributed.Client, not a {type(client).__name__}")
    # Dask runs one task per worker thread, so a task of one thread fills a worker's share.
    hardware = Hardware(hardware.backend, hardware.threads or 1, hardware.devices)
    name = f"bace-gpu-{secrets.token_hex(8)}"
    running: dict[Any, list[Job]] = {}
    try:
        if draws is not None:
            client.register_plugin(_Source(draws), name=name)
        on_gpu = client.submit(_has_gpu, hardware, rules.variant, n_jobs, pure=False).result()
        size = _GPU_TASK_MODELS if on_gpu else _CPU_TASK_MODELS
        if n_jobs is not None:
            shares = len(client.nthreads()) if on_gpu else 4 * _slots(client)
            size = max(1, min(size, -(-n_jobs // max(1, shares))))
        tasks = _tasks(jobs, draws, size, on_gpu)
        completed = distributed.as_completed(loop=client.loop)
        while True:
            for members in itertools.islice(tasks, max(0, 2 * _slots(client) + 1 - len(running))):
                work = [(job.index, job.counts() if draws is None else None) for job in members]
                future = client.submit(
                    _grow, _Parcel(work), name, rules, hardware, on_gpu, refine_at, pure=False
                )
                running[future] = members
                completed.add(future)
            if not running:
                return
            future = next(completed)
            trees = future.result()
            advance(len(trees))
            yield from zip(running.pop(future), trees, strict=True)
    except (distributed.KilledWorker, CancelledError, distributed.comm.CommClosedError) as error:
        raise BackendError(f"the Dask cluster gave up on this batch: {error}") from error
    finally:
        if client.status == "running":
            with suppress(OSError, ValueError):  # the scheduler may be what failed
                client.cancel(list(running))
                if draws is not None:
                    client.unregister_worker_plugin(name)


class _Parcel:
    """Keeps Dask from searching a task's members for tasks of its own."""

    def __init__(self, members: list[tuple[int | None, Any]]) -> None:
        self.members = members


def _slots(client: Any) -> int:
    return int(sum(client.nthreads().values()))


def _tasks(
    jobs: Iterator[Job], draws: Draws | None, size: int, on_gpu: bool
) -> Iterator[list[Job]]:
    members, entries = [], 0
    for job in jobs:
        if draws is None:
            job = job.held()
        members.append(job)
        if draws is None or not on_gpu:
            entries += (job.counts() if draws is None else draws.sampler.counts).nnz
        if len(members) == size or entries >= (_SENT_TASK_ENTRIES if on_gpu else _CPU_TASK_ENTRIES):
            yield members
            members, entries = [], 0
    if members:
        yield members


def _has_gpu(hardware: Hardware, variant: str, n_jobs: int | None) -> bool:
    return choose_engine(hardware, variant, n_jobs)[0] == "cuda"


def _grow(
    parcel: _Parcel,
    source: str,
    rules: Rules,
    hardware: Hardware,
    on_gpu: bool,
    refine_at: Sequence[int],
) -> list[Grown]:
    plugin = distributed.get_worker().plugins.get(source)
    jobs = [
        Job(partial(plugin.draws.counts, index), index)
        if counts is None
        else held_job(counts, index)
        for index, counts in parcel.members
    ]
    # Whether a GPU pays was decided for the whole batch, so this task's size must not undo that.
    found = dict(
        grow_trees(jobs, None if on_gpu else len(jobs), rules, hardware, refine_at=refine_at)
    )
    return [found[job] for job in jobs]
