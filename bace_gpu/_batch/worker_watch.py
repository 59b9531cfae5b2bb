"""Watching a Dask cluster's workers come, go and die."""

import math
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

from .._base.errors import BackendError, warn

if TYPE_CHECKING:
    from distributed import Client, Scheduler

SECONDS_TO_NOTICE = 3.0
_SECONDS_TO_GIVE_UP = 600.0
_SECONDS_PER_LOOK = 0.5
_SETTING = "distributed.scheduler.no-workers-timeout"


class WorkerWatch:
    """The workers that take tasks. One that Dask has paused for its memory does not count."""

    def __init__(self, client: "Client") -> None:
        import dask.utils

        self._client, self._address = client, client.scheduler.address
        given = dask.config.get(_SETTING, None)
        self._patience = _SECONDS_TO_GIVE_UP if given is None else dask.utils.parse_timedelta(given)
        self.threads: dict[str, int] = {}  # by address
        self._present: set[str] = set()  # also the paused: Dask pauses a worker before a kill
        self._looked, self._had_workers_at, self._told = -math.inf, time.monotonic(), False

    def look(self, keys: Iterable[str]) -> list[str]:
        """Update `threads`. Returns those of these tasks on which a worker has just died."""
        if (now := time.monotonic()) < self._looked + _SECONDS_PER_LOOK:
            return []
        try:
            return self._look(now, list(keys))
        except Exception as error:  # a client that has lost its scheduler fails in many ways
            if isinstance(error, OSError) or self._client.status != "running":
                raise BackendError(f"lost the Dask scheduler at {self._address}") from error
            raise

    def _look(self, now: float, keys: list[str]) -> list[str]:
        client, had_workers, before = self._client, bool(self.threads), self._present
        self._looked, self._present = now, set(client.nthreads())
        self.threads = client.sync(client.scheduler.ncores_running)
        if self.threads or had_workers:  # the caller may have been away for long
            self._had_workers_at, self._told = now, False
        else:
            self._wait(now - self._had_workers_at)
        if before <= self._present:
            return []
        return list(client.run_on_scheduler(_suspects, keys))

    def _wait(self, seconds: float) -> None:
        if seconds < min(SECONDS_TO_NOTICE, self._patience):
            return
        what = f"the Dask scheduler at {self._address} has no workers"
        if self._present:
            what += " but those that it has paused, as their memory is full (see --memory-limit)"
        if seconds >= self._patience:
            raise BackendError(
                f"{what}, after {self._patience:g} s; start some with `dask worker`, or wait "
                f"longer by Dask's setting {_SETTING}"
            )
        if not self._told:
            self._told = True
            warn(f"{what}; waiting up to {self._patience:g} s for one")


def _suspects(keys: list[str], dask_scheduler: "Scheduler") -> list[str]:
    """Runs on the scheduler, which does not count a worker that was retired in good order."""
    tasks = dask_scheduler.tasks
    return [key for key in keys if key in tasks and tasks[key].suspicious]
