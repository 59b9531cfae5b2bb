"""The time that a device spends in kernels, by its own clock."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .rows import Cupy

Kernel = Callable[..., None]
Event = Any  # a cupy.cuda.Event


class Meter:
    """Costs nothing until it is switched on."""

    def __init__(self, cupy: Cupy) -> None:
        self.on, self.seconds = False, 0.0
        self._cupy = cupy
        self._launches: list[tuple[Event, Event]] = []

    def timed(self, kernels: dict[str, Kernel]) -> dict[str, Kernel]:
        return {name: partial(self._launch, kernel) for name, kernel in kernels.items()}

    def settle(self) -> None:
        """Add the launches so far to `seconds`. Their device must be the current one."""
        while self._launches:
            start, end = self._launches.pop()
            end.synchronize()
            self.seconds += self._cupy.cuda.get_elapsed_time(start, end) / 1000

    def _launch(self, kernel: Kernel, *arguments: object, **options: object) -> None:
        if not self.on:
            return kernel(*arguments, **options)
        start, end = self._cupy.cuda.Event(), self._cupy.cuda.Event(block=True)
        start.record()
        kernel(*arguments, **options)
        end.record()
        return self._launches.append((start, end))
