"""The command line. Nothing heavy is imported here, so `--help` is instant."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from .._base.settings import BACKENDS, ESTIMATORS, TRIMS, VARIANTS
from .._base.version import __version__
from .._read.options import DECIMALS, LAYOUTS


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
    run.add_argument("--lag", type=_at_least(1), metavar="L", help="in frames")
    run.add_argument(
        "--window",
        type=_at_least(1),
        metavar="L",
        help="the count matrix is from a sliding window at lag L; its error bars need this",
    )
    _add_job_options(run, bootstrap=None, seed=None)
    _add_reading_options(run)

    about = "simulate a landscape and coarse-grain it"
    demo = commands.add_parser("demo", help=about, description=about)
    demo.add_argument(
        "-o", "--output", type=Path, default=Path("bace-demo"), metavar="DIR", help="%(default)s"
    )
    _add_job_options(demo, bootstrap=200, seed=0)

    about = "show what is installed, and test and time each back end"
    commands.add_parser("doctor", help=about, description=about)
    return parser.parse_args(argv)


def _add_job_options(
    parser: argparse.ArgumentParser, bootstrap: int | None, seed: int | None
) -> None:
    add = parser.add_argument
    add(
        "--bootstrap",
        type=_at_least(0),
        default=bootstrap,
        metavar="B",
        help="number of replicates. For a sliding-window count matrix, the error bars are too "
        "narrow without --window",
    )
    add(
        "--seed",
        type=_at_least(0),
        default=seed,
        metavar="S",
        help="drawn and recorded if not given" if seed is None else "of the bootstrap",
    )
    add(
        "--block-length", type=_at_least(1), metavar="FRAMES", help="resample blocks of this length"
    )
    add(
        "--states",
        type=_at_least(1),
        nargs="+",
        metavar="K",
        help="numbers of macrostates to write (default: the suggested ones)",
    )
    add(
        "--refine",
        action="store_true",
        help="move states between macrostates to raise the evidence",
    )
    add(
        "--regroup",
        action=argparse.BooleanOptionalAction,
        help="lump the top of the tree by its slow processes: also for --states, or never "
        "(default: where BACE's own lumping loses one)",
    )
    add(
        "--estimator",
        choices=ESTIMATORS,
        default="hummer-szabo",
        help="of populations and kinetics (%(default)s)",
    )
    add("--frame-time", metavar="TIME", help="between frames, such as 0.2ns; the unit of all times")
    add("--assignments", action="store_true", help="also write the macrostate trajectories")
    add("--force", action="store_true", help="replace another run's results or checkpoint in DIR")

    add = parser.add_argument_group("rules").add_argument
    add("--variant", choices=VARIANTS, default="paper", help="classic: as MSMBuilder 2 and enspara")
    add("--trim", choices=TRIMS, default="connected", help="which piece to keep (%(default)s)")
    add("--min-states", type=_at_least(1), default=1, metavar="K", help="stop at K states")
    add("--max-bayes-factor", type=float, metavar="F", help="stop at this factor (not its log)")

    add = parser.add_argument_group("where to run").add_argument
    add("--backend", choices=BACKENDS, default="auto", help="all give the same tree (%(default)s)")
    add("--threads", type=_at_least(1), metavar="N", help="default: all usable cores")
    add("--devices", type=_at_least(0), nargs="+", metavar="GPU", help="default: all visible GPUs")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, on a trusted network")
    add("--scheduler-file", metavar="FILE", help="or the file that it writes")


def _add_reading_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading, where an error asks for it").add_argument
    add("--dataset", metavar="NAME", help="which array of a .npz, .mat or HDF5 file")
    add("--layout", choices=LAYOUTS, help="how a table holds its data")
    add(
        "--column",
        type=_column,
        metavar="C",
        help="the states' column: its heading or place from 0",
    )
    add("--run-column", type=_column, metavar="C", help="the column that tells runs apart")
    add("--lengths", nargs="+", metavar="N", help="split joined runs: lengths, or a file of them")
    add("--transpose", action="store_true", help="the counts are stored as [to][from]")
    add("--decimal", choices=DECIMALS, metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether a square table's first row and column are state numbers",
    )
    add("--allow-pickle", action="store_true", help="open object .npy files, which can run code")


def _column(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _at_least(minimum: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(
                f"expected a whole number from {minimum}, not {text!r}"
            )
        return int(text)

    return convert
