"""Reads and counts the systems of a contrast, each with its own options and seed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._analysis.counting import Data, count, with_extras
from .._analysis.request import NEEDS, Request
from .._base.errors import Heard, InputError, about, listening, naming
from .._read.inputs import read_inputs

# These may be given as a dict, with a value for each system that has one.
_PER_SYSTEM = "features", "coordinates", "topology", "stride", "block_length", "dataset", "lengths"
_BY_NAME = (
    "each system has frames of its own, so give the {0} by the systems' names: "
    "--{0} NAME FILE..., or a dict"
)


class SystemData(NamedTuple):
    """One system, read and counted."""

    name: str
    data: Data
    request: Request
    heard: Heard  # its warnings so far

    @property
    def counts(self) -> sparse.csr_array:
        assert self.data.counts is not None
        return self.data.counts


@contextmanager
def as_system(name: str, heard: Heard) -> Iterator[Heard]:
    """Errors and warnings name the system, and the warnings are added to `heard`."""
    with naming(name), about(name), listening() as new:
        new.update(heard)
        yield new
    heard.update(new)


def requests_of(systems: object, options: dict[str, Any]) -> tuple[Request, dict[str, Request]]:
    """That of the whole contrast, and that of each system."""
    if not isinstance(systems, Mapping) or len(systems) < 2:
        raise InputError("a contrast needs two or more systems, in a dict by their names")
    if not all(isinstance(name, str) and name.strip() for name in systems):
        raise InputError(f"each system's name must be some text, unlike one of {list(systems)}")
    if options.get("reuse") is not None:
        raise InputError("--reuse is not for a contrast; give an earlier lumping as --labels")
    own = {key: options.pop(key) for key in _PER_SYSTEM if isinstance(options.get(key), Mapping)}
    if options.get("coordinates") is not None:
        raise InputError(_BY_NAME.format("coordinates"))
    for key, values in own.items():
        if unknown := [name for name in values if name not in systems]:
            raise InputError(f"{key} names {unknown[0]!r}, which is not among {list(systems)}")
    requests = {}
    for name in systems:
        given = options | {key: values[name] for key, values in own.items() if name in values}
        requests[name] = Request.from_keywords(**_without_needless(given, own))
    request = Request.from_keywords(**_without_needless(options, own))
    if len(request.wanted) > 1 or (request.wanted and request.labels is not None):
        raise InputError("a contrast has one lumping; give one number as --states, or --labels")
    return request, requests


def _without_needless(options: dict[str, Any], own: Mapping[str, object]) -> dict[str, Any]:
    """A shared option, such as the topology, is needless for a system without coordinates."""
    needless = [key for key, needed in NEEDS.items() if needed in own and needed not in options]
    return {key: value for key, value in options.items() if key not in needless}


def read_systems(
    systems: Mapping[str, object], requests: Mapping[str, Request], seed: int | None
) -> list[SystemData]:
    """Each system gets a seed of its own, and counts of the same size as the others'."""
    found = []
    for number, (name, request) in enumerate(requests.items()):
        if seed is not None:
            seed_here = int(np.random.SeedSequence([seed, number]).generate_state(1)[0])
            request = replace(request, seed=seed_here)
        request = replace(request, states=None, labels=None, refine=False, regroup=None)
        request = replace(request, output=None, scheduler=None, scheduler_file=None)
        heard: Heard = {}
        with as_system(name, heard):
            data = count(read_inputs(systems[name], request.reading, bool(request.lag)), request)
            if data.counts is None:
                raise InputError("a system is one model, and this is a batch of count matrices")
        found.append(SystemData(name, data, request, heard))
    if len({system.data.lag for system in found}) > 1:
        lags = ", ".join(f"{system.data.lag or 'none'} in {system.name}" for system in found)
        raise InputError(f"the systems must have the same lag, and it is {lags}")
    n = max(system.data.n_states for system in found)
    for number, system in enumerate(found):
        (counts := system.counts.copy()).resize((n, n))
        with as_system(system.name, system.heard):
            data = with_extras(replace(system.data, counts=counts), system.request)
        found[number] = system._replace(data=data)
        is_shared = sum(r.features is system.request.features for r in requests.values()) > 1
        if is_shared and data.features and not data.features.per_microstate:
            raise InputError(_BY_NAME.format("features"))
    return found
