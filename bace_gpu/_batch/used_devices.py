"""Remembering which GPUs grew a bootstrap's trees, so that its error bars can use them too."""

import threading
from weakref import WeakKeyDictionary

import numpy as np

from .._base.settings import Hardware
from .._base.threads import map_ahead
from .._data.bootstrap import Draws, Sampler
from .._data.counts import Floats
from .._data.multinomial import RowSampler
from .._engines.cuda import Gpu, can_draw
from .._kinetics.replicate_sums import Project
from .sources import CountSource, ReplicateSource

_used: WeakKeyDictionary[Sampler, dict[int, Gpu]] = WeakKeyDictionary()


def record_use(gpu: Gpu, source: CountSource) -> None:
    """The device is trusted with this source's bootstrap."""
    if isinstance(source, ReplicateSource):
        _used.setdefault(source.draws.sampler, {})[gpu.index] = gpu


def devices_of(draws: Draws, hardware: Hardware) -> list[Gpu]:
    """Those of this process that grew the bootstrap's trees, and can draw its replicates again."""
    used = _used.get(draws.sampler, {}) if hardware.backend in ("auto", "cuda") else {}
    gpus = [gpu for index, gpu in used.items() if index in (hardware.devices or used)]
    return gpus if gpus and can_draw(draws.sampler) else []


def device_projector(draws: Draws, hardware: Hardware) -> Project | None:
    """A function for `left.T @ counts @ right` of every replicate, shape (replicates, a, b).

    `left` and `right` have a row for each state of the input, or for each that occurs in it. There
    is none if no device of this process grew the trees, nor for a trajectory bootstrap, whose
    projections are sums of its blocks'. The function raises `BackendError` if a device fails.
    """
    sampler = draws.sampler
    if not isinstance(sampler, RowSampler) or not (gpus := devices_of(draws, hardware)):
        return None
    pattern, step = sampler.pattern, len(gpus)
    shares = [gpu.projecting(draws, range(i, len(draws), step)) for i, gpu in enumerate(gpus)]

    def occurring(basis: Floats) -> Floats:
        if basis.ndim != 2 or len(basis) not in (pattern.n_input_states, len(pattern.states)):
            raise ValueError(f"shape {basis.shape} is no basis of {pattern.n_input_states} states")
        rows = pattern.states if len(basis) == pattern.n_input_states else slice(None)
        return np.asarray(basis[rows], np.float64)

    def project(left: Floats, right: Floats) -> Floats:
        left, right, over = occurring(left), occurring(right), threading.Event()
        results = np.empty((len(draws), left.shape[1], right.shape[1]))

        def fill(number: int) -> None:
            if results[number::step].size:
                results[number::step] = shares[number](left, right, over.is_set)

        try:
            list(map_ahead(fill, range(step), step))
        finally:
            over.set()
        return results

    return project
