"""Distances between sequences, given as letters."""

from __future__ import annotations

import numpy as np

from ..._core.arrays import Array, Ints
from ..._core.numerics.jit import kernel

_WORD = 64


def distances(first: Array, second: Array) -> tuple[Ints, Ints]:
    """Return the Hamming and the Levenshtein distance of each pair of rows; an overhang counts as mismatches."""
    hamming, levenshtein = np.empty((2, len(first)), np.int64)
    _measure_rows(first, second, np.zeros(256, np.uint64), np.empty(first.shape[1], np.int8), hamming, levenshtein)
    return hamming, levenshtein


@kernel
def _measure_rows(first: Array, second: Array, matches: Array, steps: Array, hamming: Ints, levenshtein: Ints) -> None:
    """Fill in both distances. ``matches`` (zeroed, one a byte value) and ``steps`` are room for :func:`_edits`."""
    for row in range(len(first)):
        n_first = n_second = n_different = 0
        for at in range(first.shape[1]):
            n_first += first[row, at] != 0
            n_second += second[row, at] != 0
            n_different += first[row, at] != second[row, at]
        hamming[row] = n_different
        if n_different <= 1:
            levenshtein[row] = n_different
        else:
            levenshtein[row] = _edits(first[row, :n_first], second[row, :n_second], matches, steps)


@kernel
def _edits(pattern: Array, text: Array, matches: Array, steps: Array) -> int:
    """Return the edit distance by Myers's (1999) bit vectors, taking ``pattern`` a word of letters at a time.

    In the table of distances between prefixes, neighbours differ by -1, 0 or 1. The bits of ``rises`` and ``falls``
    hold those differences down a column, and ``steps`` those along the last row so far.
    """
    one = np.uint64(1)
    steps[: len(text)] = 1
    for start in range(0, len(pattern), _WORD):
        height = min(_WORD, len(pattern) - start)
        for at in range(height):
            matches[pattern[start + at]] |= one << np.uint64(at)
        bottom = np.uint64(height - 1)
        rises = ~np.uint64(0)
        falls = np.uint64(0)
        for column in range(len(text)):
            rose_above = np.uint64(steps[column] > 0)
            fell_above = np.uint64(steps[column] < 0)
            equal = matches[text[column]]
            free_down = equal | falls
            equal |= fell_above
            free_across = (((equal & rises) + rises) ^ rises) | equal
            rises_across = falls | ~(free_across | rises)
            falls_across = rises & free_across
            steps[column] = np.int64((rises_across >> bottom) & one) - np.int64((falls_across >> bottom) & one)
            rises_across = (rises_across << one) | rose_above
            falls_across = (falls_across << one) | fell_above
            rises = falls_across | ~(free_down | rises_across)
            falls = rises_across & free_down
        for at in range(height):
            matches[pattern[start + at]] = 0
    distance = len(pattern)
    for column in range(len(text)):
        distance += int(steps[column])
    return distance
