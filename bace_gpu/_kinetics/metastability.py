"""Which processes of the microstates are slow, and so how many metastable states there are.

A barrier shows in one of two ways: as a gap in the timescales, or as slow eigenvectors that are
nearly steps. The numbers of macrostates that show one are the rungs of the ladder.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data.counts import Floats
from .._data.lumping import Labels
from . import spectrum
from .eigensolvers import Complexes
from .microstates import Microstates

MOST_PROCESSES = 49  # among which a gap is looked for
CRISP = 0.9  # free diffusion on a line gives 0.81, and a barrier of 2 kT about 0.96
# The ratio of timescales that makes a gap after the first, second, third or a later process. Free
# diffusion reaches 4 after one (a line) or two (a ring), 3 after three (a sphere), then about 2.
_GAPS = np.array([5, 5, 3.75, 3])
_DISTINCT = 1.01  # the eigenvectors of two processes that are more alike than this are arbitrary

# Times in lags.
LASTING = 5 / 3  # a slow process takes at least this long
_UNRESOLVED = 1 / 3  # faster processes leave eigenvalues that are mostly noise
_LONG_LIVED = 10
# A briefer process still counts if its eigenvalue is many times the next, and its steps are sharp.
_BRIEFEST, _EIGENVALUE_RATIO, _VERY_CRISP = 2 / 3, 4, 0.95

_VECTOR_ENTRIES = 200_000  # states times eigenvectors
_HINT = 1.8  # a ratio of timescales that is worth a closer look


class Rung(NamedTuple):
    k: int  # macrostates, for k - 1 slow processes
    has_gap: bool
    crispness: float  # the best of the lumpings that were tried; NaN if a gap made that needless


class Ladder(NamedTuple):
    times: Floats  # the dwell times that decided, longest first, in the unit of the lag
    rungs: list[Rung]  # the highest first; none if nothing is metastable
    n_above_gap: int  # the processes before the widest gap; 0 without one

    @property
    def n_slow(self) -> int:
        return self.rungs[0].k - 1 if self.rungs else 0


def find_ladder(microstates: Microstates, lumpings_at: Callable[[int], Iterable[Labels]]) -> Ladder:
    """`lumpings_at(k)` gives the lumpings into k macrostates whose crispness is to be tried."""
    times = _dwell_times_to_a_gap(microstates)
    gaps = gaps_after(times)
    n_above_gap = int(np.argmax(times[:-1] / times[1:] * gaps)) + 1 if gaps.any() else 0
    rungs = []
    for m in range(1, len(times)):
        # Past the widest gap, diffusion within each basin can leave what looks like a narrow one.
        if gaps[m - 1] and (m <= n_above_gap or times[m - 1] >= _GAPS.max() * times[m]):
            rungs.append(Rung(m + 1, True, np.nan))
        elif (needed := _crispness_needed(microstates, times, m)) is not None:
            best = max((crispness(microstates, labels) for labels in lumpings_at(m + 1)), default=0)
            if best >= needed:
                rungs.append(Rung(m + 1, False, best))
    # A few microstates that all last long have their gap below them all, down to the lag.
    are_all_known = 0 < len(times) == len(microstates.states) - 1
    if are_all_known and not gaps.any() and times[-1] >= max(_LONG_LIVED, times[0] ** 0.5):
        n_above_gap = len(times)
        rungs.append(Rung(n_above_gap + 1, True, np.nan))
    return Ladder(times * microstates.lag, rungs[::-1], n_above_gap)


def crispness(microstates: Microstates, labels: Labels) -> float:
    """The share of the variance that lies between the k macrostates, for the worst mixture of the
    k - 1 slowest eigenvectors. It is 1 if they are all constant within each macrostate."""
    k, own = int(labels.max()) + 1, labels[microstates.states]
    if k == 1 or k > len(own):
        return float(k == 1)
    weighted = (own == np.arange(k)[:, None]) * microstates.stationary
    roots = np.sqrt(np.maximum(weighted.sum(axis=1, keepdims=True), 1e-300))
    between = weighted @ microstates.reversible_eigenvectors(k - 1) / roots
    return float(np.clip(np.linalg.eigvalsh(between.T @ between)[0], 0, 1))


def affordable_crispness(
    microstates: Microstates, lumpings: Sequence[Labels]
) -> list[float | None]:
    """Each lumping's crispness; None without an equilibrium, or if it takes too many vectors."""
    n = len(microstates.states)
    most = 0 if microstates.obstacle else max(spectrum.N_TIMESCALES, min(99, _VECTOR_ENTRIES // n))
    counts = [int(labels.max()) for labels in lumpings]
    microstates.reversible_eigenvectors(
        max((m for m in counts if m <= min(most, n - 1)), default=0)
    )
    return [
        crispness(microstates, labels) if most and m <= most else None
        for labels, m in zip(lumpings, counts, strict=True)
    ]


def dwell_times(eigenvalues: Complexes) -> Floats:
    """In lags, longest first. By the real part, as going round a cycle is not staying put."""
    staying = np.sort(np.clip(eigenvalues.real, 0, 1 - 1e-16))[::-1]
    return np.maximum(spectrum.timescales_of(staying, 1), _UNRESOLVED)


def gaps_after(times: Floats) -> NDArray[np.bool_]:
    """For each of the falling `times` but the last, in lags: whether a gap follows it."""
    ratios = times[:-1] / times[1:]
    return (ratios >= _GAPS.take(range(len(ratios)), mode="clip")) & (times[:-1] >= LASTING)


def _crispness_needed(microstates: Microstates, times: Floats, m: int) -> float | None:
    """For the m slowest processes to count without a gap; None if they cannot."""
    last, following = times[m - 1 : m + 1]
    if m > spectrum.N_TIMESCALES or last < max(_BRIEFEST, _DISTINCT * following):
        return None
    if last >= LASTING:
        return CRISP
    stands_out = np.exp(-1 / last) >= _EIGENVALUE_RATIO * abs(microstates.eigenpairs.values[m + 1])
    return _VERY_CRISP if stands_out else None


def _dwell_times_to_a_gap(microstates: Microstates) -> Floats:
    """Of the slowest few processes, or of more if a gap may yet follow those."""
    if microstates.obstacle is not None:
        return np.empty(0)
    found, n = microstates.eigenpairs, len(microstates.states)
    times = dwell_times(found.values[1 : spectrum.N_TIMESCALES + 2])
    goes_on = 0 < len(times) < n - 1 and times[-1] >= LASTING and not gaps_after(times).any()
    if not goes_on or (microstates.coarse and not _hints_at_a_later_gap(microstates.coarse)):
        return times
    more = _many_dwell_times(microstates)
    return np.append(times, np.minimum(more[len(times) :], times[-1]))


def _many_dwell_times(microstates: Microstates) -> Floats:
    problem, count = microstates.eigenproblem(), MOST_PROCESSES + 2
    found = spectrum.slow_eigenpairs(problem, count, tolerance=spectrum.ROUGHLY)
    return dwell_times(found.values[1:])


def _hints_at_a_later_gap(coarse: Microstates) -> bool:
    """A coarse model is far quicker to ask."""
    times = _many_dwell_times(coarse)
    later = times[spectrum.N_TIMESCALES :]
    return len(times) <= MOST_PROCESSES or bool((later[:-1] > _HINT * later[1:]).any())
