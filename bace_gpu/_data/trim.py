"""Trimming: dropping the states that are not connected to the bulk of the counts."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError
from .counts import Floats, occurring, row_sums
from .lumping import restrict
from .pattern import Pattern


class Kept(NamedTuple):
    """What a tree needs to know of the trimming."""

    states: NDArray[np.int32]  # in the input's numbers, rising
    weights: NDArray[np.float32]  # their row sums
    dropped_states: int  # states without any counts are not among these
    dropped_share: float  # of the counts


def trim_matrix(counts: sparse.csr_array, trim: str) -> tuple[sparse.csr_array, Kept]:
    """The counts among the kept states, and which those are."""
    seen = occurring(counts)
    kept = seen if trim == "none" else heaviest_component(counts, seen, strong=trim == "ergodic")
    if not kept.any():
        raise InputError("no state is ever returned to, so trim='ergodic' would keep none")
    smaller, states = restrict(counts, kept), np.flatnonzero(kept).astype(np.int32)
    n_dropped = int(np.count_nonzero(seen)) - len(states)
    share = float(1 - smaller.data.sum() / counts.data.sum()) if n_dropped else 0.0
    return smaller, Kept(states, row_sums(smaller).astype(np.float32), n_dropped, share)


def trim_replicate(
    pattern: Pattern, values: NDArray[np.float64], trim: str
) -> tuple[sparse.csr_array, Kept]:
    """The same for a value at each entry of a pattern, 0 included."""
    counts, kept = trim_matrix(pattern.matrix(values), trim)
    return counts, kept._replace(states=pattern.states[kept.states])


def heaviest_component(
    counts: sparse.csr_array, seen: NDArray[np.bool_], strong: bool
) -> NDArray[np.bool_]:
    """The component with the most counts inside it; among equals, that with the lowest state."""
    component = _components(counts, strong)
    present = component[seen]
    if present.min() == present.max():
        return seen
    totals = (
        totals_within(counts, component) if strong else np.bincount(component, row_sums(counts))
    )
    return (component == component[np.argmax(totals[component])]) & (totals.max() > 0)


def totals_within(counts: sparse.csr_array, component: NDArray[np.integer]) -> Floats:
    """The counts that start and end in each component, padded with 0 to one for each state."""
    origins = np.repeat(component, np.diff(counts.indptr))
    inside = origins == component.take(counts.indices)
    return np.bincount(origins, counts.data * inside, len(component)).astype(np.float64)


def _components(counts: sparse.csr_array, strong: bool) -> NDArray[np.integer]:
    if not strong:
        with suppress(ImportError):  # the numpy back end must work where Numba does not
            from .._compiled.components import weak_components

            return weak_components(counts)
    from scipy.sparse.csgraph import connected_components

    return connected_components(counts, connection="strong" if strong else "weak")[1]
