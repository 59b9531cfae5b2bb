"""Keeping a second run out of a folder."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._base.errors import InputError, warn
from .._base.files import UNSUPPORTED, remove_unfinished

_LOCK = ".bace.lock"
_HELD = errno.EAGAIN, errno.EACCES


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system lifts the lock when its process ends, so none is ever stale."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK | os.X_OK):
            raise OSError(errno.EACCES, "it is read-only, or another user's")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    path = folder / _LOCK
    try:
        descriptor, alone = _acquire(path)
    except OSError as error:
        raise InputError(f"cannot lock {path}: {error.strerror}") from None
    try:
        if alone:  # or else they might be another run's files in the making
            remove_unfinished(folder)
        yield
    finally:
        with suppress(OSError):  # Windows cannot remove a file that is open
            if _is_at(descriptor, path) and not os.fstat(descriptor).st_size:
                path.unlink()
        os.close(descriptor)


def _acquire(path: Path) -> tuple[int, bool]:
    """The open file, and whether it is locked."""
    while True:
        descriptor = _open(path)
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in (errno.ENOLCK, *UNSUPPORTED):
                warn(
                    f"this file system cannot lock {path} ({error.strerror}); going on, but "
                    "nothing keeps a second run out of this folder"
                )
                return descriptor, False
            os.close(descriptor)
            if error.errno in _HELD:
                raise InputError(
                    f"another run is writing to {path.parent}: it holds the lock on {path}"
                ) from None
            raise
        if _is_at(descriptor, path):
            return descriptor, True
        os.close(descriptor)  # its last holder removed it between the opening and the lock


def _open(path: Path) -> int:
    no_links = getattr(os, "O_NOFOLLOW", 0)
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT | no_links, 0o666)
    except PermissionError:
        if not path.exists():
            raise
        return os.open(path, os.O_RDONLY | no_links)  # left by another user's killed run


def _lock(descriptor: int) -> None:
    # Not filelock: without flock it falls back to a marker file, which outlives a killed run.
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(path))
    except FileNotFoundError:
        return False
