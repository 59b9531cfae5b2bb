"""Numba's compiled code on disk: a folder for each type of CPU, and a file for each function.

Numba's own cache numbers its files in an index that has no lock, so processes that compile at the
same time can store their code under each other's key. Here a file's name says all that is in it.
"""

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numba
from numba.core import config, serialize
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher

from .._base.caches import built_in_cache, in_cache
from .._base.files import whole_file

# Before it loads cached code, Numba spends half a second on importing its whole compiler. Code
# that allocates nothing needs none of that, up to the newest Numba with which this was tested.
_LOADS_ALONE = numba.version_info.short <= (0, 68)

# An image's built-in code is for this level of processor, which has these features in LLVM's names.
PORTABLE_CPU = "x86-64-v3"
_PORTABLE_FEATURES = (
    "+cx16,+popcnt,+sahf,+sse3,+sse4.1,+sse4.2,+ssse3,"
    "+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"
)


def runs_portable_code(features: str) -> bool:
    """For a processor's features as LLVM lists them: "+avx,-avx2,..."."""
    return set(_PORTABLE_FEATURES.split(",")) <= set(features.split(","))


def cached(dispatcher: Dispatcher, allocates: bool = True) -> Dispatcher:
    """Like `cache=True`, with which a failed read or write would end the run."""
    if isinstance(dispatcher, Dispatcher):  # under NUMBA_DISABLE_JIT it is the plain function
        cache = _CodeCache(dispatcher.py_func, alone=_LOADS_ALONE and not allocates)
        dispatcher._cache = cache  # type: ignore[attr-defined]  # noqa: SLF001
    return dispatcher


class _CodeCache(NullCache):
    """Numba calls this under its compiler lock."""

    def __init__(self, function: Callable[..., object], alone: bool) -> None:
        self._function, self._alone = function, alone
        self._source = Path(inspect.getfile(function))
        # Taken now, since the file may be edited before the function is compiled.
        self._source_digest = hashlib.sha256(self._source.read_bytes()).hexdigest()

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        """Code for this very CPU is preferred, since it is faster than the built-in code."""
        if not self._alone:
            context.refresh()
        system, _, features = cpu = context.codegen().magic_tuple()
        name = self._name(signature, cpu)
        found = in_cache("Numba", self._usual, lambda folder: _load(folder / name, context))
        if found is None and (folder := built_in_cache("Numba")) and runs_portable_code(features):
            with suppress(Exception):  # a damaged pickle can raise anything
                found = _load(folder / self._name(signature, (system, PORTABLE_CPU, "")), context)
        return found

    def save_overload(self, signature: object, result: CompileResult) -> None:
        if not result.library.has_dynamic_globals:  # addresses that hold in this process alone
            name = self._name(signature, result.codegen.magic_tuple())
            in_cache("Numba", self._usual, lambda folder: _save(folder / name, result))

    def _name(self, signature: object, cpu: tuple[str, str, str]) -> Path:
        """`cpu` has the system's name, the processor's, and its features."""
        function = self._function
        closure = serialize.dumps([cell.cell_contents for cell in function.__closure__ or ()])
        versions = numba.__version__, sys.implementation.cache_tag, getattr(sys, "abiflags", "")
        place = function.__module__, function.__qualname__, function.__code__.co_firstlineno
        code = _digest(self._source_digest, place, closure, signature, versions)
        return Path(f"{cpu[1]}-{_digest(cpu)}", f"{function.__name__}-{code}.nbc")

    @cached_property
    def _usual(self) -> Path:
        if config.CACHE_DIR:
            return Path(config.CACHE_DIR)
        try:
            return Path(FunctionCache(self._function).cache_path)
        except RuntimeError:  # none of Numba's places can be written; this is its first choice
            return self._source.with_name("__pycache__")


def _digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]


def _load(path: Path, context: BaseContext) -> CompileResult | None:
    try:
        stored = path.read_bytes()
    except FileNotFoundError:
        return None
    return CompileResult._rebuild(context, *pickle.loads(stored))  # noqa: SLF001


def _save(path: Path, result: CompileResult) -> None:
    path.parent.mkdir(exist_ok=True)
    with whole_file(path) as stream:
        stream.write(serialize.dumps(result._reduce()))  # noqa: SLF001
