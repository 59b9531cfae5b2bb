"""Compiling kernel text for the CPU, and launching it."""

import ctypes
import hashlib
import os
import platform
import subprocess
from pathlib import Path

import numpy as np
from filelock import FileLock

HERE = Path(__file__).parent
BUILD = HERE.parents[1] / "build" / "emulation"

# -Og compiles twice as fast as -O2. _FORTIFY_SOURCE forbids jumping between stacks.
FIBERS = ("fibers.h", "-Og", "-shared", "-fPIC", "-U_FORTIFY_SOURCE", "-fcf-protection=none")
SANITIZERS = {
    "thread": ("-fsanitize=thread", "-Wno-tsan"),
    "address": ("-fsanitize=address,undefined", "-fno-sanitize-recover=all"),
}


class KernelFault(RuntimeError):
    """What a sanitizer or the scheduler found."""


def compile_text(code, names, scheduler, *flags):
    instances = " ".join(f"KERNEL({name})" for name in names)
    text = "\n".join(
        [
            (HERE / "cuda_shim.h").read_text(),
            (HERE / "atomics.h").read_text(),
            (HERE / scheduler).read_text(),
            f'#line 1 "kernels"\n{code}',
            f"#define EMULATED_KERNELS {instances}",
            (HERE / "entry.h").read_text(),
        ]
    )
    if platform.machine() != "x86_64":
        flags = tuple(flag for flag in flags if "cf-protection" not in flag)
    BUILD.mkdir(parents=True, exist_ok=True)
    target = BUILD / hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:20]
    with FileLock(f"{target}.lock"):
        if not target.exists():
            command = [
                "g++",
                "-std=c++17",
                "-Wall",
                "-Wno-unknown-pragmas",
                "-Werror=return-type",
                *flags,
                "-x",
                "c++",
                "-",
            ]
            done = subprocess.run(
                [*command, "-o", f"{target}.new"], input=text, text=True, capture_output=True
            )
            assert done.returncode == 0, done.stderr
            os.replace(f"{target}.new", target)
    return target


class Program:
    """Some instances of the kernels: on fibers in this process, or under a sanitizer."""

    def __init__(self, code, names, sanitizer=None):
        self._library = ctypes.CDLL(str(compile_text(code, names, *FIBERS)))
        self._library.signature.restype = ctypes.c_char_p
        self._executable = sanitizer and compile_text(
            code,
            names,
            "threads.h",
            "-Og",
            "-g1",
            "-pthread",
            "-DAS_PROGRAM",
            *SANITIZERS[sanitizer],
        )

    def signature(self, kernel):
        return self._library.signature(kernel).decode().split()

    def launch(self, kernel, shape, arguments):
        """`arguments` are NumPy arrays, for pointers, and NumPy scalars."""
        if self._executable:
            return self._launch_outside(kernel, shape, arguments)
        values = [np.array(a.ctypes.data if a.ndim else a) for a in arguments]
        addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        if line := self._library.launch(kernel, (ctypes.c_uint * 4)(*shape), addresses):
            raise KernelFault(f"threads did not all reach the barrier at line {line}")
        return None

    def _launch_outside(self, kernel, shape, arguments):
        request = [np.array([kernel, *shape, len(arguments)], np.uint32)]
        for argument in arguments:
            request += [np.array([argument.ndim > 0, argument.nbytes], np.uint64), argument]
        done = subprocess.run(
            # Older sanitizer runtimes crash under the wider address randomisation of new kernels.
            ["setarch", platform.machine(), "-R", self._executable],
            input=b"".join(part.tobytes() for part in request),
            capture_output=True,
            env=os.environ | {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"},
            timeout=300,
        )
        if done.returncode or done.stderr:
            raise KernelFault(done.stderr.decode())
        offset = 0
        for array in (argument for argument in arguments if argument.ndim):
            array.flat = np.frombuffer(done.stdout, array.dtype, array.size, offset)
            offset += array.nbytes
