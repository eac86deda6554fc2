"""Counts reduced, in one pass, to all that the likelihood depends on.

That is how often each feature has each count and how often each row total occurs. The size of both is set by
the range of the values, not by the number of rows.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.engine.block import Block, dense_blocks
from ..._core.engine.matrix import Matrix
from ..._core.numerics.concentration import COUNT, SHARE, WEIGHT, Terms
from ..._core.numerics.jit import bare_kernel, inlined_kernel, kernel
from ..._core.numerics.jit.vectors import WIDTH, list_above, prefetch
from ..._core.numerics.special import sum_log_factorials
from .bins import LEAST_BINNED, MOST_BINNED, Bins

#: The table has about so many cells, and a level for each count up to its depth.
_CELLS = 1 << 17
_MOST_DEPTH = 1023
#: With more keys than this, bins would take more memory than a list, and the table has only the commonest counts.
_MOST_BINNED_KEYS = 1 << 17
_LEAST_DEPTH = 2
#: A list is compacted once it has gained so many entries, or holds so many tallies.
_LIST_LENGTH = 1 << 22
_MOST_TALLIES = 256
#: Entries whose cells are worked out together.
_STRIP = 2048
#: Counts beyond the table are passed on once there are so many, while they are still in cache.
_WAITING = 1 << 16
#: An odd multiplier near 2^32 over the golden ratio, which spreads any run of counts evenly over a hash table.
_SCRAMBLE = np.uint64(0x9E3779B1)
_LOW_HALF = np.uint64(0xFFFFFFFF)
#: A pair's place is requested from memory so many pairs before it is written, and its cursor twice as many.
_AHEAD = 16


def summarise(matrix: Matrix, codes: Ints | None = None, n_batches: int = 1) -> Histogram:
    """Read the matrix once. ``codes`` gives each row's batch; a row with -1 is left out."""
    start = partial(Collector.empty, (n_batches, matrix.shape[1]), matrix.shape[0])
    per_row = () if codes is None else (codes,)
    collector, _ = matrix.unwidened().scan(start, Collector.add, *per_row, finish=Collector.compact)
    return collector.histogram(matrix.n_jobs)


def summarise_sums(totals: Ints) -> Histogram:
    """Do as :func:`summarise` for a dense array of sums of counts, which need no validation."""
    collector = Collector.empty((1, totals.shape[1]), len(totals))
    for block in dense_blocks(totals):
        collector.add(block)
    return collector.compact().histogram()


class Tally(NamedTuple):
    """Pairs of a key and a count, and how often each occurs. After :func:`merge` they are distinct and in key order."""

    keys: Ints
    #: int64 while they are merged, and float64 in a histogram, as are the weights.
    counts: Array
    weights: Array

    @classmethod
    def joined(cls, tallies: Sequence[Tally]) -> Tally:
        """List tallies one after another, without merging."""
        return cls(*map(np.concatenate, zip(*tallies, strict=True)))

    def in_floats(self) -> Tally:
        """Convert the counts and weights."""
        return Tally(self.keys, self.counts.astype(np.float64), self.weights.astype(np.float64))

    def totals(self, n_keys: int) -> Floats:
        """Sum the counts of each key."""
        sums = np.zeros(n_keys)
        np.add.at(sums, self.keys, self.counts * self.weights)
        return sums

    def split(self, n_batches: int, width: int) -> list[Tally]:
        """Return a view of each batch of ``width`` keys. The pairs must be listed batch by batch."""
        ends = np.searchsorted(self.keys, width * np.arange(n_batches + 1))
        return [Tally(*(array[start:end] for array in self)) for start, end in pairwise(ends)]


