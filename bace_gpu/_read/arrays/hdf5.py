"""The arrays in an HDF5 file. MATLAB's files of version 7.3 are HDF5 too."""

import importlib
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO, Any

import numpy as np
from scipy import sparse

from ..._base.errors import InputError
from .packages import with_pyemma_named, with_westpa_segments
from .stored import Arrays, Stored, room_for, with_sparse_joined

Node = Any  # h5py's File, Group or Dataset: it has no types, and may not be installed

_MATLAB_ARRAYS = {"double", "single", "logical", "cell", "struct", "canonical empty"}
_MOST_LINKS = 8  # a group is listed under so many names at most, since links can multiply them


@contextmanager
def hdf5_arrays(stream: IO[bytes], doubts: list[str]) -> Iterator[Arrays]:
    with _open(stream) as file:
        arrays = dict(_walk(file, "", (), Counter(), doubts))
        arrays = with_sparse_joined(arrays, file)
        yield with_pyemma_named(with_westpa_segments(arrays, file), file)


def _h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise InputError("HDF5 files need the hdf5 extra: install bace-gpu[hdf5]") from None
    return h5py


def _open(stream: IO[bytes]) -> Node:
    """By its path if possible: only then does HDF5 find the other files that it refers to."""
    h5py = _h5py()
    if isinstance(stream.name, str):
        with suppress(OSError):  # it may be locked by its writer
            return h5py.File(stream.name, "r")
    return h5py.File(stream, "r")


def _walk(
    group: Node, path: str, above: tuple[object, ...], seen: Counter[object], doubts: list[str]
) -> Iterator[tuple[str, Stored]]:
    h5py = _h5py()
    for key in group:
        # h5py gives a name that is not UTF-8 as bytes, and some of its calls then fail.
        raw = key if isinstance(key, bytes) else key.encode()
        name = path + raw.decode(errors="backslashreplace")
        outside = group.id.links.get_info(raw).type == h5py.h5l.TYPE_EXTERNAL
        if outside and group.file.driver == "fileobj":
            raise _needs_path(name)
        if (node := group.get(key)) is None:
            doubts.append(f"its link {name!r} leads nowhere, and was passed over")
        elif name in ("#refs#", "#subsystem#") or not _holds_numbers(node):
            continue
        elif "MATLAB_sparse" in node.attrs:
            yield name, Stored(_sparse_shape(node), partial(_value, node), node.id)
        elif isinstance(node, h5py.Group):
            seen[node.id] += 1
            if node.id not in (*above, group.id) and seen[node.id] <= _MOST_LINKS:
                yield from _walk(node, f"{name}/", (*above, group.id), seen, doubts)
        elif getattr(node, "shape", None):
            step = -1 if "MATLAB_class" in node.attrs else 1  # MATLAB stores columns first
            shape = (0, 0) if "MATLAB_empty" in node.attrs else node.shape[::step]
            yield name, Stored(shape, partial(_value, node), node.id, doubt=_unmapped(node))


def _matlab_class(node: Node) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode("latin1") if isinstance(kind, bytes) else str(kind)


def _holds_numbers(node: Node) -> bool:
    """MATLAB stores text and objects as numbers too."""
    kind = _matlab_class(node)
    return not kind or kind in _MATLAB_ARRAYS or kind.removeprefix("u").startswith("int")


def _sparse_shape(group: Node) -> tuple[int, int]:
    return int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1


def _value(node: Node) -> Any:
    if not _holds_numbers(node):
        raise InputError(f"it holds a MATLAB {_matlab_class(node)} where numbers should be")
    if "MATLAB_sparse" in node.attrs:
        if "data" not in node:
            return sparse.csc_array(_sparse_shape(node))
        rows, starts = (_value(node[name]).astype(np.int64) for name in ("ir", "jc"))
        return sparse.csc_array((_value(node["data"]), rows, starts), shape=_sparse_shape(node))
    if not hasattr(node, "dtype"):
        raise InputError("it holds a group or a struct where numbers should be")
    if "MATLAB_empty" in node.attrs or _matlab_class(node) == "canonical empty":
        return np.empty(0)
    array = _read(node)
    if _h5py().check_ref_dtype(node.dtype) is _h5py().Reference:  # as in MATLAB's cell arrays
        for place in np.ndindex(array.shape):
            array[place] = _value(node.file[array[place]])
    return array.T if "MATLAB_class" in node.attrs else array


def _read(node: Node) -> Any:
    room_for(node.shape, node.dtype.itemsize)
    if node.is_virtual:
        _check_sources(node)
    plugins = None
    with suppress(ImportError):
        plugins = importlib.import_module("hdf5plugin")  # importing it registers Blosc
    try:
        return node[()]
    except OSError:
        if plugins is None and node.id.get_create_plist().get_nfilters():
            raise InputError(
                "its compression needs the hdf5 extra: install bace-gpu[hdf5]"
            ) from None
        raise


def _check_sources(node: Node, depth: int = 0) -> None:
    """HDF5 gives the fill value, and no error, for a source that it cannot find."""
    if node.file.driver == "fileobj":
        raise _needs_path(node.name)
    if depth > _MOST_LINKS:
        raise InputError(f"the virtual dataset {node.name!r} is made of itself")
    for file_name, name in {(one.file_name, one.dset_name) for one in node.virtual_sources()}:
        path = node.file.filename if file_name == "." else _find(file_name, node.file.filename)
        try:
            with _h5py().File(path, "r") as file:
                if file[name].is_virtual:
                    _check_sources(file[name], depth + 1)
        except (OSError, KeyError):
            raise InputError(
                f"the virtual dataset {node.name!r} takes its values from {name!r} in "
                f"{file_name}, which cannot be found or opened"
            ) from None


def _find(name: str, referring_file: str) -> str:
    """Where HDF5 looks: as given if that is absolute, beside the file, then in this folder."""
    relative = os.path.basename(name) if os.path.isabs(name) else name
    beside = os.path.join(os.path.dirname(referring_file), relative)
    places = [name] * os.path.isabs(name) + [beside, relative]
    return next(filter(os.path.exists, places), name)


def _unmapped(node: Node) -> str:
    if not node.is_virtual or node.dtype.kind not in "iuf" or not node.fillvalue >= 0:
        return ""
    with suppress(RuntimeError, ValueError):  # a selection without an end has no size
        mapped = sum(source.vspace.get_select_npoints() for source in node.virtual_sources())
        if mapped < node.size:
            return (
                f"{node.size - mapped:,} values of the virtual dataset {node.name!r} have no "
                f"source, and were read as its fill value, {node.fillvalue}"
            )
    return ""


def _needs_path(name: str) -> InputError:
    return InputError(
        f"{name!r} refers to other data, which HDF5 cannot follow from a file that is packed, "
        "piped or open for writing; give the plain file"
    )
