"""The options that `coarse_grain` and `coarse_grain_batch` share."""

import math
import numbers
from dataclasses import dataclass

from .errors import InputError, one_of, whole_number

BACKENDS = ("auto", "cuda", "cpu", "numpy")
VARIANTS = ("paper", "classic")
TRIMS = ("connected", "ergodic", "none")
ESTIMATORS = ("hummer-szabo", "mle", "symmetrized")


@dataclass
class Rules:
    """What decides the tree."""

    variant: str = "paper"
    trim: str = "connected"
    min_states: int = 1
    max_bayes_factor: float | None = None

    def __post_init__(self) -> None:
        one_of("variant", self.variant, VARIANTS)
        one_of("trim", self.trim, TRIMS)
        self.min_states = whole_number("min_states", self.min_states)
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

    backend: str = "auto"
    threads: int | None = None
    devices: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        one_of("backend", self.backend, BACKENDS)
        if self.threads is not None:
            self.threads = whole_number("threads", self.threads)
        if self.devices is not None:
            given = self.devices if hasattr(self.devices, "__iter__") else [self.devices]
            self.devices = tuple(whole_number("each of devices", d, minimum=0) for d in given)
            if not self.devices or len(set(self.devices)) < len(self.devices):
                raise InputError(f"devices must list different GPUs, not {list(self.devices)}")
            if self.backend not in ("auto", "cuda"):
                raise InputError(f"devices names GPUs, which backend={self.backend!r} does not use")
