"""Numba's cache on disk, in whichever folder can be used."""

import inspect
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

from numba.core import config
from numba.core.caching import FunctionCache, NullCache
from numba.core.dispatcher import Dispatcher

from .._base.caches import in_cache


def cached(dispatcher: Dispatcher) -> Dispatcher:
    """Like `cache=True`, with which a failed read or write would end the run."""
    if isinstance(dispatcher, Dispatcher):  # under NUMBA_DISABLE_JIT it is the plain function
        dispatcher._cache = _MovingCache(dispatcher.py_func)  # type: ignore[attr-defined]  # noqa: SLF001
    return dispatcher


class _MovingCache(NullCache):
    """Numba calls this under its compiler lock."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function
        self._opened: dict[Path, FunctionCache] = {}

    def load_overload(self, signature: object, context: object) -> object:
        return self._use(lambda cache: cache.load_overload(signature, context))

    def save_overload(self, signature: object, result: object) -> None:
        self._use(lambda cache: cache.save_overload(signature, result))

    def _use(self, action: Callable[[FunctionCache], object]) -> object:
        return in_cache("Numba", self._usual, lambda folder: action(self._open(folder)))

    @cached_property
    def _usual(self) -> Path:
        try:
            cache = FunctionCache(self._function)
        except RuntimeError:  # none of Numba's places can be written; this is its first choice
            beside = Path(inspect.getfile(self._function)).with_name("__pycache__")
            return Path(config.CACHE_DIR or beside)
        self._opened[Path(cache.cache_path)] = cache
        return Path(cache.cache_path)

    def _open(self, folder: Path) -> FunctionCache:
        if folder not in self._opened:
            setting, config.CACHE_DIR = config.CACHE_DIR, str(folder)
            try:
                self._opened[folder] = FunctionCache(self._function)
            finally:
                config.CACHE_DIR = setting
        return self._opened[folder]
