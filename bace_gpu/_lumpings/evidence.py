"""The evidence for a lumping, and the Bayes factor between two."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlogy

from .._base.errors import InputError, one_of, plural, warn, whole_number
from .._data.counts import as_counts, row_sums
from .._data.lumping import Labels, as_labels, lump, renumber, restrict

METHODS = ("approximate", "dirichlet", "reversible")


def log_evidence(
    counts: Any, labels: Any, method: str = "approximate", *, start: int | None = None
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
    """
    one_of("method", method, METHODS)
    matrix = as_counts(counts)
    return evidence_of(matrix, as_labels(labels, matrix.shape[0]), method, start)


def compare(
    counts: Any,
    labels_a: Any,
    labels_b: Any,
    method: str = "approximate",
    *,
    start: int | None = None,
) -> float:
    """The log10 Bayes factor of lumping a over lumping b; above 1, a is clearly better.

    Both must explain the same data, so a state that either leaves out is left out of both.
    `method` and `start` are those of `log_evidence`.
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
    first, second = (evidence_of(matrix, np.where(shared, x, -1), method, start) for x in (a, b))
    return (first - second) / math.log(10)


def evidence_of(
    counts: sparse.csr_array, labels: Labels, method: str = "approximate", start: int | None = None
) -> float:
    kept = labels >= 0
    if start is not None and not kept[whole_number("start", start, minimum=0) :][:1].any():
        raise InputError(f"start must be a state that the lumping keeps, not {start}")
    labels = renumber(labels)
    counts, macrostate = restrict(counts, kept), labels[kept]
    lumped = lump(counts, macrostate)
    w, big_w, m = row_sums(counts), row_sums(lumped), lumped.shape[0]
    if method == "approximate":
        return _f(lumped.data) - 2 * _f(big_w) + _f(w)

    sizes = np.bincount(macrostate)
    within = float(gammaln(w + 1).sum()) - _rising(sizes, big_w)
    if method == "dirichlet":
        return within + _rising(1 / m, lumped.data) - _rising(1, big_w)

    first = macrostate[np.argmax(w - counts.sum(axis=0))] if start is None else labels[start]
    stays, crossings = lumped.diagonal(), sparse.triu(lumped + lumped.T, k=1).data
    edges = _rising(1, crossings) + _rising(0.5, stays) + math.log(2) * stays.sum()
    states = _rising((m + (np.arange(m) != first)) / 2, big_w) + math.log(2) * big_w.sum()
    return float(within + edges - states)


def _f(x: Any) -> float:
    return float(xlogy(x, x).sum())


def _rising(x: Any, k: Any) -> float:
    """The sum of the logarithms of the rising factorials x (x + 1) ... (x + k - 1)."""
    return float((gammaln(x + k) - gammaln(x)).sum())
