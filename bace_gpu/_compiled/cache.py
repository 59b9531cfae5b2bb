"""Numba's cache on disk, in whichever folder can be used."""

import inspect
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numba
from numba.core import config
from numba.core.caching import FunctionCache, NullCache
from numba.core.dispatcher import Dispatcher

from .._base.caches import in_cache

# Before it loads cached code, Numba spends half a second on importing its whole compiler. Code
# that allocates nothing needs none of that, up to the newest Numba with which this was tested.
_LOADS_ALONE = numba.version_info.short <= (0, 68)


def cached(dispatcher: Dispatcher, allocates: bool = True) -> Dispatcher:
    """Like `cache=True`, with which a failed read or write would end the run."""
    if isinstance(dispatcher, Dispatcher):  # under NUMBA_DISABLE_JIT it is the plain function
        cache = _MovingCache(dispatcher.py_func, alone=_LOADS_ALONE and not allocates)
        dispatcher._cache = cache  # type: ignore[attr-defined]  # noqa: SLF001
    return dispatcher


class _MovingCache(NullCache):
    """Numba calls this under its compiler lock."""

    def __init__(self, function: Callable[..., object], alone: bool) -> None:
        self._function, self._loader = function, "_load_overload" if alone else "load_overload"
        self._opened: dict[Path, FunctionCache] = {}

    def load_overload(self, signature: object, context: object) -> object:
        return self._use(lambda cache: getattr(cache, self._loader)(signature, context))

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
