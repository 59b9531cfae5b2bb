"""Reading and writing a part: one file of a checkpoint, with some finished members of a batch.

docs/formats.md describes the format.
"""

import itertools
import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError
from .._trees import storage
from .._trees.tree import Member, Refined, Tree

_NAME = re.compile(r"bace-part-\d{8,}(-\d+)?\.npz")
# A part's first two arrays, which are still there when the rest is damaged or cut off.
_HEAD = re.compile(
    rb"PK\x03\x04.{26}format_version\.npy.*kind\.npy.*\n" + "part".encode("utf-32-le"), re.DOTALL
)
_HEAD_BYTES = 450


class Part(NamedTuple):
    settings: dict[str, object]
    members: dict[int, Member]  # by their index in the batch
    digests: Mapping[int, str]  # of each member's counts; empty for a replicate
    numpy_version: str | None  # of the run that drew the replicates; the first release kept none


def named_like_parts(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("bace-part-*") if _NAME.fullmatch(path.name))


def is_part(path: Path) -> bool:
    """Whether `write_part` made this file. A name alone does not make it ours to delete."""
    if path.is_symlink() or not path.is_file():
        return False
    try:
        with open(path, "rb") as stream:
            return _HEAD.match(stream.read(_HEAD_BYTES)) is not None
    except OSError:
        return False


def write_part(folder: Path, part: Part) -> None:
    indices, members = zip(*part.members.items(), strict=True)
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(1)))
    paths = (folder / f"bace-part-{indices[0]:08}{ending}.npz" for ending in endings)
    storage.save(
        next(path for path in paths if not os.path.lexists(path)),
        "part",
        [member.tree for member in members],
        indices=indices,
        digests=[part.digests.get(index, "") for index in indices],
        settings=json.dumps(part.settings),
        numpy_version=str(part.numpy_version),
        **_refined_fields(members),
    )


def read_part(path: Path) -> Part:
    trees, fields = storage.read(path)
    try:
        indices, refined = fields["indices"].tolist(), _refined_levels(trees, fields)
        members = dict(zip(indices, map(Member, trees, refined), strict=True))
        digests = dict(zip(indices, fields["digests"].tolist(), strict=True))
        settings, version = json.loads(str(fields["settings"])), fields.get("numpy_version")
    except (KeyError, ValueError, IndexError, TypeError) as error:
        raise InputError(f"not a checkpoint part ({error})") from None
    return Part(settings, members, digests, None if version is None else str(version))


def _refined_fields(members: Sequence[Member]) -> dict[str, ArrayLike]:
    rows = [(at, k, *level) for at, one in enumerate(members) for k, level in one.refined.items()]
    if not rows:
        return {}
    trees, levels, labels, gains = zip(*rows, strict=True)
    narrow = np.min_scalar_type(max(levels) - 1)
    return {
        "refined_levels": np.column_stack([trees, levels]),
        "refined_gains": gains,
        "refined_labels": np.concatenate(labels, dtype=narrow, casting="unsafe"),
    }


def _refined_levels(trees: Sequence[Tree], fields: storage.Fields) -> list[dict[int, Refined]]:
    refined: list[dict[int, Refined]] = [{} for _ in trees]
    if "refined_levels" not in fields:
        return refined
    joined, end = fields["refined_labels"], 0
    rows = zip(fields["refined_levels"].tolist(), fields["refined_gains"].tolist(), strict=True)
    for (at, k), gain in rows:
        start, end = end, end + trees[at].most
        sizes = np.bincount(joined[start:end])
        if len(sizes) != k or not sizes.all():
            raise ValueError(f"a refined level does not have its {k} macrostates")
        refined[at][k] = Refined.narrowed(joined[start:end], k, gain)
    if end != len(joined):
        raise ValueError("refined_labels has the wrong size")
    return refined
