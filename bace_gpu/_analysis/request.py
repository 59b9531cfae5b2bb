"""What a user asks of the whole job, checked once."""

import dataclasses
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from .._base.errors import InputError, one_of, whole_number
from .._base.settings import ESTIMATORS, Hardware, Rules
from .._base.units import parse_frame_time
from .._kinetics.regrouping import MOST_REGROUPED
from .._read.options import PathName, ReadOptions


@dataclass
class Request:
    command: str = "run"
    lag: int | None = None
    bootstrap: int | None = None
    seed: int | None = None
    block_length: int | None = None
    window: int | None = None
    states: list[int] | None = None
    refine: bool = False
    regroup: bool | None = None
    estimator: str = "hummer-szabo"
    frame_time: str | None = None
    assignments: bool = False
    output: PathName | None = None
    force: bool = False
    scheduler: object = None  # an address or a distributed.Client
    scheduler_file: PathName | None = None
    rules: Rules = field(default_factory=Rules)
    hardware: Hardware = field(default_factory=Hardware)
    reading: ReadOptions = field(default_factory=ReadOptions)

    def __post_init__(self) -> None:
        minima = {"lag": 1, "bootstrap": 0, "seed": 0, "block_length": 1, "window": 1}
        for name, minimum in minima.items():
            if (value := getattr(self, name)) is not None:
                setattr(self, name, whole_number(name, value, minimum))
        for name in "refine", "assignments", "force":
            if (value := getattr(self, name)) not in (True, False):
                raise InputError(f"{name} must be True or False, not {value!r}")
            setattr(self, name, bool(value))
        if self.regroup not in (None, True, False):
            raise InputError(f"regroup must be True, False or None, not {self.regroup!r}")
        self.regroup = None if self.regroup is None else bool(self.regroup)
        if self.states is not None:
            given = self.states if isinstance(self.states, Iterable) else [self.states]
            self.states = [whole_number("each of states", k) for k in given] or None
        if self.regroup and max(self.wanted, default=0) > MOST_REGROUPED:
            raise InputError(f"--regroup takes levels of at most {MOST_REGROUPED} macrostates")
        one_of("estimator", self.estimator, ESTIMATORS)
        parse_frame_time(self.frame_time)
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
        groups = "rules", "hardware", "reading"
        found = {
            name: value for name, value in vars(self).items() if name not in ("output", *groups)
        }
        for group in groups:
            found |= dataclasses.asdict(getattr(self, group))
        if not isinstance(self.scheduler, str | None):
            found["scheduler"] = "a Dask client"
        return {name: str(v) if isinstance(v, Path) else v for name, v in found.items()}
