"""MATLAB's files up to version 7. Those of version 7.3 are HDF5."""

import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np
from scipy import sparse

from ..files import size_of, sparse_arrays_from
from .stored import Arrays, Stored

_NO_ARRAYS = ("char", "function", "object", "opaque", "unknown")


def matlab_arrays(stream: IO[bytes]) -> Arrays:
    from scipy.io import matlab

    variables: list[tuple[Any, ...]]
    try:
        variables = [(stream, *entry) for entry in _call(matlab.whosmat, stream)]
    except ValueError:
        # SciPy cannot list a file with a string, a table or another object in it.
        variables = []
        if _call(matlab.matfile_version, stream)[0] == 0:
            raise
        for part in _one_by_one(stream):
            with suppress(ValueError):
                variables += [(part, *entry) for entry in _call(matlab.whosmat, part)]
    arrays, structs = {}, []
    for source, name, shape, kind in variables:
        load = partial(_load, source, name)
        if kind == "struct":
            structs.append((name, load))
        elif kind not in _NO_ARRAYS and name != "__function_workspace__":
            arrays[name] = Stored(tuple(shape), load)
    if all(np.prod(stored.shape) <= 1 for stored in arrays.values()):
        for name, load in structs:
            arrays |= _fields(name, load())
    return arrays


def _one_by_one(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """Each variable as a file of its own. Each is stored as a type, a size and its bytes."""
    end = size_of(stream)
    header = stream.read(128)
    while tag := stream.read(8):
        size = int.from_bytes(tag[4:], "little" if header.endswith(b"IM") else "big")
        if len(tag) < 8 or size > end - stream.tell():
            raise ValueError("a variable is cut short")
        yield io.BytesIO(header + tag + stream.read(size))


def _fields(name: str, struct: Any) -> Arrays:
    arrays = {}
    for field in struct.dtype.names or ():
        # The same field of several structs is a list, as a cell array is.
        value = struct[field].item() if struct.size == 1 else struct[field]
        if sparse.issparse(value) or (type(value) is np.ndarray and value.dtype.kind in "biufO"):
            arrays[f"{name}/{field}"] = Stored(value.shape, value.copy)
    return arrays


def _load(stream: IO[bytes], name: str) -> Any:
    from scipy.io import matlab

    options = sparse_arrays_from(matlab.loadmat)
    return _call(matlab.loadmat, stream, variable_names=[name], **options)[name]


def _call(reader: Callable[..., Any], stream: IO[bytes], **options: object) -> Any:
    from scipy.io import matlab

    stream.seek(0)
    try:
        return reader(stream, **options)
    except (matlab.MatReadError, TypeError, IndexError, ZeroDivisionError) as error:
        raise ValueError(error) from error
