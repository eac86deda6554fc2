"""How often each pair of a key and a count occurs."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Ints
from ..._core.numerics.jit import kernel
from ..._core.numerics.jit.vectors import prefetch

#: An odd multiplier near 2^32 over the golden ratio, which spreads any run of counts evenly over a hash table.
_SCRAMBLE = np.uint64(0x9E3779B1)
_LOW_HALF = np.uint64(0xFFFFFFFF)
#: A pair's place is requested from memory so many pairs before it is written, and its cursor twice as many.
_AHEAD = 16


class Tally(NamedTuple):
    """Pairs of a key and a count, and how often each occurs. After :func:`merge` they are distinct and in key order."""

    keys: Ints
    #: int64 while they are merged, and float64 in a histogram, as are the weights.
    counts: Array
    weights: Array

    @classmethod
    def with_room(cls, n_pairs: int) -> Tally:
        """Make room for pairs in floats, and for one more, which a kernel that lists without a branch overwrites."""
        return cls(np.empty(n_pairs + 1, np.int64), np.empty(n_pairs + 1), np.empty(n_pairs + 1))

    @classmethod
    def joined(cls, tallies: Sequence[Tally]) -> Tally:
        """List tallies one after another, without merging."""
        return cls(*map(np.concatenate, zip(*tallies, strict=True)))

    def first(self, n_pairs: int) -> Tally:
        """Return a view of the first pairs."""
        return Tally(*(array[:n_pairs] for array in self))

    def in_floats(self) -> Tally:
        """Convert the counts and weights."""
        return Tally(self.keys, self.counts.astype(np.float64), self.weights.astype(np.float64))

    def totals(self, n_keys: int) -> Floats:
        """Sum the counts of each key."""
        sums = np.zeros(n_keys)
        _add_totals(self, sums)
        return sums

    def split(self, n_batches: int, width: int) -> list[Tally]:
        """Return a view of each batch of ``width`` keys. The pairs must be listed batch by batch."""
        ends = np.searchsorted(self.keys, width * np.arange(n_batches + 1))
        return [Tally(*(array[start:end] for array in self)) for start, end in pairwise(ends)]


def merge(tallies: Sequence[Tally], n_keys: int) -> Tally:
    """Add tallies in linear time: group the pairs by key, and find each key's repeats by hashing."""
    if not any(len(tally.keys) for tally in tallies):
        return Tally(*np.empty((3, 0), np.int64))
    cursors = np.zeros(n_keys + 1, np.int64)
    for tally in tallies:
        _count_keys(tally.keys, cursors[1:])
    longest = int(cursors.max())
    np.cumsum(cursors, out=cursors)
    merged = Tally(*(np.empty(cursors[-1], np.int64) for _ in Tally._fields))
    for tally in tallies:
        _group(tally, cursors, merged)
    n_distinct = _join_repeats(cursors[:-1], merged, np.full(4 << longest.bit_length(), -1))
    is_mostly_room = 2 * n_distinct < len(merged.keys)
    return Tally(*(array[:n_distinct].copy() if is_mostly_room else array[:n_distinct] for array in merged))


@kernel
def _add_totals(tally: Tally, sums: Floats) -> None:
    """Add each count, as often as it occurs, to its key's sum."""
    keys, counts, weights = tally
    for k in range(len(keys)):
        sums[np.uint64(keys[k])] += float(counts[k]) * weights[k]


@kernel
def _count_keys(keys: Ints, sizes: Ints) -> None:
    """Count how often each key is listed."""
    for key in keys:
        sizes[np.uint64(key)] += 1


@kernel
def _group(tally: Tally, cursors: Ints, grouped: Tally) -> None:
    """Write each count and weight at its key's cursor, and advance that."""
    keys, counts, weights = tally
    last = len(keys) - 1
    for k in range(len(keys)):
        prefetch(cursors, keys[min(k + 2 * _AHEAD, last)])
        coming = cursors[np.uint64(keys[min(k + _AHEAD, last)])]
        prefetch(grouped.counts, coming)
        prefetch(grouped.weights, coming)
        key = np.uint64(keys[k])
        place = np.uint64(cursors[key])
        cursors[key] += 1
        grouped.counts[place] = counts[k]
        grouped.weights[place] = weights[k]


@kernel
def _join_repeats(ends: Ints, grouped: Tally, seen: Ints) -> int:
    """Keep the first of each key's equal counts, in place, and return how many pairs are left.

    ``seen`` is a hash table of places, filled with -1. It is never cleared: a place before the key's first is empty.
    """
    keys, counts, weights = grouped
    n_kept = 0
    start = 0
    for key in range(len(ends)):
        first_kept = n_kept
        n_bits = 1
        while 1 << n_bits < 4 * (ends[key] - start):
            n_bits += 1
        shift = np.uint64(32 - n_bits)
        mask = np.uint64((1 << n_bits) - 1)
        for k in range(start, ends[key]):
            count = counts[k]
            weight = weights[k]
            folded = np.uint64(count ^ (count >> 32)) & _LOW_HALF
            slot = (folded * _SCRAMBLE & _LOW_HALF) >> shift
            while seen[slot] >= first_kept and counts[seen[slot]] != count:
                slot = slot + np.uint64(1) & mask
            if seen[slot] >= first_kept:
                weights[seen[slot]] += weight
            else:
                seen[slot] = n_kept
                keys[n_kept] = key
                counts[n_kept] = count
                weights[n_kept] = weight
                n_kept += 1
        start = ends[key]
    return n_kept
