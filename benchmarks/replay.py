"""A CuPy whose launches take no time, for measuring the host. It also fits the first release.

Its kernels hand out trees that the `cpu` engine grew beforehand, one for each size of model. So
the host has real trees to work on, though not each replicate's own.
"""

import itertools
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import bace_gpu as bg
from bace_gpu._engines.cuda import batch, devices

PROCESSORS, MEMORY = 46, 8e9  # a workstation card's
LAUNCHES_TO_MERGE = 10  # a real part takes several, as their length is found


class Array:
    def __init__(self, memory):
        self.memory = memory

    def __getitem__(self, index):
        return Array(self.memory[index])

    def set(self, array):
        self.memory = array.copy()  # as the driver stages it

    def get(self):
        return self.memory.copy()


class Replay:
    """`seconds` is the CPU time of its kernels, which is not the host's."""

    __version__ = "replay"

    def __init__(self, data, replicates):
        self.seconds, self._trees, self._own = 0.0, {}, threading.local()
        self._record(data)
        self._born = itertools.cycle([self._record(counts) for counts in replicates])
        occurs = np.flatnonzero(data.sum(axis=0) + data.sum(axis=1))
        self._data = data[occurs][:, occurs]
        properties = {"multiProcessorCount": PROCESSORS, "totalGlobalMem": MEMORY}
        self.cuda = SimpleNamespace(
            Device=lambda _: SimpleNamespace(use=lambda: None),
            memory=SimpleNamespace(OutOfMemoryError=MemoryError),
            runtime=SimpleNamespace(
                getDeviceCount=lambda: 1,
                getDeviceProperties=lambda _: properties,
                memGetInfo=lambda: (MEMORY, MEMORY),
            ),
        )

    def install(self):
        sys.modules["cupy"] = self
        devices.fault_of = devices._self_test = lambda *_: None
        run = batch.DeviceBatch.run

        def watched(models, *arguments):
            self._own.batch, self._own.launches = models, itertools.count(1)
            try:
                return run(models, *arguments)
            finally:
                del self._own.batch

        batch.DeviceBatch.run = watched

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

    def _record(self, counts):
        pieces = connected_components(counts, directed=False)[1]
        states = np.flatnonzero(pieces == np.bincount(pieces, counts.sum(axis=1)).argmax())
        if len(states) not in self._trees:
            tree = bg.coarse_grain(counts, backend="cpu")
            pairs = np.searchsorted(states, tree.merges)
            self._trees[len(states)] = pairs, tree.log_bayes_factors, tree.log_evidence
        lengths = np.diff(sparse.csr_array(counts + counts.T).indptr)[states]
        return states, counts.sum(axis=1)[states], np.ceil(lengths / 32).sum()

    def _keep_states(self, *arrays):
        for states, weights, survey in zip(*arrays[-3:], strict=True):
            kept, sums, n_blocks = next(self._born)
            states[: len(kept)], weights[: len(kept)] = kept, sums
            survey[:] = len(kept), len(kept), sums.sum(), sums.sum(), n_blocks

    def _merge_states(self, *_):
        if next(self._own.launches) < LAUNCHES_TO_MERGE:
            return
        models = self._own.batch
        for entry in models._progress.memory:
            trees, first = self._trees[entry[batch._N_STATES]], entry[batch._FIRST_STATE]
            outputs = models._pairs, models._scores, models._evidence
            for output, values in zip(outputs, trees, strict=True):
                output.memory[first : first + len(values)] = values
            entry[batch._N_MERGES], entry[batch._STATUS] = len(trees[0]), 1

    def _multiply_right(self, *arrays):
        self._own.product = self._data @ arrays[-2]

    def _multiply_left(self, left, _, results):
        results[:] = (left.T @ self._own.product).ravel()
