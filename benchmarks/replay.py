"""A CuPy whose launches take no time, for measuring the host. It also fits the last release.

Its kernels hand out the trees and refined levels that the cores found beforehand for a few
replicates, again and again. So the host has real results to work on, if not each replicate's own.
"""

import itertools
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
from scipy import sparse

import bace_gpu as bg
from bace_gpu._data.counts import as_counts
from bace_gpu._engines.cuda import devices
from bace_gpu._lumpings.refine import refine_member
from bace_gpu._trees.hierarchy import as_tree

PROCESSORS, MEMORY = 46, 8e9  # a workstation card's
LAUNCHES = 10  # of each resumable kernel; a real sub-batch takes several, as their length is found
FIRST_STATE, N_MERGES, STATUS = 2, 4, 5  # columns of the merge kernels' table of models


class Array:
    def __init__(self, memory):
        self.memory = memory

    def __getitem__(self, index):
        return Array(self.memory[index])

    def set(self, array):
        self.memory = array.copy()  # as the driver stages it

    def get(self):
        return self.memory.copy()


class Recording:
    """What a device would find for one model."""

    def __init__(self, counts):
        self.counts = as_counts(counts)
        self.tree = as_tree(bg.coarse_grain(counts, backend="cpu"))
        self.pairs, self._refined = self.tree.kept_merges(), {}
        lengths = np.diff(sparse.csr_array(counts + counts.T).indptr)[self.tree.states]
        self.n_chunks = np.ceil(lengths / 32).sum()

    def refined(self, k):
        if k not in self._refined:
            self._refined[k] = refine_member(self.counts, self.tree, k)
        return self._refined[k]


class Replay:
    """`seconds` is the CPU time of its kernels, which is not the host's."""

    __version__ = "replay"

    def __init__(self, data, replicates):
        self.seconds, self._own, self._lumped = 0.0, threading.local(), {}
        self._of_data, self._recordings = Recording(data), list(map(Recording, replicates))
        occurs = np.flatnonzero(data.sum(axis=0) + data.sum(axis=1))
        self._data = data[occurs][:, occurs]
        properties = {"multiProcessorCount": PROCESSORS, "totalGlobalMem": MEMORY}
        self.cuda = SimpleNamespace(
            Device=lambda _: SimpleNamespace(use=lambda: None),
            Event=lambda **_: SimpleNamespace(record=lambda: None, synchronize=lambda: None),
            get_elapsed_time=lambda *_: 0.0,
            memory=SimpleNamespace(OutOfMemoryError=MemoryError),
            runtime=SimpleNamespace(
                getDeviceCount=lambda: 1,
                getDeviceProperties=lambda _: properties,
                memGetInfo=lambda: (MEMORY, MEMORY),
            ),
        )

    def install(self):
        """Before each batch, so that its first replicates get their own results."""
        self._next = itertools.cycle(self._recordings)
        sys.modules["cupy"] = self
        devices.fault_of = lambda *_: None

    def zeros(self, shape, kind):
        start, array = time.thread_time(), Array(np.zeros(shape, kind))
        self.seconds += time.thread_time() - start  # the host's own memory only stands in here
        return array

    empty = zeros

    def get_default_memory_pool(self):
        return SimpleNamespace(free_all_blocks=lambda: None)

    def RawModule(self, **_):
        return SimpleNamespace(get_function=self._kernel)

    def _kernel(self, expression):
        effect = getattr(self, "_" + expression.partition("<")[0], lambda *_: None)

        def launch(grid, block, arguments, shared_mem=0):
            start = time.thread_time()
            effect(*(a.memory for a in arguments if isinstance(a, Array)))
            self.seconds += time.thread_time() - start

        return launch

    def _is_last_launch(self):
        self._own.launches += 1
        return self._own.launches % LAUNCHES == 0

    def _keep_states(self, *arrays):
        self._own.drawn = list(itertools.islice(self._next, len(arrays[-1])))
        for model, states, weights, survey in zip(self._own.drawn, *arrays[-3:], strict=True):
            n, total = model.tree.most, model.tree.weights.sum(dtype=float)
            states[:n], weights[:n] = model.tree.states, model.tree.weights
            survey[:] = n, n, total, total, model.n_chunks

    def _place_rows(self, *_):
        """Only the data's own model is uploaded."""
        self._own.models, self._own.launches = vars(self._own).pop("drawn", [self._of_data]), 0

    def _first_scores(self, *arrays):
        if arrays[-1].ndim == 3 and self._is_last_launch():  # the release has no bookmarks
            arrays[-1][..., 0] = self._data.shape[0]

    def _merge_states(self, table, *arrays):
        if not self._is_last_launch():
            return
        outputs = arrays[-2], arrays[-1], arrays[8]
        for model, entry in zip(self._own.models, table, strict=True):
            first, tree = entry[FIRST_STATE], model.tree
            found = model.pairs, tree.scores, tree.log_evidence
            for output, values in zip(outputs, found, strict=True):
                output[first : first + len(values)] = values
            entry[N_MERGES], entry[STATUS] = len(model.pairs), 1

    def _refine_levels(self, table, *arrays):
        from bace_gpu._engines.cuda import refining  # which the release does not have

        if not self._is_last_launch():
            return
        labels, gains = arrays[-2:]
        searches = table[:, [refining._MODEL, refining._K, refining._FIRST_LABEL]].tolist()
        for search, (model, k, first) in enumerate(searches):
            found, gains[search] = self._own.models[model].refined(k)
            labels[first : first + len(found)] = found
        table[:, refining._OUTCOME] = refining._FOUND

    def _lump_rows(self, *arrays):
        for groups, lumped in zip(*arrays[-2:], strict=True):
            if (key := (groups.tobytes(), len(lumped))) not in self._lumped:
                member = sparse.csr_array(groups[:, None] == np.arange(len(lumped) ** 0.5))
                self._lumped[key] = (member.T @ self._data @ member).toarray().ravel()
            lumped[:] = self._lumped[key]

    def _multiply_right(self, *arrays):
        self._own.product = self._data @ arrays[-2]

    def _multiply_left(self, left, _, results):
        results[:] = (left.T @ self._own.product).ravel()
