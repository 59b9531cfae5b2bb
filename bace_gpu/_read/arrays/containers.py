"""Opening a file of named arrays. NumPy's files and JSON are read here, the others elsewhere."""

import json
import math
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
from scipy import sparse

from ..._base.errors import InputError
from ..files import decoded, size_of
from .hdf5 import hdf5_arrays
from .matlab import matlab_arrays
from .stored import Arrays, Stored, room_for, with_sparse_joined

UNNAMED = "the array"
IS_COUNTS = "this is a count matrix; read it without a lag (read_counts)"


@contextmanager
def contents(
    kind: str, stream: IO[bytes], allow_pickle: bool, doubts: list[str]
) -> Iterator[Arrays]:
    """The arrays of a file of this `kind`, which can be loaded while the context lasts."""
    with ExitStack() as stack:
        readers: dict[str, Callable[[], Arrays]] = {
            "npy": lambda: {UNNAMED: _npy(stream, size_of(stream), allow_pickle, can_map=True)},
            "npz": lambda: _npz(stack.enter_context(zipfile.ZipFile(stream)), stream, allow_pickle),
            "hdf5": lambda: stack.enter_context(hdf5_arrays(stream, doubts)),
            "mat": lambda: matlab_arrays(stream),
            "json": lambda: _json(stream),
        }
        if kind == "mtx" or not (arrays := readers[kind]()):
            raise InputError(IS_COUNTS if kind == "mtx" else "it holds no arrays of numbers")
        yield arrays


def _npy(stream: IO[bytes], size: int, allow_pickle: bool, can_map: bool = False) -> Stored:
    npy = np.lib.format
    old = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    offset = stream.tell()

    def load() -> Any:
        if dtype.hasobject and not allow_pickle:
            raise InputError(
                "it holds pickled objects, and opening those can run code; if you trust the "
                "file, pass allow_pickle=True (--allow-pickle)"
            )
        needed = offset + math.prod(shape) * dtype.itemsize
        if not dtype.hasobject and size < needed:
            raise InputError(
                f"the file is truncated: shape {shape} needs {needed:,} bytes, not {size:,}"
            )
        if can_map and len(shape) == 3 and needed > offset and not dtype.hasobject:
            # A stack may be larger than memory, and is used one matrix at a time.
            return np.memmap(stream, dtype, "r", offset, shape, "F" if fortran else "C")
        room_for(shape, dtype.itemsize)
        stream.seek(0)
        try:
            array = npy.read_array(stream, allow_pickle=allow_pickle)
        except (ImportError, AttributeError) as error:
            raise InputError(f"its pickled objects cannot be rebuilt here ({error})") from None
        return array.item() if dtype.hasobject and shape == () else array

    return Stored(shape, load)


def _npz(archive: zipfile.ZipFile, stream: IO[bytes], allow_pickle: bool) -> Arrays:
    if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
        raise InputError("this is a spreadsheet's own format; save the table as CSV")
    members = (member for member in archive.infolist() if member.filename.endswith(".npy"))
    arrays = {m.filename[:-4]: _npy(archive.open(m), m.file_size, allow_pickle) for m in members}
    if not arrays and archive.namelist():
        raise InputError("this is a zip archive of other files than arrays; unpack it first")
    if {"format_version", "merges"} <= arrays.keys():
        raise InputError("this is a result of bace_gpu, which bace_gpu.load opens")
    if not {"format", "shape", "data"} <= arrays.keys():
        return with_sparse_joined(arrays)

    def load() -> Any:
        for stored in arrays.values():
            room_for(stored.shape, 8)
        stream.seek(0)
        return sparse.load_npz(stream)

    return {"the sparse matrix": Stored(tuple(map(int, arrays["shape"].load().ravel())), load)}


def _json(stream: IO[bytes]) -> Arrays:
    """One value, or one a line."""
    with decoded(stream) as source:
        # A byte of another code page has become `\xe9`, which JSON writes as `\u00e9`.
        text = re.sub(r"\\x(?<!\\\\x)", r"\\u00", source.read().strip())
    try:
        values = json.loads("[" + re.sub(r"(?<=[\]}])(?=\s*\n\s*[\[{])", ",", text) + "]")
    except json.JSONDecodeError as error:
        raise InputError(f"it starts like JSON, and is truncated or no JSON ({error})") from None
    content = values[0] if len(values) == 1 else values
    if isinstance(content, list) and content and all(isinstance(row, dict) for row in content):
        content = {key: [row[key] for row in content] for key in content[0]}  # records
    return with_sparse_joined(dict(_lists(content, "")))


def _lists(value: object, name: str) -> Iterator[tuple[str, Stored]]:
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _lists(member, f"{name}/{key}" if name else key)
    elif isinstance(value, list):
        shape = []
        first: object = value
        while isinstance(first, list):
            shape.append(len(first))
            first = first[0] if first else None
        yield name or UNNAMED, Stored(tuple(shape), partial(list, value))
