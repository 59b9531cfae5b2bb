"""Whatever `analyze` is given: trajectories, one count matrix or a batch, in files or in memory."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.errors import InputError, naming, plural
from .._data.bootstrap import Replicates
from .._data.counts import as_counts
from .._data.fitted_models import Counting, is_model, unpack
from .._data.trajectories import Trajectory
from .counts import Batch, check_for_counts, counts_in_file, counts_in_memory, first_member
from .files import collected_doubts
from .folders import list_files
from .options import ReadOptions, spelt
from .runs import UNWEIGHTED, RunInfo, Runs, phrase, pooled
from .trajectories import runs_in_files, runs_in_memory


class Origin(NamedTuple):
    name: str  # of the input
    number: int  # of the trajectory within it, from 0
    info: RunInfo = RunInfo()


@dataclass(frozen=True)
class Inputs:
    """Exactly one of `trajectories`, `counts` and `batch` is set."""

    names: list[str]
    read_as: list[str]  # a line for each name
    overview: str  # a line for all of them
    files: list[Path] = field(default_factory=list)  # all that were read, also one of lengths
    trajectories: list[Trajectory] | None = None
    origins: list[Origin] = field(default_factory=list)  # one for each trajectory
    counts: sparse.csr_array | None = None
    batch: Sequence[sparse.csr_array] | None = None
    counting: Counting | None = None  # what another package's models tell
    bias: str | None = None  # why these data can give no populations and rates


def read_inputs(data: Any, options: ReadOptions, as_trajectories: bool) -> Inputs:
    """Models and `Replicates` can only be counts, so for them `as_trajectories` has no say."""
    if isinstance(data, Replicates):
        options.refuse(options.given(), "does not apply to bootstrap replicates")
        line = repr(data).strip("<>")
        return Inputs(["replicates"], [line], line, batch=data)
    if isinstance(data, Iterable) and not (hasattr(data, "__getitem__") or is_model(data)):
        data = _held(data, as_trajectories)
    if are_paths(data):
        files = list_files(data, besides=options.lengths)
        names = list(map(str, files))
        if as_trajectories:
            return _of_runs(names, runs_in_files(files, options), files, options)
        return _of_count_files(files, options)
    options.refuse(["dataset", "decimal", "allow_pickle"], "is for files, and this is in memory")
    if as_trajectories and not _are_models(data):
        found = runs_in_memory(data, options)
        return _of_runs(list(found), list(found.values()), [], options)
    return _of_counts_in_memory(data, options)


def _held(members: Iterable[Any], as_trajectories: bool) -> list[Any]:
    """An iterator may reuse its buffer, so each member is copied; matrices are kept sparse."""
    held = []
    for number, member in enumerate(members):
        if sparse.issparse(member) or (getattr(member, "ndim", 0) == 2 and not as_trajectories):
            with naming(f"batch member {number}"):
                member = as_counts(member)
        held.append(member.copy() if isinstance(member, np.ndarray | list) else member)
    return held


def are_paths(data: object) -> bool:
    return isinstance(data, str | os.PathLike) or isinstance(first_member(data), str | os.PathLike)


def _are_models(data: object) -> bool:
    return is_model(data) or is_model(first_member(data))


def _of_runs(
    names: list[str], found: list[Runs], files: list[Path], options: ReadOptions
) -> Inputs:
    trajectories = [frames for runs in found for frames in runs.trajectories]
    origins = [
        Origin(name, number, info)
        for name, runs in zip(names, found, strict=True)
        for number, info in enumerate(runs.infos)
    ]
    read_as = [runs.describe() for runs in found]
    overview = read_as[0]
    if len(found) > 1:
        hows = {runs.how for runs in found}
        how = hows.pop() if len(hows) == 1 else "in different layouts"
        source = f"from {plural(len(files), 'file')}" if files else ""
        overview = pooled(found, phrase(source, how)).describe()
    if isinstance(options.lengths, Path):
        files = [*files, options.lengths]
    bias = UNWEIGHTED if any(runs.unweighted for runs in found) else None
    return Inputs(names, read_as, overview, files, trajectories, origins, bias=bias)


def _of_count_files(files: list[Path], options: ReadOptions) -> Inputs:
    """Every file is checked at once, and those of a batch are read again when their turn comes."""
    check_for_counts(options)
    names, read_as = list(map(str, files)), []
    members: list[Any] = []
    with collected_doubts() as doubts:
        for file in files:
            content, line = counts_in_file(file, options, doubts[file])
            read_as.append(line)
            if isinstance(content, Batch):
                members += content.members
            elif len(files) == 1:
                return Inputs(names, read_as, line, files, counts=content)
            else:
                members.append(lambda file=file: counts_in_file(file, options, []).content)
    overview = read_as[0]
    if len(files) > 1:
        overview = f"a batch of {len(members):,} count matrices from {len(files):,} files"
    return Inputs(names, read_as, overview, files, batch=Batch(members))


def _of_counts_in_memory(data: Any, options: ReadOptions) -> Inputs:
    check_for_counts(options)
    if isinstance(data, Mapping) and not sparse.issparse(data):
        data = list(data.values())
    counting = None
    if _are_models(data):
        options.refuse(["layout", "transpose"], "does not apply to a fitted model")
        models = [data] if is_model(data) else data
        countings = {unpack(model).counting if is_model(model) else None for model in models}
        if len({told.lag for told in countings if told}) > 1:
            raise InputError("the models of a batch must have the same lag")
        counting = countings.pop() if len(countings) == 1 else None
    if options.header:
        raise InputError(f"{spelt('header')} is for counts in text files, and these are in memory")
    with collected_doubts() as doubts:
        content, line = counts_in_memory(data, options, doubts["data"])
    if counting is not None:
        way = "sliding window" if counting.sliding else "no sliding window"
        scaled = ", scaled down for the overlap" if counting.divided else ""
        line += f", lag {counting.lag:,} ({way}{scaled})"
    if isinstance(content, Batch):
        return Inputs(["data"], [line], line, batch=content, counting=counting)
    return Inputs(["data"], [line], line, counts=content, counting=counting)
