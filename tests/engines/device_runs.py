"""Models through one `DeviceBatch`, with nothing of the engine around it."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from bace_gpu._data.counts import as_counts
from bace_gpu._engines import Model, Stop, reference
from bace_gpu._engines.cuda.batch import DeviceBatch
from bace_gpu._engines.cuda.plan import prepare, upload_rows
from bace_gpu._engines.cuda.program import compile_kernels


def model_of(counts):
    counts = as_counts(counts)
    return Model(counts, counts.shape[0])


def grow(cupy, batch, instance, tuning, stops=None, winners=None):
    """The first stop's `max_score` holds for all."""
    cupy.cuda.Device(0).use()
    stops = stops or [Stop()] * len(batch)
    rows = upload_rows(cupy, list(map(prepare, batch, stops)))
    on_device = DeviceBatch(cupy, rows, instance, tuning, cupy.card().processors)
    kernels, winners = compile_kernels(cupy, instance), {} if winners is None else winners
    return on_device.run(kernels, winners, stops[0].max_score, bool, float)


def check_against_numpy(cupy, batch, instance, tuning, stops=None):
    stops = stops or [Stop()] * len(batch)
    found = grow(cupy, batch, instance, tuning, stops)
    for model, stop, merges in zip(batch, stops, found, strict=True):
        expected = reference.solve(model, stop, np.zeros(1, bool))
        assert_array_equal(merges.pairs, expected.pairs)
        assert_array_equal(merges.scores, expected.scores)
        noise = 1e-12 * model.counts.sum()
        assert_allclose(merges.log_evidence, expected.log_evidence, rtol=1e-11, atol=noise)
        assert merges.at_threshold == expected.at_threshold
    return found
