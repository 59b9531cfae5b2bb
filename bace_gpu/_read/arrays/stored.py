"""The named arrays of a file. Shapes are known before anything is allocated."""

import math
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._base.errors import InputError
from ..._base.machine import require_memory
from ..._data.counts import check_shape, is_whole, real_array
from ..folders import natural
from ..options import spelt


class Stored(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], Any]  # gives an array, a sparse matrix, or a list of either
    identity: object = None  # the same for all links to one array
    how: str = ""  # what the user is told of how it was read
    doubt: str = ""  # a warning for the user
    are_runs: bool = False  # known to be trajectories
    by_name_only: bool = False  # never taken unless it is asked for


Arrays = dict[str, Stored]

_SPARSE_ARRAYS = {"csr": ("data", "indices", "indptr"), "coo": ("data", "row", "col")}


def named(arrays: Arrays, dataset: str) -> list[str]:
    """The array of this name, or those in the group of this name."""
    name = dataset.strip("/")
    inside = distinct(arrays, (other for other in arrays if other.startswith(f"{name}/")))
    if name not in arrays and not inside:
        raise InputError(f"there is no dataset {dataset!r}; the file holds {listing(arrays)}")
    return [name] if name in arrays else sorted(inside, key=natural)


def candidates(arrays: Arrays) -> list[str]:
    """The arrays that may be taken without being named. A single number beside others is not."""
    if "summary" in arrays and any(name.startswith("iterations/iter_") for name in arrays):
        raise InputError(
            "this is a WESTPA simulation, which has no labels yet; give the assign.h5 that "
            "w_assign makes of it"
        )
    free = [name for name, stored in arrays.items() if not stored.by_name_only]
    return [n for n in free if len(free) == 1 or math.prod(arrays[n].shape) > 1 or n[:4] == "arr_"]


def distinct(arrays: Arrays, names: Iterable[str]) -> list[str]:
    """Without further links to the same array."""
    first: dict[object, str] = {}
    for name in names:
        first.setdefault(arrays[name].identity or name, name)
    return list(first.values())


def listing(arrays: Arrays) -> str:
    names = [f"{name} {stored.shape}" for name, stored in arrays.items()]
    return ", ".join(names[:8] + ["..."] * (len(names) > 8))


def taken_for_its_name(arrays: Arrays, name: str) -> str:
    return (
        f"it holds {listing(arrays)}, and {name!r} was read because of its name; choose with "
        f"{spelt('dataset')}"
    )


def room_for(shape: tuple[int, ...], itemsize: int) -> None:
    require_memory(math.prod(shape) * itemsize, f"its array of shape {shape}", "store it sparse")


def with_sparse_joined(arrays: Arrays, hdf5: Any = None) -> Arrays:
    """One matrix in place of arrays such as `counts_data`, `counts_indices` and `counts_indptr`.

    In an `hdf5` file, the attributes of their group may tell the shape and the format.
    """
    joined = dict(arrays)
    for prefix in [name.removesuffix("data") for name in arrays if name.endswith("data")]:
        for form, suffixes in _SPARSE_ARRAYS.items():
            names = [prefix + suffix for suffix in suffixes]
            if all(name in joined and len(joined[name].shape) == 1 for name in names):
                stored = [joined.pop(name) for name in names]
                name = prefix.rstrip("_/.") or "the sparse matrix"
                notes = hdf5.get(prefix.rpartition("/")[0] or "/", hdf5).attrs if hdf5 else {}
                told = {str(key): note for key, note in notes.items()}
                for key in "shape", "format":
                    if prefix + key in joined:
                        told[key] = joined.pop(prefix + key).load()
                joined[name] = _sparse(stored, form, prefix, told)
    return joined


def _sparse(stored: list[Stored], form: str, prefix: str, told: dict[str, Any]) -> Stored:
    marks = f"{prefix} {[value for key, value in told.items() if re.search('format|type', key)]}"
    form = "csc" if form == "csr" and "csc" in marks.lower() else form
    how = f"from sparse arrays taken as {form.upper()}"
    shapes = [value for key, value in told.items() if key.endswith("shape")]
    if shapes:
        shape = tuple(map(int, np.ravel(shapes[0])))
    elif form == "coo":
        shape = (1 + max(int(one.load().max(initial=0)) for one in stored[1:]),) * 2
    else:
        shape = (stored[2].shape[0] - 1,) * 2
    return Stored(shape, partial(_assembled, stored, form, shape), stored[0].identity, how)


def _assembled(stored: list[Stored], form: str, shape: tuple[int, ...]) -> Any:
    check_shape(shape)
    data, *places = (real_array(one.load(), "each array of the sparse matrix") for one in stored)
    if not all(map(is_whole, places)):
        raise InputError("the indices of the sparse matrix are not whole numbers")
    first, second = (place.astype(np.int64) for place in places)
    if form == "coo":
        return sparse.coo_array((data.astype(np.float64), (first, second)), shape=shape)
    if second[-1:].tolist() != [len(data)]:
        raise InputError("the sparse matrix is damaged: its pointers do not end with its data")
    build = sparse.csr_array if form == "csr" else sparse.csc_array
    return build((data.astype(np.float64), first, second), shape=shape)
