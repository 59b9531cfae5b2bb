"""Binary files of named arrays. Shapes are known before anything is allocated."""

import importlib
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.errors import InputError
from .._base.machine import require_memory
from .files import size_of


class Stored(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], Any]  # gives an array or a sparse matrix


@contextmanager
def contents(kind: str, stream: IO[bytes], allow_pickle: bool) -> Iterator[dict[str, Stored]]:
    if kind == "npy":
        yield {"the array": _npy(stream, size_of(stream), allow_pickle, can_map=True)}
    elif kind == "npz":
        with zipfile.ZipFile(stream) as archive:
            yield _npz(archive, stream, allow_pickle)
    elif kind == "mat":
        yield _mat(stream)
    else:
        with _h5py().File(stream, "r") as file:
            yield _hdf5(file)


def named(arrays: dict[str, Stored], dataset: str) -> Stored:
    if not isinstance(dataset, str) or dataset.lstrip("/") not in arrays:
        raise InputError(f"there is no dataset {dataset!r}; the file holds {listing(arrays)}")
    return arrays[dataset.lstrip("/")]


def listing(arrays: dict[str, Stored]) -> str:
    names = [f"{name} {stored.shape}" for name, stored in arrays.items()]
    return ", ".join(names[:8] + ["..."] * (len(names) > 8)) or "no arrays"


def _room_for(shape: tuple[int, ...], itemsize: int) -> None:
    require_memory(math.prod(shape) * itemsize, f"its array of shape {shape}", "store it sparse")


def _npy(stream: IO[bytes], size: int, allow_pickle: bool, can_map: bool = False) -> Stored:
    npy = np.lib.format
    old = npy.read_magic(stream) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
        stream
    )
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
        _room_for(shape, dtype.itemsize)
        stream.seek(0)
        try:
            array = npy.read_array(stream, allow_pickle=allow_pickle)
        except (ImportError, AttributeError) as error:
            raise InputError(f"its pickled objects cannot be rebuilt here ({error})") from None
        return array.item() if dtype.hasobject and shape == () else array

    return Stored(shape, load)


def _npz(archive: zipfile.ZipFile, stream: IO[bytes], allow_pickle: bool) -> dict[str, Stored]:
    if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
        raise InputError("this is a spreadsheet's own format; save the table as CSV")
    arrays = {
        member.filename.removesuffix(".npy"): _npy(
            archive.open(member), member.file_size, allow_pickle
        )
        for member in archive.infolist()
        if member.filename.endswith(".npy")
    }
    if {"format_version", "merges"} <= arrays.keys():
        raise InputError("this is a result of bace_gpu, which bace_gpu.load opens")
    if not {"format", "shape", "data"} <= arrays.keys():
        return arrays

    def load() -> Any:
        for stored in arrays.values():
            _room_for(stored.shape, 8)
        stream.seek(0)
        return sparse.load_npz(stream)

    return {"the sparse matrix": Stored(tuple(map(int, arrays["shape"].load().ravel())), load)}


def _mat(stream: IO[bytes]) -> dict[str, Stored]:
    from scipy.io import matlab

    def call(reader: Callable[..., Any], **options: Any) -> Any:
        stream.seek(0)
        try:
            return reader(stream, **options)
        except (matlab.MatReadError, TypeError, IndexError, ZeroDivisionError) as error:
            raise ValueError(error) from error

    def load(name: str) -> Any:
        return call(matlab.loadmat, variable_names=[name])[name]

    return {
        name: Stored(tuple(shape), partial(load, name))
        for name, shape, kind in call(matlab.whosmat)
        if kind not in ("char", "struct")
    }


def _h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise InputError("HDF5 files need the hdf5 extra: install bace-gpu[hdf5]") from None
    return h5py


def _hdf5(file: Any) -> dict[str, Stored]:
    arrays: dict[str, Stored] = {}

    def visit(name: str, node: Any) -> None:
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            arrays[name] = Stored(shape, partial(_matlab_sparse, node, shape))
        elif getattr(node, "shape", None) and "MATLAB_sparse" not in node.parent.attrs:
            step = -1 if "MATLAB_class" in node.attrs else 1  # MATLAB stores columns first
            arrays[name] = Stored(node.shape[::step], partial(_dataset, node))

    file.visititems(visit)
    return arrays


def _dataset(node: Any) -> Any:
    _room_for(node.shape, node.dtype.itemsize)
    plugins = None
    with suppress(ImportError):
        plugins = importlib.import_module("hdf5plugin")  # importing it registers Blosc
    try:
        array = node[()]
    except OSError:
        if plugins is None and node.id.get_create_plist().get_nfilters():
            raise InputError(
                "its compression needs the hdf5 extra: install bace-gpu[hdf5]"
            ) from None
        raise
    return array.T if "MATLAB_class" in node.attrs else array


def _matlab_sparse(group: Any, shape: tuple[int, int]) -> Any:
    rows, starts = (_dataset(group[name]).astype(np.int64) for name in ("ir", "jc"))
    return sparse.csc_array((_dataset(group["data"]), rows, starts), shape=shape)
