"""Models through one `Merger`, with nothing of the engine around it."""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from bace_gpu._data.counts import as_counts
from bace_gpu._engines import Model, Stop, reference
from bace_gpu._engines.cuda.merging import Merger, Options
from bace_gpu._engines.cuda.program import SOURCES, compile_kernels
from bace_gpu._engines.cuda.uploads import prepare, upload_rows

KERNEL_FILES = list((Path(__file__).parents[2] / "kernels").glob("*.cu*"))


def model_of(counts):
    counts = as_counts(counts)
    return Model(counts, counts.shape[0])


def grow(cupy, batch, instance, tuning, stops=None):
    """The first stop's `max_score` holds for all."""
    cupy.cuda.Device(0).use()
    stops = stops or [Stop()] * len(batch)
    rows = upload_rows(cupy, list(map(prepare, batch, stops)))
    merger = Merger(cupy, cupy.card().processors, rows, instance, Options(stops[0], tuning))
    return merger.run(compile_kernels(cupy, SOURCES, instance.expressions), {})[0]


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


def replacing(old, new):
    """An edit that plants a fault in the kernels' text."""
    assert sum(path.read_text().count(old) for path in KERNEL_FILES) == 1
    return lambda code: code.replace(old, new)
