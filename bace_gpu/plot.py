"""The report's figures. Each function draws on Matplotlib axes and returns them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ._base.errors import InputError, whole_number
from ._batch.ensemble import Ensemble
from ._data.counts import real_array
from ._data.feature_sample import most_telling
from ._kinetics.chapman import CKTest
from ._kinetics.macro import MacroModel
from ._kinetics.timescales import ImpliedTimescales
from ._lumpings.consensus import Consensus
from ._report import figures
from ._report.findings import Level
from ._trees.hierarchy import Hierarchy, as_tree

__all__ = [
    "ck_test",
    "dendrogram",
    "implied_timescales",
    "landscape",
    "levels",
    "membership",
    "network",
]


def levels(
    tree: Hierarchy | Ensemble,
    ensemble: Ensemble | None = None,
    *,
    mark: Sequence[int] = (),
    max_states: int = 100,
    ax: Axes | None = None,
) -> Axes:
    """The Bayes factor of the next merge, and the evidence, against the number of states.

    An ensemble adds 68% bands; given alone, its medians are the lines. The evidence is on a twin
    axis, relative to the finest level shown. `mark` draws a line at each of some levels.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 30, 1, 0], [30, 80, 0, 1], [1, 0, 70, 25], [0, 1, 25, 45]]
    >>> bg.plot.levels(bg.coarse_grain(counts), mark=[2]).get_xlabel()
    'number of macrostates'
    """
    if not isinstance(tree, Hierarchy | Ensemble) or not isinstance(ensemble, Ensemble | None):
        raise InputError("expected a Hierarchy or an Ensemble, and then optionally an Ensemble")
    lines = list(map(as_tree, tree if isinstance(tree, Ensemble) else [tree]))
    banded = lines if isinstance(tree, Ensemble) else list(map(as_tree, ensemble or ()))
    max_states, ax = whole_number("max_states", max_states), _axes(ax)
    figures.trees.levels(ax, lines, banded, mark, max_states)
    return ax


def dendrogram(
    tree: Hierarchy, k: int | None = None, *, leaves: int = 40, ax: Axes | None = None
) -> Axes:
    """The top of the tree, with a crossbar at each merge's log Bayes factor.

    A larger tree is cut at `leaves` branches, each labelled with its number of microstates in
    brackets. With `k`, the branches inside each of that level's macrostates share a colour.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 30, 1, 0], [30, 80, 0, 1], [1, 0, 70, 25], [0, 1, 25, 45]]
    >>> bg.plot.dendrogram(bg.coarse_grain(counts), 2).get_ylabel()
    'log Bayes factor'
    """
    plain, leaves = as_tree(tree), whole_number("leaves", leaves)
    labels = None if k is None else tree.labels(k)
    figures.trees.dendrogram(ax := _axes(ax), plain, labels, leaves)
    return ax


def membership(
    consensus: Consensus, *, populations: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Each microstate's share of votes for each macrostate, the surest microstates first.

    `populations`, shape (n,), gives the microstates their widths; by default all are alike.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 30, 1, 0], [30, 80, 0, 1], [1, 0, 70, 25], [0, 1, 25, 45]]
    >>> trees = bg.coarse_grain_batch(bg.bootstrap_counts(counts, 20, seed=0))
    >>> bg.plot.membership(trees.consensus(2)).get_ylabel()
    'macrostate'
    """
    _expect(consensus, Consensus)
    widths = None
    if populations is not None:
        widths = real_array(populations, "populations").astype(np.float64)
        usable = widths.shape == consensus.labels.shape and np.isfinite(widths).all()
        if not (usable and widths.min() >= 0 and widths[consensus.labels >= 0].any()):
            raise InputError(
                f"populations must be {len(consensus.labels):,} numbers, none negative and not "
                "all zero"
            )
    figures.lumpings.membership(ax := _axes(ax), consensus, widths)
    return ax


def landscape(
    level: Level, features: str | Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The free energy over two features, or along one, with the level's macrostates on it.

    The level must come from `analyze` with `features`. Here `features` names one or two of those;
    by default the two that tell the macrostates apart best. Hatching marks where the replicates
    disagree.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 30, 1, 0], [30, 80, 0, 1], [1, 0, 70, 25], [0, 1, 25, 45]]
    >>> centres = [[-80, -20], [-60, -45], [-140, 150], [-70, 140]]
    >>> result = bg.analyze(counts, features=centres, feature_names=["phi", "psi"])
    >>> bg.plot.landscape(result.levels[0]).get_ylabel()
    'psi'
    """
    _expect(level, Level)
    if (sample := level.feature_sample) is None:
        raise InputError("this level has no features; give `analyze` its features= (--features)")
    names = [features] if isinstance(features, str) else list(features or ())
    if len(names) > 2 or not set(names) <= set(sample.names):
        raise InputError(f"features must name one or two of {sample.names}, not {features!r}")
    chosen = list(map(sample.names.index, names)) or most_telling(sample, level.labels)
    figures.landscape.landscape(ax := _axes(ax, (6.4, 5)), level, chosen)
    return ax


def network(model: MacroModel, *, unit: str = "", ax: Axes | None = None) -> Axes:
    """The 30 most populated macrostates, with arrows that give inverse rates as times.

    `unit` is written after each time, which is in the unit of `model.lag`.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> model = bg.macro_model([[99, 1], [1, 49]], [0, 1], lag=2)
    >>> [text.get_text() for text in bg.plot.network(model, unit="ns").texts][2:]
    ['200 ns', '100 ns']
    """
    _expect(model, MacroModel)
    figures.network.network(ax := _axes(ax, figures.network.inches_for(model)), model, unit)
    return ax


def implied_timescales(result: ImpliedTimescales, *, ax: Axes | None = None) -> Axes:
    """The slowest timescales against the lag, with 68% bands. Grey is what no lag resolves.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> runs = [[0, 1, 0, 0, 1] * 8 + [2, 3, 3, 2, 2] * 6 + [0, 1]] * 20
    >>> bg.plot.implied_timescales(bg.implied_timescales(runs, [1, 2, 4])).get_xlabel()
    'lag (frames)'
    """
    _expect(result, ImpliedTimescales)
    figures.kinetics.implied_timescales(ax := _axes(ax), result)
    return ax


def ck_test(result: CKTest, *, ax: Axes | None = None) -> Axes:
    """The chance to be in the starting macrostate: lines for the model, dots for the data.

    Of more than six macrostates, those that agree worst are shown.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> runs = [[0, 1, 0, 0, 1] * 8 + [2, 3, 3, 2, 2] * 6 + [0, 1]] * 20
    >>> bg.plot.ck_test(bg.ck_test(runs, [0, 0, 1, 1], 1)).get_xlabel()
    'time (frames)'
    """
    _expect(result, CKTest)
    figures.kinetics.ck_test(ax := _axes(ax), result)
    return ax


def _expect(value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"expected a {kind.__name__}, not a {type(value).__name__}")


def _axes(ax: Axes | None, inches: tuple[float, float] = (8, 4.5)) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=inches, layout="constrained")[1]
