"""`Consensus`, the macrostates that the trees of a batch vote for."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.machine import require_memory
from .._data.lumping import Labels


class _DenseWhenRead:
    """A field that may be given as a sparse array. With thousands of macrostates, or of unused
    state numbers, the zeros alone would cost more than the vote."""

    def __get__(self, consensus: "Consensus | None", _: type) -> NDArray[np.float64]:
        if consensus is None:
            raise AttributeError("membership")  # tells `dataclass` that there is no default
        fields = vars(consensus)
        if sparse.issparse(fields["membership"]):
            n, k = fields["membership"].shape
            task = f"the membership of {n:,} states in {k:,} macrostates"
            require_memory(8 * n * k, task, "labels and confidence tell most of it")
            fields["membership"] = fields["membership"].toarray()
        return fields["membership"]

    def __set__(self, consensus: "Consensus", value: NDArray[np.float64] | sparse.sparray) -> None:
        vars(consensus)["membership"] = value


@dataclass(frozen=True, eq=False)
class Consensus:
    """What `Ensemble.consensus` returns.

    Attributes
    ----------
    labels : int array, shape (n,)
        Exactly k macrostates; -1 for states that no replicate places in one of them.
    membership : array, shape (n, k)
        Each macrostate's share of the votes, among the replicates that hold the state. What a row
        lacks of 1 is the share that put the state in a macrostate without a match.
    confidence : array, shape (n,)
        The membership of each state in its own macrostate; 0 where the label is -1.
    stability : array, shape (k,)
        Each macrostate's mean population-weighted Jaccard index with its match in a replicate.
    n_used : int
        The number of replicates that voted: they have a level with k states, and share a state
        with the consensus.
    refinement_gains : array of shape (n_used,), or None
        The log evidence that refining each replicate gained, if they were refined.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 30, 1, 0], [30, 80, 0, 1], [1, 0, 70, 25], [0, 1, 25, 95]]
    >>> replicates = bg.bootstrap_counts(counts, 20, seed=0)
    >>> consensus = bg.coarse_grain_batch(replicates).consensus(2)
    >>> print(consensus.labels, consensus.confidence.tolist(), consensus.n_used)
    [0 0 1 1] [1.0, 1.0, 1.0, 1.0] 20
    """

    labels: Labels
    membership: _DenseWhenRead = _DenseWhenRead()
    confidence: NDArray[np.float64]  # type: ignore[misc]
    stability: NDArray[np.float64]  # type: ignore[misc]
    n_used: int  # type: ignore[misc]
    refinement_gains: NDArray[np.float64] | None = None
