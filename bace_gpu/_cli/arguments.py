"""The command line. Nothing heavy is imported here, so `--help` is instant."""

import argparse
import dataclasses
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .._analysis.request import Request
from .._base.settings import Hardware, Rules
from .._base.version import __version__
from .._read.options import ReadOptions

_TITLES = {
    Request: "the analysis",
    Rules: "rules",
    Hardware: "where to run",
    ReadOptions: "reading, where an error asks for it",
}
_ABOUT_THE_INPUT = (
    *("lag", "window", "features", "feature_names", "periodic", "coordinates", "topology"),
    "stride",
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: object) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bace-gpu: error: {message} (see {self.prog} --help)\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="bace-gpu", description="Coarse-grain Markov state models with BACE.")
    parser.add_argument("--version", action="version", version=f"bace-gpu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    about = "coarse-grain trajectories or count matrices"
    run = commands.add_parser("run", help=about, description=about)
    run.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="files or folders: trajectories with --lag, else count matrices (several are a batch)",
    )
    run.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="for results")
    _add_options(run)

    about = "compare systems on shared microstates, with error bars on the differences"
    contrast = commands.add_parser("contrast", help=about, description=about)
    add = contrast.add_argument
    repeated: dict[str, Any] = {"action": "append", "nargs": "+", "metavar": ("NAME", "FILE")}
    add("--system", required=True, help="once for each; the first is the reference", **repeated)
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="for results")
    for name in "features", "coordinates", "topology":
        add(
            f"--{name}",
            help="once for each system that has them, or once without a name",
            **repeated,
        )
    _add_options(contrast, without=["reuse", "features", "coordinates", "topology"])

    about = "simulate a landscape and coarse-grain it"
    demo = commands.add_parser("demo", help=about, description=about)
    demo.add_argument(
        "-o", "--output", type=Path, default=Path("bace-demo"), metavar="DIR", help="%(default)s"
    )
    _add_options(demo, without=[*_ABOUT_THE_INPUT, *vars(ReadOptions())])
    demo.set_defaults(bootstrap=200, seed=0)

    about = "show what is installed, and test and time each back end"
    commands.add_parser("doctor", help=about, description=about)
    return parser.parse_args(argv)


def _add_options(parser: argparse.ArgumentParser, without: Collection[str] = ()) -> None:
    """A flag for each field that was declared with `settings.option`."""
    for kind, title in _TITLES.items():
        group = parser.add_argument_group(title)
        for field in dataclasses.fields(kind):
            if not field.metadata or field.name in without:
                continue
            flag = {key: value for key, value in field.metadata.items() if value is not None}
            if field.type in (bool, bool | None):
                flag["action"] = (
                    "store_true" if field.type is bool else argparse.BooleanOptionalAction
                )
            if "minimum" in flag:
                flag["type"] = _at_least(flag.pop("minimum"))
            if "choices" in flag and field.default:
                flag["help"] += " (%(default)s)"
            group.add_argument(f"--{field.name.replace('_', '-')}", default=field.default, **flag)


def _at_least(minimum: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(
                f"expected a whole number from {minimum}, not {text!r}"
            )
        return int(text)

    return convert
