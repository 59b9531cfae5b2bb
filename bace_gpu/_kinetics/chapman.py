"""The Chapman-Kolmogorov test: does the macrostates' model foretell longer lags?"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError, whole_number
from .._base.threads import one_blas_thread
from .._base.units import TimeUnit, parse_frame_time
from .._data.counts import Floats, as_counts
from .._data.lumping import OpenLabels, as_labels
from .._data.trajectories import as_trajectories, count_transitions, countable
from . import chains
from .doubts import in_words
from .lagged import REPLICATES, LaggedCounts, checked_options, rising_numbers
from .level import Kinetics, level_kinetics
from .macro import effective_counts
from .microstates import Microstates
from .replicate_sums import sums_of_matrices
from .replicated import basis_of, central, deviation, replicate_models

_MOST_MACROSTATES = 50
# The mismatches that matter in the chance to stay. Data that stay longer show rates that are too
# high. Data that leave sooner mostly show quick recrossings, which a lumping is meant to ignore.
_STAYING_LONGER, _LEAVING_SOONER = 0.05, 0.15
_DEVIATIONS = 4  # by which a mismatch must stand out, as dozens are looked at


@dataclass(frozen=True, eq=False)
class CKTest:
    """What `ck_test` returns. Entry [s, a, b] is the chance to be in b at `lags[s]` after a.

    Attributes
    ----------
    lags : int array, shape (m,)
        Multiples of the model's lag, in frames. `lag_times` are the same in `unit`.
    predicted, observed : arrays, shape (m, k, k)
        By powers of the model's matrix, and by counting at each lag. NaN where there is no value.
    predicted_interval, observed_interval : arrays, shape (2, m, k, k), or None
        The 16th and 84th percentiles of the bootstrap; None without one.
    passed : bool or None
        Whether each macrostate is kept as the model says; None if the data cannot tell.
    verdict : str
        The same in words, with the figures.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)  # two basins of two states, left once in 100 frames
    >>> run = np.cumsum(rng.random(20_000) < 0.01) % 2 * 2 + rng.integers(2, size=20_000)
    >>> test = bg.ck_test(run, [0, 0, 1, 1], lag=1, steps=[1, 10])
    >>> test.lags.tolist(), test.predicted[:, 0, 0].round(1).tolist()
    ([1, 10], [1.0, 0.9])
    """

    lags: NDArray[np.int64]
    lag_times: NDArray[np.float64]
    predicted: NDArray[np.float64]
    observed: NDArray[np.float64]
    predicted_interval: NDArray[np.float64] | None
    observed_interval: NDArray[np.float64] | None
    unit: str
    passed: bool | None
    verdict: str


def ck_test(
    dtrajs: Any,
    labels: Any,
    lag: int,
    *,
    steps: Iterable[int] | None = None,
    estimator: str = "hummer-szabo",
    bootstrap: int = REPLICATES,
    seed: int = 0,
    block_length: int | None = None,
    frame_time: str | None = None,
) -> CKTest:
    """Compare the macrostates' model at `lag` with the data at multiples of it, with 68% bands.

    Parameters
    ----------
    dtrajs
        Microstate trajectories, as for `count_transitions`.
    labels
        The macrostate of each microstate, or -1.
    steps : whole numbers, optional
        The multiples. By default 1, 2, 5, 10 and so on, up to twice the slowest timescale.
    estimator
        As for `macro_model`. With "hummer-szabo" the observed side too starts each macrostate
        in equilibrium, so the test also suits adaptive sampling.
    bootstrap, seed, block_length, frame_time
        As for `implied_timescales`.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)  # two basins of two states, left once in 100 frames
    >>> run = np.cumsum(rng.random(20_000) < 0.01) % 2 * 2 + rng.integers(2, size=20_000)
    >>> bg.ck_test(run, [0, 0, 1, 1], lag=1).passed
    True
    """
    unit, options = parse_frame_time(frame_time), checked_options(block_length, seed, bootstrap)
    lag = whole_number("lag", lag)
    multiples = None if steps is None else rising_numbers("steps", steps)
    trajectories, reach = as_trajectories(dtrajs), lag * (multiples or [1])[-1]
    size = countable(trajectories, reach, None)[1]
    lumping = as_labels(labels)
    if len(lumping) < size and not isinstance(labels, OpenLabels):
        raise InputError(f"there are {len(lumping):,} labels for {size:,} states")
    lumping = np.pad(lumping, (0, max(0, size - len(lumping))), constant_values=-1)
    if lumping.max() >= _MOST_MACROSTATES:
        raise InputError(
            f"the test takes at most {_MOST_MACROSTATES} macrostates, not {lumping.max() + 1:,}"
        )
    counts = as_counts(count_transitions(trajectories, lag, n_states=len(lumping)))
    lagged = LaggedCounts(trajectories, lag, *options, reach=reach)
    microstates = Microstates(counts, lumping >= 0, lag * unit.per_frame, lagged.window)
    with one_blas_thread():
        level = level_kinetics(microstates, lumping, estimator)
        test = chapman_kolmogorov(lagged, microstates, level, unit, multiples)
    if test is None:
        raise InputError(f"there is no model to test: {microstates.obstacle}")
    return test


def chapman_kolmogorov(
    lagged: LaggedCounts,
    microstates: Microstates,
    level: Kinetics,
    unit: TimeUnit,
    steps: list[int] | None = None,
) -> CKTest | None:
    """None for a level without a model, or with too many macrostates."""
    model, k = level.model, len(level.populations)
    if model is None or not model.active.any() or k > _MOST_MACROSTATES:
        return None
    # By the microstates' timescale, so that all levels share their lags and counts.
    slowest = next(iter([*microstates.timescales, *model.timescales]), 0)
    steps = steps or lagged.multiples(slowest / microstates.lag)
    lags, core = lagged.lag * np.array(steps), np.ix_(model.active, model.active)

    # The data goes first, as the replicate that draws each block once.
    drawn = lagged.multiplicities
    times = np.vstack([np.ones(lagged.n_blocks), *([] if drawn is None else [drawn])])
    basis = basis_of(level, lagged.states)
    (by_block,) = sums_of_matrices(lagged.counts_by_block(lagged.lag), [basis])
    models, used = replicate_models(level, by_block.resampled(times))
    predicted, observed = np.full((2, len(steps), len(times), k, k), np.nan)
    for index, step in enumerate(steps):
        powers = chains.normalised(np.linalg.matrix_power(models.matrices, step))
        predicted[index][(used[:, None, None], *core)] = powers
        observed[index][:, *core] = _observed(lagged, level, basis.labels, lags[index], times)

    bands = [
        None if drawn is None else central(p[:, 1:].swapaxes(0, 1)) for p in (predicted, observed)
    ]
    staying = np.einsum("sraa->rsa", predicted), np.einsum("sraa->rsa", observed)
    verdict = _verdict(*staying, lags, lagged.lag, unit)
    figures = predicted[:, 0].copy(), observed[:, 0].copy(), bands[0], bands[1]
    return CKTest(lags, lags * unit.per_frame, *figures, unit.name, *verdict)


def _observed(
    lagged: LaggedCounts, level: Kinetics, labels: NDArray[np.int64], lag: int, times: Floats
) -> Floats:
    """Over the active macrostates; NaN in the row of one that starts no transition."""
    assert level.model is not None
    active, weights = level.model.active, np.ones(len(labels))
    if level.projection is not None:  # each microstate then counts by its share at equilibrium
        inside, totals = labels >= 0, np.zeros(len(labels))
        for origins, targets in lagged.transitions(lag):
            counted = origins if inside.all() else origins[inside.take(targets)]
            totals += np.bincount(counted, minlength=len(labels))
        weights[inside] = level.projection.microstates.populations()[lagged.states[inside]]
        weights /= np.maximum(totals, 1)
    k, by_block = len(active) + 1, []  # the first row and column take the label -1
    rows, columns = (labels + 1) * k, labels + 1
    for origins, targets in lagged.transitions(lag):
        cells = rows.take(origins) + columns.take(targets)
        by_block.append(np.bincount(cells, weights.take(origins), k * k))
    used = 1 + (np.flatnonzero(active) if level.projection is None else np.arange(active.sum()))
    lumped = (times @ np.array(by_block)).reshape(-1, k, k)[:, used][:, :, used]
    counts = effective_counts(lumped, level.estimator)
    with np.errstate(invalid="ignore"):
        return counts / np.einsum("rab->ra", counts)[..., None]


def _verdict(
    predicted: Floats, observed: Floats, lags: NDArray[np.int64], lag: int, unit: TimeUnit
) -> tuple[bool | None, str]:
    """From the chances to stay, shape (data and replicates, lags, k)."""
    mismatch, spread = np.abs(predicted[0] - observed[0]), deviation((predicted - observed)[1:])
    tested = np.isfinite(mismatch + spread)
    name = f"the Chapman-Kolmogorov test of {predicted.shape[2]} macrostates"
    matters = np.where(observed[0] > predicted[0], _STAYING_LONGER, _LEAVING_SOONER)
    clear = tested & (mismatch > np.maximum(matters, _DEVIATIONS * spread))
    if clear.any():
        step, state = np.unravel_index(np.argmax(np.where(clear, mismatch, 0)), clear.shape)
        return False, (
            f"{name} fails: {in_words(lags[step], unit)} after being in macrostate {state}, the "
            f"model is there with probability {predicted[0, step, state]:.2f} and the data with "
            f"{observed[0, step, state]:.2f}, so its rates hold only roughly"
        )
    reached = lags[tested.any(axis=1)].max(initial=0)
    if reached <= lag:
        return None, f"{name} is undecided: it needs longer runs, and a bootstrap of them"
    return True, f"{name} passes: model and data agree up to {in_words(reached, unit)}"
