"""The vector logarithms, and the error bound on which the cpu engine's shortcuts rest."""

import numba
import numpy as np
from numpy.testing import assert_allclose

from bace_gpu._compiled.exact import divergence, sum_xlogx
from bace_gpu._compiled.pointers import as_pointers
from bace_gpu._compiled.sketch import (
    RELATIVE_ERROR,
    choose_packing,
    pack,
    rough_g,
    rough_overlap,
    scaled,
    upper_bound,
)

from ..checks import printed_score


def g(a, b):
    return a * np.log1p(b / a) + b * np.log1p(a / b)


def test_rough_g_is_within_its_stated_error():
    ratios = np.concatenate([np.linspace(1e-6, 1, 400_000), np.logspace(-37, 0, 400_000)])
    rough = numba.vectorize(lambda a, b: rough_g(a, b))
    error = np.abs(rough(3.7 * ratios, 3.7) / g(3.7 * ratios, 3.7) - 1).max()
    assert RELATIVE_ERROR / 2 < error < RELATIVE_ERROR - 1e-5
    assert rough(0.0, 5.0) == rough(0.0, 0.0) == 0


def test_sketches_bound_the_overlap_from_above():
    @numba.njit
    def bound(packing, a, b):
        words, dense = (
            np.zeros(len(a) + 16, np.uint32),
            np.zeros(packing.blank_column + 1, np.float32),
        )
        for column in range(len(a)):
            words[column], dense[column] = (
                pack(packing, a[column], column),
                scaled(packing, b[column]),
            )
        overlap = rough_overlap(as_pointers(words), len(a), as_pointers(dense), packing)
        return upper_bound(packing, overlap, len(a)), words, dense

    rng = np.random.default_rng(0)
    for n_columns, decades, slack in (100, 3, 1.002), (10**5, 3, 1.01), (10**7, 3, 2), (99, 40, 2):
        for length in 1, 7, 8, 9, 99:
            a, b = 10 ** rng.uniform(0, decades, (2, length))
            found = bound(choose_packing(n_columns, a.sum() + b.sum()), a, b)[0]
            assert g(a, b).sum() <= found <= slack * g(a, b).sum() + 1e-15 * (a.sum() + b.sum())


def test_exact_sums():
    @numba.njit
    def sums(a, b, length, u, v):
        first, second = as_pointers((a, b))
        return sum_xlogx(first, length), divergence(first, second, length, u, v)

    rng = np.random.default_rng(1)
    for length in range(2, 30):
        a, b = 10 ** rng.uniform(-3, 9, (2, length)) * (rng.random((2, length)) < 0.8)
        a[0] = b[1] = 1.5e6
        padded = (np.append(row, [np.nan] * 16) for row in (a, b))
        found = sums(*padded, length, a.sum(), b.sum())
        assert_allclose(found[0], (a[a > 0] * np.log(a[a > 0])).sum(), rtol=1e-14)
        assert_allclose(found[1], printed_score(a, b), rtol=1e-10)
