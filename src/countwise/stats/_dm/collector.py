"""The one pass over the counts that gives a `Histogram`."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.engine.block import Block, dense_blocks
from ..._core.engine.matrix import Matrix
from ..._core.numerics.jit import bare_kernel, inlined_kernel, kernel
from ..._core.numerics.jit.listing import list_above
from ..._core.numerics.jit.vectors import WIDTH, prefetch
from .bins import LEAST_BINNED, MOST_BINNED, Bins
from .histogram import Histogram
from .tally import Tally, merge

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
        codes = frozen(np.zeros(block.n_rows, np.int64) if codes is None else codes)
        self._add_entries(block, codes)
        totals = block.row_totals()
        is_counted = (totals > 0) & (codes >= 0)
        _extend(self.totals, self.shape[0], codes[is_counted], totals[is_counted])

    def _add_entries(self, block: Block, codes: Ints) -> None:
        room = min(len(block.data), _WAITING) + _STRIP
        most_binned = 0 if self.bins is None else MOST_BINNED
        beyond = _Beyond(np.empty(room, np.uint32), np.empty(room), most_binned)
        listed = []
        done = 0
        while done < len(block.data):
            done, front, back = _tally_entries(block.arrays, codes, done, self.shape[1], self.table, beyond)
            if self.bins is not None:
                self.bins.add(beyond.keys[:front], beyond.counts[:front])
            if back < room:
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
        small = Tally.with_room(int(np.count_nonzero(levels)))
        parts = [small.first(_list_cells(levels, n_features, small)), self.listed[0].in_floats()]
        sums = parts[0].totals(n_keys) + parts[1].totals(n_keys)
        if self.bins:
            rules, binned_sums = self.bins.rules(n_features, n_jobs)
            parts.append(rules)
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
def _list_cells(levels: Array, n_features: int, listed: Tally) -> int:
    """List the filled cells of a table (depth, n_keys) batch by batch, and return their number."""
    n_listed = np.uint64(0)
    for first_key in range(0, levels.shape[1], n_features):
        for level in range(len(levels)):
            weights = levels[level, first_key : first_key + n_features]
            for feature in range(n_features):
                listed.keys[n_listed] = first_key + feature
                listed.counts[n_listed] = level + 1
                listed.weights[n_listed] = weights[feature]
                n_listed += np.uint64(weights[feature] != 0)
    return int(n_listed)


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
