"""The caches of Numba, CuPy and Matplotlib, which are a convenience and never end a run.

A cache that is read-only, another user's, full or damaged gives way to a private temporary folder.
A container image also has a built-in cache, which is only read.
"""

import atexit
import functools
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from .errors import warn
from .files import whole_file

Result = TypeVar("Result")

VARIABLES = {"Numba": "NUMBA_CACHE_DIR", "CuPy": "CUPY_CACHE_DIR", "Matplotlib": "MPLCONFIGDIR"}
BUILT_IN_VARIABLE = "BACE_GPU_BUILT_IN_CACHE"
_PROBE_BYTES = 1 << 18  # a full disk still takes an empty file

_unusable: dict[Path, str | None] = {}  # why a folder cannot be used, for each that was tried
_announced: set[Path | None] = set()


def cache_folder(library: str, usual: Path) -> Path | None:
    """The usual folder if it can be written, or else a private one, or else None."""
    if (why := _why_unusable(usual)) is None:
        return usual
    root = _private_root()
    if root is not None and _why_unusable(root / library.lower()):
        root = None
    if root not in _announced:
        _announced.add(root)
        outcome = (
            "nor can a temporary folder, so nothing is cached"
            if root is None
            else f"so such caches go to the private folder {root}"
        )
        warn(
            f"{library}'s cache {usual} cannot be used ({why}), {outcome}; to choose the "
            f"place, set {', '.join(VARIABLES.values())}"
        )
    return root and root / library.lower()


def in_cache(library: str, usual: Path, action: Callable[[Path], Result]) -> Result | None:
    """Load or save an entry. A folder in which that fails is given up for the next."""
    while (folder := cache_folder(library, usual)) is not None:
        try:
            return action(folder)
        except Exception as error:  # a damaged pickle can raise anything
            _unusable[folder] = _reason(error)
    return None


def built_in_cache(library: str) -> Path | None:
    root = os.environ.get(BUILT_IN_VARIABLE)
    return Path(root, library.lower()) if root else None


def has_temporary_space() -> bool:
    try:
        return _why_unusable(Path(tempfile.gettempdir())) is None
    except OSError:
        return False


def prepare_matplotlib() -> None:
    """Call this before importing Matplotlib, which settles on its folders then."""
    if "matplotlib" in sys.modules:
        return
    if given := os.environ.get(VARIABLES["Matplotlib"]):
        settings = fonts = Path(given)
    elif sys.platform == "linux":
        settings, fonts = (
            Path(os.environ.get(variable) or os.path.expanduser(default), "matplotlib")
            for variable, default in (
                ("XDG_CONFIG_HOME", "~/.config"),
                ("XDG_CACHE_HOME", "~/.cache"),
            )
        )
    else:
        return  # Matplotlib's own temporary folder will do
    usual = settings if _why_unusable(settings) else fonts
    if (folder := cache_folder("Matplotlib", usual)) not in (usual, None):
        os.environ[VARIABLES["Matplotlib"]] = str(folder)
        if os.access(settings / "matplotlibrc", os.R_OK):  # the variable moves the settings too
            os.environ.setdefault("MATPLOTLIBRC", str(settings / "matplotlibrc"))
    if folder is not None and (built_in := built_in_cache("Matplotlib")):
        _copy_font_lists(built_in, folder)


def _copy_font_lists(source: Path, target: Path) -> None:
    """Matplotlib reads its list of fonts only from a folder that it can write."""
    with suppress(OSError):
        for path in source.glob("fontlist-*.json"):
            if not (target / path.name).exists():
                with whole_file(target / path.name) as stream:
                    stream.write(path.read_bytes())


def _why_unusable(folder: Path) -> str | None:
    if folder not in _unusable:
        try:
            if folder.parts[:1] == ("~",):
                raise OSError("this user has no home")
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder) as probe:
                probe.write(bytes(_PROBE_BYTES))
            _unusable[folder] = None
        except OSError as error:
            _unusable[folder] = _reason(error)
    return _unusable[folder]


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


@functools.cache
def _private_root() -> Path | None:
    """The same folder in every run, so that it spares the next one its compilation.

    Caches hold code, so a folder that someone else could have filled is never used.
    """
    with suppress(OSError):
        if hasattr(os, "geteuid"):
            kept = Path(tempfile.gettempdir(), f"bace-gpu-cache-{os.geteuid()}")
            with suppress(FileExistsError):
                kept.mkdir(mode=0o700)
            found = kept.lstat()
            is_closed = stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o077
            if is_closed and found.st_uid == os.geteuid():
                return kept
        once = Path(tempfile.mkdtemp(prefix="bace-gpu-cache-"))
        atexit.register(shutil.rmtree, once, ignore_errors=True)
        return once
    return None
