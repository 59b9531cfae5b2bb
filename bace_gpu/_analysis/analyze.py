"""The whole job in one call."""

from collections.abc import Iterable, Sequence

from numpy.typing import ArrayLike

from .._base.settings import Hardware, Rules
from .._read.inputs import read_inputs
from .._read.options import Lengths, PathName
from .job import run_job
from .request import Request
from .result import Analysis


def analyze(
    data: object,
    *,
    lag: int | None = None,
    bootstrap: int | None = None,
    seed: int | None = None,
    block_length: int | None = None,
    window: int | None = None,
    states: int | Iterable[int] | None = None,
    refine: bool = False,
    regroup: bool | None = None,
    estimator: str = Request.estimator,
    frame_time: str | None = None,
    assignments: bool = False,
    labels: PathName | ArrayLike | None = None,
    reuse: PathName | Analysis | None = None,
    features: object = None,
    feature_names: Sequence[str] | None = None,
    periodic: Sequence[str] | None = None,
    coordinates: PathName | Iterable[PathName] | None = None,
    topology: PathName | None = None,
    stride: int = Request.stride,
    output: PathName | None = None,
    force: bool = False,
    variant: str = Rules.variant,
    trim: str = Rules.trim,
    min_states: int = Rules.min_states,
    max_bayes_factor: float | None = None,
    backend: str = Hardware.backend,
    threads: int | None = None,
    devices: Sequence[int] | None = None,
    scheduler: object = None,
    scheduler_file: PathName | None = None,
    dataset: str | None = None,
    layout: str | None = None,
    column: int | str | None = None,
    run_column: int | str | None = None,
    lengths: Lengths | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    transpose: bool = False,
    allow_pickle: bool = False,
) -> Analysis:
    """Find the macrostates, their populations and kinetics, and how sure all that is.

    This is `bace-gpu run`, and each of its options is a keyword here. Those not listed below are
    the keywords of `coarse_grain_batch`, `read_trajectories` and `read_counts`.

    Parameters
    ----------
    data : paths, trajectories, a count matrix, another package's model, or a batch of matrices
        With `lag`, files and arrays are trajectories. A model tells its own lag.
    lag : int, optional
        In frames.
    bootstrap, seed, block_length : int, optional
        The number of replicates, and the keywords of `bootstrap_trajectories`.
    window : int, optional
        For a count matrix from a sliding window: its lag. See `bootstrap_counts`.
    states : int or several, optional
        The numbers of macrostates, the leading one first; by default the suggested ones.
    refine : bool
        Refine the data's lumping, and each replicate's before the vote.
    regroup : bool, optional
        Whether to lump the top of each tree again, by its slow processes. By default that is done
        where BACE's own lumping loses one, but never for the levels in `states`.
    estimator : "hummer-szabo", "mle" or "symmetrized"
        As for `macro_model`.
    frame_time : str, optional
        The time between frames, such as "0.2 ns". Every time is then in that unit.
    assignments : bool
        Also save the macrostate trajectories.
    labels : path or int array, optional
        Your own lumping, with a label for each microstate. It becomes the leading level.
    reuse : path or Analysis, optional
        A finished run on the same data, whose trees and bootstrap are taken over.
    features : paths or arrays, optional
        Numbers for each frame (angles, TICA coordinates) in the shapes of the runs, or for each
        microstate. They give the landscape, and each macrostate's typical values.
    feature_names, periodic : sequences of str, optional
        The features' names, and those of them that wrap. By default the values tell which do.
    coordinates, topology : paths, optional
        The trajectories that the labels were made from, for PDB files of each macrostate.
    stride : int
        The labels are of every `stride`-th frame of the coordinates.
    output : path, optional
        Save into this folder, with checkpoints from which the same call goes on after a kill.
    force : bool
        Replace another run's results or checkpoint in `output`.
    scheduler, scheduler_file : optional
        Run the batch on a Dask cluster: its address or a `distributed.Client`, or else its file.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[900, 300, 6, 2], [300, 800, 4, 5], [6, 4, 700, 250], [2, 5, 250, 950]]
    >>> result = bg.analyze(counts, window=1, bootstrap=100, seed=0)
    >>> level = result.levels[0]
    >>> print(level.labels, level.populations.round(2), level.consensus.confidence)
    [0 0 1 1] [0.52 0.48] [1. 1. 1. 1.]
    """
    options = locals().copy()  # so far, only the parameters
    del options["data"]
    request = Request.from_keywords(**options)
    return run_job(request, lambda: read_inputs(data, request.reading, lag is not None))
