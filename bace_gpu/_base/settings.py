"""How an option is declared, and the options that every way of growing trees shares."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from .errors import InputError, one_of, whole_number

BACKENDS = ("auto", "cuda", "cpu", "numpy")
VARIANTS = ("paper", "classic")
TRIMS = ("connected", "ergodic", "none")
ESTIMATORS = ("hummer-szabo", "mle", "symmetrized")
MOST_REGROUPED = 100  # macrostates


def option(default: object, help: str, metavar: str | None = None, **flag: object) -> Any:
    """A dataclass field that is also a flag of the command line.

    `flag` holds keywords of argparse's `add_argument`, and `minimum` for whole numbers.
    """
    return dataclasses.field(default=default, metadata={"help": help, "metavar": metavar, **flag})


def check_options(options: Any) -> None:
    """Check each field of a dataclass against its declaration, and give it its plain type."""
    for field in dataclasses.fields(options):
        name, value, declared = field.name, getattr(options, field.name), field.metadata
        if value is None and field.default is None:
            continue
        if "choices" in declared:
            one_of(name, value, declared["choices"])
        elif field.type in (bool, bool | None):
            if value not in (True, False, None):
                raise InputError(f"{name} must be True or False, not {value!r}")
            value = bool(value)
        elif "minimum" in declared and "nargs" in declared:
            each = value if isinstance(value, Iterable) else [value]
            value = tuple(whole_number(f"each of {name}", x, declared["minimum"]) for x in each)
        elif "minimum" in declared:
            value = whole_number(name, value, declared["minimum"])
        object.__setattr__(options, name, value)  # which also works on a frozen dataclass


@dataclass
class Rules:
    """What decides the tree."""

    variant: str = option("paper", "classic: as MSMBuilder 2 and enspara", choices=VARIANTS)
    trim: str = option("connected", "which component to keep", choices=TRIMS)
    min_states: int = option(1, "stop at K states", "K", minimum=1)
    max_bayes_factor: float | None = option(None, "stop at this, not its log", "F", type=float)

    def __post_init__(self) -> None:
        check_options(self)
        factor = self.max_bayes_factor
        if factor is not None:
            if not isinstance(factor, numbers.Real) or isinstance(factor, bool) or not factor >= 1:
                raise InputError(
                    f"max_bayes_factor must be a number of at least 1, not {factor!r}; it is the "
                    "factor itself, not its logarithm"
                )
            self.max_bayes_factor = float(factor) if factor < 1e308 else None

    @property
    def max_score(self) -> float:
        return math.inf if self.max_bayes_factor is None else math.log(self.max_bayes_factor)


@dataclass
class Hardware:
    """Where the work runs, which never changes the tree."""

    backend: str = option("auto", "all give the same tree", choices=BACKENDS)
    threads: int | None = option(None, "default: all usable cores", "N", minimum=1)
    devices: Sequence[int] | None = option(None, "default: all GPUs", "GPU", minimum=0, nargs="+")

    def __post_init__(self) -> None:
        check_options(self)
        if self.devices is not None:
            if not self.devices or len(set(self.devices)) < len(self.devices):
                raise InputError(f"devices must list different GPUs, not {list(self.devices)}")
            if self.backend not in ("auto", "cuda"):
                raise InputError(f"devices names GPUs, which backend={self.backend!r} does not use")
