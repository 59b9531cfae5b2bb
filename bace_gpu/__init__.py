"""Coarse-grain bootstrapped Markov state models with BACE (Bowman 2012), on CUDA or the CPU."""

import importlib
from typing import TYPE_CHECKING

from ._base.version import __version__ as __version__

if TYPE_CHECKING:
    from . import compat as compat
    from . import plot as plot
    from ._analysis.analyze import analyze
    from ._analysis.result import Analysis
    from ._base.errors import BackendError, InputError
    from ._batch.coarse_grain import coarse_grain, coarse_grain_batch
    from ._batch.ensemble import Ensemble, load
    from ._data.bootstrap import Replicates, bootstrap_counts, bootstrap_trajectories
    from ._data.lumping import assign
    from ._data.trajectories import count_transitions
    from ._kinetics.chapman import CKTest, ck_test
    from ._kinetics.macro import MacroModel, macro_model
    from ._kinetics.timescales import ImpliedTimescales, implied_timescales
    from ._lumpings.consensus import Consensus
    from ._lumpings.evidence import compare, log_evidence
    from ._lumpings.refine import refine
    from ._read.counts import read_counts
    from ._read.trajectories import read_trajectories
    from ._trees.hierarchy import Hierarchy

__all__ = [
    "Analysis",
    "BackendError",
    "CKTest",
    "Consensus",
    "Ensemble",
    "Hierarchy",
    "ImpliedTimescales",
    "InputError",
    "MacroModel",
    "Replicates",
    "analyze",
    "assign",
    "bootstrap_counts",
    "bootstrap_trajectories",
    "ck_test",
    "coarse_grain",
    "coarse_grain_batch",
    "compare",
    "count_transitions",
    "implied_timescales",
    "load",
    "log_evidence",
    "macro_model",
    "read_counts",
    "read_trajectories",
    "refine",
]

# Names are imported on first use, so that `import bace_gpu` and `--help` cost nothing.
_HOMES = {
    "_base.errors": ("BackendError", "InputError"),
    "_data.bootstrap": ("Replicates", "bootstrap_counts", "bootstrap_trajectories"),
    "_data.lumping": ("assign",),
    "_data.trajectories": ("count_transitions",),
    "_read.counts": ("read_counts",),
    "_read.trajectories": ("read_trajectories",),
    "_trees.hierarchy": ("Hierarchy",),
    "_lumpings.consensus": ("Consensus",),
    "_lumpings.evidence": ("compare", "log_evidence"),
    "_lumpings.refine": ("refine",),
    "_kinetics.timescales": ("ImpliedTimescales", "implied_timescales"),
    "_kinetics.chapman": ("CKTest", "ck_test"),
    "_kinetics.macro": ("MacroModel", "macro_model"),
    "_batch.coarse_grain": ("coarse_grain", "coarse_grain_batch"),
    "_batch.ensemble": ("Ensemble", "load"),
    "_analysis.analyze": ("analyze",),
    "_analysis.result": ("Analysis",),
}
_SUBMODULES = ("compat", "plot")

if not TYPE_CHECKING:  # a type checker should still flag a misspelt name

    def __getattr__(name: str) -> object:
        if name == "plot":
            importlib.import_module("._base.caches", __name__).prepare_matplotlib()
        if name in _SUBMODULES:
            return importlib.import_module(f".{name}", __name__)
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f".{module}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]
