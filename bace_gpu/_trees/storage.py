"""The `.npz` format of results; docs/formats.md describes it."""

import os
import zipfile
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.errors import MAX_STATES, InputError
from .._base.files import DAMAGE, as_path, whole_file
from .tree import Record, Tree, from_masks

NEWEST_VERSION = 2

Fields = Mapping[str, NDArray[np.generic]]
Array = tuple[
    str, Callable[[Tree], NDArray[np.generic]]
]  # its type, and how to get one tree's share of it

_MERGES: dict[str, Array] = {
    "merges": ("<i4", attrgetter("merges")),
    "log_bayes_factors": ("<f4", attrgetter("scores")),
    "log_evidence": ("<f8", attrgetter("log_evidence")),
}
_WEIGHTS: Array = "<f4", attrgetter("weights")
# Version 1 has an entry for every state number, and version 2 for the kept ones alone.
_ARRAYS: dict[int, dict[str, Array]] = {
    1: _MERGES | {"kept": ("|b1", Tree.kept_mask), "weights": ("<f4", Tree.all_weights)},
    2: _MERGES | {"states": ("<i4", attrgetter("states")), "weights": _WEIGHTS},
}
_NUMBERS_PER_KEPT_STATE = 10  # up to here version 1 is written, which every release opens
_STATES_AT_ONCE = 1 << 15  # a write of this size is cheap, and its copy stays in the cache


class NewerFormat(InputError):
    """The file is not damaged, but comes from a later release."""


def save(
    path: str | os.PathLike[str], kind: str, trees: Sequence[Tree], **extra: ArrayLike
) -> None:
    n_states, n_kept = [tree.n_states for tree in trees], [tree.most for tree in trees]
    is_compact = sum(n_states) <= _NUMBERS_PER_KEPT_STATE * sum(n_kept)
    version = 1 if is_compact and kind != "part" else 2  # version 2 is the cheaper to write
    fields = {
        "format_version": version,
        "kind": kind,
        "n_states": n_states,
        "n_merges": [len(tree.merges) for tree in trees],
        **({"n_kept": n_kept} if version == 2 else {}),
        **dict(
            zip(Record._fields, zip(*(tree.record for tree in trees), strict=True), strict=True)
        ),
        **extra,
    }
    if any(open_ended := [tree.open_ended for tree in trees]):
        fields["open_ended"] = open_ended
    at_once = max(1, _STATES_AT_ONCE // max(n_states if version == 1 else n_kept))
    with whole_file(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, value in fields.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)
        for (name, (dtype, array_of)), sizes in zip(
            _ARRAYS[version].items(), _sizes(fields, version), strict=True
        ):
            # A few at a time, because joining them all would double a large ensemble's memory.
            shape = (int(sizes.sum()), *array_of(trees[0]).shape[1:])
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                for first in range(0, len(trees), at_once):
                    arrays = list(map(array_of, trees[first : first + at_once]))
                    member.write(np.concatenate(arrays, dtype=dtype).ravel().data)


def read(path: str | os.PathLike[str]) -> tuple[list[Tree], Fields]:
    """The trees in a file, and all its arrays."""
    try:
        stream = open(as_path(path), "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot open it: {error.strerror}") from None
    try:
        with stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            if "format_version" not in archive:
                raise InputError("this is not a bace_gpu result; for counts, use read_counts")
            if (version := archive["format_version"].item()) not in _ARRAYS:
                raise NewerFormat(
                    f"its format version is {version}, and this release reads up to "
                    f"{NEWEST_VERSION}; upgrade bace_gpu"
                )
            fields = dict(archive)
        return _trees(fields, version), fields
    except InputError:
        raise
    except (*DAMAGE, TypeError, IndexError) as error:
        raise InputError(f"the file is damaged or not a bace_gpu result ({error})") from None


def _sizes(fields: Mapping[str, object], version: int) -> tuple[NDArray[np.int64], ...]:
    """The length of each tree's share, for each of a version's arrays."""
    n_merges = np.asarray(fields["n_merges"], np.int64)
    n_listed = np.asarray(fields["n_states" if version == 1 else "n_kept"], np.int64)
    return n_merges, n_merges, n_merges + 1, n_listed, n_listed


def _trees(fields: Fields, version: int) -> list[Tree]:
    columns: list[list[NDArray]] = []
    for (name, (dtype, _)), sizes in zip(
        _ARRAYS[version].items(), _sizes(fields, version), strict=True
    ):
        shape = (sizes.sum(), 2) if name == "merges" else (sizes.sum(),)
        if fields[name].shape != shape or fields[name].dtype != dtype or (sizes < 0).any():
            raise ValueError(f"{name} has the wrong size or type")
        columns.append(np.split(fields[name], np.cumsum(sizes)[:-1]))
    n_numbers = fields["n_states"].tolist()
    if not all(isinstance(n, int) and n <= MAX_STATES for n in n_numbers):
        raise ValueError("n_states is not a possible number of states")
    records = zip(*(fields[name].tolist() for name in Record._fields), strict=True)
    trees = [
        from_masks(merges, scores, evidence, states, weights, Record(*record))
        if version == 1
        else Tree(n_states, states, weights, merges, scores, evidence, Record(*record))
        for merges, scores, evidence, states, weights, n_states, record in zip(
            *columns, n_numbers, records, strict=True
        )
    ]
    if not all(map(_is_tree, trees)):
        raise ValueError("its merges do not form a tree")
    open_ended = fields.get("open_ended", np.zeros(len(trees), np.bool_)).tolist()
    return [tree._replace(open_ended=flag) for tree, flag in zip(trees, open_ended, strict=True)]


def _is_tree(tree: Tree) -> bool:
    states = tree.states
    if states[0] < 0 or states[-1] >= tree.n_states or (np.diff(states) <= 0).any():
        return False
    places = tree.kept_merges()
    first, second = places.T
    steps = np.arange(len(first))
    absorbed_at = np.full(tree.most, len(first))
    absorbed_at[second] = steps
    ordered = (
        (first >= 0)
        & (first < second)
        & (absorbed_at[second] == steps)
        & (absorbed_at[first] > steps)
    )
    return bool(ordered.all() and np.array_equal(states[places], tree.merges))
