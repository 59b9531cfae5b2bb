"""What a Dask worker is sent, what it runs, and what it sends back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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


@dataclass(eq=False)  # not a tuple, which Dask would search for tasks of its own
class Task:
    plugin: str  # the name under which each worker holds the bootstrap
    rules: Rules
    hardware: Hardware
    refine_at: Sequence[int]
    counts: dict[Any, sparse.csr_array | None]  # by index; None if the worker draws them


@dataclass
class Reply:
    members: list[Member]
    has_gpu: bool
    worker: str
    room: float  # bytes that were free for each of the worker's threads
    warnings: list[str]
    version: str
    numpy_version: str


def run_task(task: Task) -> Reply:
    """A task without members only asks whether the worker has a GPU."""
    import dask
    from distributed import get_worker

    worker = get_worker()
    sources = [
        ReplicateSource(worker.plugins[task.plugin].draws, index)
        if counts is None
        else held_source(counts, index)
        for index, counts in task.counts.items()
    ]
    # Dask kills a worker near its memory limit, of which the system tells the engines nothing.
    share = dask.config.get("distributed.worker.memory.terminate") or 1
    with memory_limit(share * (worker.memory_manager.memory_limit or math.inf)):
        with listening() as heard:
            gpu = not sources and has_gpu(task.hardware, task.rules.variant)
            how = task.rules, task.hardware, lambda _: None, task.refine_at
            found = dict(grow_trees(sources, len(sources), *how)) if sources else {}
        room = free_memory() / worker.state.nthreads
    members = [found[source] for source in sources]
    return Reply(members, gpu, worker.address, room, list(heard), __version__, np.__version__)
