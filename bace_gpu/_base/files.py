"""Writing files whole or not at all, and recognising those that are not."""

import hashlib
import os
import pickle
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

UNFINISHED = ".bace-*.tmp"  # what a killed process may leave behind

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


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    target = Path(path)
    temporary = target.with_name(UNFINISHED.replace("*", secrets.token_hex(8)))
    try:
        with open(temporary, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {target}: {error.strerror}") from error
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def digest(*arrays: NDArray[np.generic]) -> str:
    """A fingerprint of values, whatever the width of their integers."""
    fingerprint = hashlib.sha256()
    for array in arrays:
        fingerprint.update(repr(array.shape).encode())
        values = np.ascontiguousarray(array, "<f8" if array.dtype.kind == "f" else "<i8")
        fingerprint.update(values.data)
    return fingerprint.hexdigest()
