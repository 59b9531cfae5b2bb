"""Coarse-grain bootstrapped Markov state models with BACE (Bowman 2012), on CUDA or the CPU."""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import compat as compat
    from . import plot as plot
    from ._bootstrap import Replicates, bootstrap_counts, bootstrap_trajectories
    from ._coarse_grain import coarse_grain, coarse_grain_batch
    from ._consensus import Consensus
    from ._ensemble import Ensemble
    from ._errors import BackendError, InputError
    from ._evidence import compare, log_evidence
    from ._hierarchy import Hierarchy
    from ._lumping import assign
    from ._macro import MacroModel, macro_model
    from ._read import read_counts, read_trajectories
    from ._refine import refine
    from ._storage import load
    from ._trajectories import count_transitions

__all__ = [
    "BackendError",
    "Consensus",
    "Ensemble",
    "Hierarchy",
    "InputError",
    "MacroModel",
    "Replicates",
    "assign",
    "bootstrap_counts",
    "bootstrap_trajectories",
    "coarse_grain",
    "coarse_grain_batch",
    "compare",
    "count_transitions",
    "load",
    "log_evidence",
    "macro_model",
    "read_counts",
    "read_trajectories",
    "refine",
]

# Names are imported on first use, so that `import bace_gpu` and `--help` cost nothing.
_HOMES = {
    "_bootstrap": ("Replicates", "bootstrap_counts", "bootstrap_trajectories"),
    "_coarse_grain": ("coarse_grain", "coarse_grain_batch"),
    "_consensus": ("Consensus",),
    "_ensemble": ("Ensemble",),
    "_errors": ("BackendError", "InputError"),
    "_evidence": ("compare", "log_evidence"),
    "_hierarchy": ("Hierarchy",),
    "_lumping": ("assign",),
    "_macro": ("MacroModel", "macro_model"),
    "_read": ("read_counts", "read_trajectories"),
    "_refine": ("refine",),
    "_storage": ("load",),
    "_trajectories": ("count_transitions",),
}
_SUBMODULES = ("compat", "plot")

if not TYPE_CHECKING:  # a type checker should still flag a misspelt name

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return importlib.import_module(f".{name}", __name__)
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f".{module}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]
