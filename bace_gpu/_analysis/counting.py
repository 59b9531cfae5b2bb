"""From the inputs to the counts, the unit of time and the count matrices of the batch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._base.errors import InputError, warn
from .._base.units import TimeUnit, parse_frame_time
from .._data.bootstrap import bootstrap_counts, bootstrap_trajectories
from .._data.counts import as_counts, row_sums
from .._data.trajectories import count_transitions
from .._read.inputs import Inputs
from .._read.time_steps import step_conflicts
from .._report.findings import DataFacts, Source
from .._trees.tree import Tree
from .request import Request

Models = Sequence[sparse.csr_array]


@dataclass(frozen=True)
class Data:
    inputs: Inputs
    counts: sparse.csr_array | None  # None for a batch
    lag: int | None  # in frames; None where a count matrix does not tell
    window: int | None  # how often one crossing is counted; None if that is not known
    unit: TimeUnit

    @property
    def lag_time(self) -> float:
        return (self.lag or 1) * self.unit.per_frame

    def source(self) -> Source:
        inputs, times = self.inputs, (self.lag, self.lag_time, self.unit.name)
        return Source(inputs.names, inputs.read_as, inputs.overview, *times)


def count(inputs: Inputs, request: Request) -> Data:
    """Also refuses the options that this kind of input cannot use."""
    counts, lag, window = inputs.counts, request.lag, request.window
    if request.block_length and not (request.bootstrap and inputs.trajectories):
        raise InputError("--block-length needs --bootstrap and --lag")
    if request.bootstrap and inputs.batch is not None:
        raise InputError("--bootstrap resamples one model, and these inputs are already a batch")
    if inputs.trajectories is not None:
        if window is not None:
            raise InputError("--window is for count matrices; trajectories are resampled in blocks")
        counts, window = _of_trajectories(inputs, lag), lag
        for conflict in step_conflicts(inputs.origins, parse_frame_time(request.frame_time)):
            warn(conflict)
    elif request.assignments:
        raise InputError("--assignments needs trajectories, and so --lag")
    elif (told := inputs.counting) is not None:
        if lag not in (None, told.lag):
            raise InputError(f"lag is {lag}, but the model was counted at lag {told.lag}")
        lag, window = told.lag, window or told.window
    elif window != 1 or request.frame_time is not None:  # 1 only says that nothing slides
        lag = lag or window
    if lag is not None:
        return Data(inputs, counts, lag, window, parse_frame_time(request.frame_time))
    if request.frame_time is not None:
        raise InputError(
            "--frame-time needs the lag, which a count matrix does not tell. Give --window L for "
            "a sliding window at lag L; without one, give --window 1 and the lag time as "
            "--frame-time"
        )
    return Data(inputs, counts, None, window, TimeUnit(1.0, "lag times"))


def _of_trajectories(inputs: Inputs, lag: int | None) -> sparse.csr_array:
    assert lag is not None
    counts = count_transitions(inputs.trajectories, lag)
    if counts.nnz == 0:
        raise InputError(
            f"there are no transitions at lag {lag}: every pair of frames has a gap (-1); "
            f"the input was read as {inputs.overview}"
        )
    return as_counts(counts)


def models_of(data: Data, request: Request, seed: int | None) -> Models | None:
    """The replicates, the batch that was given, or None."""
    if not request.bootstrap:
        return data.inputs.batch
    if data.inputs.trajectories is not None:
        assert data.lag is not None
        return bootstrap_trajectories(
            data.inputs.trajectories,
            data.lag,
            request.bootstrap,
            seed,
            block_length=request.block_length,
        )
    if data.window is None:
        warn(
            "resampling a count matrix treats its transitions as independent, so for "
            "sliding-window counts the error bars are too narrow; give the lag as --window, or "
            "better the trajectories and --lag"
        )
    return bootstrap_counts(data.counts, request.bootstrap, seed, window=data.window)


def facts_of(data: Data, tree: Tree) -> DataFacts:
    counts, kept = data.counts, tree.kept_mask()
    assert counts is not None
    seen = row_sums(counts) + counts.sum(axis=0) > 0
    inside = np.repeat(kept, np.diff(counts.indptr)) & kept[counts.indices]
    lengths = [len(frames) for frames in data.inputs.trajectories or ()]
    return DataFacts(
        n_states=tree.n_states,
        n_kept=tree.most,
        n_without_counts=int(np.count_nonzero(~seen)),
        left_out=np.flatnonzero(seen & ~kept).tolist(),
        left_out_share=float(counts.data[~inside].sum() / counts.data.sum()),
        total_counts=float(counts.data.sum()),
        fewest_macrostates=tree.fewest,
        n_trajectories=len(lengths),
        n_frames=sum(lengths),
        n_too_short=sum(length <= (data.lag or 0) for length in lengths),
    )
