"""A batch of tables as one block-diagonal sparse matrix.

A row is a sample with counts in a table, and a column is a feature with counts in it. The sample contrasts
``c`` of a whole batch are then one vector over its rows, and the feature weights ``f`` one over its columns.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Ints
from ..._core.numerics.jit import kernel


class Counts(NamedTuple):
    """The entries of a batch, or of one half of it. Unsigned indices spare the kernels a test for wrap-around."""

    indptr: Array  #: uint64, one a row and one more.
    columns: Array  #: uint32, from 0 in each table.
    values: Array
    row_starts: Ints  #: One a table and one more.
    column_starts: Ints


class Weights(NamedTuple):
    """How each row enters the statistic under the null. All are 0 for a row with no counts."""

    inverse: Floats  #: 1 / n, for the row's total n.
    root: Floats  #: The square root of the effective depth v, which is n under the multinomial.
    spread: Floats  #: Four times the sub-Gaussian variance of the row's mean of f.


class Part(NamedTuple):
    """Counts with their weights: a training half, a held-out half, or the whole."""

    counts: Counts
    weights: Weights


@dataclass(frozen=True)
class Tables:
    """A batch, with each row's total and sample, each column's place in its table, and each table's stream."""

    counts: Counts
    depths: Floats
    samples: Ints
    places: Ints
    streams: Array

    def __len__(self) -> int:
        return len(self.streams)

    def by_row(self, values: Array) -> Array:
        """Repeat each table's value for its rows."""
        return np.repeat(values, np.diff(self.counts.row_starts))

    def by_column(self, values: Array) -> Array:
        """Repeat each table's value for its columns."""
        return np.repeat(values, np.diff(self.counts.column_starts))

    def whole(self, alpha0: Floats) -> Part:
        """Weigh the unsplit tables, given the concentration of each."""
        return weigh(self.counts, self.depths, alpha0)


def weigh(counts: Counts, depths: Floats, alpha0: Floats) -> Part:
    """Attach the weights for these row totals and each table's concentration."""
    weights = Weights(*np.empty((3, len(depths))))
    _fill_weights(counts.row_starts, depths, alpha0, *weights)
    return Part(counts, weights)


@kernel
def _fill_weights(
    row_starts: Ints, depths: Floats, alpha0: Floats, inverse: Floats, root: Floats, spread: Floats
) -> None:
    for table in range(len(alpha0)):
        excess = 1.0 / (alpha0[table] + 1.0)
        for row in range(np.uint64(row_starts[table]), np.uint64(row_starts[table + 1])):
            n = depths[row]
            inverse[row] = 1.0 / n if n > 0.0 else 0.0
            root[row] = math.sqrt(n / (1.0 + (n - 1.0) * excess)) if n > 0.0 else 0.0
            spread[row] = inverse[row] + excess if n > 0.0 else 0.0


def segment_sums(values: Array, starts: Ints) -> Array:
    """Sum the last axis over each table's rows or columns; a table with none gets 0."""
    sums = np.zeros((*values.shape[:-1], len(starts) - 1))
    filled = np.flatnonzero(np.diff(starts))
    sums[..., filled] = np.add.reduceat(values, starts[filled], axis=-1)
    return sums


def reciprocal(values: Array) -> Floats:
    """Return 1 / values, and 0 where they are not positive."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


def unit_length(values: Floats, starts: Ints) -> Floats:
    """Scale each table's part of a vector to length 1, unless it is 0."""
    return values * np.repeat(reciprocal(np.sqrt(segment_sums(values * values, starts))), np.diff(starts))
