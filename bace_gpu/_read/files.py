"""Opening, unpacking and decoding files."""

import bz2
import gzip
import inspect
import io
import json
import lzma
import os
import re
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from .._base.errors import InputError, naming, plural, warn
from .._base.files import DAMAGE

# The keys of these three tables are patterns for the first bytes of a file.
_PACKERS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]": bz2.open, rb"\xfd7zXZ": lzma.open}
_KINDS = {
    rb"\x93NUMPY": "npy",
    rb"PK\x03\x04|PK\x05\x06": "npz",
    rb"\x89HDF|MATLAB 7.3 MAT": "hdf5",
    rb"MATLAB 5.0 MAT": "mat",
    # MATLAB 4 starts with a type, two sizes, a flag and a name, in either order of bytes.
    rb"(?s)[\0-\x34]\0{3}.{8}[\0\1]\0{3}.\0{3}[A-Za-z]\w*\0": "mat",
    rb"(?s)\0\0[\3\4].{9}\0{3}[\0\1]\0{3}.[A-Za-z]\w*\0": "mat",
}
_NOT_DATA = {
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
ONE_LABEL_A_FRAME = "give the file that has a label for each frame"
# These only explain why a text could not be read as a table.
_NOT_TABLES = {
    r"(?im)^.*\b(cluster|cl\.).*\bmembers\b|^\W*cluster ?\d+(: *|\n)\d+,? \d": (
        f"a log that lists each cluster's members; {ONE_LABEL_A_FRAME}"
    ),
    r"(?m)^(?=.*[.0])([Xx*.]{10,}|[01]{30,})\s*$": (
        f"a chart with a line of marks for each cluster; {ONE_LABEL_A_FRAME}"
    ),
    r"(?ms)^(```|~~~).*^\1\s*\n(?!.*^\1)\S": "Markdown with text after a code fence; remove it",
}


@contextmanager
def collected_doubts() -> Iterator[dict[object, list[str]]]:
    """A list of warnings for each input. They are given at the end, once for all that share one."""
    by_source: dict[object, list[str]] = defaultdict(list)
    yield by_source
    sources = defaultdict(list)
    for source, doubts in by_source.items():
        for doubt in dict.fromkeys(doubts):
            sources[doubt].append(source)
    for doubt, (first, *more) in sources.items():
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
        kind = ""
        try:
            if not stream.seekable():
                stream = spooled(stream)
            if unpack := _lookup(_PACKERS, _head(stream)):
                stream = spooled(stack.enter_context(unpack(stream)))
            yield (kind := _kind(stream)), stream
        except InputError as error:
            raise (_explained(stream, error) if kind == "text" else error) from error.__cause__
        except MemoryError:
            raise InputError("there is not enough memory for what it holds or declares") from None
        except (*DAMAGE, lzma.LZMAError, OverflowError) as error:
            raise InputError(f"the file is truncated or damaged ({error})") from error


@contextmanager
def decoded(stream: IO[bytes]) -> Iterator[IO[str]]:
    """The text from its start, with every kind of line end as a newline.

    Bytes of another code page are spelt out, so that names which differ stay different.
    """
    # JSON's rule tells UTF-8, 16 and 32 apart in any text that starts with ASCII or with a mark.
    text = io.TextIOWrapper(stream, json.detect_encoding(_head(stream)), errors="backslashreplace")
    try:
        yield text
    finally:
        text.detach()


def _explained(stream: IO[bytes], error: InputError) -> InputError:
    with decoded(stream) as text:
        head = text.read(100_000)
    known = (what for pattern, what in _NOT_TABLES.items() if re.search(pattern, head))
    return next((InputError(f"this is {what}") for what in known), error)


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
    return next((value for pattern, value in table.items() if re.match(pattern, head)), None)


def _kind(stream: IO[bytes]) -> str:
    if not (head := _head(stream)):
        raise InputError("the file is empty")
    if kind := _lookup(_KINDS, head):
        return str(kind)
    # HDF5 may start at any power of two from 512, after whatever its writer put first.
    for power in range(9, size_of(stream).bit_length()):
        stream.seek(2**power)
        if stream.read(8) == b"\x89HDF\r\n\x1a\n":
            return "hdf5"
    if what := _lookup(_NOT_DATA, head):
        raise InputError(f"this is {what}")
    text = head.decode(json.detect_encoding(head), "ignore")
    if not text or re.search(r"[\x00-\x08]", text):
        raise InputError(
            "this is a binary file of an unknown kind; the readers take text, MatrixMarket, "
            "JSON, .npy, .npz, .mat and HDF5"
        )
    if re.match(r'\s*(\[[\s[]*([-\d\]{]|$)|\{\s*["}])', text):
        return "json"
    return "mtx" if text.lstrip().lower().startswith("%%matrixmarket") else "text"


def sparse_arrays_from(reader: Callable[..., object]) -> dict[str, bool]:
    """The keyword without which SciPy's newer readers warn, and which the older ones lack."""
    return {"spmatrix": False} if "spmatrix" in inspect.signature(reader).parameters else {}