class Histogram(NamedTuple):
    """The tally of nonzero ``entries``, keyed by batch * n_features + feature, and of row ``totals`` by batch.

    Both are listed batch by batch. Among the entries, large counts may be replaced by the Gauss rules of `bins`.
    """

    entries: Tally
    totals: Tally
    #: The counts of each feature in each batch, (n_batches, n_features).
    feature_totals: Floats

    def by_batch(self) -> list[Histogram]:
        """Give each batch a histogram of its own."""
        n_batches, n_features = self.feature_totals.shape
        parts = zip(self.entries.split(n_batches, n_features), self.totals.split(n_batches, 1), strict=True)
        return [
            Histogram(
                entries._replace(keys=entries.keys - batch * n_features),
                totals._replace(keys=totals.keys - batch),
                self.feature_totals[batch : batch + 1],
            )
            for batch, (entries, totals) in enumerate(parts)
        ]

    def without(self, batch: int) -> Histogram:
        """Leave a batch empty."""
        is_kept = np.arange(len(self.feature_totals)) != batch
        kept_entries = is_kept[self.entries.keys // self.feature_totals.shape[1]]
        entries = Tally(*(array[kept_entries] for array in self.entries))
        totals = Tally(*(array[is_kept[self.totals.keys]] for array in self.totals))
        return Histogram(entries, totals, self.feature_totals * is_kept[:, None])

    def terms(self, pi: Floats) -> Terms:
        """Return the shares, counts and weights that `numerics.concentration` takes, for the composition ``pi``."""
        return pooled_terms([self], pi)

    def multinomial_log_likelihood(self, pi: Floats) -> float:
        """Return the log-likelihood at alpha0 = infinity, with the multinomial coefficients."""
        totals = self.feature_totals
        seen = totals > 0
        coefficients = sum_log_factorials(*self.totals[1:]) - sum_log_factorials(*self.entries[1:])
        return float((totals[seen] * np.log(pi.reshape(totals.shape)[seen])).sum() + coefficients)


def pooled_composition(histograms: Sequence[Histogram]) -> Floats:
    """Return the composition of some histograms of one batch each, which have counts."""
    totals = reduce(np.add, (part.feature_totals for part in histograms))
    return totals / totals.sum()


def pooled_terms(histograms: Sequence[Histogram], pi: Floats) -> Terms:
    """Do as :meth:`Histogram.terms` for the rows of several histograms together. The rows' totals come last."""
    terms = np.empty((3, sum(len(part.entries.keys) + len(part.totals.keys) for part in histograms)))
    shares = frozen(np.ascontiguousarray(pi).ravel())
    end = 0
    for part in histograms:
        end = _append_entries(part.entries, shares, terms, end)
    for part in histograms:
        place = slice(end, end + len(part.totals.keys))
        terms[SHARE, place] = 1.0
        terms[COUNT, place] = part.totals.counts
        terms[WEIGHT, place] = -part.totals.weights
        end = place.stop
    share, count, weight = terms[:, :end]
    return share, count, weight


@kernel
def _append_entries(entries: Tally, pi: Floats, terms: Floats, end: int) -> int:
    """Write a term for each entry above 1 to ``terms`` (3, n) from ``end`` on, and return the new end."""
    keys, counts, weights = entries
    place = np.uint64(end)
    for k in range(len(keys)):
        terms[SHARE, place] = pi[np.uint64(keys[k])]
        terms[COUNT, place] = counts[k]
        terms[WEIGHT, place] = weights[k]
        place += np.uint64(counts[k] > 1)
    return int(place)


class _Beyond(NamedTuple):
    """Counts that are too large for the table. Those up to ``most_binned`` fill it from the front, others the back."""

    keys: Array
    counts: Floats
    most_binned: int


@dataclass
class Collector:
    """A histogram while it is being filled. Small counts go to a table, larger ones to bins, and the rest to a list."""

    shape: tuple[int, int]
    #: How often each key has each count, (depth + 1, n_keys). The last level takes all larger counts, and is not read.
    table: Array
    bins: Bins | None
    listed: list[Tally]
    totals: list[Tally]

    @classmethod
    def empty(cls, shape: tuple[int, int], n_rows: int) -> Collector:
        """Start on (n_batches, n_features), for at most ``n_rows`` in this and all collectors that are added to it."""
        n_keys = shape[0] * shape[1]
        depth = _LEAST_DEPTH
        bins = None
        if n_keys <= _MOST_BINNED_KEYS:
            depth = min(max(_CELLS // n_keys, LEAST_BINNED - 1), _MOST_DEPTH)
            bins = Bins(n_keys)
        # A cell counts rows. The narrower it is, the more of the table stays in cache.
        cell_type = np.uint16 if n_rows <= np.iinfo(np.uint16).max else np.uint32
        return cls(shape, np.zeros((depth + 1, n_keys), cell_type), bins, listed=[], totals=[])

    def add(self, block: Block, codes: Ints | None = None) -> None:
        """Tally a block, given the batch of each row."""
        codes = block.batches(codes)
        self._add_entries(block, codes)
        totals = block.row_totals()
        is_counted = (totals > 0) & (codes >= 0)
        _extend(self.totals, self.shape[0], codes[is_counted], totals[is_counted])

    def _add_entries(self, block: Block, codes: Ints) -> None:
        capacity = min(len(block.data), _WAITING) + _STRIP
        most_binned = 0 if self.bins is None else MOST_BINNED
        beyond = _Beyond(np.empty(capacity, np.uint32), np.empty(capacity), most_binned)
        listed = []
        done = 0
        while done < len(block.data):
            done, front, back = _tally_entries(block.arrays, codes, done, self.shape[1], self.table, beyond)
            if self.bins is not None:
                self.bins.add(beyond.keys[:front], beyond.counts[:front])
            if back < capacity:
                listed.append((beyond.keys[back:].copy(), beyond.counts[back:].copy()))
        if listed:
            keys, counts = map(np.concatenate, zip(*listed, strict=True))
            _extend(self.listed, self.table.shape[1], keys, counts)

    def compact(self) -> Collector:
        """Join the repeats in the lists."""
        self.listed = [merge(self.listed, self.table.shape[1])]
        self.totals = [merge(self.totals, self.shape[0])]
        return self

    def __iadd__(self, other: Collector) -> Collector:
        """Take in the rows of another collector, and compact."""
        self.table += other.table
        if self.bins is not None and other.bins is not None:
            self.bins.absorb(other.bins)
        self.listed += other.listed
        self.totals += other.totals
        return self.compact()

    def __add__(self, other: Collector) -> Collector:
        both = copy.deepcopy(self)
        both += other
        return both

    def histogram(self, n_jobs: int = 1) -> Histogram:
        """List what a compact collector holds."""
        n_batches, n_features = self.shape
        n_keys = n_batches * n_features
        levels = self.table[:-1]
        # The kernel lists without a branch, and so writes one pair more than it keeps.
        capacity = int(np.count_nonzero(levels)) + 1
        small = Tally(np.empty(capacity, np.int64), np.empty(capacity), np.empty(capacity))
        _list_cells(levels, n_features, small)
        parts = [Tally(*(array[:-1] for array in small)), self.listed[0].in_floats()]
        sums = parts[0].totals(n_keys) + parts[1].totals(n_keys)
        if self.bins:
            rules, binned_sums = self.bins.rules(n_features, n_jobs)
            parts.append(Tally(*rules))
            sums += binned_sums
        by_batch = zip(*(part.split(n_batches, n_features) for part in parts), strict=True)
        entries = Tally.joined([part for batch in by_batch for part in batch])
        return Histogram(entries, self.totals[0].in_floats(), sums.reshape(self.shape))


def _extend(tallies: list[Tally], n_keys: int, keys: Array, counts: Array) -> None:
    """Append single occurrences, and compact the list once they outnumber what is already compacted."""
    tallies.append(Tally(keys.astype(np.int64), counts.astype(np.int64), np.ones(len(keys), np.int64)))
    n_listed = sum(len(tally.keys) for tally in tallies)
    if len(tallies) > _MOST_TALLIES or n_listed > 2 * len(tallies[0].keys) + _LIST_LENGTH:
        tallies[:] = [merge(tallies, n_keys)]


@bare_kernel
def _list_cells(levels: Array, n_features: int, listed: Tally) -> None:
    """List the filled cells of a table (depth, n_keys), batch by batch."""
    n_listed = np.uint64(0)
    for first_key in range(0, levels.shape[1], n_features):
        for level in range(len(levels)):
            weights = levels[level, first_key : first_key + n_features]
            for feature in range(n_features):
                listed.keys[n_listed] = first_key + feature
                listed.counts[n_listed] = level + 1
                listed.weights[n_listed] = weights[feature]
                n_listed += np.uint64(weights[feature] != 0)


@kernel
def _tally_entries(
    block: tuple[Ints, Indices, Array], codes: Ints, done: int, n_features: int, table: Array, beyond: _Beyond
) -> tuple[int, int, int]:
    """Add the entries from ``done`` on to ``table``, until ``beyond`` is full.

    Returns the entry that is next, where the front of ``beyond`` ends and where its back begins.
    """
    indptr, indices, data = block
    tallies = table.reshape(-1)
    cells = np.empty(_STRIP, np.uint32)
    places = np.empty(_STRIP, np.uint32)
    front = 0
    back = len(beyond.keys)
    for row in range(len(codes)):
        end = indptr[row + 1]
        # Rows that follow one another in a batch are taken as one, when the last of them is reached.
        is_continued = row + 1 < len(codes) and codes[row + 1] == codes[row]
        if end <= done or is_continued:
            continue
        if codes[row] < 0:
            done = end
            continue
        first_key = codes[row] * n_features
        for start in range(done, end, _STRIP):
            if back - front < _STRIP:
                return start, front, back
            columns = indices[start : min(start + _STRIP, end)]
            counts = data[start : min(start + _STRIP, end)]
            _locate(first_key, columns, counts, table.shape, cells)
            _count_cells(block, start + len(counts), cells[: len(counts)], tallies)
            for k in range(list_above(counts, np.float32(len(table) - 1), places)):
                count = counts[places[k]]
                if count <= beyond.most_binned:
                    place = np.uint64(front)
                    front += 1
                else:
                    back -= 1
                    place = np.uint64(back)
                beyond.keys[place] = first_key + columns[places[k]]
                beyond.counts[place] = count
        done = end
    return done, front, back


@inlined_kernel
def _count_cells(block: tuple[Ints, Indices, Array], next_entry: int, cells: Array, tallies: Array) -> None:
    """Add 1 to each of the ``cells``, and meanwhile fetch as many of the block's next entries from memory."""
    _, indices, data = block
    n_whole = len(cells) // WIDTH * WIDTH
    for start in range(0, n_whole, WIDTH):
        prefetch(indices, next_entry + start)
        prefetch(data, next_entry + start)
        for k in range(WIDTH):
            tallies[cells[np.uint64(start + k)]] += 1
    for k in range(n_whole, len(cells)):
        tallies[cells[k]] += 1


@inlined_kernel
def _locate(first_key: int, columns: Indices, counts: Array, shape: tuple[int, int], cells: Array) -> None:
    """Find each entry's place in the flattened table, in a loop of its own so that it vectorises."""
    last = np.float32(shape[0])
    n_keys = np.uint32(shape[1])
    # Every step is cut to 32 bits, which doubles the lanes.
    offset = np.uint32(first_key)
    for k in range(len(counts)):
        level = np.uint32(np.int32(min(np.float32(counts[k]), last)) - 1)
        cells[k] = np.uint32(level * n_keys) + np.uint32(offset + np.uint32(columns[k]))


def merge(tallies: Sequence[Tally], n_keys: int) -> Tally:
    """Add tallies in linear time: group the pairs by key, and find each key's repeats by hashing.

    With ``np.lexsort``, ``dm_residuals`` takes 4 times as long on deep counts in 30 batches.
    """
    if not any(len(tally.keys) for tally in tallies):
        return Tally(*np.empty((3, 0), np.int64))
    cursors = np.zeros(n_keys + 1, np.int64)
    for tally in tallies:
        np.add.at(cursors[1:], tally.keys, 1)
    longest = int(cursors.max())
    np.cumsum(cursors, out=cursors)
    merged = Tally(*(np.empty(cursors[-1], np.int64) for _ in Tally._fields))
    for tally in tallies:
        _group(tally, cursors, merged)
    n_distinct = _join_repeats(cursors[:-1], merged, np.full(4 << longest.bit_length(), -1))
    is_mostly_unused = 2 * n_distinct < len(merged.keys)
    return Tally(*(array[:n_distinct].copy() if is_mostly_unused else array[:n_distinct] for array in merged))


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
