"""Finding GPUs, testing them, and fitting work into their memory."""

import functools
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.errors import BackendError, warn
from ..._base.threads import map_ahead
from .. import Merges, Model, Stop, reference
from .batch import F_TABLE_SIZE, DeviceBatch, Tuning
from .finding import count_devices, explained
from .plan import Upload, choose_instance, prepare, upload_rows
from .program import INSTANCES, Instance, compile_kernels

USABLE_SHARE = 0.85  # of free memory; the rest is for spare rows, rounding and other programs


class Device:
    """One GPU with its compiled kernels. It is used from the engine's own threads only."""

    def __init__(self, cupy: Any, index: int) -> None:
        self._cupy, self.index = cupy, index
        self._turn = threading.Lock()  # callers in one process must not plan with the same memory
        with self._selected():
            properties = cupy.cuda.runtime.getDeviceProperties(index)
            self.processors = int(properties["multiProcessorCount"])
            self.memory = int(properties["totalGlobalMem"])
            self._kernels = {instance: compile_kernels(cupy, instance) for instance in INSTANCES}

    def _usable_bytes(self) -> float:
        self._cupy.get_default_memory_pool().free_all_blocks()
        free = self._cupy.cuda.runtime.memGetInfo()[0]
        return max(0.0, USABLE_SHARE * float(free - 8 * F_TABLE_SIZE))

    def solve(
        self,
        uploads: Sequence[Upload],
        stop: Stop,
        tuning: Tuning,
        cancelled: Callable[[], bool] = lambda: False,
        advance: Callable[[float], object] = lambda _: None,
    ) -> list[Merges]:
        """The merges of any number of models, as many at a time as there is room for."""

        def in_parts() -> dict[int, Merges]:
            results: dict[int, Merges] = {}
            for whole in True, False:
                waiting = [i for i, upload in enumerate(uploads) if upload.whole == whole]
                most = len(waiting)
                while waiting:
                    batch, instance, most = self._fit([uploads[i] for i in waiting[:most]], tuning)
                    merges = batch.run(self._kernels[instance], stop.max_score, cancelled, advance)
                    results.update(zip(waiting, merges, strict=False))
                    del batch, waiting[: len(merges)]
            return results

        with self._turn, self._selected():
            try:
                return [merges for _, merges in sorted(in_parts().items())]
            except Exception as error:
                traceback.clear_frames(error.__traceback__)  # which would keep the device's arrays
                raise
            finally:
                self._cupy.get_default_memory_pool().free_all_blocks()

    def _fit(self, uploads: list[Upload], tuning: Tuning) -> tuple[DeviceBatch, Instance, int]:
        """A batch of the first models, and how many the next may try."""
        most = len(uploads)
        while True:
            free = self._usable_bytes()
            instance = choose_instance(uploads[:most], free, tuning.dense)
            sizes = np.cumsum([upload.device_bytes(instance.dense) for upload in uploads[:most]])
            count = max(1, int(np.searchsorted(sizes, free, side="right")))
            try:
                batch = DeviceBatch(
                    self._cupy,
                    upload_rows(self._cupy, uploads[:count]),
                    instance,
                    tuning,
                    self.processors,
                )
                return batch, instance, most
            except self._cupy.cuda.memory.OutOfMemoryError:
                most = count // 2  # the retry is outside this block, which still holds the arrays
            if most == 0:
                raise BackendError(
                    f"GPU {self.index} is out of memory: a model of {len(uploads[0].lengths):,} "
                    f"states needs {sizes[0] / 1e6:,.0f} MB and {free / 1e6:,.0f} MB is usable; "
                    "free the device, or use backend='cpu'"
                )

    @contextmanager
    def _selected(self) -> Iterator[None]:
        with explained(f"GPU {self.index} failed"):
            # Leaving `with Device` would go back to GPU 0 and open it, though it may be taken.
            self._cupy.cuda.Device(self.index).use()
            yield


def open_devices(wanted: Sequence[int] | None) -> list[Device]:
    """Those asked for, all of which must work; or else all that do."""
    cupy, count = count_devices()
    if wanted is not None and max(wanted) >= count:
        raise BackendError(
            f"there is no GPU {max(wanted)}: the visible devices are {list(range(count))}"
        )
    indices = range(count) if wanted is None else wanted
    outcomes = list(map_ahead(functools.partial(_tested, cupy), indices, threads=1))
    working = [outcome for outcome in outcomes if isinstance(outcome, Device)]
    faults = "; ".join(outcome for outcome in outcomes if isinstance(outcome, str))
    if faults and (wanted is not None or not working):
        raise BackendError(faults)
    if faults:
        warn(f"going on with the other GPUs, because {faults}")
    return working


_verdicts: dict[tuple[Any, int], Device | str] = {}
_testing = threading.Lock()


def _tested(cupy: Any, index: int) -> Device | str:
    """The device, or why it gives wrong results. Either is found once per process."""
    with _testing:
        if (cupy, index) not in _verdicts:
            try:
                device = Device(cupy, index)
                _verdicts[cupy, index] = _self_test(device) or device
            except BackendError as error:
                return str(error)  # not remembered: a busy or full device may recover
        return _verdicts[cupy, index]


def _self_test(device: Device) -> str | None:
    for instance in INSTANCES:
        model, expected = _known_case(instance.whole)
        # Between them, the instances also try both homes of the spread row.
        tuning = Tuning(dense=instance.dense)
        if instance.dense != instance.whole:
            tuning = tuning._replace(shared_bytes=0)
        (found,) = device.solve([prepare(model, Stop())], Stop(), tuning)
        if not (
            np.array_equal(found.pairs, expected.pairs)
            and np.allclose(found.scores, expected.scores, rtol=1e-6, atol=0)
            and np.allclose(found.log_evidence, expected.log_evidence, rtol=1e-9, atol=0)
        ):
            return (
                f"GPU {device.index} does not give the NumPy engine's tree for a "
                f"test model ({instance}); use backend='cpu', and report the output of "
                "`bace-gpu doctor`"
            )
    return None


@functools.cache
def _known_case(whole: bool) -> tuple[Model, Merges]:
    """A model with rows longer than a warp, ties, one-way links, a dead end and large counts."""
    n, generator = 48, np.random.default_rng(0)
    counts = generator.integers(1, 4, (n, n)) * (generator.random((n, n)) < 0.45)
    counts[0, 0], counts[1] = 100_000, 0
    model = Model(sparse.csr_array(counts / (1 if whole else 7)), n)
    return model, reference.solve(model, Stop(), np.zeros(1, np.bool_))
