"""The counts in a fitted model of deeptime, PyEMMA, enspara or MSMBuilder, and their lag."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.errors import InputError


class Counting(NamedTuple):
    lag: int  # in frames
    sliding: bool  # every frame starts a transition, so that they overlap
    divided: bool  # the counts were scaled down to make up for the overlap

    @property
    def window(self) -> int:
        """How many of the counts are worth one independent transition."""
        return self.lag if self.sliding and not self.divided else 1


class Fitted(NamedTuple):
    package: str
    counts: sparse.coo_array  # under the original state numbers
    counting: Counting | None
    open_ended: bool  # it may have trimmed states above its highest, and does not tell


_MARKS = ("fit", "prior", "count_model", "state_symbols", "active_set", "tcounts_", "countsmat_")


def is_model(value: object) -> bool:
    return any(hasattr(value, name) for name in _MARKS)


def unpack(model: Any) -> Fitted:
    model = getattr(model, "prior", model)  # deeptime's Bayesian posterior
    if hasattr(model, "count_model"):  # deeptime's Markov model
        if model.count_model is None:
            raise InputError("this Markov model holds no counts, and BACE needs counts")
        model = model.count_model
    if hasattr(model, "state_symbols"):
        counts = _renumbered(model.count_matrix, model.state_symbols, model.n_states_full)
        return Fitted("deeptime", counts, _by_mode(model, "lagtime", "counting_mode"), False)
    if hasattr(model, "count_matrix_active"):
        counts = _renumbered(model.count_matrix_active, model.active_set, model.nstates_full)
        return Fitted("PyEMMA", counts, _by_mode(model, "lag", "count_mode"), False)
    if hasattr(model, "tcounts_"):
        original = model.mapping_.to_original
        counts = _renumbered(model.tcounts_, [original[i] for i in range(len(original))])
        trims = bool(getattr(model, "trim", True))
        return Fitted("enspara", counts, _by_window(model, divided=False), trims)
    if getattr(model, "countsmat_", None) is not None:
        counts = _renumbered(model.countsmat_, sorted(model.mapping_, key=model.mapping_.get))
        # Early versions multiply by the lag again when they trim, so the counts must tell.
        divided = bool((counts.data != np.round(counts.data)).any())
        trims = getattr(model, "ergodic_cutoff", "on") not in (0, "off")
        return Fitted("MSMBuilder", counts, _by_window(model, divided), trims)
    raise InputError(f"this {type(model).__name__} holds no counts; pass a fitted model")


def _by_mode(model: object, lag_name: str, mode_name: str) -> Counting | None:
    lag, mode = getattr(model, lag_name, None), getattr(model, mode_name, None)
    if lag is None or (mode is None and lag == 1):  # deeptime's defaults for a bare matrix
        return None
    sliding = mode in ("sliding", "sliding-effective", "effective")
    return Counting(int(lag), sliding, divided=sliding and mode != "sliding")


def _by_window(model: Any, divided: bool) -> Counting | None:
    if not hasattr(model, "lag_time"):
        return None
    sliding = bool(getattr(model, "sliding_window", True))
    return Counting(int(model.lag_time), sliding, sliding and divided)


def _renumbered(counts: Any, states: Any, n_states: int = 0) -> sparse.coo_array:
    entries, states = sparse.coo_array(counts), np.asarray(states)
    if states.dtype.kind not in "iu" or states.shape != entries.shape[:1] or states.min() < 0:
        raise InputError("the model's states must be named by whole numbers from 0")
    size = max(int(n_states), int(states.max()) + 1)
    rows, columns = states[entries.row], states[entries.col]
    return sparse.coo_array((entries.data, (rows, columns)), shape=(size, size))
