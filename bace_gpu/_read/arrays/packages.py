"""What WESTPA and PyEMMA mean by the arrays in their HDF5 files."""

import math
import pickletools
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..runs import UNWEIGHTED
from ..tables.table import Array
from .stored import Arrays, Stored

# The arrays of labels, and the attribute that gives the label for "none".
_WESTPA_LABELS = {"assignments": "nbins", "trajlabels": "nstates", "statelabels": "nstates"}
_PYEMMA_FIELDS = {"_dtrajs_full": "dtrajs", "_dtrajs": "dtrajs", "_C_full": "counts"}


def with_westpa_segments(arrays: Arrays, file: Any) -> Arrays:
    """`w_assign` pads its arrays of (iteration, segment, frame) to the largest iteration."""
    if not {"assignments", "nsegs", "npts"} <= arrays.keys():
        return arrays
    result, how = dict(arrays), "WESTPA's segments"
    if subsampled := bool(file.attrs.get("subsampled", False)):
        lag = int(arrays["npts"].load().max(initial=1)) - 1
        how += f", marked as subsampled: only their first and last frames are data (lag {lag})"
    for name, attribute in _WESTPA_LABELS.items():
        if name in arrays and len(arrays[name].shape) == 3:
            load = partial(_segments, arrays, name, file.attrs.get(attribute), subsampled)
            result[name] = Stored(arrays[name].shape, load, None, how, UNWEIGHTED, are_runs=True)
    others = result.keys() - {"assignments"}
    return result | {name: result[name]._replace(by_name_only=True) for name in others}


def _segments(arrays: Arrays, name: str, outside: int | None, subsampled: bool) -> list[Array]:
    labels, n_segments, n_frames = (arrays[key].load() for key in (name, "nsegs", "npts"))
    sizes = np.column_stack([n_segments, n_frames])
    if len(sizes) != len(labels) or (sizes < 0).any() or (sizes > labels.shape[1:]).any():
        raise InputError(f"its nsegs and npts do not fit {name} of shape {labels.shape}")
    segments: list[Array] = []
    for iteration, (height, width) in zip(labels, sizes.tolist(), strict=True):
        used = iteration[:height, :width].astype(np.int32)
        used[used == outside] = -1
        if subsampled:  # The frames between only repeat the first one's label.
            used[:, 1:-1] = -1
        segments.extend(used)
    return segments


def with_pyemma_named(arrays: Arrays, file: Any) -> Arrays:
    """PyEMMA names arrays by their addresses, and says what they are only in a pickle."""
    models = [
        f"pyemma/{name}/" for name in file.get("pyemma", ()) if f"pyemma/{name}/model" in file
    ]
    if not models:
        return arrays
    found = {}
    for model in models:
        with suppress(ValueError, KeyError):  # the user must then choose from the list
            for field, numbers in _array_fields(np.asarray(file[model + "model"][()]).tobytes()):
                stored = [arrays[f"{model}{number}"] for number in numbers]
                frames = sum(math.prod(one.shape) for one in stored)
                runs = Stored((frames,), partial(_load_all, stored), are_runs=True)
                found[model + _PYEMMA_FIELDS[field]] = stored[0] if field == "_C_full" else runs

    def looks_like_data(name: str) -> tuple[bool, bool, int]:
        shape = arrays[name].shape
        whole = len(shape) == 1 and getattr(file.get(name), "dtype", None) == np.int32
        return whole, len(set(shape)) == 1, math.prod(shape)

    others = sorted(arrays, key=looks_like_data, reverse=True)
    return found | {name: arrays[name]._replace(by_name_only=True) for name in others}


def _load_all(stored: list[Stored]) -> list[Array]:
    return [one.load() for one in stored]


def _array_fields(pickled: bytes) -> Iterator[tuple[str, list[int]]]:
    """Fields that hold only arrays, with those arrays' numbers.

    The pickle is only spelt out, opcode by opcode: nothing in it is imported, built or run.
    """
    numbers: list[int] = []
    field, whole, number = "", False, 0
    for opcode, argument in _with_memo(pickled):
        if opcode == "STOP" or (isinstance(argument, str) and argument != "np_array"):
            # A list is incomplete if it has an array twice, since the second has no number.
            if field in _PYEMMA_FIELDS and numbers and whole:
                yield field, numbers
            field, numbers, whole = str(argument), [], False
        elif opcode.startswith(("BININT", "LONG")):
            number, whole = argument, False
        elif opcode == "BINPERSID":
            numbers.append(number)
            whole = _PYEMMA_FIELDS.get(field) == "counts"
        elif opcode in ("APPEND", "APPENDS", "MARK"):
            whole = opcode != "MARK"


def _with_memo(pickled: bytes) -> Iterator[tuple[str, Any]]:
    """Opcodes and their arguments, with references to earlier strings spelt out."""
    memo: dict[object, object] = {}
    last = None
    for opcode, argument, _ in pickletools.genops(pickled):
        if opcode.name == "MEMOIZE":
            memo[len(memo)] = last
        elif opcode.name in ("BINGET", "LONG_BINGET"):
            yield "GET", memo.get(argument)
        elif opcode.name != "FRAME":
            last = argument
            yield opcode.name, argument
