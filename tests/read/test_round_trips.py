"""Random data in every form comes back exactly or is refused, whole and also cut short."""

import os
import warnings
import zlib

import numpy as np
import pytest

import bace_gpu as bg

from .forms import COUNT_FORMS, RUN_FORMS, lists, walks

# Each example is one data set, read whole and with two cuts.
EXAMPLES = [
    range(1),
    pytest.param(
        range(1, 1 + int(os.environ.get("BACE_GPU_EXAMPLES", 20))), marks=pytest.mark.long
    ),
]


def generator(name, seed):
    return np.random.default_rng([zlib.crc32(name.encode()), seed])


def random_runs(rng, kind):
    number = 1 if kind == "one" else rng.choice([2, 3, 4, 5, 7, 10, 12, 30])
    longest = rng.choice([61, 127, 333])
    uneven = kind == "any" and rng.random() < 0.7
    lengths = rng.integers(longest // 3, longest, number) if uneven else [longest] * number
    return walks(rng, lengths, rng.choice([4, 10, 50, 2000]), rng.choice([0.6, 0.8, 0.95]))


def random_counts(rng):
    size = rng.choice([2, 3, 4, 5, 9, 30])
    counts = rng.poisson(rng.choice([1, 20]), (size, size)) * (rng.random((size, size)) < 0.7)
    return counts + np.diag(rng.integers(50, 5000, size))


def attempt(read, path, **options):
    """What was read, or None, and the error or the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return read(path, **options), " ".join(str(warning.message) for warning in caught)
        except bg.InputError as error:
            return None, str(error)


def read_or_settle(read, path, settle):
    found, said = attempt(read, path)
    # Two or three numbered runs, or a handful of wrapped lines, may hold too little evidence for
    # a refusal. The warning must then name the option.
    warned = "was read as labels" in said or "labels but the last" in said
    if found is None or (warned and (settle.get("header") or "wrapped" in settle.values())):
        advised = {name: value for name, value in settle.items() if f"{name}={value!r}" in said}
        assert advised, said
        found, said = attempt(read, path, **advised)
        if found is None:  # a second question may follow from the answer to the first
            assert all(
                f"{name}={value!r}" in said for name, value in settle.items() - advised.items()
            ), said
            found, said = attempt(read, path, **settle)
    assert found is not None, said
    return found


def cuts(rng, file, path):
    content = path.read_bytes()
    for end in rng.integers(len(content)), len(content) - rng.integers(1, min(len(content), 30)):
        # The first line or two of a table are a whole file of another kind, such as one row.
        is_table = content.isascii() and content.count(b"\n") > 1
        if not is_table or content[:end].strip().count(b"\n") > 1:
            yield file(content[:end], "cut")


def is_prefix(found, runs):
    """Each trajectory begins its original, but for the one number that the cut went through."""
    if len(found) > 1 and len(found[-1]) == 1:  # a run's name, cut short, is another's
        found = found[:-1]
    if len(found) > len(runs) or any(len(a) > len(b) for a, b in zip(found, runs, strict=False)):
        return False
    wrong = [np.flatnonzero(a != b[: len(a)]) - len(a) for a, b in zip(found, runs, strict=False)]
    return np.concatenate(wrong).tolist() in ([], [-1])


@pytest.mark.parametrize("seeds", EXAMPLES, ids=["few", "many"])
@pytest.mark.parametrize("name", RUN_FORMS)
def test_trajectories(file, name, seeds):
    form = RUN_FORMS[name]
    for seed in seeds:
        runs = random_runs(rng := generator(name, seed), form.kind)
        path = file(form(runs))
        found = read_or_settle(bg.read_trajectories, path, form.settle)
        assert lists(found) == lists(runs), seed
        for cut in cuts(rng, file, path):
            found, said = attempt(bg.read_trajectories, cut)
            if found is not None and "wrapped" in form.settle.values():
                found = [np.concatenate(found)]  # whole lines alone may pass for rows
            if found is not None:
                assert is_prefix(found, runs) or "--layout" in said or "--header" in said, seed


@pytest.mark.parametrize("seeds", EXAMPLES, ids=["few", "many"])
@pytest.mark.parametrize("name", COUNT_FORMS)
def test_counts(file, name, seeds):
    form = COUNT_FORMS[name]
    for seed in seeds:
        counts = random_counts(rng := generator(name, seed))
        path = file(form(counts))
        found = read_or_settle(bg.read_counts, path, form.settle)
        assert found.toarray().tolist() == counts.tolist(), seed
        for cut in cuts(rng, file, path):
            if (found := attempt(bg.read_counts, cut)[0]) is not None:
                assert found.shape <= counts.shape, seed
                entries = found.tocoo()
                assert (entries.data != counts[entries.row, entries.col]).sum() <= 1, seed
