"""What runs on a Dask worker."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from .._base.errors import listening
from .._base.machine import free_memory, memory_limit
from .._base.settings import Hardware, Rules
from .._base.version import __version__
from .._engines.backends import has_gpu
from .._trees.tree import Member
from .dispatcher import grow_trees
from .sources import ReplicateSource, held_source

if TYPE_CHECKING:
    from distributed import Worker

Value = TypeVar("Value")


class Order(NamedTuple):
    """What all tasks of a batch share."""

    plugin: str  # the name of the plugin that holds the data to resample
    rules: Rules
    hardware: Hardware
    refine_at: Sequence[int]


class Parcel:
    """A task's members, with their counts unless the worker is to draw them.

    Dask would search a plain list for tasks of its own.
    """

    def __init__(self, order: Order, members: dict[int, sparse.csr_array | None]) -> None:
        self.order, self.members = order, members


@dataclass
class Reply(Generic[Value]):
    value: Value
    worker: str
    room: float  # bytes that were free for each of the worker's threads
    warnings: list[str]
    version: str
    numpy_version: str


def survey(parcel: Parcel) -> Reply[bool]:
    """Whether this worker has a GPU to use."""
    return _within_limit(lambda _: has_gpu(parcel.order.hardware, parcel.order.rules.variant))


def grow(parcel: Parcel) -> Reply[list[Member]]:
    plugin, rules, hardware, refine_at = parcel.order

    def work(worker: "Worker") -> list[Member]:
        sources = [
            ReplicateSource(worker.plugins[plugin].draws, index)
            if counts is None
            else held_source(counts, index)
            for index, counts in parcel.members.items()
        ]
        results = grow_trees(sources, len(sources), rules, hardware, refine_at=refine_at)
        found = {source.index: grown for source, grown in results}
        return [found[index] for index in parcel.members]

    return _within_limit(work)


def _within_limit(work: Callable[["Worker"], Value]) -> Reply[Value]:
    """Dask kills a worker near its memory limit, of which the system tells the engines nothing."""
    import dask
    from distributed import get_worker

    worker = get_worker()
    share = dask.config.get("distributed.worker.memory.terminate") or 1
    with memory_limit(share * (worker.memory_manager.memory_limit or math.inf)):
        with listening() as heard:
            value = work(worker)
        room = free_memory() / worker.state.nthreads
    return Reply(value, worker.address, room, list(heard), __version__, np.__version__)
