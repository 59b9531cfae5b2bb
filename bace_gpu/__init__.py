"""Coarse-grain bootstrapped Markov state models with BACE (Bowman 2012), on CUDA or the CPU.

`analyze` does the whole job. The other functions are its steps, for those who want only some.
"""

import importlib
from typing import TYPE_CHECKING

from . import _old_names  # noqa: F401  (lets earlier releases' pickles open)
from ._base.version import __version__ as __version__

# Type checkers and editors read these imports. At run time each name is imported on first use, so
# that `import bace_gpu` and `--help` cost nothing. A test holds the two lists together.
if TYPE_CHECKING:
    from . import compat as compat
    from . import plot as plot
    from ._analysis.analyze import analyze as analyze
    from ._analysis.result import Analysis as Analysis
    from ._base.errors import BackendError as BackendError
    from ._base.errors import InputError as InputError
    from ._batch.coarse_grain import coarse_grain as coarse_grain
    from ._batch.coarse_grain import coarse_grain_batch as coarse_grain_batch
    from ._batch.ensemble import Ensemble as Ensemble
    from ._contrast.contrast import contrast as contrast
    from ._contrast.result import Contrast as Contrast
    from ._data.bootstrap import Replicates as Replicates
    from ._data.bootstrap import bootstrap_counts as bootstrap_counts
    from ._data.bootstrap import bootstrap_trajectories as bootstrap_trajectories
    from ._data.lumping import assign as assign
    from ._data.trajectories import count_transitions as count_transitions
    from ._kinetics.chapman import CKTest as CKTest
    from ._kinetics.chapman import ck_test as ck_test
    from ._kinetics.differences import Difference as Difference
    from ._kinetics.intervals import Intervals as Intervals
    from ._kinetics.macro import MacroModel as MacroModel
    from ._kinetics.macro import macro_model as macro_model
    from ._kinetics.timescales import ImpliedTimescales as ImpliedTimescales
    from ._kinetics.timescales import implied_timescales as implied_timescales
    from ._load import load as load
    from ._lumpings.consensus import Consensus as Consensus
    from ._lumpings.evidence import compare as compare
    from ._lumpings.evidence import log_evidence as log_evidence
    from ._lumpings.refine import refine as refine
    from ._read.counts import read_counts as read_counts
    from ._read.trajectories import read_trajectories as read_trajectories
    from ._report.findings import Frame as Frame
    from ._report.findings import Level as Level
    from ._trees.hierarchy import Hierarchy as Hierarchy
else:
    _NAMES_BY_MODULE = {
        "_analysis.analyze": ["analyze"],
        "_contrast.contrast": ["contrast"],
        "_contrast.result": ["Contrast"],
        "_load": ["load"],
        "_analysis.result": ["Analysis"],
        "_base.errors": ["BackendError", "InputError"],
        "_batch.coarse_grain": ["coarse_grain", "coarse_grain_batch"],
        "_batch.ensemble": ["Ensemble"],
        "_data.bootstrap": ["Replicates", "bootstrap_counts", "bootstrap_trajectories"],
        "_data.lumping": ["assign"],
        "_data.trajectories": ["count_transitions"],
        "_kinetics.chapman": ["CKTest", "ck_test"],
        "_kinetics.differences": ["Difference"],
        "_kinetics.intervals": ["Intervals"],
        "_kinetics.macro": ["MacroModel", "macro_model"],
        "_kinetics.timescales": ["ImpliedTimescales", "implied_timescales"],
        "_lumpings.consensus": ["Consensus"],
        "_lumpings.evidence": ["compare", "log_evidence"],
        "_lumpings.refine": ["refine"],
        "_read.counts": ["read_counts"],
        "_read.trajectories": ["read_trajectories"],
        "_report.findings": ["Frame", "Level"],
        "_trees.hierarchy": ["Hierarchy"],
    }
    _SUBMODULES = "compat", "plot"
    __all__ = sorted(name for names in _NAMES_BY_MODULE.values() for name in names)

    def __getattr__(name: str) -> object:
        if name == "plot":
            importlib.import_module("._base.caches", __name__).prepare_matplotlib()
        if name in _SUBMODULES:
            return importlib.import_module(f".{name}", __name__)
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(importlib.import_module(f".{module}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, *_SUBMODULES, "__version__"]
