"""MATLAB's files up to version 7. Those of version 7.3 are HDF5."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np
from scipy import sparse

from ..files import sparse_arrays_from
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
        for _, alone in _call(matlab.varmats_from_mat, stream):
            with suppress(ValueError):
                variables += [(alone, *entry) for entry in _call(matlab.whosmat, alone)]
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
