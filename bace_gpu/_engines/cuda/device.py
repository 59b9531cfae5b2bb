"""One GPU: its compiled kernels, the lock on it, and cutting work to fit its memory."""

import threading
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._base.errors import BackendError
from ..._trees.tree import Refined
from .. import Merges
from . import refining, replicate_kernels
from .discovery import as_backend_error, start_context
from .merging import F_TABLE_SIZE, Cancelled, Merger, Options, never, stop_if
from .program import INSTANCES, SOURCES, Instance, Kernels, compile_kernels
from .rows import Cupy, Rows
from .timing import BestSizes, KernelTimer
from .uploads import Upload, prefers_dense, upload_rows

USABLE_SHARE = 0.85  # of free memory; the rest is for spare rows, rounding and other programs

Result = TypeVar("Result")


class Solved(NamedTuple):
    merges: Merges
    refined: dict[int, Refined]  # those of the levels that the device could refine


class Plan(NamedTuple, Generic[Result]):
    """What the next members of a batch would take, and how to run any slice of that batch."""

    n_states: int  # of the first, for the message if even that one does not fit
    member_bytes: int | list[int]
    run: Callable[[slice], Iterable[Result]]  # which may stop short of the slice's end


class Device:
    """Only the engine's own threads use it, so the caller's choice of device is never changed."""

    def __init__(self, cupy: Cupy, index: int, cancelled: Cancelled = never) -> None:
        def load(sources: Sequence[str], expressions: Sequence[str]) -> Kernels:
            stop_if(cancelled)
            return self.timer.timed(compile_kernels(cupy, sources, expressions))

        self._cupy, self.index, self.timer = cupy, index, KernelTimer(cupy)
        self._lock = threading.Lock()  # callers in one process must not plan with the same memory
        self._best_sizes: dict[Instance, BestSizes] = {instance: {} for instance in INSTANCES}
        start_context(index)
        with self.exclusively():
            properties = cupy.cuda.runtime.getDeviceProperties(index)
            self.processors = int(properties["multiProcessorCount"])
            self.memory = int(properties["totalGlobalMem"])
            kernels = load(replicate_kernels.SOURCES, replicate_kernels.EXPRESSIONS)
            self.kernels = replicate_kernels.ReplicateKernels(cupy, kernels, self.processors)
            self._merging = {each: load(SOURCES, each.expressions) for each in INSTANCES}
            self._refining = load(refining.SOURCES, refining.EXPRESSIONS)

    @contextmanager
    def exclusively(self, more_to_come: bool = False) -> Iterator[None]:
        """Lock the device and select it for this thread. Freed memory then goes back to the driver.

        If more is to come, CuPy's pool keeps that memory: the driver is slow to give and to take.
        """
        with self._lock, as_backend_error(f"GPU {self.index} failed"):
            # Leaving `with Device` would go back to GPU 0 and open it, though it may be taken.
            self._cupy.cuda.Device(self.index).use()
            try:
                yield
            except Exception as error:
                traceback.clear_frames(error.__traceback__)  # which would keep the device's arrays
                more_to_come = False
                if isinstance(error, self._cupy.cuda.memory.OutOfMemoryError):
                    raise self._out_of_memory("there is no room for the data") from None
                raise
            finally:
                if not more_to_come:
                    self._empty_pool()
            self.timer.collect()

    def solve(self, uploads: Sequence[Upload], options: Options) -> list[Solved]:
        """Merge and refine any number of models, as many at a time as there is room for."""
        results: dict[int, Solved] = {}
        with self.exclusively():
            for whole in True, False:
                numbers = [i for i, upload in enumerate(uploads) if upload.whole == whole]
                plan = partial(self._plan, [uploads[i] for i in numbers], options)
                solved = self.in_sub_batches(len(numbers), plan, options.cancelled)
                results.update(zip(numbers, solved, strict=True))
        return [results[number] for number in range(len(uploads))]

    def merge(self, rows: Rows, dense: bool, options: Options) -> list[Solved]:
        """Merge and refine one sub-batch. The caller holds the device `exclusively`."""
        instance = Instance(dense, rows.whole)
        merger = Merger(self._cupy, self.processors, rows, instance, options)
        merges, pairs = merger.run(self._merging[instance], self._best_sizes[instance])
        del merger  # refinement takes over its memory
        refined: list[dict[int, Refined]] = [{} for _ in merges]
        if options.levels and rows.whole:
            n_merges = np.array([len(tree.pairs) for tree in merges])
            # The cores refine what there is no room for.
            with suppress(self._cupy.cuda.memory.OutOfMemoryError):
                refined = refining.refine(
                    self._cupy, self.processors, self._refining, rows, pairs, n_merges, options
                )
        return list(map(Solved, merges, refined))

    def in_sub_batches(
        self, n_members: int, plan: Callable[[slice, float], Plan[Result]], cancelled: Cancelled
    ) -> list[Result]:
        """Run all members, as many at a time as fit. The caller holds the device `exclusively`.

        `plan` is given the members that may go next, and the usable bytes.
        """
        results: list[Result] = []
        most = n_members
        while (first := len(results)) < n_members:
            stop_if(cancelled)
            most = min(most, n_members - first)
            for _ in range(2):  # if they do not all fit, try again with the pool's memory too
                usable = self._usable_bytes()
                n_states, member_bytes, run = plan(slice(first, first + most), usable)
                needed = np.cumsum(np.broadcast_to(member_bytes, most))
                if needed[-1] <= usable:
                    break
                self._empty_pool()
            count = max(1, int(np.searchsorted(needed, usable, side="right")))
            try:
                results += list(run(slice(first, first + count)))
            except self._cupy.cuda.memory.OutOfMemoryError:
                most = count // 2  # the retry must wait until the error has let go of its arrays
            if most == 0:
                raise self._out_of_memory(
                    f"a model of {n_states:,} states needs "
                    f"{needed[0] / 1e6:,.0f} MB and {usable / 1e6:,.0f} MB is usable"
                )
        return results

    def _plan(
        self, uploads: list[Upload], options: Options, offered: slice, usable: float
    ) -> Plan[Solved]:
        dense = prefers_dense(uploads[offered], usable, options.tuning.dense)
        return Plan(
            uploads[offered.start].n_states,
            [upload.device_bytes(dense, options.levels) for upload in uploads[offered]],
            lambda chosen: self.merge(upload_rows(self._cupy, uploads[chosen]), dense, options),
        )

    def _empty_pool(self) -> None:
        self._cupy.get_default_memory_pool().free_all_blocks()

    def _usable_bytes(self) -> float:
        free = self._cupy.cuda.runtime.memGetInfo()[0]
        return max(0.0, USABLE_SHARE * float(free - 8 * F_TABLE_SIZE))

    def _out_of_memory(self, details: str) -> BackendError:
        return BackendError(
            f"GPU {self.index} is out of memory: {details}; free the device, or use backend='cpu'"
        )
