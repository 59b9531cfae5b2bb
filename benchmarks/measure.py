"""Timing and memory helpers. The machines are noisy, so only ratios from one run mean much."""

import os
import platform
import re
import statistics
import subprocess
import time
from importlib.metadata import version
from pathlib import Path


def describe_machine():
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    print(f"{len(names)} x {names[0] if names else platform.machine()}; {packages}", flush=True)


def use_one_core():
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def cpu_seconds(function):
    """Of all this process's threads."""
    start = time.process_time()
    function()
    return time.process_time() - start


def in_turns(functions, rounds):
    """The median CPU time of each function; taking turns exposes all to the same noise."""
    times = [[cpu_seconds(function) for function in functions] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def run_process(*command, **options):
    """Seconds and peak resident megabytes. Linux counts a parent's peak, so keep that small."""
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, **options)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6


def least_seconds(functions, rounds):
    """The least CPU time of each function, in turns, so that a first round may compile."""
    times = [[cpu_seconds(function) for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]
