"""The figures that each macrostate has. The CSV file, the summary and the page all show these."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .findings import Level


class Column(NamedTuple):
    """One figure, with a value for each macrostate."""

    values: NDArray[Any] | None  # None where the input cannot give it
    key: str  # in summary.json
    heading: str  # in macrostatesK.csv
    title: str  # on the page
    interval_name: str = ""  # for a figure with an interval: how that is named in the files
    interval: NDArray[np.float64] | None = None  # (2, k)
    remark: str = ""  # under the page's table


def columns_of(level: Level) -> list[Column]:
    model, bounds, consensus = level.model, level.intervals, level.consensus
    return [
        Column(level.sizes, "sizes", "microstates", "microstates"),
        Column(
            level.populations,
            "populations",
            "population",
            "population, %",
            "population",
            bounds.populations if bounds else None,
        ),
        Column(
            model.free_energies if model else None,
            "free_energies",
            "free_energy_kT",
            "free energy, kT",
            "free_energy",
            bounds.free_energies if bounds else None,
        ),
        Column(
            consensus.stability if consensus else None,
            "stability",
            "stability",
            "stability",
            remark="Stability is the mean overlap (Jaccard index) with the matching macrostate of "
            "a replicate: 1 if it is always found the same.",
        ),
    ]
