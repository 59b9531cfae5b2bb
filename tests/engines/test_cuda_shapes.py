"""The kernels at the edges of a quad, a chunk, a group, a warp and a block."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from bace_gpu._engines import Stop
from bace_gpu._engines.cuda.merging import Tuning
from bace_gpu._engines.cuda.program import INSTANCES, Instance

from .. import models
from .device_runs import check_against_numpy, grow, model_of

CHUNKED, DENSE = Instance(dense=False, whole=True), Instance(dense=True, whole=True)


def placed(counts, states, n):
    """A small model at the given states of a large one, whose other states are empty."""
    rows, columns = np.nonzero(counts)
    states = np.asarray(states)
    return model_of(
        sparse.csr_array(
            (np.asarray(counts)[rows, columns], (states[rows], states[columns])), (n, n)
        )
    )


def star(n, hub, seed):
    """One state that is linked to all, some of them one way only, and a few other links."""
    rng = np.random.default_rng(seed)
    counts = np.diag(rng.integers(1, 9, n))
    counts[:, hub] += rng.integers(1, 9, n)
    counts[hub] = rng.integers(0, 2, n)
    counts[rng.integers(n, size=6), rng.integers(n, size=6)] += 3
    return model_of(counts)


# State 0 ties with 1 and 2. After the first merge, different rows hold the two pairs.
TIED = [[0, 1, 1, 0], [0, 2, 0, 0], [0, 0, 1, 0], [0, 0, 1, 0]]
# Where the states lie: in one member's rows of a group, in several members', in the groups of
# several lanes or warps, and in several groups of one lane.
STRIDES = {"member": 1, "group": 8, "warp": 32, "lane": 1024}


@pytest.mark.parametrize(
    ("stride", "threads"),
    [
        ("member", 32),
        ("group", 32),
        ("warp", 32),
        pytest.param("warp", 128, marks=pytest.mark.long),
        pytest.param("lane", 32, marks=pytest.mark.long),
    ],
)
def test_ties_wherever_the_states_lie(emulate, stride, threads):
    states = STRIDES[stride] * np.arange(4)
    orders = list(itertools.permutations(range(4)))[:: 5 if stride == "lane" else 1]
    small = [np.array(TIED)[np.ix_(order, order)] for order in orders]
    expected = check_against_numpy(emulate(), list(map(model_of, small)), CHUNKED, Tuning(32))
    batch = [placed(counts, states, states[-1] + 1) for counts in small]
    found = grow(emulate(), batch, CHUNKED, Tuning(threads))
    for merges, compact in zip(found, expected, strict=True):
        assert_array_equal(merges.pairs, states[compact.pairs])


@pytest.mark.parametrize("instance", [CHUNKED, DENSE], ids=str)
def test_rows_that_end_at_every_place_of_a_chunk(emulate, instance):
    """The hub's row shrinks by a slot a merge."""
    batch = [star(n, hub, n) for n, hub in ((31, 30), (32, 0), (33, 32), (66, 31))]
    check_against_numpy(emulate(), batch, instance, Tuning(32))


@pytest.mark.parametrize("threads", [32, 64])
def test_neighbours_around_a_multiple_of_the_block(emulate, threads):
    batch = [
        model_of(models.random_model("plain", 0, n) + 1) for n in (threads + 3, 2 * threads + 3)
    ]
    stops = [Stop(model.n_input_states - 4) for model in batch]
    check_against_numpy(emulate(), batch, CHUNKED, Tuning(threads), stops)


@pytest.mark.long
@pytest.mark.parametrize("instance", [CHUNKED, DENSE], ids=str)
def test_rows_of_more_than_32_chunks(emulate, instance):
    batch = [star(1060, 500, 0)]
    batch[0].counts.data[batch[0].counts.indptr[500] : batch[0].counts.indptr[501]] = 1
    check_against_numpy(emulate(), batch, instance, Tuning(64), [Stop(1050)])


def test_the_largest_count_is_not_taken_for_a_mark(emulate):
    counts = [[0, 0, 2**32 - 3], [1, 0, 1], [0, 0, 0]], [[0, 2**32 - 1], [0, 0]]
    check_against_numpy(emulate(), list(map(model_of, counts)), CHUNKED, Tuning(32))


def test_a_score_at_the_limit_is_not_merged(emulate):
    batch = [model_of(models.simple())]
    (full,) = grow(emulate(), batch, DENSE, Tuning(32))
    limit = float(full.scores[3])
    for max_score, n_merges in (limit, 3), (np.nextafter(limit, np.inf), 5):
        (merges,) = grow(emulate(), batch, DENSE, Tuning(32), [Stop(1, max_score)])
        assert (len(merges.pairs), merges.at_threshold) == (n_merges, True)
    (merges,) = grow(emulate(), batch, DENSE, Tuning(32), [Stop(6, limit)])
    assert (len(merges.pairs), merges.at_threshold) == (3, False)


@pytest.mark.parametrize("instance", INSTANCES, ids=str)
def test_the_row_is_shared_if_it_fits_to_the_byte(emulate, instance):
    batch = [model_of(models.random_model("one_way", 0, 12) / (1 if instance.whole else 7))]

    def shared_bytes(limit):
        cupy = emulate()
        check_against_numpy(cupy, batch, instance, Tuning(32, shared_bytes=limit))
        return max(size for *_, size in cupy.card().launches)

    needed = shared_bytes(48 * 1024)
    assert shared_bytes(needed) == needed
    assert shared_bytes(needed - 1) == needed - 13 * instance.count_type.itemsize


@pytest.mark.parametrize("scale", [1, 7])
def test_no_bit_depends_on_the_block_or_the_launches(emulate, scale):
    """Both are chosen by timing, which differs from run to run."""
    batch, instance = (
        [model_of(models.random_model("plain", 3, 40) / scale)],
        Instance(False, scale == 1),
    )
    tunings = Tuning(32), Tuning(96, launch_seconds=0)
    (first,), (second,) = (grow(emulate(), batch, instance, t, [Stop(25)]) for t in tunings)
    assert_array_equal(first.log_evidence, second.log_evidence)
    assert_array_equal(first.scores, second.scores)
