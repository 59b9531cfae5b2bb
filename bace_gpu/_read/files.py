"""Opening, unpacking and decoding files."""

import bz2
import codecs
import gzip
import inspect
import io
import lzma
import os
import re
import shutil
import struct
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, Self

from .._base.errors import InputError, naming, plural, warn
from .._base.files import DAMAGE

_PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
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


# What turns up in place of data, and what to do about it.
_STRANGERS = {
    rb"version https://(git-lfs|hawser)\.github\.com/spec": (
        "a Git LFS pointer, and not the file that it stands for; fetch that with `git lfs pull`"
    ),
    rb"(\.\./)*(\.git)?/annex/objects/": "a git-annex pointer; fetch the file with `git annex get`",
    rb"outs:\s+- (md5|hash|path):": "a DVC pointer; fetch the file with `dvc pull`",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|svg|head|body)": (
        "a web page or other markup, as a download that failed leaves behind; get the raw file"
    ),
    rb"\x80[\x02-\x05]": "a pickle; load it in Python if you trust it, and pass the object",
    rb"(?s).{257}ustar": "a tar archive; unpack it first",
    rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|7z\xbc\xaf|Rar!\x1a": (
        "packed in a way that the readers do not know; unpack it first"
    ),
    rb"\xd0\xcf\x11\xe0": "a spreadsheet's own format; save the table as CSV",
    rb"PAR1|ARROW1": "a Parquet or Arrow table; load it in Python and pass it, or save it as CSV",
    rb"\s*(```|~~~).*\s+([\[{]|%%Matrix)": "inside a Markdown code fence; remove the fence's lines",
    rb"%PDF-|%!PS|\x89PNG|\xff\xd8\xff": "a document or a picture, and no data",
    rb"(?s)\x00\x00\x07[\xc9\xcb]|.{4}CORD|CDF[\x01\x02]|(.*\n)?(ATOM  |HETATM)[ \d]{5} .{19}": (
        "a file of coordinates; cluster its frames into microstates first"
    ),
}
# What clustering programs write beside the labels. These only explain a failure to read a table.
_CLUSTER_REPORTS = {
    r"(?im)^.*\b(cluster|cl\.).*\bmembers\b": "a log that lists each cluster's members",
    r"(?m)^(?=.*\.)[Xx*.]{10,}\s*$": "a chart with a line of marks for each cluster",
}
ONE_LABEL_A_FRAME = "give the file that has a label for each frame"
_HDF5 = b"\x89HDF\r\n\x1a\n"


class Doubts:
    """Warnings about inputs. They are given at the end, once for all the files that share one."""

    def __init__(self) -> None:
        self._by_source: list[tuple[object, list[str]]] = []

    def about(self, source: object) -> list[str]:
        """A list to which the doubts about this input are added."""
        self._by_source.append((source, []))
        return self._by_source[-1][1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        sources: dict[str, list[object]] = {}
        for source, doubts in self._by_source:
            for doubt in dict.fromkeys(doubts):
                sources.setdefault(doubt, []).append(source)
        for doubt, (first, *more) in sources.items() if error is None else ():
            others = f" and {plural(len(more), 'other input')}" if more else ""
            warn(f"{first}{others}: {doubt}")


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
    """The text from its start, with every kind of line end as a newline.

    Bytes of another code page are spelt out, so that names which differ stay different.
    """
    text = io.TextIOWrapper(stream, _encoding(_head(stream)), errors="backslashreplace")
    try:
        yield text
    finally:
        text.detach()


def refuse_cluster_report(stream: IO[bytes]) -> None:
    with decoded(stream) as text:
        head = text.read(100_000)
    for pattern, what in _CLUSTER_REPORTS.items():
        if re.search(pattern, head):
            raise InputError(f"this is {what}; {ONE_LABEL_A_FRAME}") from None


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
    if not head:
        raise InputError("the file is empty")
    if _has_user_block(stream):
        return "hdf5"
    if _is_matlab_4(head):
        return "mat"
    for pattern, what in _STRANGERS.items():
        if re.match(pattern, head):
            raise InputError(f"this is {what}")
    text = head.decode(_encoding(head), "ignore")
    if re.search(r"[\x00-\x08]", text):
        raise InputError(
            "this is a binary file of an unknown kind; the readers take text, MatrixMarket, "
            "JSON, .npy, .npz, .mat and HDF5"
        )
    if re.match(r'\s*(\[[\s[]*([-\d\]{]|$)|\{\s*["}])', text):
        return "json"
    return "mtx" if text.lstrip().lower().startswith("%%matrixmarket") else "text"


def _has_user_block(stream: IO[bytes]) -> bool:
    """HDF5 may start at any power of two from 512, after whatever its writer put first."""
    size, found = size_of(stream), False
    for power in range(9, size.bit_length()):
        stream.seek(2**power)
        found = found or stream.read(len(_HDF5)) == _HDF5
    stream.seek(0)
    return found


def _is_matlab_4(head: bytes) -> bool:
    """It has no signature, but five small numbers and then a variable's name."""
    for order, machine in ("<", 0), (">", 1000):
        if len(head) > 21:
            code, rows, columns, imaginary, length = struct.unpack_from(f"{order}5i", head)
            typed = 0 <= code - machine <= 52 and min(rows, columns) >= 0 and imaginary in (0, 1)
            if typed and re.fullmatch(rb"[A-Za-z]\w*\x00", head[20 : 20 + max(length, 0)]):
                return True
    return False


def sparse_arrays_from(reader: Callable[..., object]) -> dict[str, bool]:
    """The keyword without which SciPy's newer readers warn, and which the older ones lack."""
    return {"spmatrix": False} if "spmatrix" in inspect.signature(reader).parameters else {}
