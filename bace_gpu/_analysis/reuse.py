"""Takes the trees of an earlier run (--reuse), after checking that this run would grow the same."""

from dataclasses import replace

import numpy as np

from .._base.errors import InputError
from .._base.files import as_path
from .._batch.coarse_grain import run_one
from .._trees.hierarchy import as_tree
from .._trees.tree import Tree
from .counting import Data, Models
from .finished import read_folder
from .request import Request
from .result import Analysis, summary_of

_INHERITED = "bootstrap", "seed", "block_length"  # taken from the earlier run if they are not given
_COMPARED = *_INHERITED, "lag", "window", "variant", "trim", "min_states", "max_bayes_factor"


class EarlierRun:
    """A finished folder or an `Analysis`, whose settings match those of `request`.

    Attributes
    ----------
    request : with the earlier run's bootstrap filled in
    tree : of the data; None for a batch of matrices
    trees : of the replicates or the batch; empty if that run grew none
    """

    def __init__(self, request: Request) -> None:
        earlier = request.reuse
        self._name = "the earlier Analysis" if isinstance(earlier, Analysis) else str(earlier)
        if not isinstance(earlier, Analysis):
            fields, summary = read_folder(as_path(earlier))
            if "systems" in summary:
                raise InputError(f"{earlier} holds a contrast, whose trees --reuse cannot take")
            earlier = Analysis(**fields)
        summary = summary_of(earlier)
        self._fingerprint = summary.get("fingerprint")
        self.tree = None if earlier.tree is None else as_tree(earlier.tree)
        self.trees = list(map(as_tree, earlier.ensemble or ()))

        theirs = summary["settings"] | {"seed": summary["seed"]}
        unset = [name for name in _INHERITED if getattr(request, name) is None]
        self.request = replace(
            request, **{name: theirs.get(name) for name in unset if theirs["bootstrap"]}
        )
        ours = self.request.settings() | ({} if theirs["bootstrap"] else {"seed": theirs["seed"]})
        for name in _COMPARED:
            if (ours[name] or None) != (theirs.get(name) or None):
                raise InputError(
                    f"{self._name} was made with {_spelt(name, theirs.get(name))}, and this run "
                    f"has {_spelt(name, ours[name])}; --reuse needs the same"
                )

    def check_data(self, data: Data, models: Models | None) -> None:
        if self._fingerprint is not None:
            is_same = self._fingerprint == data.fingerprint
        elif data.counts is None:
            raise InputError(
                f"{self._name} is from an earlier release, which kept nothing by which to check a "
                "batch's data; run without --reuse"
            )
        else:  # Older folders have no fingerprint, so two of their trees are grown again.
            pairs = [(data.counts, self.tree), *zip(models or (), self.trees[:1], strict=False)]
            is_same = all(self._is_tree_of(*pair) for pair in pairs)
        if not is_same:
            raise InputError(
                f"{self._name} was made from other data, or from these runs in another order; "
                "--reuse needs the same"
            )

    def _is_tree_of(self, counts: object, tree: Tree | None) -> bool:
        again = run_one(counts, self.request.rules, self.request.hardware)
        fields = "states", "weights", "merges", "scores"
        return tree is not None and all(
            np.array_equal(getattr(tree, name), getattr(again, name)) for name in fields
        )


def _spelt(name: str, value: object) -> str:
    flag = f"--{name.replace('_', '-')}"
    return f"no {flag}" if value is None else f"{flag} {value}"
