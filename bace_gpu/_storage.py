"""The `.npz` format of results; docs/reference.md describes it."""

import os
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._ensemble import Ensemble
from ._errors import InputError, naming
from ._files import DAMAGE, whole_file
from ._hierarchy import Hierarchy, Record

FORMAT_VERSION = 1

# Stored name: attribute and type. Each is joined over the trees.
_ARRAYS = {
    "merges": ("merges", "<i4"),
    "log_bayes_factors": ("_scores", "<f4"),
    "log_evidence": ("log_evidence", "<f8"),
    "kept": ("kept", "|b1"),
    "weights": ("_weights", "<f4"),
}


class NewerFormat(InputError):
    """The file is not damaged, but comes from a later release."""


def load(path: str | os.PathLike[str]) -> Hierarchy | Ensemble:
    """Open a file that `Hierarchy.save` or `Ensemble.save` wrote. Nothing is unpickled."""
    with naming(path):
        trees, fields = read(path)
        kind = str(fields.get("kind"))
        if kind == "hierarchy" and len(trees) == 1:
            return trees[0]
        if kind != "ensemble":
            raise InputError(f"expected a hierarchy or an ensemble, and this holds {kind!r}")
        seed = str(fields.get("seed", ""))
        return Ensemble(trees, seed=int(seed) if seed.isdecimal() else None)


def save(path: str | os.PathLike[str], kind: str, trees: Sequence[Hierarchy], **extra: Any) -> None:
    fields = {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "n_states": [tree.n_states for tree in trees],
        "n_merges": [len(tree.merges) for tree in trees],
        **{name: [getattr(tree._record, name) for tree in trees] for name in Record._fields},
        **extra,
    }
    with whole_file(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, value in fields.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)
        for name, (attribute, dtype) in _ARRAYS.items():
            # Tree by tree, because joining them first would double a large ensemble's memory.
            pieces = [getattr(tree, attribute) for tree in trees]
            shape = (sum(map(len, pieces)), *pieces[0].shape[1:])
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                for piece in pieces:
                    member.write(piece.astype(dtype, copy=False).tobytes())


def read(path: str | os.PathLike[str]) -> tuple[list[Hierarchy], dict[str, NDArray[Any]]]:
    """The trees in a file, and all its arrays."""
    try:
        stream = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot open it: {error.strerror}") from None
    try:
        with stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            if "format_version" not in archive:
                raise InputError("this is not a bace_gpu result; for counts, use read_counts")
            if (version := archive["format_version"].item()) != FORMAT_VERSION:
                raise NewerFormat(
                    f"its format version is {version}, and this release reads up to "
                    f"{FORMAT_VERSION}; upgrade bace_gpu"
                )
            fields = dict(archive)
        return _trees(fields), fields
    except InputError:
        raise
    except (*DAMAGE, TypeError, IndexError) as error:
        raise InputError(f"the file is damaged or not a bace_gpu result ({error})") from None


def _trees(fields: Mapping[str, NDArray[Any]]) -> list[Hierarchy]:
    n_states, n_merges = fields["n_states"], fields["n_merges"]
    columns = []
    for (name, (_, dtype)), sizes in zip(
        _ARRAYS.items(), (n_merges, n_merges, n_merges + 1, n_states, n_states), strict=True
    ):
        if len(fields[name]) != sizes.sum() or fields[name].dtype != dtype:
            raise ValueError(f"{name} has the wrong size or type")
        columns.append(np.split(fields[name], np.cumsum(sizes)[:-1]))
    records = map(
        Record._make, zip(*(fields[name].tolist() for name in Record._fields), strict=True)
    )
    trees = [Hierarchy(*parts) for parts in zip(*columns, records, strict=True)]
    if not all(map(_is_tree, trees)):
        raise ValueError("its merges do not form a tree")
    return trees


def _is_tree(tree: Hierarchy) -> bool:
    first, second = tree.merges.T
    steps = np.arange(len(first))
    absorbed_at = np.full(tree.n_states, len(first))
    absorbed_at[second] = steps
    ordered = (first >= 0) & (first < second) & tree.kept[first] & tree.kept[second]
    return bool((ordered & (absorbed_at[second] == steps) & (absorbed_at[first] > steps)).all())
