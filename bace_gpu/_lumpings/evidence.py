"""The evidence for a lumping, and the Bayes factor between two.

The printed forms are differences of sums that grow as N ln N, in which self-counts of 1e13 would
leave two decimals. Here they are regrouped so that no large terms cancel.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.special import gammaln, xlogy

from .._base.errors import InputError, one_of, plural, warn, whole_number
from .._data.counts import as_counts, entry_rows, row_sums
from .._data.lumping import Labels, as_labels, lump, renumber, restrict

METHODS = ("approximate", "dirichlet", "reversible")
_STIRLING_FROM = 30  # from here on, four terms of the series are exact to 1e-16

Counts = NDArray[np.float64]


def log_evidence(
    counts: object, labels: object, method: str = "approximate", *, start: int | None = None
) -> float:
    """The natural logarithm of the evidence for a lumping from any tool.

    Parameters
    ----------
    labels : int array, shape (n,)
        A macrostate for each state. States labelled -1 are left out with their counts.
    method : "approximate", "dirichlet" or "reversible"
        The paper's closed form, its Gamma form, or the prior of Diaconis and Rolles (2006). The
        last is exact for one unbroken path, and an approximation for pooled counts.
    start : int, optional
        For "reversible", the microstate in which the path starts. By default, the one with the
        most counts out over counts in, which for an open path is its start.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 30, 1, 0], [30, 80, 0, 1], [1, 0, 70, 25], [0, 1, 25, 95]]
    >>> round(bg.log_evidence(counts, [0, 0, 1, 1]), 1)
    -332.4
    """
    one_of("method", method, METHODS)
    matrix = as_counts(counts)
    lumping = as_labels(labels, matrix.shape[0])
    start, kept = _start(lumping, start), lumping >= 0
    matrix, lumping = restrict(matrix, kept), renumber(lumping[kept])
    lumped = lump(matrix, lumping)
    approximate = -_pooling(lumped.data, entry_rows(lumped)) - _pooling(row_sums(matrix), lumping)
    return approximate + _correction(matrix, lumping, method, start)


def compare(
    counts: object,
    labels_a: object,
    labels_b: object,
    method: str = "approximate",
    *,
    start: int | None = None,
) -> float:
    """The log10 Bayes factor of lumping a over lumping b; above 1, a is clearly better.

    Both must explain the same data, so a state that either leaves out is left out of both.
    `method` and `start` are those of `log_evidence`.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 30, 1, 0], [30, 80, 0, 1], [1, 0, 70, 25], [0, 1, 25, 95]]
    >>> round(bg.compare(counts, [0, 0, 1, 1], [0, 1, 0, 1]), 1)
    98.6
    """
    one_of("method", method, METHODS)
    matrix = as_counts(counts)
    a, b = (as_labels(labels, matrix.shape[0]) for labels in (labels_a, labels_b))
    shared = (a >= 0) & (b >= 0)
    if not shared.any():
        raise InputError("the two lumpings have no state in common")
    seen = matrix.sum(axis=0) + matrix.sum(axis=1) > 0
    if lost := np.count_nonzero(((a >= 0) != (b >= 0)) & seen):
        warn(f"only one lumping has {plural(int(lost), 'state')}, left out of the comparison")
    start = _start(np.where(shared, a, -1), start)
    matrix, a, b = restrict(matrix, shared), renumber(a[shared]), renumber(b[shared])
    # Measured from the coarsest lumping that refines both, what they have in common never enters.
    common = renumber(a * len(b) + b)
    lumped, lowest = lump(matrix, common), np.unique(common, return_index=True)[1]
    first, second = (
        _gain_of_lumping(lumped, labels[lowest]) + _correction(matrix, labels, method, start)
        for labels in (a, b)
    )
    return (first - second) / math.log(10)


def _start(labels: Labels, start: int | None) -> int | None:
    """Its place among the kept states."""
    if start is None:
        return None
    start = whole_number("start", start, minimum=0)
    if start >= len(labels) or labels[start] < 0:
        raise InputError(f"start must be a state that the lumping keeps, not {start}")
    return int(np.count_nonzero(labels[:start] >= 0))


def _gain_of_lumping(counts: sparse.csr_array, labels: Labels) -> float:
    """What the approximate evidence gains when these states are lumped."""
    cells = labels[entry_rows(counts)] * len(labels) + labels[counts.indices]
    pooled = _pooling(counts.data, np.unique(cells, return_inverse=True)[1])
    return pooled - 2 * _pooling(row_sums(counts), labels)


def _pooling(counts: Counts, groups: NDArray[np.integer]) -> float:
    """The sum of f over the groups' totals, less that over the counts, as sum x ln(total / x)."""
    x, groups = counts[counts > 0], groups[counts > 0]
    shares = x / np.bincount(groups, x)[groups]
    logs = -np.log(np.maximum(shares, np.finfo(np.float64).tiny))
    # A share near 1 has lost the digits that matter. The sum of the others in its group has them.
    leads = shares > 0.75
    others = np.bincount(groups, np.where(leads, 0, x))
    logs[leads] = np.log1p(others[groups[leads]] / x[leads])
    return float((x * logs).sum())


def _correction(counts: sparse.csr_array, labels: Labels, method: str, start: int | None) -> float:
    """What an exact form adds to the approximate one."""
    if method == "approximate":
        return 0.0
    lumped = lump(counts, labels)
    w, big_w, m = row_sums(counts), row_sums(lumped), lumped.shape[0]
    within = _rest_of_rising(1, w) - _rest_of_rising(np.bincount(labels), big_w)
    if method == "dirichlet":
        return within + _rest_of_rising(1 / m, lumped.data) - _rest_of_rising(1, big_w)

    first = labels[np.argmax(w - counts.sum(axis=0)) if start is None else start]
    crossings = sparse.triu(lumped + lumped.T, k=1).tocoo()
    edges = _rest_of_rising(1, crossings.data) + _rest_of_rising(0.5, lumped.diagonal())
    states = _rest_of_rising((m + (np.arange(m) != first)) / 2, big_w)
    return within + edges - states - _imbalance(lumped)


def _imbalance(lumped: sparse.csr_array) -> float:
    """The sum of B_IJ ln(2 B_IJ / (B_IJ + B_JI)), which detailed balance costs."""
    forth = lumped.data
    if not len(forth):
        return 0.0
    back = np.asarray(lumped[lumped.indices, entry_rows(lumped)]).ravel()
    excess = np.maximum((forth - back) / (forth + back), np.nextafter(-1, 0))
    return float((forth * np.log1p(excess)).sum())


def _rest_of_rising(x: ArrayLike, k: Counts) -> float:
    """The sum of ln(x (x + 1) ... (x + k - 1)) - (f(k) - k).

    The terms f(k) - k add up to the approximate evidence. What is left grows only as ln k.
    """
    x = np.broadcast_to(x, k.shape)
    large = k >= _STIRLING_FROM
    few, many, shift = k[~large], k[large], x[large]
    direct = gammaln(x[~large] + few) - gammaln(x[~large]) - xlogy(few, few) + few
    z = many + shift
    series = np.polyval([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12], z**-2.0) / z
    leading = many * np.log1p(shift / many) - shift + (shift - 0.5) * np.log(z)
    stirling = leading + math.log(2 * math.pi) / 2 + series - gammaln(shift)
    return float(direct.sum() + stirling.sum())
