"""Telling whether a tree was grown from given counts."""

import numpy as np
from scipy import sparse

from .._data.counts import row_sums
from .tree import Tree

_ROUNDING = 1e-12  # of the evidence's terms, which engines add in different orders


def grew_from(tree: Tree, kept: sparse.csr_array) -> bool:
    """For checked counts among the tree's kept states: by their row sums and their evidence.

    A seed does not settle this, because NumPy may draw otherwise in each of its versions.
    """
    weights = row_sums(kept)
    # The classic rules weigh a state before they leave out some of its neighbours.
    if tree.record.variant != "classic" and not np.allclose(weights, tree.weights, 3e-7, 1e-44):
        return False
    entries, sums = kept.data[kept.data > 0], weights[weights > 0]
    terms = np.concatenate([entries * np.log(entries), -sums * np.log(sums)])
    rounding = _ROUNDING * (np.abs(terms).sum() + weights.sum())
    return bool(abs(terms.sum() - tree.log_evidence[0]) <= rounding)
