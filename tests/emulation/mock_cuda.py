"""CUDA's C functions in Python, so that the real CuPy runs without a GPU or a driver.

CuPy 14.3 takes those functions from `cuda.bindings` when it is imported, so `install` must come
first, in a process of its own. NVRTC is the real one. A launch goes to the emulation of the source
that NVRTC compiled, with the arguments as CuPy packed them.
"""

import ctypes
import itertools
import re
import sys
import threading
import traceback
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from .build import Program

OUT_OF_MEMORY, INVALID_DEVICE, NO_BINARY, NOT_FOUND, ILLEGAL_ADDRESS = 2, 101, 209, 500, 700
NOT_SUPPORTED, UNKNOWN = 801, 999
HOST_TO_DEVICE, DEVICE_TO_HOST, DEVICE_TO_DEVICE = 1, 2, 3
BLOCKING_SYNC = 1
MAX_SHARED_BYTES = 48 * 1024
_WORD = ctypes.c_size_t


@dataclass(eq=False)
class Gpu:
    architecture: int = 86
    memory: int = 2**30
    hidden: int = 0  # reported free, but another program takes it first
    launches_to_live: float = float("inf")  # then a kernel faults, and the context is lost
    blocks: dict = field(default_factory=dict)  # by address
    peak: int = 0
    refusals: int = 0
    launches: Counter = field(default_factory=Counter)

    @property
    def used(self):
        return sum(block.nbytes for block in list(self.blocks.values()))

    def bytes_at(self, address, size=None):
        """Fails unless they lie within one of this device's allocations."""
        for start, block in list(self.blocks.items()):
            if 0 <= address - start <= block.nbytes - (size or 1):
                return block[address - start :][:size]
        raise AssertionError(f"{size} bytes at {address:#x} are not on the current device")


@dataclass(eq=False)
class Compiled:
    source: str
    options: tuple = ()
    expressions: dict = field(default_factory=dict)  # by mangled name
    cubin: bytes = b""
    program: Program | None = None


