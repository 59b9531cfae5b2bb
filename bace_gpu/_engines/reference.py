"""The `numpy` engine: BACE as the paper states it, on dense arrays."""

import numpy as np
from numpy.typing import NDArray

from .._base.errors import BackendError
from .._base.machine import require_memory
from . import SMALLEST_SCORE, ZERO_SCORE, Flag, Merges, Model, Stop

Matrix = NDArray[np.float64]

_BYTES_PER_ENTRY = 16  # counts, scores and some slack
_ROWS_AT_ONCE = 64
_ARTANH_TAIL = [2 / power for power in range(27, 1, -2)]  # enough for |z| up to 1/4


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
    evidence = [sum(map(_row_evidence, counts))]
    while len(pairs) < stop.max_merges(model) and not cancelled[0]:
        i, j = divmod(int(scores.argmin()), n)  # the first minimum is the lowest pair
        cost = float(scores[i, j])
        if cost >= stop.max_score:
            at_threshold = cost < np.inf
            break
        gain = _add(counts[i], counts[j]) + _add(counts[:, i], counts[:, j])
        gain -= 2 * _add(weights[i : i + 1], weights[j : j + 1])
        scores[[i, j]] = scores[:, [i, j]] = np.inf
        _score_neighbours(counts, weights, scores, i, start=0)
        pairs.append((i, j))
        costs.append(cost)
        evidence.append(evidence[-1] + gain)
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
    scores = np.zeros(len(rows))
    scored = np.flatnonzero((weights > 0) & (weight > 0))
    rows, u, v = rows[scored], weight, weights[scored]
    shared = (row > 0) & (rows > 0)
    # A count that the other row lacks is (u + v) / u times as likely as in the pooled row.
    values = (~shared @ row) * np.log1p(v / u) + (rows @ (row == 0)) * np.log1p(u / v)
    pair, column = np.nonzero(shared)
    values += np.bincount(pair, _terms(row[column], rows[pair, column], u, v[pair]), len(rows))
    scores[scored] = np.where(values > np.maximum(ZERO_SCORE * (u + v), SMALLEST_SCORE), values, 0)
    return scores


def _terms(a: Matrix, b: Matrix, u: float, v: Matrix) -> Matrix:
    """a ln(p / q) + b ln(p' / q) for counts a, b > 0, as a sum of parts that are never negative."""
    pooled = (a + b) / (u + v)
    gap = _cross_difference(a, v, b, np.array(u)) / (a + b)
    return pooled * (u * _phi(gap / u, a / u / pooled) + v * _phi(-gap / v, b / v / pooled))


def _phi(x: Matrix, ratio: Matrix) -> Matrix:
    """(1 + x) ln(1 + x) - x. `ratio` is 1 + x, with the digits that this sum loses near x = -1."""
    ratio = np.where(x < -0.5, ratio, 1 + x)
    z = x / (2 + x)  # ln(1 + x) = 2 (z + z^3/3 + z^5/5 + ...)
    near_zero = x * z + ratio * (z * z * z) * np.polyval(_ARTANH_TAIL, z * z)
    return np.where(abs(z) < 0.25, near_zero, ratio * np.log(ratio) - x)


def _cross_difference(a: Matrix, v: Matrix, b: Matrix, u: Matrix) -> Matrix:
    """a v - b u, to 2^-76 of the products."""
    (a_high, a_low), (v_high, v_low), (b_high, b_low), (u_high, u_low) = map(_halves, (a, v, b, u))
    leading = a_high * v_high - b_high * u_high
    return leading + ((a_high * v_low + a_low * v) - (b_high * u_low + b_low * u))


def _halves(x: Matrix) -> tuple[Matrix, Matrix]:
    """The leading 26 bits, of which any two multiply exactly, and the rest."""
    high = (x.view(np.int64) & -(1 << 27)).view(np.float64)
    return high, x - high


def _row_evidence(row: Matrix) -> float:
    """The sum of C ln(C / w), which is what adding up the counts one by one loses."""
    counts = row[row > 0]
    return -_g(np.cumsum(counts)[:-1], counts[1:])


def _add(target: Matrix, source: Matrix) -> float:
    """Move counts onto others, and return how much that raises the sum of x ln x."""
    gain = _g(target, source)
    target += source
    source[:] = 0
    return gain


def _g(a: Matrix, b: Matrix) -> float:
    """The sum of f(a + b) - f(a) - f(b), with f(x) = x ln x, in a form that does not cancel."""
    both = (a > 0) & (b > 0)
    a, b = a[both], b[both]
    return float((a * np.log1p(b / a) + b * np.log1p(a / b)).sum())
