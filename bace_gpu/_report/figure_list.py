"""Chooses the figures that a report has, and draws them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from matplotlib.axes import Axes

from .._data.feature_sample import FeatureSample, most_telling
from . import svg
from .figures import kinetics, landscape, lumpings, network, trees
from .findings import Findings, Level

_MOST_MACROSTATES = 100  # beyond, a figure of one level shows nothing
_MOST_IN_SPLITTING, _MOST_COLUMNS = 50, 7
_MOST_LEVELS_DRAWN = 3

Painter = Callable[[Axes], None]


def draw_all(findings: Findings) -> dict[str, str]:
    """The SVG text of each figure, by name."""
    return {name: svg.draw(name, paint) for name, paint in _painters(findings)}


def _painters(findings: Findings) -> Iterator[tuple[str, Painter]]:
    tree, ks = findings.tree, [level.k for level in findings.levels]
    replicates = findings.trees
    lines = [tree] if tree else replicates
    leading = findings.levels[0] if findings.levels else None
    # Pictures of macrostates that are not metastable would make them look real.
    is_plain = findings.metastable is False and not findings.requested
    if leading is not None and (sample := leading.feature_sample) is not None:
        yield (
            "landscape",
            landscape_painter(leading, most_telling(sample, leading.labels), is_plain),
        )
    yield "levels", partial(trees.levels, trees=lines, replicates=replicates, mark=ks)
    if tree is not None and len(tree.merges):
        yield (
            "dendrogram",
            partial(trees.dendrogram, tree=tree, labels=leading.labels if leading else None),
        )
    if findings.lag_scan is not None:
        yield "timescales", partial(kinetics.implied_timescales, scan=findings.lag_scan)
    if is_plain:
        return
    if findings.ck_test is not None:
        yield f"ck{ks[0]}", partial(kinetics.ck_test, test=findings.ck_test)
    for level in findings.levels[: _MOST_LEVELS_DRAWN if findings.requested else 1]:
        if 1 < level.k <= _MOST_MACROSTATES:
            yield from _of_level(findings, level)
    if ks and ks[0] <= _MOST_IN_SPLITTING and findings.spectrum is not None:
        near = [k for k in dict.fromkeys([*ks, *findings.lumpings]) if k <= _MOST_IN_SPLITTING]
        columns = [findings.lumpings[k] for k in sorted(near[:_MOST_COLUMNS])]
        if len(columns) > 1:
            paint = partial(lumpings.splitting, lumpings=columns, leading=findings.levels[0].labels)
            yield "splitting", partial(paint, populations=findings.spectrum.populations)


def landscape_painter(
    level: Level, features: list[int], is_plain: bool = False, beside: Sequence[FeatureSample] = ()
) -> Painter:
    is_plain |= level.k > _MOST_MACROSTATES
    paint = partial(
        landscape.landscape, level=level, features=features, plain=is_plain, beside=beside
    )
    return _sized(paint, (6.0, 4.9 if len(features) > 1 else 3.5))


def _sized(paint: Painter, inches: tuple[float, float]) -> Painter:
    def paint_at_size(ax: Axes) -> None:
        ax.figure.figure.set_size_inches(inches)
        paint(ax)

    return paint_at_size


def _of_level(findings: Findings, level: Level) -> Iterator[tuple[str, Painter]]:
    if level.model is not None:
        paint = partial(network.network, model=level.model, unit=findings.source.time_unit)
        yield f"network{level.k}", _sized(paint, network.inches_for(level.model))
    if level.consensus is not None:
        populations = findings.spectrum.populations if findings.spectrum else None
        paint = partial(lumpings.membership, consensus=level.consensus, populations=populations)
        yield f"membership{level.k}", paint