class MockCuda:
    """Each method that is named like a C function takes its place. Pointers come as integers."""

    def __init__(self, gpus):
        self.gpus, self.compiled = gpus, []
        self.faults = []  # what a driver would not have forgiven, and calls that have no mock
        self._thread, self._handles, self._callbacks = threading.local(), {}, []
        self._numbers = itertools.count(1)

    @property
    def index(self):
        return getattr(self._thread, "index", 0)

    @property
    def gpu(self):
        return self.gpus[self.index]

    def install(self):
        assert "cupy" not in sys.modules
        from cuda.bindings import cydriver, cyruntime, runtime

        self._types = runtime
        set_pointer = ctypes.pythonapi.PyCapsule_SetPointer
        set_pointer.argtypes = ctypes.py_object, ctypes.c_void_p
        for name, capsule in (cyruntime.__pyx_capi__ | cydriver.__pyx_capi__).items():
            if not name.startswith("cudaGetError"):  # these need no driver
                self._callbacks.append(self._callback(name, repr(capsule).split('"')[1]))
                set_pointer(capsule, ctypes.cast(self._callbacks[-1], ctypes.c_void_p))

    def watch(self, nvrtc):
        """Learn from CuPy's calls which source and kernels are behind each cubin."""
        programs = {}

        def after(name, note):
            real = getattr(nvrtc, name)

            def call(first, *rest):
                result = real(first, *rest)
                note(first, result, *rest)
                return result

            setattr(nvrtc, name, call)

        def finish(program, cubin):
            programs[program].cubin = cubin
            self.compiled.append(programs[program])

        after("createProgram", lambda source, made, *_: programs.update({made: Compiled(source)}))
        after("compileProgram", lambda at, _, options: setattr(programs[at], "options", options))
        after("getLoweredName", lambda at, low, name: programs[at].expressions.update({low: name}))
        after("getCUBIN", finish)

    def _callback(self, name, prototype):
        method = getattr(self, name, None)
        parameters = prototype[prototype.index("(") + 1 : -1].split(", ") if method else []
        types = [
            ctypes.c_int if re.fullmatch(r"(unsigned )?int|enum \w+|CUresult", p) else _WORD
            for p in parameters
            if p != "void"
        ]

        def call(*arguments):
            if method is None:
                self.faults.append(f"{name} has no mock")
                return NOT_SUPPORTED
            try:
                return method(*arguments) or 0
            except Exception:
                self.faults.append(traceback.format_exc())
                return UNKNOWN

        return ctypes.CFUNCTYPE(ctypes.c_int, *types)(call)

    def _handle(self, target, thing):
        self._handles[number := next(self._numbers)] = thing
        _put(target, number, _WORD)

    # Devices

    def cudaGetDeviceCount(self, count):
        _put(count, len(self.gpus))

    def cudaGetDevice(self, index):
        _put(index, self.index)

    def cudaSetDevice(self, index):
        if index not in range(len(self.gpus)):
            return INVALID_DEVICE
        self._thread.index = index
        return 0

    def cuCtxGetCurrent(self, context):
        _put(context, self.index + 1, _WORD)

    def cudaDriverGetVersion(self, version):
        _put(version, self._types.CUDART_VERSION)

    cudaRuntimeGetVersion = cuDriverGetVersion = cudaDriverGetVersion

    def cudaGetDeviceProperties(self, target, index):
        gpu, size = self.gpus[index], self._types.sizeof(self._types.cudaDeviceProp)
        ctypes.memset(target, 0, size)
        found = self._types.cudaDeviceProp(_ptr=target)
        found.major, found.minor = divmod(gpu.architecture, 10)
        found.multiProcessorCount, found.totalGlobalMem = 2, gpu.memory
        ctypes.memmove(target, b"Mock GPU", 8)  # the name comes first

    def cudaDeviceGetAttribute(self, value, attribute, index):
        major, minor = divmod(self.gpus[index].architecture, 10)
        known = {"ComputeCapabilityMajor": major, "ComputeCapabilityMinor": minor}
        _put(value, known[self._types.cudaDeviceAttr(attribute).name.removeprefix("cudaDevAttr")])

    def cudaGetLastError(self):
        return 0

    def cudaDeviceSynchronize(self):
        """A kernel's fault shows at the next call that waits, and at every one after it."""
        return ILLEGAL_ADDRESS if self.gpu.launches_to_live < 0 else 0

    def cudaStreamSynchronize(self, stream):
        return self.cudaDeviceSynchronize()

    def cudaStreamIsCapturing(self, stream, status):
        _put(status, 0)

    def cudaEventCreateWithFlags(self, event, flags):
        self._handle(event, {"gpu": self.gpu, "sleeps": flags & BLOCKING_SYNC})

    def cudaEventRecord(self, event, stream):
        assert self._handles[event]["gpu"] is self.gpu
        self._handles[event]["time"] = self.gpu.launches.total()  # a millisecond for each

    def cudaEventSynchronize(self, event):
        assert self._handles[event]["sleeps"], "this wait would keep a core busy"
        return self.cudaDeviceSynchronize()

    def cudaEventElapsedTime(self, milliseconds, start, end):
        _put(
            milliseconds, self._handles[end]["time"] - self._handles[start]["time"], ctypes.c_float
        )

    def cudaEventDestroy(self, event):
        del self._handles[event]

    # Memory

    def cudaMemGetInfo(self, free, total):
        _put(free, self.gpu.memory - self.gpu.used, _WORD)
        _put(total, self.gpu.memory, _WORD)
        return self.cudaDeviceSynchronize()

    def cudaMalloc(self, target, size):
        gpu = self.gpu
        if gpu.used + size > gpu.memory - gpu.hidden:
            gpu.refusals += 1
            return OUT_OF_MEMORY
        raw = np.full(size + 512, 0xA5, np.uint8)
        block = raw[-raw.ctypes.data % 512 :][:size]
        gpu.blocks[block.ctypes.data] = block
        gpu.peak = max(gpu.peak, gpu.used)
        _put(target, block.ctypes.data, _WORD)
        return 0

    def cudaFree(self, address):
        if address:
            (owner,) = [gpu for gpu in self.gpus if address in gpu.blocks]
            owner.blocks.pop(address)[:] = 0xA5

    def cudaMemcpyAsync(self, target, source, size, kind, stream=0):
        ends = {
            HOST_TO_DEVICE: [target],
            DEVICE_TO_HOST: [source],
            DEVICE_TO_DEVICE: [target, source],
        }
        for address in ends[kind]:
            self.gpu.bytes_at(address, size)
        ctypes.memmove(target, source, size)
        return self.cudaDeviceSynchronize()

    cudaMemcpy = cudaMemcpyAsync

    def cudaMemsetAsync(self, target, value, size, stream=0):
        self.gpu.bytes_at(target, size)[:] = value

    cudaMemset = cudaMemsetAsync

    # Kernels

    def cuModuleLoadData(self, module, image):
        head = ctypes.string_at(image, 64)  # an ELF header, which also settles the size
        for found in self.compiled:
            if (
                found.cubin[:64] == head
                and ctypes.string_at(image, len(found.cubin)) == found.cubin
            ):
                if f"-arch=sm_{self.gpu.architecture}" not in found.options:
                    return NO_BINARY
                self._handle(module, (self.gpu, found))
                return 0
        raise AssertionError("this image is none that NVRTC made")

    def cuModuleUnload(self, module):
        return 0

    def cuModuleGetFunction(self, function, module, name):
        (gpu, found), name = self._handles[module], ctypes.string_at(name)
        if b".text." + name + b"\0" not in found.cubin:
            return NOT_FOUND
        self._handle(function, (gpu, found, found.expressions[name.decode()]))
        return 0

    def cuLaunchKernel(self, function, x, y, z, threads, rows, layers, shared, stream, packed, _):
        gpu, found, expression = self._handles[function]
        assert gpu is self.gpu, "this kernel was loaded for another device"
        assert (z, rows, layers) == (1, 1, 1)
        assert 0 < y < 2**16
        assert threads <= 1024
        assert shared <= MAX_SHARED_BYTES
        gpu.launches_to_live -= 1
        if gpu.launches_to_live < 0:
            return
        names = list(found.expressions.values())
        found.program = found.program or Program(found.source, names)
        kernel = names.index(expression)
        signature = found.program.signature(kernel)
        places = (_WORD * len(signature)).from_address(packed)
        arguments = list(map(self._argument, signature, places))
        gpu.launches[expression] += 1
        found.program.launch(kernel, (x, y, threads, shared), arguments)

    def _argument(self, kind, place):
        """As the driver does, it reads as many bytes as the kernel's parameter has."""
        if not kind.endswith("*"):
            return np.frombuffer(ctypes.string_at(place, np.dtype(kind).itemsize), kind)[0]
        address = _WORD.from_address(place).value
        assert address % np.dtype(kind[:-1]).itemsize == 0
        return self.gpu.bytes_at(address) if address else np.empty(0, np.uint8)

    def cuGetErrorName(self, code, text):
        name = ctypes.create_string_buffer(f"CUDA_ERROR_{code}".encode())
        self._handles[next(self._numbers)] = name
        _put(text, ctypes.addressof(name), _WORD)

    cuGetErrorString = cuGetErrorName


def _put(address, value, kind=ctypes.c_int):
    kind.from_address(address).value = value
