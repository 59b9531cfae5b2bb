"""The two tests of a Markov model: timescales against the lag, and Chapman-Kolmogorov."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..._kinetics.chapman import CKTest
from ..._kinetics.timescales import ImpliedTimescales
from .style import GREY, log_x, log_y, macrostate_colour

MOST_CURVES = 6
_HEADROOM = 10  # a band may widen the axes to this many times the highest curve


def implied_timescales(ax: Axes, scan: ImpliedTimescales) -> None:
    lags, timescales = scan.lag_times, scan.timescales
    values = np.append(np.maximum(timescales, lags[0] / 3), scan.extrapolated)
    bounds = np.append(
        [] if scan.interval is None else scan.interval[..., 0], scan.extrapolated_interval
    )
    highest = values[np.isfinite(values)].max(initial=0)
    floor = log_y(ax, np.append(values, bounds[bounds <= _HEADROOM * highest]))
    edges = floor, ax.get_ylim()[1]  # Matplotlib would leave out a band that is infinite
    for process, curve in enumerate(timescales.T):
        colour = GREY if process else "black"  # colours are kept for macrostates
        ax.plot(lags, curve, color=colour, marker="o", markersize=3)
        if scan.interval is not None:
            band = np.clip(scan.interval[..., process], *edges)
            ax.fill_between(lags, *band, color=colour, alpha=0.2, lw=0)
    ends = lags[0] / 1.15, lags[-1] * 1.15
    log_x(ax, *ends)
    if np.isfinite(scan.extrapolated):
        ax.axhline(scan.extrapolated, color="black", ls="--", lw=1, label="two-lag timescale")
        at = lags[scan.lags == scan.lag]
        low, high = np.clip(scan.extrapolated_interval, *edges)
        ax.vlines(at, low, high, "black", linewidth=2.5)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, frameon=False)
    diagonal = np.maximum(ends, floor)  # where a timescale equals the lag
    ax.fill_between(diagonal, floor, diagonal, color=GREY, alpha=0.15, linewidth=0)
    for chosen in lags[scan.lags == scan.lag]:
        ax.axvline(chosen, color=GREY, linestyle=":", linewidth=0.9)
    ax.set_xlabel(f"lag ({scan.unit})")
    ax.set_ylabel(f"implied timescale ({scan.unit})")


def ck_test(ax: Axes, test: CKTest) -> None:
    """The chance to be in the macrostate of the start, for those that the model predicts worst."""
    predicted, observed = (np.diagonal(p, 0, -2, -1) for p in (test.predicted, test.observed))
    misses = np.nan_to_num(np.abs(predicted - observed)).max(axis=0)
    times, handles = test.lag_times, []
    for state in np.sort(np.argsort(-misses, kind="stable")[:MOST_CURVES]).tolist():
        colour = macrostate_colour(state)
        handles += ax.plot(times, predicted[:, state], color=colour, label=str(state))
        ax.plot(times, observed[:, state], "o", color=colour, markersize=4)
        if test.predicted_interval is not None:
            band = test.predicted_interval[..., state, state]
            ax.fill_between(times, *band, color=colour, alpha=0.2, linewidth=0)
        if test.observed_interval is not None:
            low, high = test.observed_interval[..., state, state]
            ax.vlines(times, low, high, colour, linewidth=1)
    handles.append(Line2D([], [], color=GREY, label="model"))
    handles.append(Line2D([], [], color=GREY, linestyle="", marker="o", ms=4, label="data"))
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    log_x(ax, times[0] / 1.15, times[-1] * 1.15)
    low, high = ax.get_ylim()
    ax.set_ylim(max(low, 0), min(high, 1))
    ax.set_xlabel(f"time ({test.unit})")
    ax.set_ylabel("chance to be in the starting macrostate")
