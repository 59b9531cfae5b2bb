"""All that a job found, as plain data. The summary, the tables and the report are made from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data.feature_sample import FeatureSample
from .._data.lumping import Labels
from .._kinetics.chapman import CKTest
from .._kinetics.intervals import Intervals
from .._kinetics.macro import MacroModel
from .._kinetics.metastability import Ladder
from .._kinetics.timescales import ImpliedTimescales
from .._lumpings.consensus import Consensus
from .._trees.tree import Tree

SURE = 0.9  # the confidence from which a microstate counts as surely assigned

Vector = NDArray[np.float64]


class _FrameFields(NamedTuple):
    macrostate: int
    file: str
    trajectory: int  # within the file, from 0
    frame: int  # within the trajectory, from 0
    microstate: int


class Frame(_FrameFields):
    """A representative frame: a tuple of macrostate, file, trajectory, frame and microstate.

    The attributes `run` and `time` are the file's own name for the run, and its own time or frame
    number. They are None where the file has none.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> run = [0, 0, 0, 0, 0, 1, 1, 1] * 20
    >>> frame = bg.analyze([run], lag=1, states=2).levels[0].frames[1]
    >>> frame.macrostate, frame.microstate, frame.trajectory, frame.frame
    (1, 1, 0, 6)
    """

    run: str | None = None
    time: float | None = None

    def __repr__(self) -> str:
        own = "".join(f", {name}={value!r}" for name, value in vars(self).items())
        return f"{super().__repr__()[:-1]}{own})"


@dataclass(frozen=True, eq=False, repr=False)
class Level:
    """One number of macrostates in the result of `analyze`.

    Attributes
    ----------
    k : int
    labels : int array, shape (n,)
        The answer. `lumping` says whether that is the consensus, or the data's regrouped, refined
        or plain lumping, or the one that was given as `labels`.
    regrouped : bool
        Whether the top of each tree was lumped again by its slow processes.
    crispness : float or None
        From 0 to 1: how nearly the k - 1 slowest eigenvectors are steps between these macrostates.
    consensus : Consensus or None
    populations : array, shape (k,)
        NaN where the data have no equilibrium.
    model : MacroModel or None
        None where there is no equilibrium or there are too many macrostates; a warning says which.
    intervals : Intervals or None
        None without replicates.
    timescales_kept : array
        Each macrostate timescale over the microstates'.
    sure_share : float or None
        The share of the population in microstates with a confidence of 0.9 or more.
    frames : list of Frame
        Representative frames, if the input was trajectories.
    feature_means, feature_deviations : dicts of arrays of shape (k,), or None
        By feature: its mean and standard deviation in each macrostate, at equilibrium.
    feature_sample : or None
        The weighted frames behind those, which `plot.landscape` draws.
    log_evidence, tree_log_evidence : float or None
        For a given lumping: its evidence, and that of BACE's tree at the same k, both on the
        microstates that both label.
    doubts : list of str
        What to know before quoting this level. For the first level, and for those that were asked
        for, they are also warnings.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 30, 1, 0], [30, 80, 0, 1], [1, 0, 70, 25], [0, 1, 25, 45]]
    >>> level = bg.analyze(counts, states=2).levels[0]
    >>> print(level.k, level.labels, level.sizes, level.populations.round(2))
    2 [0 0 1 1] [2 2] [0.58 0.42]
    """

    k: int
    labels: Labels
    lumping: Literal["given", "consensus", "regrouped", "refined", "tree"]
    consensus: Consensus | None
    populations: Vector
    refined: Labels | None = None  # the data's own lumping after refinement
    refinement_gain: float | None = None
    estimator: str | None = None
    model: MacroModel | None = None
    intervals: Intervals | None = None
    timescales_kept: Vector = field(default_factory=lambda: np.empty(0))
    sure_share: float | None = None
    frames: list[Frame] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    regrouped: bool = False
    crispness: float | None = None
    feature_means: dict[str, Vector] | None = None
    feature_deviations: dict[str, Vector] | None = None
    feature_sample: FeatureSample | None = None
    log_evidence: float | None = None
    tree_log_evidence: float | None = None

    @property
    def sizes(self) -> NDArray[np.intp]:
        """The number of microstates in each macrostate."""
        return np.bincount(self.labels[self.labels >= 0], minlength=self.k)

    def __repr__(self) -> str:
        return f"<Level of {self.k:,} macrostates, from the {self.lumping} lumping>"


@dataclass(frozen=True)
class Source:
    names: list[str]
    read_as: list[str]  # a line for each name
    overview: str
    lag: int | None  # in frames, where the input tells
    lag_time: float
    time_unit: str


@dataclass(frozen=True)
class DataFacts:
    """Of the one model. The names are those in `summary.json`."""

    n_states: int
    n_kept: int
    n_without_counts: int
    left_out: list[int]
    left_out_share: float
    total_counts: float
    fewest_macrostates: int
    n_trajectories: int
    n_frames: int
    n_too_short: int


@dataclass(frozen=True)
class BatchFacts:
    size: int
    trees: list[Tree]  # empty if the only level is a given lumping, which needs none
    seed: int | None = None
    resampling: str | None = None  # None for matrices from elsewhere
    may_be_too_sure: bool = False  # counts were resampled without a word on their window
    n_blocks: float = np.inf  # that each replicate draws; a count matrix has no such limit


@dataclass(frozen=True)
class Spectrum:
    """Of the microstates."""

    timescales: Vector
    ladder: Ladder
    obstacle: str | None  # why nothing can be said of metastability
    populations: Vector  # one per input state
    equilibrium: Vector | None  # the same, whatever the estimator; None if the data give none
    chosen: list[int]  # for each rung, the fewest macrostates that keep its slow processes


class Comparison(NamedTuple):
    """How much of the slow timescales a level keeps, and what the other way of lumping would."""

    shares: Sequence[float]  # of each slow process that the level has room for
    # The least share of BACE's own lumping beside a regrouped level. Beside any other level, that
    # of the regrouped lumping, if it is clearly higher.
    other: float | None


@dataclass(frozen=True)
class Findings:
    settings: Mapping[str, object]
    source: Source
    tree: Tree | None  # of the data; a batch of matrices has none
    facts: DataFacts | None
    batch: BatchFacts | None
    disconnection: str | None = None  # says so if the data fall into pieces that never cross
    requested: bool = False  # whether the user chose the levels
    spectrum: Spectrum | None = None
    suggested: Mapping[int, float | None] = field(default_factory=dict)  # with their stability
    levels: list[Level] = field(default_factory=list)  # the first leads the report
    comparisons: Mapping[int, Comparison] = field(default_factory=dict)
    lumpings: Mapping[int, Labels] = field(default_factory=dict)  # of all those levels
    lag_scan: ImpliedTimescales | None = None
    ck_test: CKTest | None = None  # of the first level
    warnings: list[str] = field(default_factory=list)
    omissions: list[str] = field(default_factory=list)  # those that tell of something left out
    fingerprint: str | None = None  # of the data, by which --reuse knows them again
    files: list[str] = field(default_factory=list)  # assignments, structures and the like

    @property
    def trees(self) -> list[Tree]:
        """Of the replicates or the batch."""
        return self.batch.trees if self.batch else []

    @property
    def seed(self) -> int | None:
        return self.batch.seed if self.batch else None

    @property
    def metastable(self) -> bool | None:
        """None where the data cannot tell."""
        if self.spectrum is None or self.spectrum.obstacle:
            return None
        if self.spectrum.ladder.rungs:
            return True
        return None if self.disconnection else False  # the barriers may lie between the pieces

    @property
    def backend(self) -> str:
        trees = self.trees or filter(None, [self.tree])
        return "+".join(sorted({tree.record.backend for tree in trees}))
