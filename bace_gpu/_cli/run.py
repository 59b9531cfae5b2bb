"""`bace-gpu run`: `analyze`, and a few lines on its result."""

from argparse import Namespace

from .._analysis.analyze import analyze


def main(arguments: Namespace) -> int:
    options = vars(arguments).copy()
    del options["command"]
    print(analyze(options.pop("inputs"), **options))
    print(f"report: {arguments.output / 'report.html'}")
    return 0
