"""Routines that sort a whole population. Each takes its size, and pointers to its result and its operands."""

import numba
import numpy as np

from .cache import address_of
from .intrinsics import inner_allocating as inner

Pointer = np.ndarray  # to doubles. Under Numba it is indexed like an array, but has no length
# A word holds a particle's number, and above it a key of three digits: the first bits of its value as a float32.
_NUMBER_BITS, _DIGIT_BITS = 34, 10
NUMBER, _DIGITS = 2**_NUMBER_BITS - 1, 2**_DIGIT_BITS
_FEW = 48  # particles. Up to this many, insertion sort is faster than radix sort


@inner
def _settle(x: np.ndarray, words: np.ndarray) -> None:
    """Sort words that have one key by their exact values. Equal values, as at an absorbing boundary, take no time."""
    for i in range(1, len(words)):
        word, j = words[i], i
        while j and x[words[j - 1] & NUMBER] > x[word & NUMBER]:
            words[j], j = words[j - 1], j - 1
        words[j] = word
        if i - j > _FEW:
            values, before = np.empty(len(words)), words.copy()
            for k in range(len(words)):
                values[k] = x[before[k] & NUMBER]
            for k, place in enumerate(np.argsort(values, kind="mergesort")):
                words[k] = before[place]
            return


@inner
def put_in_order(x: np.ndarray, words: np.ndarray, spare: np.ndarray) -> None:
    """Sort by a stable radix sort. Afterwards `words & NUMBER` are the particles from least to largest.

    Keys are made from the distance to one of the particles, so a population far from the origin loses no digits.
    """
    size = len(x)
    if size <= _FEW:
        for i in range(size):
            words[i] = i
        _settle(x, words[:size])
        return
    counts, centre = np.zeros((3, _DIGITS), np.int64), x[size // 2]
    for i in range(size):
        bits = np.int64(np.float32(x[i] - centre + 0.0).view(np.int32))
        spare[i] = ((bits ^ (bits >> 31 | 2**31)) >> 2 << _NUMBER_BITS) | i  # negative floats count backwards
    for i in range(size):
        for digit in range(3):
            counts[digit, np.uint64(spare[i] >> (_NUMBER_BITS + digit * _DIGIT_BITS) & (_DIGITS - 1))] += 1
    for digit in range(3):
        source, target = (words, spare) if digit == 1 else (spare, words)
        places, shift, before = counts[digit], _NUMBER_BITS + digit * _DIGIT_BITS, 0
        for value in range(_DIGITS):
            places[value], before = before, before + places[value]
        for i in range(size):
            word = source[i]
            bucket = np.uint64(word >> shift & (_DIGITS - 1))
            target[np.uint64(places[bucket])] = word
            places[bucket] += 1
    first = 0
    for i in range(1, size + 1):
        if i == size or (words[i] ^ words[first]) >> _NUMBER_BITS:
            if i - first > 1:
                _settle(x, words[first:i])
            first = i


def rank(size: int, result: Pointer, values: Pointer, scratch: Pointer) -> None:
    x, words = numba.carray(values, size), numba.carray(scratch, size).view(np.int64)
    put_in_order(x, words, numba.carray(result, size).view(np.int64))
    above, share = words[size - 1], 1.0
    for i in range(size - 1, -1, -1):
        word = words[i]
        if (word ^ above) >> _NUMBER_BITS or x[word & NUMBER] != x[above & NUMBER]:
            share = (i + 1) / size
        result[word & NUMBER], above = share, word


def quantile(size: int, result: Pointer, values: Pointer, level: Pointer) -> None:
    x = numba.carray(values, size)
    index = max(0, int(min(size * level[0], size)) - 2) if level[0] > 0 else 0  # not above it, whatever the rounding
    while index + 1 < size and (index + 1) / size < level[0]:
        index += 1
    result[0] = np.partition(x, index)[index]


def address(name: str, pointers: int) -> int:
    doubles = numba.types.CPointer(numba.types.float64)
    return address_of(globals()[name], numba.types.void(numba.types.int64, *[doubles] * pointers))
