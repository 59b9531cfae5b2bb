"""Writing a file whole or not at all, and recognising damaged files and equal data."""

import errno
import hashlib
import os
import pickle
import re
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from .errors import InputError

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

_UNFINISHED = re.compile(r"\.bace-[0-9a-f]{16}\.tmp")

# How a file system says that it lacks a call. 524 is the kernel's own ENOTSUPP, which leaks out.
UNSUPPORTED = errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524

# What NumPy and zipfile raise for a file that is cut short or corrupt.
DAMAGE = (
    ValueError,
    KeyError,
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
    pickle.UnpicklingError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def as_path(path: object) -> Path:
    """A path as a user gave it, with `~` expanded as a shell would."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not a {type(path).__name__}")
    return Path(os.path.expanduser(path))


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    target = as_path(path)
    temporary = temporary_beside(target)
    try:
        with open(temporary, "xb") as stream:
            yield stream
            stream.flush()
            _sync(stream)
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {target}: {error.strerror}") from error
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def temporary_beside(path: Path) -> Path:
    """A new name, of the kind that `remove_unfinished` clears away."""
    return path.with_name(f".bace-{secrets.token_hex(8)}.tmp")


def _sync(stream: BinaryIO) -> None:
    try:
        os.fsync(stream.fileno())
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def remove_unfinished(folder: Path) -> None:
    """What `whole_file` leaves behind in a process that is killed."""
    for path in folder.iterdir():
        if _UNFINISHED.fullmatch(path.name):
            with suppress(OSError):
                path.unlink()


def digest(*arrays: "NDArray[np.generic]") -> str:
    """A fingerprint of values, whatever the width of their integers."""
    fingerprint = hashlib.sha256()
    for array in arrays:
        fingerprint.update(repr(array.shape).encode())
        values = array.astype("<f8" if array.dtype.kind == "f" else "<i8", order="C", copy=False)
        fingerprint.update(values.data)
    return fingerprint.hexdigest()
