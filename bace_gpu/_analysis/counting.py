"""From the inputs to the counts, the unit of time and the count matrices of the batch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse

from .._base.errors import InputError, warn
from .._base.files import digest
from .._base.units import TimeUnit, parse_frame_time
from .._data.bootstrap import Replicates, bootstrap_counts, bootstrap_trajectories, draws_of
from .._data.counts import as_counts, has_counts
from .._data.lumping import Labels
from .._data.trajectories import count_transitions
from .._read.features import Features, read_features
from .._read.folders import expand
from .._read.inputs import Inputs, are_paths
from .._read.time_steps import step_conflicts
from .._report.findings import BatchFacts, DataFacts, Source
from .._trees.tree import Member, Tree
from .given_labels import given_labels
from .request import Request
from .structures import Coordinates

Models = Sequence[sparse.csr_array]
_CHUNK = 1 << 20  # frames


@dataclass(frozen=True)
class Data:
    """All that the user gave, checked."""

    inputs: Inputs
    counts: sparse.csr_array | None  # None for a batch
    lag: int | None  # in frames; None where a count matrix does not tell
    window: int | None  # how often one crossing is counted; None if that is not known
    unit: TimeUnit
    doubts: Sequence[str] = ()  # about the data themselves, which every level inherits
    given: Labels | None = None  # the user's own lumping
    features: Features | None = None
    coordinates: Coordinates | None = None
    other_files: Sequence[Path] = ()  # those of the last three

    @property
    def lag_time(self) -> float:
        return (self.lag or 1) * self.unit.per_frame

    @property
    def given_k(self) -> int:
        """The number of macrostates in the user's own lumping, or 0."""
        return 0 if self.given is None else int(self.given.max()) + 1

    @property
    def files(self) -> list[Path]:
        return [*self.inputs.files, *self.other_files]

    @property
    def total(self) -> sparse.csr_array | None:
        """The counts, or the sum of a batch. None if its members differ in size."""
        return self.counts if self.counts is not None else self._of_batch[0]

    @property
    def n_states(self) -> int:
        return 0 if self.total is None else self.total.shape[0]

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two runs only if their data are."""
        if (runs := self.inputs.trajectories) is not None:
            chunks = (run[at : at + _CHUNK] for run in runs for at in range(0, len(run), _CHUNK))
            return digest(np.array(list(map(len, runs))), *chunks)
        return self._of_batch[1] if self.counts is None else _digest_of(self.counts)

    @cached_property
    def _of_batch(self) -> tuple[sparse.csr_array | None, str]:
        """Its sum and its fingerprint, in one pass, since its members may have to be read again."""
        total, digests = None, []
        for number, member in enumerate(map(as_counts, self.inputs.batch or ())):
            digests.append(_digest_of(member))
            is_alike = total is not None and total.shape == member.shape
            total = total + member if is_alike else None if number else member
        return total, digest(np.frombuffer("".join(digests).encode(), np.uint8))

    def source(self) -> Source:
        inputs, times = self.inputs, (self.lag, self.lag_time, self.unit.name)
        return Source(inputs.names, inputs.read_as, inputs.overview, *times)


def _digest_of(counts: sparse.csr_array) -> str:
    return digest(counts.indptr, counts.indices, counts.data)


def with_extras(data: Data, request: Request) -> Data:
    """Reads labels, features and coordinates now, to refuse a misfit before the long part."""
    inputs = data.inputs
    if request.coordinates is not None:
        coordinates = Coordinates(request.coordinates, request.topology, request.stride, inputs)
        data = replace(data, coordinates=coordinates, other_files=coordinates.files)
    if request.labels is None and request.features is None:
        return data
    if (total := data.total) is None:
        raise InputError("--labels and --features need models of one size, and these differ")
    given = None if request.labels is None else given_labels(request.labels, total)
    features = None
    if request.features is not None:
        lengths = [len(frames) for frames in inputs.trajectories or ()]
        arguments = lengths, total.shape[0], request.feature_names, request.periodic
        features = read_features(
            request.features,
            *arguments,
            start_at_1=bool(np.argmax(has_counts(total)) == 1),
            keep_order=not inputs.files,  # labels in memory were not sorted either
            allow_pickle=request.reading.allow_pickle,
        )
    named = [source for source in (request.labels, request.features) if are_paths(source)]
    files = [*data.other_files, *(path for source in named for path in expand(source))]  # type: ignore[arg-type]
    return replace(data, given=given, features=features, other_files=files)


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
        doubts = list(step_conflicts(inputs.origins, parse_frame_time(request.frame_time)))
        for doubt in doubts:
            warn(doubt)
        return Data(inputs, counts, lag, window, parse_frame_time(request.frame_time), doubts)
    if request.assignments:
        raise InputError("--assignments needs trajectories, and so --lag")
    if (told := inputs.counting) is not None:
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
            n_states=data.n_states,
        )
    if data.window is None:
        warn(
            "resampling a count matrix treats its transitions as independent, so for "
            "sliding-window counts the error bars are too narrow; give the lag as --window, or "
            "better the trajectories and --lag"
        )
    return bootstrap_counts(data.counts, request.bootstrap, seed, window=data.window)


def batch_facts(data: Data, models: Models, members: list[Member]) -> BatchFacts:
    trees = [member.tree for member in members]
    if not isinstance(models, Replicates):
        return BatchFacts(len(models), trees)
    window_unknown = data.counts is not None and data.window is None
    sampler = draws_of(models).sampler
    facts = BatchFacts(len(models), trees, models.seed, sampler.description, window_unknown)
    return replace(facts, n_blocks=getattr(sampler, "n_blocks", np.inf))


def facts_of(data: Data, tree: Tree) -> DataFacts:
    counts, kept = data.counts, tree.kept_mask()
    assert counts is not None
    seen = has_counts(counts)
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
