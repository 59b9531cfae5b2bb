"""The seeds of many replicates at once.

NumPy takes longer to derive one than a GPU may leave the host for a whole replicate. Siblings
differ only in the last word of their entropy, so only its mixing is done here, as arrays. NumPy
promises that `SeedSequence` never changes; the scheme is O'Neill's `seed_seq_fe`.
"""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import DTypeLike, NDArray

Words = NDArray[np.uint32]

_BLOCK = 256  # siblings that are derived together
_POOL = 4  # words of 32 bits
_MIXING, _OUTPUT = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED)  # first key, and its factor
_LEFT, _RIGHT = np.uint32(0xCA01F9DD), np.uint32(0x4973F715)


def seed_words(seed: int, numbers: Sequence[int]) -> NDArray[np.uint64]:
    """`SeedSequence(seed, spawn_key=(number,)).generate_state(4, uint64)` for each number."""
    if max(numbers, default=0) >= 2**32:  # which are two words
        children = (np.random.SeedSequence(seed, spawn_key=(number,)) for number in numbers)
        return np.array([child.generate_state(4, np.uint64) for child in children])
    keys_used = _POOL * max(_POOL, -(-seed.bit_length() // 32))
    last_word = np.array(numbers, np.uint32)[:, None]
    hashed = _hashed(last_word, _MIXING, range(keys_used, keys_used + _POOL))
    pool = _folded(_LEFT * np.random.SeedSequence(seed).pool - _RIGHT * hashed)
    halves = _hashed(np.tile(pool, 2), _OUTPUT, range(2 * _POOL)).astype(np.uint64)
    return halves[:, 0::2] | halves[:, 1::2] << np.uint64(32)


def generator_of(seed: int, number: int) -> np.random.Generator:
    """The PCG64 of `SeedSequence(seed, spawn_key=(number,))`."""
    block, place = divmod(number, _BLOCK)
    derived = _Derived(_block_words(seed, block)[place])
    return np.random.Generator(np.random.PCG64(derived))  # type: ignore[arg-type]


@functools.lru_cache(maxsize=16)
def _block_words(seed: int, block: int) -> NDArray[np.uint64]:
    return seed_words(seed, range(block * _BLOCK, (block + 1) * _BLOCK))


class _Derived(ISeedSequence):
    """A row of `seed_words`, for `PCG64`."""

    def __init__(self, words: NDArray[np.uint64]) -> None:
        self._words = np.ascontiguousarray(words)

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> NDArray[np.uint64]:
        assert (n_words, dtype) == (len(self._words), np.uint64)
        return self._words


def _hashed(words: Words, scheme: tuple[int, int], steps: range) -> Words:
    """Each column has its own key, from a geometric series."""
    first, factor = scheme
    series = [first * pow(factor, step, 2**32) % 2**32 for step in (*steps, steps.stop)]
    keys = np.array(series, np.uint32)
    return _folded((words ^ keys[:-1]) * keys[1:])


def _folded(words: Words) -> Words:
    return words ^ words >> np.uint32(16)
