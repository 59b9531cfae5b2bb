"""What `analyze` returns, and the files that it makes."""

import html
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from .._base.caches import prepare_matplotlib
from .._batch.ensemble import Ensemble
from .._data.lumping import Labels, assign
from .._data.trajectories import Trajectory
from .._read.options import PathName
from .._report import text_files
from .._report.answer import short_result
from .._report.findings import BatchFacts, Findings
from .._report.summary import Json, summarise
from .._trees.hierarchy import as_hierarchy
from .._trees.tree import Tree
from .folder import SUMMARY, Content, opened


class Analysis:
    """The result of `analyze`. `print` gives the command's lines, and a notebook the report.

    Attributes
    ----------
    levels : list
        For each number of macrostates, the leading one first: `k`, `labels`, `consensus`, `model`
        and `intervals`; `help(result.levels[0])` lists the rest.
    tree : Hierarchy, or None for a batch of matrices
    ensemble : Ensemble, or None without replicates or a batch
    metastable : bool, or None where the data cannot tell
    microstate_timescales : array or None
    implied_timescales : ImpliedTimescales, or None without trajectories
    ck_test : CKTest of the leading level, or None
    warnings : list of str
    """

    def __init__(
        self,
        findings: Findings,
        input_files: Sequence[Path],
        to_assign: list[Trajectory] | None,
        extra_files: Mapping[str, bytes],
    ) -> None:
        self._findings, self._extra_files = findings, dict(extra_files)
        # Now, since the caller is free to change the trajectories before the result is saved.
        for level in findings.levels if to_assign else ():
            self._extra_files[f"assignments{level.k}.npz"] = _assignments(to_assign, level.labels)
        self._input_files = [path.absolute() for path in input_files]
        self.levels, self.warnings = findings.levels, findings.warnings
        self.tree = None if findings.tree is None else as_hierarchy(findings.tree)
        self.ensemble = findings.batch and _ensemble(findings.batch)
        self.metastable = findings.metastable
        self.microstate_timescales = findings.spectrum and findings.spectrum.timescales
        self.implied_timescales, self.ck_test = findings.lag_scan, findings.ck_test

    @property
    def summary(self) -> dict[str, Json]:
        """What `summary.json` holds."""
        return json.loads(self._summary_text)

    def save(self, folder: PathName, *, force: bool = False) -> None:
        """Write the command's folder. `force` replaces another run's results; never an input."""
        with opened(folder, force) as target:
            target.protect(self._input_files)
            if target.checkpoint.parts() and not force:
                raise target.checkpoint.refusal("it is not finished")
            target.finish(files_of(self))

    def __str__(self) -> str:
        return short_result(self._findings)

    def __repr__(self) -> str:
        return f"<Analysis: {str(self).splitlines()[0]}>"

    def _repr_html_(self) -> str:
        # In a frame of its own, the page's style does not spread to the notebook.
        page = html.escape(self._page["report.html"])
        return f'<iframe sandbox srcdoc="{page}" style="width:100%;height:48rem;border:0"></iframe>'

    @cached_property
    def _page(self) -> dict[str, str]:
        prepare_matplotlib()
        from .._report.figure_list import draw_all
        from .._report.page import render

        figures = draw_all(self._findings)
        files = {f"report-{name}.svg": text for name, text in figures.items()}
        return files | {"report.html": render(self._findings, figures)}

    @cached_property
    def _results(self) -> dict[str, Content]:
        findings = self._findings
        files = tree_files(findings.tree, findings.batch, (level.k for level in self.levels))
        return {**files, **text_files.of_levels(findings), **self._page, **self._extra_files}

    @cached_property
    def _summary_text(self) -> str:
        summary = summarise(self._findings) | {"files": sorted(self._results)}
        return json.dumps(summary, indent=1, allow_nan=False) + "\n"


def files_of(analysis: Analysis) -> dict[str, Content]:
    return analysis._results | {SUMMARY: analysis._summary_text}  # noqa: SLF001


def tree_files(
    tree: Tree | None, batch: BatchFacts | None, ks: Iterable[int]
) -> dict[str, Content]:
    """The files that need no analysis."""
    files: dict[str, Content] = {} if batch is None else {"ensemble.npz": _ensemble(batch)}
    if tree is not None:
        files |= {"hierarchy.npz": as_hierarchy(tree), **text_files.of_tree(tree, ks)}
    return files


def _ensemble(batch: BatchFacts) -> Ensemble:
    return Ensemble(map(as_hierarchy, batch.trees), seed=batch.seed)


def _assignments(trajectories: list[Trajectory] | None, labels: Labels) -> bytes:
    np.savez_compressed(packed := io.BytesIO(), *assign(trajectories, labels))
    return packed.getvalue()
