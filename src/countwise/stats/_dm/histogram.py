"""One pass over the counts, reduced to all that the likelihood depends on.

That is how often each feature has each count and how often each row total occurs. The size of both is set by
the number of distinct values, not by the number of rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._core.arrays import Floats, Indices, Ints, frozen
from ..._core.block import Block
from ..._core.jit import kernel
from ..._core.matrix import Matrix

#: Counts up to this are tallied in a table; larger ones in a list, so that their size costs nothing.
_TABLE_DEPTH = 32
_TABLE_CELLS = 1 << 21
_LIST_LENGTH = 1 << 20


class Tally(NamedTuple):
    """Distinct (key, count) pairs, sorted by count and then key, and how often each occurs."""

    keys: Ints
    counts: Ints
    weights: Ints

    def totals(self, n_keys: int) -> Floats:
        """Sum the counts of each key."""
        return np.bincount(self.keys, self.counts * self.weights.astype(np.float64), n_keys)


def _merge(tallies: Sequence[Tally]) -> Tally:
    keys, counts, weights = (np.concatenate(parts) for parts in zip(*tallies, strict=True))
    if len(keys) == 0:
        return Tally(keys, counts, weights)
    span = int(keys.max()) + 1
    packs = span * (int(counts.max()) + 1) < 1 << 63
    order = np.argsort(counts * span + keys, kind="stable") if packs else np.lexsort((keys, counts))
    keys, counts = keys[order], counts[order]
    firsts = np.flatnonzero(np.concatenate([[True], (keys[1:] != keys[:-1]) | (counts[1:] != counts[:-1])]))
    return Tally(keys[firsts], counts[firsts], np.add.reduceat(weights[order], firsts))


@dataclass(frozen=True)
class Histogram:
    """The tally of nonzero ``entries``, keyed by batch * n_features + feature, and of row ``totals`` by batch."""

    entries: Tally
    totals: Tally
    shape: tuple[int, int]

    def feature_totals(self) -> Floats:
        """Return the counts of each feature in each batch, (n_batches, n_features)."""
        return self.entries.totals(self.shape[0] * self.shape[1]).reshape(self.shape)

    def terms(self, pi: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the shares, counts and weights that `_core.concentration` takes, for the composition ``pi``."""
        repeated = self.entries.counts > 1
        share = np.concatenate([pi.ravel()[self.entries.keys[repeated]], np.ones(len(self.totals.keys))])
        count = np.concatenate([self.entries.counts[repeated], self.totals.counts], dtype=np.float64)
        weight = np.concatenate([self.entries.weights[repeated], -self.totals.weights], dtype=np.float64)
        return share, count, weight

    def multinomial_log_likelihood(self, pi: Floats) -> float:
        """Return the log-likelihood at alpha0 = infinity, with the multinomial coefficients."""
        keys, counts, weights = self.entries
        entries = weights * (counts * np.log(pi.ravel()[keys]) - gammaln(counts + 1.0))
        return float(entries.sum() + (self.totals.weights * gammaln(self.totals.counts + 1.0)).sum())


def summarise(matrix: Matrix, codes: Ints | None = None, n_batches: int = 1) -> Histogram:
    """Read the matrix once. ``codes`` gives each row's batch; a row with -1 is left out."""
    start = partial(_Collector, (n_batches, matrix.shape[1]))
    per_row = () if codes is None else (codes,)
    return matrix.scan(start, _Collector.add, *per_row, finish=_Collector.finish, merge=_add_histograms)[0]


def _add_histograms(left: Histogram, right: Histogram) -> Histogram:
    return Histogram(_merge([left.entries, right.entries]), _merge([left.totals, right.totals]), left.shape)


class _Collector:
    """A histogram while it is being filled."""

    def __init__(self, shape: tuple[int, int]) -> None:
        n_keys = shape[0] * shape[1]
        self.shape = shape
        self.table = np.zeros((min(_TABLE_DEPTH, max(1, _TABLE_CELLS // n_keys)), n_keys), np.int64)
        self.large: list[Tally] = []
        self.totals: list[Tally] = []

    def add(self, block: Block, codes: Ints | None = None) -> None:
        codes = frozen(np.zeros(block.n_rows, np.int64) if codes is None else codes)
        totals, large = np.zeros(block.n_rows, np.int64), np.empty((2, len(block.data)), np.int64)
        n_large = _tally_block(*block.arrays, codes, self.shape[1], self.table, totals, large)
        _extend(self.large, *large[:, :n_large].copy())
        _extend(self.totals, codes[totals > 0], totals[totals > 0])

    def finish(self) -> Histogram:
        cells = np.flatnonzero(self.table != 0)
        levels, keys = np.divmod(cells, self.table.shape[1])
        small = Tally(keys, levels + 1, self.table.ravel()[cells])
        return Histogram(_merge([small, *self.large]), _merge(self.totals), self.shape)


def _extend(tallies: list[Tally], keys: Ints, counts: Ints) -> None:
    """Append single occurrences, and compact the list once they outnumber what is already compacted."""
    tallies.append(Tally(keys, counts, np.ones(len(keys), np.int64)))
    if len(tallies) > 256 or sum(len(tally.keys) for tally in tallies) > 2 * len(tallies[0].keys) + _LIST_LENGTH:
        tallies[:] = [_merge(tallies)]


@kernel
def _tally_block(
    indptr: Ints, indices: Indices, data: Ints, codes: Ints, n_features: int, table: Ints, totals: Ints, large: Ints
) -> int:
    """Add small counts to ``table`` (depth, keys), list the others in ``large`` (2, room), and sum each row."""
    depth, n_large = table.shape[0], 0
    for row in range(len(codes)):
        if codes[row] < 0:
            continue
        offset, total = codes[row] * n_features, 0
        columns, counts = indices[indptr[row] : indptr[row + 1]], data[indptr[row] : indptr[row + 1]]
        for k in range(len(counts)):
            count, key = counts[k], offset + columns[k]
            total += count
            if count <= depth:
                table[np.uint64(count - 1), np.uint64(key)] += 1
            else:
                large[0, n_large], large[1, n_large] = key, count
                n_large += 1
        totals[row] = total
    return n_large
