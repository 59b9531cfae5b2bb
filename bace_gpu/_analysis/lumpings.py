"""The lumpings of one model: its tree's own, refined and regrouped. Each is made once."""

from functools import cache, lru_cache

from scipy import sparse

from .._data.lumping import Labels, lump_dense, renumber
from .._kinetics.regrouping import n_branches, regroup
from .._trees.tree import Refined, Tree

_MOST_BRANCHES = 500  # a tree that ends with more has no top to regroup


class Lumpings:
    """With `refine`, BACE's own lumping is the refined one."""

    def __init__(self, counts: sparse.csr_array, tree: Tree, refine: bool) -> None:
        self.counts, self.tree, self.refine = counts, tree, refine
        self.refined, self.regrouped = cache(self._refined), cache(self._regrouped)
        self._lumped = lru_cache(1)(lambda k: lump_dense(counts, tree.spread(tree.cut(k))))

    def cut(self, k: int) -> Labels:
        return self.tree.spread(self.tree.cut(k))

    def own(self, k: int) -> Labels:
        return self.tree.spread(self.refined(k).labels) if self.refine else self.cut(k)

    def can_regroup(self, k: int) -> bool:
        return 2 <= k <= self.tree.most and self.tree.fewest <= _MOST_BRANCHES

    def candidates(self, k: int) -> list[Labels]:
        """The lumpings to test for metastability. None is refined, so --refine has no say in it."""
        own = [self.cut(k)] if self.tree.has_level(k) else []
        return [*own, self.regrouped(k)] if self.can_regroup(k) else own

    def _refined(self, k: int) -> Refined:
        from .._lumpings.refine import refine_member  # loads Numba

        return refine_member(self.counts, self.tree, k)

    def _regrouped(self, k: int) -> Labels:
        tree = self.tree
        level = min(max(n_branches(k), tree.fewest), tree.most)
        (groups,) = regroup(self._lumped(level)[None], [k])
        return tree.spread(renumber(groups[0, tree.cut(level)]))
