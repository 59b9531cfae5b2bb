"""Compiling the shipped kernels with NVRTC, which needs no GPU and no driver."""

import re
from typing import NamedTuple

from bace_gpu._engines.cuda.program import OPTIONS, source_text


class Usage(NamedTuple):
    registers: int
    stack_bytes: int
    spill_bytes: int
    static_shared_bytes: int


def architectures():
    from cupy.cuda import nvrtc

    return [arch for arch in nvrtc.getSupportedArchs() if arch >= 70]


def compile_for(arch, expressions, code=None):
    """What ptxas reports for each kernel, and the compiler's whole log."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(code or source_text(), "bace.cu", [], [])
    try:
        for expression in expressions:
            nvrtc.addNameExpression(program, expression)
        options = [*OPTIONS, "-ftz=true", f"-arch=sm_{arch}", "--ptxas-options=-v"]
        try:
            # NVRTC's own cache would skip ptxas, and with it the report.
            nvrtc.compileProgram(
                program, [*options, *["--no-cache"] * (nvrtc.getVersion() >= (12, 9))]
            )
        except nvrtc.NVRTCError as error:
            raise AssertionError(nvrtc.getProgramLog(program)) from error
        log = nvrtc.getProgramLog(program)
        assert nvrtc.getCUBIN(program).startswith(b"\x7fELF")
        names = {
            expression: nvrtc.getLoweredName(program, expression) for expression in expressions
        }
    finally:
        nvrtc.destroyProgram(program)
    return {expression: _usage(log, name) for expression, name in names.items()}, log


def _usage(log, name):
    report = re.search(
        rf"properties for {name}\n.*?(\d+) bytes stack frame, (\d+) bytes spill stores, "
        r"(\d+) bytes spill loads\n.*Used (\d+) registers(.*)",
        log,
    )
    stack, stores, loads, registers = map(int, report.groups()[:4])
    shared = re.search(r"(\d+) bytes smem", report[5])
    return Usage(registers, stack, stores + loads, int(shared[1]) if shared else 0)
