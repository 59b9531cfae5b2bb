"""What `analyze` returns, and the files that it makes."""

import html
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._base.caches import prepare_matplotlib
from .._batch.ensemble import Ensemble
from .._data.counts import Floats
from .._data.lumping import assign
from .._data.trajectories import Trajectory
from .._kinetics.chapman import CKTest
from .._kinetics.timescales import ImpliedTimescales
from .._read.folders import TREE_FILES
from .._read.options import PathName
from .._report import text_files
from .._report.answer import short_result
from .._report.findings import Findings, Level
from .._report.summary import Json, summarise
from .._trees.hierarchy import Hierarchy, as_hierarchy
from .._trees.tree import Tree
from . import stored
from .folder import SUMMARY, Content, opened


@dataclass
class StoredOutput:
    """The words and files of a result, as a folder holds them."""

    text: str  # what the command prints
    summary: dict[str, Json]
    files: dict[str, Content]  # all but the summary
    input_files: Sequence[Path] = ()  # which saving must never replace


class FreshOutput:
    """The same for a new result. Each is made when it is first needed, since drawing is slow."""

    def __init__(
        self, findings: Findings, input_files: Sequence[Path], extra_files: Mapping[str, bytes]
    ) -> None:
        self.findings, self.extra_files = findings, dict(extra_files)
        self.input_files = [path.absolute() for path in input_files]

    @property
    def text(self) -> str:
        return short_result(self.findings)

    @cached_property
    def summary(self) -> dict[str, Json]:
        return summarise(self.findings)

    @cached_property
    def files(self) -> dict[str, Content]:
        prepare_matplotlib()
        from .._report.figure_list import draw_all
        from .._report.page import render

        findings, figures = self.findings, draw_all(self.findings)
        return {
            **tree_files(
                findings.tree, findings.trees, findings.seed, [x.k for x in findings.levels]
            ),
            **text_files.of_levels(findings),
            **{f"report-{name}.svg": text for name, text in figures.items()},
            "report.html": render(findings, figures),
            stored.NAME: stored.pack(_record(findings) | {"text": self.text}),
            **self.extra_files,
        }


class Saveable:
    """What the results of `analyze` and `contrast` share."""

    _output: Any  # has the attributes of `StoredOutput`

    @property
    def summary(self) -> dict[str, Json]:
        """What `summary.json` holds."""
        return json.loads(files_of(self)[SUMMARY])  # type: ignore[arg-type]

    def save(self, folder: PathName, *, force: bool = False) -> None:
        """Write the command's folder. `force` replaces another run's results; never an input."""
        with opened(folder, force) as target:
            target.protect(self._output.input_files)
            if target.checkpoint.parts() and not force:
                raise target.checkpoint.refusal("it is not finished")
            target.finish(files_of(self))

    def __str__(self) -> str:
        return self._output.text

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {str(self).splitlines()[0]}>"

    def _repr_html_(self) -> str | None:
        if (page := self._output.files.get("report.html")) is None:
            return None
        # In a frame of its own, the page's style does not spread to the notebook.
        page = html.escape(page if isinstance(page, str) else page.decode())
        return f'<iframe sandbox srcdoc="{page}" style="width:100%;height:48rem;border:0"></iframe>'


@dataclass(eq=False, repr=False)
class Analysis(Saveable):
    """The result of `analyze`. `print` gives the command's lines, and a notebook the report.

    Attributes
    ----------
    levels : list of Level
        One for each number of macrostates, the leading one first.
    tree : Hierarchy or None
        Of the data. A batch of matrices has none.
    ensemble : Ensemble or None
        The trees of the replicates or of the batch.
    metastable : bool or None
        Whether the microstates have slow processes; None where the data cannot tell.
    microstate_timescales : array or None
    microstate_populations : array of shape (n,), or None
        Their equilibrium, which sums to 1; None where the data give none. For an average of your
        own, weight each frame by its microstate's population over that microstate's frames.
    implied_timescales : ImpliedTimescales or None
        The test of the lag, which needs trajectories.
    ck_test : CKTest or None
        Of the leading level.
    warnings : list of str

    Examples
    --------
    >>> import bace_gpu as bg
    >>> result = bg.analyze([[90, 30, 1, 0], [30, 80, 0, 1], [1, 0, 70, 25], [0, 1, 25, 45]])
    >>> result
    <Analysis: 2 macrostates, the fewest that keep the slow process>
    >>> result.microstate_populations.round(2).tolist()
    [0.3, 0.28, 0.24, 0.18]
    """

    levels: list[Level]
    tree: Hierarchy | None
    ensemble: Ensemble | None
    metastable: bool | None
    microstate_timescales: Floats | None
    microstate_populations: Floats | None
    implied_timescales: ImpliedTimescales | None
    ck_test: CKTest | None
    warnings: list[str]
    _output: StoredOutput | FreshOutput = field(kw_only=True)


def analysis_of(output: FreshOutput) -> Analysis:
    findings = output.findings
    trees = public_trees(findings.tree, findings.trees, findings.seed)
    return Analysis(**_record(findings), **trees, _output=output)


def public_trees(tree: Tree | None, trees: Sequence[Tree], seed: int | None) -> dict[str, Any]:
    """The fields `tree` and `ensemble` of a result."""
    ensemble = Ensemble(map(as_hierarchy, trees), seed=seed) if trees else None
    return {"tree": None if tree is None else as_hierarchy(tree), "ensemble": ensemble}


def summary_of(result: Saveable) -> dict[str, Json]:
    """Perhaps without the list of files, for which the figures would have to be drawn."""
    return result._output.summary  # noqa: SLF001


def files_of(result: Saveable) -> dict[str, Content]:
    output = result._output  # noqa: SLF001
    summary = output.summary | {"files": sorted(output.files)}
    return output.files | {SUMMARY: json.dumps(summary, indent=1, allow_nan=False) + "\n"}


def tree_files(
    tree: Tree | None, trees: Sequence[Tree], seed: int | None, ks: Iterable[int]
) -> dict[str, Content]:
    """The files that need no analysis: the data's `tree`, the batch's `trees`, and the maps."""
    named = zip(TREE_FILES, public_trees(tree, trees, seed).values(), strict=True)
    files: dict[str, Content] = {name: content for name, content in named if content is not None}
    return files if tree is None else {**files, **text_files.of_tree(tree, ks)}


def assignment_files(trajectories: list[Trajectory], levels: Iterable[Level]) -> dict[str, bytes]:
    files = {}
    for level in levels:
        np.savez_compressed(packed := io.BytesIO(), *assign(trajectories, level.labels))
        files[f"assignments{level.k}.npz"] = packed.getvalue()
    return files


def _record(findings: Findings) -> dict[str, Any]:
    """The fields of an `Analysis`, but for its trees."""
    spectrum = findings.spectrum
    return {
        "levels": findings.levels,
        "metastable": findings.metastable,
        "microstate_timescales": spectrum and spectrum.timescales,
        "microstate_populations": spectrum and spectrum.equilibrium,
        "implied_timescales": findings.lag_scan,
        "ck_test": findings.ck_test,
        "warnings": findings.warnings,
    }
