"""The options of the whole job. The command's flags are made from these declarations."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from .._base.errors import InputError
from .._base.settings import ESTIMATORS, MOST_REGROUPED, Hardware, Rules, check_options, option
from .._base.units import parse_frame_time
from .._read.options import PathName, ReadOptions, spelt

GROUPS = {"rules": Rules, "hardware": Hardware, "reading": ReadOptions}
NEEDS = {
    "feature_names": "features",
    "periodic": "features",
    "topology": "coordinates",
    "stride": "coordinates",
}
_FILES_OR_OBJECTS = "labels", "reuse", "features", "coordinates", "topology"


@dataclass
class Request:
    command: str = "run"
    output: PathName | None = None
    lag: int | None = option(None, "in frames", "L", minimum=1)
    window: int | None = option(
        None, "the counts are from a sliding window at lag L; error bars need this", "L", minimum=1
    )
    bootstrap: int | None = option(None, "number of replicates", "B", minimum=0)
    seed: int | None = option(None, "of the bootstrap; drawn if there is none", "S", minimum=0)
    block_length: int | None = option(None, "resample blocks of this length", "FRAMES", minimum=1)
    states: Iterable[int] | None = option(
        None, "numbers of macrostates (default: the suggested ones)", "K", minimum=1, nargs="+"
    )
    refine: bool = option(False, "move states between macrostates to raise the evidence")
    regroup: bool | None = option(
        None,
        "lump the top of the tree by its slow processes: also for --states, or never (default: "
        "where BACE's own lumping loses one)",
    )
    estimator: str = option("hummer-szabo", "of populations and kinetics", choices=ESTIMATORS)
    frame_time: str | None = option(
        None, "between frames, such as 0.2ns; the unit of times", "TIME"
    )
    assignments: bool = option(False, "also write the macrostate trajectories")
    labels: object = option(None, "your own lumping, with a label for each microstate", "FILE")
    reuse: object = option(None, "take the trees and seed of this finished run", "DIR")
    features: object = option(
        None, "numbers for each frame or microstate, for the landscape", "FILE", nargs="+"
    )
    feature_names: Sequence[str] | None = option(None, "one for each feature", "NAME", nargs="+")
    periodic: Sequence[str] | None = option(
        None, "the features that wrap (default: told from their values)", "NAME", nargs="*"
    )
    coordinates: object = option(None, "the runs' trajectories, for structures", "FILE", nargs="+")
    topology: object = option(None, "of the coordinates", "FILE")
    stride: int = option(1, "the labels are of every N-th frame of the coordinates", "N", minimum=1)
    force: bool = option(False, "replace another run's results or checkpoint in DIR")
    scheduler: object = option(None, "a Dask scheduler, on a trusted network", "ADDRESS")
    scheduler_file: PathName | None = option(None, "or the file that it writes", "FILE")
    rules: Rules = field(default_factory=Rules)
    hardware: Hardware = field(default_factory=Hardware)
    reading: ReadOptions = field(default_factory=ReadOptions)

    @classmethod
    def from_keywords(cls, **options: Any) -> Self:
        """From the flat keywords of `analyze`, which include those of the three groups."""
        for group, kind in GROUPS.items():
            names = {field.name for field in dataclasses.fields(kind)} & options.keys()
            options[group] = kind(**{name: options.pop(name) for name in names})
        return cls(**options)

    def __post_init__(self) -> None:
        check_options(self)
        if self.regroup and max(self.wanted, default=0) > MOST_REGROUPED:
            raise InputError(f"--regroup takes levels of at most {MOST_REGROUPED} macrostates")
        parse_frame_time(self.frame_time)
        for name, needed in NEEDS.items():
            if getattr(self, name) is not getattr(Request, name) and getattr(self, needed) is None:
                raise InputError(f"{spelt(name)} needs {spelt(needed)}")
        if isinstance(self.scheduler, os.PathLike):
            self.scheduler = os.fspath(self.scheduler)
        if self.scheduler is not None and self.scheduler_file is not None:
            raise InputError("give either --scheduler or --scheduler-file")

    @property
    def on_cluster(self) -> bool:
        return bool(self.scheduler or self.scheduler_file)

    @property
    def wanted(self) -> list[int]:
        """The levels that were asked for, each once."""
        return list(dict.fromkeys(self.states or ()))

    def settings(self) -> dict[str, object]:
        """Every option under its own name, but for the folder that the results are in."""
        found = {name: v for name, v in vars(self).items() if name not in ("output", *GROUPS)}
        for group in GROUPS:
            found |= vars(getattr(self, group))
        if not isinstance(self.scheduler, str | None):
            found["scheduler"] = "a Dask client"
        found |= {name: _as_paths(found[name]) for name in _FILES_OR_OBJECTS}
        return {name: str(v) if isinstance(v, Path) else v for name, v in found.items()}


def _as_paths(value: object) -> object:
    several = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(item, str | os.PathLike) for item in several):
        return None if value is None else "in memory"
    return list(map(str, several)) if len(several) > 1 else str(*several)
