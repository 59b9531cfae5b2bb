"""One GPU: its kernels, whose turn it is, and fitting work into its memory."""

import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._base.errors import BackendError
from ..._trees.tree import Refined
from .. import Advance, Merges, Stop
from .batch import F_TABLE_SIZE, Cancelled, DeviceBatch, Tuning, stop_if
from .driver import start_context
from .finding import explained
from .launcher import Launcher, compile_launcher
from .meter import Meter
from .plan import Upload, choose_instance, upload_rows
from .program import INSTANCES, Instance, compile_kernels
from .refining import Searches, compile_refinement
from .rows import Cupy, Rows
from .tuning import Kind

USABLE_SHARE = 0.85  # of free memory; the rest is for spare rows, rounding and other programs

Result = TypeVar("Result")


def never() -> bool:
    return False


class Merging(NamedTuple):
    """How models are to be merged and refined."""

    stop: Stop
    tuning: Tuning
    cancelled: Cancelled = never
    advance: Advance = lambda _: None
    levels: Sequence[int] = ()  # to refine


class Solved(NamedTuple):
    merges: Merges
    refined: dict[int, Refined]  # those of the levels that the device could refine


class Portion(NamedTuple, Generic[Result]):
    """As many of the next models as should fit."""

    n_models: int
    run: Callable[[], list[Result]]  # which runs out of memory, if at all, before it merges
    first_states: int  # of the first model
    first_bytes: int


class Device:
    """It is used from the engine's own threads only, which leaves the caller's device selected."""

    def __init__(self, cupy: Cupy, index: int, cancelled: Cancelled = never) -> None:
        self._cupy, self.index, self.meter = cupy, index, Meter(cupy)
        self._turn = threading.Lock()  # callers in one process must not plan with the same memory
        self._winners: dict[Instance, dict[Kind, int]] = {instance: {} for instance in INSTANCES}
        start_context(index)
        with self.turn():
            properties = cupy.cuda.runtime.getDeviceProperties(index)
            self.processors = int(properties["multiProcessorCount"])
            self.memory = int(properties["totalGlobalMem"])
            launcher = compile_launcher(cupy, self.processors)
            self.launcher: Launcher = launcher._replace(kernels=self.meter.timed(launcher.kernels))
            self._kernels = {}
            for instance in INSTANCES:
                stop_if(cancelled)
                self._kernels[instance] = self.meter.timed(compile_kernels(cupy, instance))
            stop_if(cancelled)
            self._refinement = self.meter.timed(compile_refinement(cupy))

    @contextmanager
    def turn(self, more_to_come: bool = False) -> Iterator[None]:
        """The device is this thread's alone, and then gets back all that is no longer held.

        If more is to come, CuPy keeps that memory for it: the driver is slow to give and to take.
        """
        with self._turn, explained(f"GPU {self.index} failed"):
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
            self.meter.settle()

    def solve(self, uploads: Sequence[Upload], merging: Merging) -> list[Solved]:
        """Any number of models, as many at a time as there is room for."""
        results: dict[int, Solved] = {}
        with self.turn():
            for whole in True, False:
                numbers = [i for i, upload in enumerate(uploads) if upload.whole == whole]
                plan = partial(self._portion, [uploads[i] for i in numbers], merging)
                solved = self.in_portions(len(numbers), plan, merging.cancelled)
                results.update(zip(numbers, solved, strict=True))
        return [results[number] for number in range(len(uploads))]

    def merge(self, rows: Rows, instance: Instance, merging: Merging) -> list[Solved]:
        """During a turn."""
        batch = DeviceBatch(self._cupy, rows, instance, merging.tuning, self.processors)
        kernels, winners = self._kernels[instance], self._winners[instance]
        stop, tuning, cancelled, advance, levels = merging
        merges, pairs = batch.run(kernels, winners, stop.max_score, cancelled, advance), batch.pairs
        del batch  # refinement takes over its memory
        refined: list[dict[int, Refined]] = [{} for _ in merges]
        if levels and instance.whole:
            n_merges = np.array([len(tree.pairs) for tree in merges])
            # The cores refine what there is no room for.
            with suppress(self._cupy.cuda.memory.OutOfMemoryError):
                searches = Searches(self._cupy, rows, pairs, n_merges, levels)
                refined = searches.run(self._refinement, self.processors, tuning, cancelled)
        return list(map(Solved, merges, refined))

    def in_portions(
        self, n_models: int, plan: Callable[[slice, float], Portion[Result]], cancelled: Cancelled
    ) -> list[Result]:
        """During a turn. `plan` is told which models may go next, and the bytes that are usable."""
        results: list[Result] = []
        most = n_models
        while len(results) < n_models:
            stop_if(cancelled)
            offered = slice(len(results), min(len(results) + most, n_models))
            portion = plan(offered, usable := self._usable_bytes())
            if portion.n_models < offered.stop - offered.start or portion.first_bytes > usable:
                self._empty_pool()
                portion = plan(offered, usable := self._usable_bytes())
            try:
                results += portion.run()
            except self._cupy.cuda.memory.OutOfMemoryError:
                most = portion.n_models // 2  # the retry is outside this block, which holds arrays
            if most == 0:
                raise self._out_of_memory(
                    f"a model of {portion.first_states:,} states needs "
                    f"{portion.first_bytes / 1e6:,.0f} MB and {usable / 1e6:,.0f} MB is usable"
                )
        return results

    def _portion(
        self, all_uploads: list[Upload], merging: Merging, offered: slice, usable: float
    ) -> Portion[Solved]:
        uploads = all_uploads[offered]
        instance = choose_instance(uploads, usable, merging.tuning.dense)
        sizes = np.cumsum(
            [upload.device_bytes(instance.dense, merging.levels) for upload in uploads]
        )
        count = max(1, int(np.searchsorted(sizes, usable, side="right")))

        def run() -> list[Solved]:
            return self.merge(upload_rows(self._cupy, uploads[:count]), instance, merging)

        return Portion(count, run, uploads[0].n_states, sizes[0])

    def _empty_pool(self) -> None:
        self._cupy.get_default_memory_pool().free_all_blocks()

    def _usable_bytes(self) -> float:
        free = self._cupy.cuda.runtime.memGetInfo()[0]
        return max(0.0, USABLE_SHARE * float(free - 8 * F_TABLE_SIZE))

    def _out_of_memory(self, details: str) -> BackendError:
        return BackendError(
            f"GPU {self.index} is out of memory: {details}; free the device, or use backend='cpu'"
        )
