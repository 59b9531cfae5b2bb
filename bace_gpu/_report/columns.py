"""The figures that each macrostate has. The CSV file, the summary and the page all show these."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data.feature_sample import most_telling
from .findings import Level


class Column(NamedTuple):
    """One figure, with a value for each macrostate."""

    values: NDArray[Any] | None  # None where the input cannot give it
    key: str  # in summary.json; empty for a feature, which has places of its own
    heading: str  # in macrostatesK.csv
    title: str  # on the page; empty to leave it out
    interval_name: str = ""  # for a figure with an interval: how that is named in the files
    interval: NDArray[np.float64] | None = None  # (2, k)
    remark: str = ""  # under the page's table
    scale: int = 1  # of the values on the page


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
            scale=100,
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
        *_of_features(level),
    ]


def _of_features(level: Level) -> Iterator[Column]:
    """The page has room only for those that tell the macrostates apart best."""
    sample, means, deviations = level.feature_sample, level.feature_means, level.feature_deviations
    if sample is not None and means is not None and deviations is not None:
        shown = most_telling(sample, level.labels)
        for number, name in enumerate(sample.names):
            yield Column(means[name], "", f"mean_{name}", f"mean {name}" * (number in shown))
            yield Column(deviations[name], "", f"sd_{name}", f"s.d. of {name}" * (number in shown))
