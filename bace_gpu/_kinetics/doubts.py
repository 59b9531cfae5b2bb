"""What a reader should know before trusting a level's figures, in plain words."""

import numpy as np
from numpy.typing import NDArray

from .._base.units import TimeUnit
from .._data.counts import Floats
from .macro import MacroModel, stranded

_ONCE_OR_TWICE = 2.5  # crossings
_FEW = 5  # crossings each way, which fix a ratio of populations to a factor of 1.9
# With fewer crossings, free diffusion often shows a gap by chance, but not so sharp a border.
_ENOUGH_FOR_A_BARRIER, _SHARP = 20, 0.95
_NOTABLE = 0.01  # a negative entry, over its row's chance to leave
_ROUNDING = 1e-9
_NAMED = 8
_MINOR = "the projected transition", "the model keeps only", "BACE's own", "the vote rests on"


def doubts_about(model: MacroModel, transitions: Floats, window: float) -> list[str]:
    """`transitions` holds, for each macrostate, the number that its population rests on."""
    doubts = []
    if (outside := stranded(model)).size:
        doubts.append(
            f"{_subject(outside)} not connected both ways to the rest, so the data give no "
            "population there; it is shown as 0, and the other figures are for the rest"
        )
    if model.active.sum() < 2:
        return doubts
    between = model.counts - np.diag(np.diag(model.counts))
    counted = np.minimum(between.sum(axis=0), between.sum(axis=1))
    rarely = model.active & (counted < _ONCE_OR_TWICE * window)
    if rarely.any():
        how = "only once or twice"
        if window > 1:
            how = f"perhaps {how} (a sliding window counts a crossing up to {window:.0f} times)"
        doubts.append(
            f"{_subject(np.flatnonzero(rarely))} entered or left {how}, which cannot support an "
            "equilibrium; sample more before quoting populations or timescales"
        )
    leaning = model.active & ~rarely & (transitions < _FEW)
    if leaning.any():
        doubts.append(
            f"the equilibrium of {_names(np.flatnonzero(leaning))} with the rest leans on few "
            f"transitions (in effect as few as {max(1, round(transitions[leaning].min()))} each "
            "way), so populations may be wrong by a factor of two or more"
        )
    if model.projection is not None and _has_notable_negatives(model.projection):
        lowest = model.projection.min()
        doubts.append(
            f"the projected transition matrix has negative entries (down to {lowest:.2g}), which "
            "are shown as 0 in rescaled rows; timescales and passage times come from the matrix "
            "as projected"
        )
    return doubts


def about_a_barrier(transitions: float, crispness: float | None) -> str | None:
    """A sentence if chance may have made it. Still fewer transitions have a doubt of their own."""
    if crispness is None or crispness >= _SHARP or not _FEW <= transitions < _ENOUGH_FOR_A_BARRIER:
        return None
    return (
        f"the barrier may be chance, since it is not sharp and rests on few transitions (in effect "
        f"{transitions:.0f} each way); sample more before calling these states metastable"
    )


def about_a_short_timescale(share: float) -> str:
    return (
        f"the model keeps only {share:.0%} of the microstates' slowest timescale, a bias that its "
        "intervals do not include; quote that timescale, or use more macrostates"
    )


def about_a_brief_process(lags: float) -> str:
    return (
        f"the lag is long for the fastest of the slow processes, which lasts only {lags:.2g} lags; "
        "a shorter lag would resolve its rates better"
    )


def is_minor(doubt: str) -> bool:
    """Whether the headline can do without it, since it says the same or its figures are safe."""
    return doubt.startswith(_MINOR)


def _has_notable_negatives(matrix: Floats) -> bool:
    return bool((matrix.min(axis=1) < -_NOTABLE * (1 - np.diag(matrix)) - _ROUNDING).any())


def in_words(frames: float, unit: TimeUnit) -> str:
    value = frames * unit.per_frame
    return f"{value:,.0f} {unit.name}" if value >= 100 else f"{value:.3g} {unit.name}"


def _subject(macrostates: NDArray[np.intp]) -> str:
    return f"{_names(macrostates)} {'is' if len(macrostates) == 1 else 'are'}"


def _names(macrostates: NDArray[np.intp]) -> str:
    if len(macrostates) == 1:
        return f"macrostate {macrostates[0]}"
    names = list(map(str, macrostates[:_NAMED]))
    last = f"{len(macrostates) - _NAMED} more" if len(macrostates) > _NAMED else names.pop()
    return f"macrostates {', '.join(names)} and {last}"
