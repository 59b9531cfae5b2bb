"""Finding, opening, unpacking and decoding files."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from .._base.errors import InputError, naming
from .._base.files import DAMAGE
from .folders import list_files as list_files

_PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"\x89HDF": "hdf5",
    b"MATLAB 7.3 MAT": "hdf5",
    b"MATLAB 5.0 MAT": "mat",
}
_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def opened(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """A file's kind and a seekable stream of its content. Errors inside name the file."""
    with naming(path), ExitStack() as stack:

        def spooled(source: IO[bytes]) -> IO[bytes]:
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(source, copy)
            return copy

        try:
            stream: IO[bytes] = stack.enter_context(open(path, "rb"))
        except OSError as error:
            raise InputError(f"cannot open it: {error.strerror}") from None
        try:
            if not stream.seekable():
                stream = spooled(stream)
            if unpack := _lookup(_PACKERS, _head(stream)):
                stream = spooled(stack.enter_context(unpack(stream)))
            yield _kind(stream), stream
        except InputError:
            raise
        except MemoryError:
            raise InputError("there is not enough memory for what it holds or declares") from None
        except (*DAMAGE, lzma.LZMAError, OverflowError) as error:
            raise InputError(f"the file is truncated or damaged ({error})") from error


@contextmanager
def decoded(stream: IO[bytes]) -> Iterator[IO[str]]:
    """The text from its start, with every kind of line end as a newline."""
    text = io.TextIOWrapper(stream, _encoding(_head(stream)), errors="replace")
    try:
        yield text
    finally:
        text.detach()


def size_of(stream: IO[bytes]) -> int:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    return size


def _head(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    head = stream.read(1024)
    stream.seek(0)
    return head


def _lookup(table: dict[bytes, Any], head: bytes) -> Any:
    return next((value for start, value in table.items() if head.startswith(start)), None)


def _encoding(head: bytes) -> str:
    if marked := _lookup(_MARKS, head):
        return str(marked)
    for name, high_bytes in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if high_bytes.count(0) > 0.4 * len(head):
            return name
    # Numbers are ASCII in every code page, so another one can only garble titles.
    return "utf-8-sig"


def _kind(stream: IO[bytes]) -> str:
    head = _head(stream)
    if kind := _lookup(_SIGNATURES, head):
        return str(kind)
    if head[512:516] == b"\x89HDF":
        return "hdf5"
    text = head.decode(_encoding(head), "ignore")
    if not head:
        raise InputError("the file is empty")
    if re.match(rb"\x80[\x02-\x05]", head):
        raise InputError("this is a pickle; load it in Python if you trust it, and pass the object")
    if re.search(r"[\x00-\x08]", text):
        raise InputError(
            "this is a binary file of an unknown kind; the readers take text, MatrixMarket, "
            ".npy, .npz, .mat and HDF5"
        )
    return "mtx" if text.lstrip().lower().startswith("%%matrixmarket") else "text"
