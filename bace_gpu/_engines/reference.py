"""The `numpy` engine: BACE as the paper states it, on dense arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.errors import BackendError
from .._base.machine import require_memory
from . import SMALLEST_SCORE, ZERO_SCORE, Merges, Model, Stop
from .threads import Flag

Matrix = NDArray[np.float64]

_BYTES_PER_ENTRY = 16  # counts, scores and some slack
_ROWS_AT_ONCE = 64


def solve(model: Model, stop: Stop, cancelled: Flag) -> Merges:
    n = model.counts.shape[0]
    task = f"the numpy back end, on {n:,} states,"
    require_memory(_BYTES_PER_ENTRY * n * n, task, "use backend='cpu'", BackendError)
    counts = model.counts.toarray()
    weights = counts.sum(axis=1)
    scores = np.full((n, n), np.inf, np.float32)  # pair (i, j) at [i, j], for i < j
    for state in range(n):
        if not cancelled[0]:
            _score_neighbours(counts, weights, scores, state, start=state)

    pairs: list[tuple[int, int]] = []
    costs, at_threshold = [], False
    evidence = [_f(model.counts.data) - _f(weights)]
    while len(pairs) < stop.max_merges(model) and not cancelled[0]:
        i, j = divmod(int(scores.argmin()), n)  # the first minimum is the lowest pair
        cost = float(scores[i, j])
        if cost >= stop.max_score:
            at_threshold = cost < np.inf
            break
        before = _evidence_terms(counts, weights, [i, j])
        counts[i] += counts[j]
        counts[:, i] += counts[:, j]
        weights[i] += weights[j]
        counts[j] = counts[:, j] = weights[j] = 0
        scores[[i, j]] = scores[:, [i, j]] = np.inf
        _score_neighbours(counts, weights, scores, i, start=0)
        pairs.append((i, j))
        costs.append(cost)
        evidence.append(evidence[-1] + _evidence_terms(counts, weights, [i]) - before)
    return Merges(
        np.array(pairs, np.int32).reshape(-1, 2),
        np.array(costs, np.float32),
        np.array(evidence),
        at_threshold,
    )


def _score_neighbours(
    counts: Matrix, weights: Matrix, scores: NDArray[np.float32], state: int, start: int
) -> None:
    connected = np.flatnonzero(counts[state] + counts[:, state] > 0)
    connected = connected[(connected >= start) & (connected != state)]
    for first in range(0, len(connected), _ROWS_AT_ONCE):
        others = connected[first : first + _ROWS_AT_ONCE]
        values = _log_bayes_factors(counts[state], weights[state], counts[others], weights[others])
        scores[np.minimum(state, others), np.maximum(state, others)] = values


def _log_bayes_factors(row: Matrix, weight: float, rows: Matrix, weights: Matrix) -> Matrix:
    """w_i D(p_i || q) + w_j D(p_j || q), for one state i and several j."""
    pair, column = np.nonzero((row + rows > 0) & (weights > 0)[:, None] & (weight > 0))
    a, b, u, v = row[column], rows[pair, column], weight, weights[pair]
    # p_i / q = 1 + gap v and p_j / q = 1 - gap u. Taken so, huge counts lose no digits.
    gap = (a / u - b / v) / (a + b)
    nearly_minus_one = np.nextafter(-1, 0)
    terms = a * np.log1p(np.maximum(gap * v, nearly_minus_one))
    terms += b * np.log1p(np.maximum(-gap * u, nearly_minus_one))
    values = np.bincount(pair, terms, len(rows))
    return np.where(values > np.maximum(ZERO_SCORE * (weight + weights), SMALLEST_SCORE), values, 0)


def _evidence_terms(counts: Matrix, weights: Matrix, states: list[int]) -> float:
    """What the rows and columns of `states` add to sum f(B) - 2 sum f(W)."""
    crossing = counts[np.ix_(states, states)]
    return _f(counts[states]) + _f(counts[:, states]) - _f(crossing) - 2 * _f(weights[states])


def _f(values: NDArray[Any]) -> float:
    """The sum of x ln x."""
    positive = values[values > 0]
    return float((positive * np.log(positive)).sum())
