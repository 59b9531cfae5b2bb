"""What `contrast` returns, and the files that it makes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from .._analysis import stored
from .._analysis.folder import Content
from .._analysis.result import (
    Analysis,
    FreshOutput,
    Saveable,
    StoredOutput,
    analysis_of,
    files_of,
    public_trees,
    tree_files,
)
from .._base.caches import prepare_matplotlib
from .._batch.ensemble import Ensemble
from .._data.lumping import Labels
from .._kinetics.differences import Difference
from .._lumpings.consensus import Consensus
from .._report import text_files
from .._report.summary import Json
from .._trees.hierarchy import Hierarchy
from . import text
from .findings import ContrastFindings


class ContrastOutput:
    """The words and files of a new contrast, with the attributes of `StoredOutput`."""

    def __init__(
        self,
        findings: ContrastFindings,
        systems: Mapping[str, Analysis],
        input_files: Sequence[Path],
    ) -> None:
        self._findings, self._systems = findings, systems
        self.input_files = [path.absolute() for path in input_files]
        self.text = text.short_result(findings)

    @cached_property
    def summary(self) -> dict[str, Json]:
        return text.summarise(self._findings)

    @cached_property
    def files(self) -> dict[str, Content]:
        prepare_matplotlib()
        from .page import page_and_figures

        findings, level = self._findings, self._findings.level
        files = {
            **tree_files(findings.tree, findings.trees, findings.seed, [level.k]),
            **text_files.of_lumping(level),
            "differences.csv": text.differences_csv(findings),
            **page_and_figures(findings),
            stored.NAME: stored.pack(_record(findings) | {"text": self.text}),
        }
        for name, analysis in self._systems.items():
            folder = findings.folders[name]
            files |= {f"{folder}/{file}": content for file, content in files_of(analysis).items()}
        return files


@dataclass(eq=False, repr=False)
class Contrast(Saveable):
    """The result of `contrast`. `print` gives the command's lines, and a notebook the report.

    Attributes
    ----------
    labels : int array, shape (n,)
        The one lumping for all systems.
    consensus : Consensus or None
        The vote of the pooled model's replicates on it.
    systems : dict of Analysis
        By name. The only level of each has those labels.
    differences : dict of Difference
        By name, for each system but the first.
    tree, ensemble : Hierarchy and Ensemble, or None
        Of the pooled model and of its replicates.
    warnings : list of str

    Examples
    --------
    >>> import bace_gpu as bg
    >>> result = bg.contrast({"wild": [[594, 6], [6, 394]], "mutant": [[294, 6], [6, 694]]})
    >>> print(result.labels, result.systems["mutant"].levels[0].populations.round(2))
    [0 1] [0.3 0.7]
    """

    labels: Labels
    consensus: Consensus | None
    systems: dict[str, Analysis]
    differences: dict[str, Difference]
    tree: Hierarchy | None
    ensemble: Ensemble | None
    warnings: list[str]
    _output: StoredOutput | ContrastOutput = field(kw_only=True)


def system_folder(number: int) -> str:
    """Not by the system's name, which may be any text."""
    return f"system{number}"


def contrast_of(
    findings: ContrastFindings, outputs: Mapping[str, FreshOutput], input_files: Sequence[Path]
) -> Contrast:
    systems = {name: analysis_of(output) for name, output in outputs.items()}
    return Contrast(
        **_record(findings),
        **public_trees(findings.tree, findings.trees, findings.seed),
        systems=systems,
        _output=ContrastOutput(findings, systems, input_files),
    )


def _record(findings: ContrastFindings) -> dict[str, Any]:
    """The fields of a `Contrast`, but for its trees and systems."""
    return {
        "labels": findings.level.labels,
        "consensus": findings.level.consensus,
        "differences": dict(findings.differences),
        "warnings": findings.warnings,
    }
