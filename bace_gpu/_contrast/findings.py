"""All that a contrast found, as plain data. Its summary, table and report are made from it."""

from collections.abc import Mapping
from dataclasses import dataclass

from .._kinetics.differences import Difference
from .._report.findings import Findings, Level
from .._trees.tree import Tree


@dataclass(frozen=True)
class ContrastFindings:
    settings: Mapping[str, object]
    seed: int | None
    level: Level  # the shared lumping, without kinetics
    keeps_slow_processes: bool  # whether it was chosen as the smallest that does
    tree: Tree | None  # of the pooled model; None if the lumping was given
    trees: list[Tree]  # of its replicates
    systems: Mapping[str, Findings]  # by name; each has one level
    differences: Mapping[str, Difference]  # for each system but the first
    folders: Mapping[str, str]  # where each system's own results are saved
    warnings: list[str]

    @property
    def first(self) -> str:
        """The name of the system that the others are compared with."""
        return next(iter(self.systems))

    @property
    def levels(self) -> dict[str, Level]:
        return {name: findings.levels[0] for name, findings in self.systems.items()}
