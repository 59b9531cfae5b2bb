"""Chooses the figures that a report has, and draws them."""

from collections.abc import Callable, Iterator
from functools import partial

from matplotlib.axes import Axes

from . import svg
from .figures import kinetics, lumpings, network, trees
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
    replicates = findings.batch.trees if findings.batch else []
    lines = [tree] if tree else replicates
    yield "levels", partial(trees.levels, trees=lines, replicates=replicates, mark=ks)
    if tree is not None and len(tree.merges):
        yield "dendrogram", partial(trees.dendrogram, tree=tree, k=ks[0] if ks else None)
    if findings.lag_scan is not None:
        yield "timescales", partial(kinetics.implied_timescales, scan=findings.lag_scan)
    if findings.metastable is False and not findings.requested:
        return  # pictures of macrostates would make them look real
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


def _of_level(findings: Findings, level: Level) -> Iterator[tuple[str, Painter]]:
    if level.model is not None:
        yield f"network{level.k}", partial(network.network, model=level.model)
    if level.consensus is not None:
        populations = findings.spectrum.populations if findings.spectrum else None
        paint = partial(lumpings.membership, consensus=level.consensus, populations=populations)
        yield f"membership{level.k}", paint
