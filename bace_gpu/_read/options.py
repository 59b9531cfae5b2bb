"""What users can say about their data. NumPy is not imported, so that `--help` is instant."""

import dataclasses
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from .._base.errors import InputError, whole_number
from .._base.files import as_path
from .._base.settings import check_options, option

LAYOUTS = ("rows", "columns", "wrapped", "edges")
DECIMALS = (".", ",")

PathName = str | os.PathLike[str]
Lengths = int | Iterable[int] | PathName


def _place_or_heading(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_counts` and `read_trajectories`, checked."""

    dataset: str | None = option(None, "which array of a .npz, .mat or HDF5 file", "NAME")
    layout: str | None = option(None, "how a table holds its data", choices=LAYOUTS)
    column: int | str | None = option(
        None, "the states' column: its heading or place from 0", "C", type=_place_or_heading
    )
    run_column: int | str | None = option(
        None, "the column that tells runs apart", "C", type=_place_or_heading
    )
    lengths: Lengths | None = option(  # becomes a tuple or a Path
        None, "split joined runs: lengths, or a file of them", "N", nargs="+"
    )
    decimal: str | None = option(None, "the decimal mark: . or ,", "MARK", choices=DECIMALS)
    header: bool | None = option(None, "whether a square table starts with state numbers")
    transpose: bool = option(False, "the counts are stored as [to][from]")
    allow_pickle: bool = option(False, "open object .npy files, which can run code")

    def __post_init__(self) -> None:
        check_options(self)
        if not isinstance(self.dataset, str | None):
            raise InputError(f"dataset must be the name of an array, not {self.dataset!r}")
        for name in "column", "run_column":
            if not isinstance(value := getattr(self, name), str | None):
                object.__setattr__(self, name, whole_number(name, value, minimum=0))
        if self.lengths is not None:
            object.__setattr__(self, "lengths", _checked_lengths(self.lengths))
        if self.run_column is not None and self.layout is not None:
            raise InputError(f"{spelt('run_column')} cannot be used with {spelt('layout')}")

    def given(self) -> list[str]:
        return [f.name for f in dataclasses.fields(self) if getattr(self, f.name) != f.default]

    def refuse(self, names: Iterable[str], why: str) -> None:
        """Raises if one of these was given. `why` goes on from the option's name."""
        for name in names:
            if name in self.given():
                raise InputError(f"{spelt(name)} {why}")

    def unused(self, names: Iterable[str], kind: str) -> list[str]:
        """Warnings for those that were given, where scripts have long been free to give them."""
        given = (name for name in names if getattr(self, name) is not None)
        return [f"{spelt(name)} has no effect on {kind}" for name in given]


def spelt(name: str, value: object = None) -> str:
    """An option as Python and the command line write it: `layout='rows' (--layout rows)`."""
    flag = f"--{name.replace('_', '-')}"
    if value is None:
        return f"{name}= ({flag})"
    if isinstance(value, bool):
        return f"{name}={value} ({flag if value else flag.replace('--', '--no-')})"
    word = f'"{value}"' if re.search(r"[^\w./-]", str(value)) else value
    return f"{name}={value!r} ({flag} {word})"


def _checked_lengths(lengths: object) -> tuple[int, ...] | Path:
    """Also from the words of a command line: numbers, numbers with commas, or one path."""
    one = isinstance(lengths, str | os.PathLike) or getattr(lengths, "ndim", 1) == 0
    given = list(lengths) if isinstance(lengths, Iterable) and not one else [lengths]
    if given and all(isinstance(x, str) and re.fullmatch(r"[0-9]+(,[0-9]+)*", x) for x in given):
        given = [int(number) for word in given for number in str(word).split(",")]
    if len(given) == 1 and isinstance(given[0], str | os.PathLike):
        return as_path(given[0])
    if not given:
        raise InputError("lengths is empty")
    return tuple(whole_number("each of lengths", length) for length in given)
