"""The cores and memory that this process may use, container limits included."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
_NEVER_CHECKED = 64 << 20  # bytes; asking the system would cost more than so little work

_memory_limits: list[float] = []


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for group in _control_groups("cpu"):
        quota = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        if len(quota) == 2 and quota[0].isdigit():
            limits.append(math.ceil(int(quota[0]) / int(quota[1])))
    return max(1, min(limits))


def free_memory() -> float:
    """Bytes that can still be allocated; infinite where the system does not tell."""
    limits = [math.inf]
    if available := _field(_PROC / "meminfo", "MemAvailable:"):
        limits.append(available * 1024)
    elif hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for group in _control_groups("memory"):
        limit = _words(group / "memory.max") or _words(group / "memory.limit_in_bytes")
        if limit and limit[0].isdigit():
            # File caches give way on demand, so only anonymous memory counts as used.
            stat = group / "memory.stat"
            limits.append(int(limit[0]) - (_field(stat, "anon") or _field(stat, "total_rss")))
    if sys.platform != "win32":
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            limits.append(cap - 1024 * _field(_PROC / "self/status", "VmSize:"))
    if watched := tuple(_memory_limits):
        limits.append(min(watched) - resident_memory())
    return max(0, min(limits))


def resident_memory() -> int:
    """Bytes; 0 where the system does not tell."""
    return 1024 * _field(_PROC / "self/status", "VmRSS:")


@contextmanager
def memory_limit(n_bytes: float) -> Iterator[None]:
    """Tell `free_memory` of a limit that the system does not know, such as a Dask worker's."""
    _memory_limits.append(n_bytes)
    try:
        yield
    finally:
        _memory_limits.remove(n_bytes)


def require_memory(
    n_bytes: float, task: str, remedy: str, error: type[Exception] = InputError
) -> None:
    """Refuse a task in words, before the system kills the process for it."""
    if n_bytes > _NEVER_CHECKED and n_bytes > (free := free_memory()):
        raise error(
            f"{task} needs {n_bytes / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB is free; "
            f"{remedy}"
        )


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's control group and its ancestors, in version 2 and version 1."""
    for line in _words(_PROC / "self/cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (_CGROUPS / controllers / group for group in (own, *own.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _field(path: Path, name: str) -> int:
    words = _words(path)
    return int(words[words.index(name) + 1]) if name in words else 0
