"""The engines' common interface.

An engine turns validated models into merges. It knows nothing of files or labels.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

ZERO_SCORE = 1e-12  # a score at or below this share of the pair's weight is 0
SMALLEST_SCORE = 2.0**-126  # so is one that a GPU would flush to 0 in single precision


class Model(NamedTuple):
    counts: sparse.csr_array  # as `as_counts` gives them, without the states left out
    n_input_states: int  # the size before any were left out; the classic prior depends on it


class Stop(NamedTuple):
    min_states: int = 1
    max_score: float = math.inf  # no merge at or above this log Bayes factor

    def max_merges(self, model: Model) -> int:
        return max(0, int(model.counts.shape[0]) - self.min_states)


class Merges(NamedTuple):
    pairs: NDArray[np.int32]  # (m, 2): the lowest microstates of the two states, in order
    scores: NDArray[np.float32]  # (m,)
    log_evidence: NDArray[np.float64]  # (m + 1,)
    at_threshold: bool  # whether max_score ended the merging
    left_out: NDArray[np.intp] = np.empty(0, np.intp)  # states that the engine itself dropped
    n_pruned: int = 0  # first merges that were made without a score


# Told of work done, in models; a GPU reports fractions while a sub-batch is under way.
Advance = Callable[[float], object]
Flag = NDArray[np.bool_]  # one element, which compiled code can poll
Solver = Callable[[Model, Stop, Flag], Merges]  # which returns early once its flag is set
