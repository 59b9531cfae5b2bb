"""Splitting runs that were joined end to end, by the lengths that the user gives."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._base.errors import InputError, plural, whole_number
from .._data.counts import real_array
from .arrays.containers import contents
from .arrays.stored import named
from .files import opened
from .runs import Runs, phrase
from .tables.patterns import counts_up
from .tables.text import read_table


def read_lengths(path: Path) -> tuple[int, ...]:
    """Numbers in one row or column, which may stand beside the runs' names or numbers."""
    with opened(path) as (kind, stream):
        if kind == "text":
            table = read_table(stream, None, "labels", []).trimmed()
            table.check_rectangle()
            values = table.padded()
            labelled = 0 in table.texts or (table.height > 1 and counts_up(values[:, 0]))
            values = values[:, 1:] if labelled and table.width == 2 else values
        else:
            with contents(kind, stream, False, []) as arrays:
                name = next(iter(arrays)) if len(arrays) == 1 else "lengths"
                values = real_array(arrays[named(arrays, name)[0]].load(), "the lengths")
        lengths = np.atleast_1d(values.squeeze())
        if lengths.ndim != 1 or not lengths.size:
            raise InputError("the lengths must be one row or one column of numbers")
        return tuple(whole_number("each length", length) for length in lengths.tolist())


def split_runs(inputs: list[Runs], lengths: Sequence[int]) -> list[Runs]:
    """One length is that of every run. Several go through all the inputs in order."""
    if not lengths:
        return inputs
    total = sum(len(frames) for runs in inputs for frames in runs.trajectories)
    if len(lengths) > 1 and sum(lengths) != total:
        raise InputError(
            f"the {len(lengths):,} lengths add up to {sum(lengths):,} frames, and the "
            f"trajectories have {total:,}"
        )
    ends = np.cumsum(lengths) if len(lengths) > 1 else np.arange(0, total + 1, lengths[0])
    result, start = [], 0
    for runs in inputs:
        split = Runs([], phrase(runs.how, "split by lengths"), [], runs.unweighted)
        for frames, info in zip(runs.trajectories, runs.infos, strict=True):
            if not len(frames):
                continue
            stop = start + len(frames)
            first, last = np.searchsorted(ends, [start, stop], side="right")
            if first == last or ends[last - 1] != stop:
                rest = stop - (start if first == last else ends[last - 1])
                raise InputError(
                    f"the lengths do not fit a trajectory of {plural(len(frames), 'frame')}: "
                    f"{rest:,} are left over at its end; give the length of each run"
                )
            cuts = (ends[first : last - 1] - start).tolist()
            split.trajectories.extend(np.split(frames, cuts))
            split.infos.extend(info._replace(offset=cut) for cut in (0, *cuts))
            start = stop
        result.append(split)
    return result
