"""Choosing the states that take part."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError
from .counts import entry_rows, row_sums
from .lumping import restrict
from .pattern import Pattern


class Trimmed(NamedTuple):
    counts: sparse.csr_array  # over the kept states alone
    kept: NDArray[np.bool_]
    dropped_states: int  # states without any counts are not among these
    dropped_share: float  # of the counts


class Kept(NamedTuple):
    """What a tree needs to know of the trimming."""

    states: NDArray[np.int32]  # in the input's numbers, rising
    weights: NDArray[np.float32]  # their row sums
    dropped_states: int
    dropped_share: float


def trim_matrix(counts: sparse.csr_array, trim: str) -> tuple[sparse.csr_array, Kept]:
    """The counts among the kept states, and which those are."""
    smaller, kept, dropped_states, dropped_share = trim_counts(counts, trim)
    states, weights = np.flatnonzero(kept).astype(np.int32), row_sums(smaller).astype(np.float32)
    return smaller, Kept(states, weights, dropped_states, dropped_share)


def trim_replicate(
    pattern: Pattern, values: NDArray[np.float64], trim: str
) -> tuple[sparse.csr_array, Kept]:
    """The same for a value at each entry of a pattern, 0 included. `values` is used up."""
    counts, kept = trim_matrix(pattern.matrix(values), trim)
    return counts, kept._replace(states=pattern.states[kept.states])


def trim_counts(counts: sparse.csr_array, trim: str) -> Trimmed:
    seen = counts.indptr[1:] > counts.indptr[:-1]
    if not seen.all():
        seen[counts.indices] = True
    kept = seen if trim == "none" else heaviest_component(counts, seen, strong=trim == "ergodic")
    n_kept = int(np.count_nonzero(kept))
    if n_kept == 0:
        raise InputError("no state is ever returned to, so trim='ergodic' would keep none")
    smaller = restrict(counts, kept)
    dropped_states = int(np.count_nonzero(seen)) - n_kept
    share = float(1 - smaller.data.sum() / counts.data.sum()) if dropped_states else 0.0
    return Trimmed(smaller, kept, dropped_states, share)


def heaviest_component(
    counts: sparse.csr_array, seen: NDArray[np.bool_], strong: bool
) -> NDArray[np.bool_]:
    """The piece with the most counts inside it; among equals, the one with the lowest state."""
    piece = _pieces(counts, strong)
    present = piece[seen]
    if present.min() == present.max():
        return seen
    if strong:
        origins = piece[entry_rows(counts)]
        totals = np.bincount(origins, counts.data * (origins == piece[counts.indices]), len(piece))
    else:
        totals = np.bincount(piece, row_sums(counts))
    return (piece == piece[np.argmax(totals[piece])]) & (totals.max() > 0)


def _pieces(counts: sparse.csr_array, strong: bool) -> NDArray[np.integer]:
    if not strong:
        with suppress(ImportError):  # the numpy back end must work where Numba does not
            from .._compiled.components import weak_components

            return weak_components(counts)
    from scipy.sparse.csgraph import connected_components

    return connected_components(counts, connection="strong" if strong else "weak")[1]
