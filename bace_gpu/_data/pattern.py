"""The sparsity pattern of a count matrix, which all of its bootstrap replicates share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .counts import occurring


class Pattern(NamedTuple):
    """CSR without values. Its size follows the states that occur, however they are numbered."""

    n_input_states: int
    states: NDArray[np.int32]  # the input's number of each row and column, rising
    starts: NDArray[np.int64]
    targets: NDArray[np.int32]

    def matrix(self, values: NDArray[np.float64]) -> sparse.csr_array:
        """Over `states`, from a value for each entry; zeros are dropped."""
        return without_zeros(values, self.targets, self.starts)


def pattern_of(counts: sparse.csr_array) -> Pattern:
    occurs = occurring(counts)
    states = np.flatnonzero(occurs).astype(np.int32)
    starts = np.append(counts.indptr[states], counts.nnz).astype(np.int64)
    targets = (np.cumsum(occurs, dtype=np.int32) - 1)[counts.indices]
    return Pattern(counts.shape[0], states, starts, targets)


def without_zeros(
    values: NDArray[np.float64], targets: NDArray[np.integer], starts: NDArray[np.integer]
) -> sparse.csr_array:
    """A square matrix that shares nothing with these. SciPy's `eliminate_zeros` is far slower."""
    index, size = np.int32 if len(values) < 2**31 else np.int64, len(starts) - 1
    kept = np.flatnonzero(values != 0)
    columns, ends = targets.take(kept), np.searchsorted(kept, starts)
    arrays = values.take(kept), columns.astype(index, copy=False), ends.astype(index)
    return sparse.csr_array(arrays, shape=(size, size))
