"""Split each table into two halves that are independent under the null."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ..._core.arrays import Array, Floats, Ints
from ..._core.concentration import maximise
from ..._core.jit import kernel
from ..._core.random import binomial, branch, polya, uniform
from .tables import Counts, Part, Tables, segment_sums, weigh

#: Counts below this are split by look-up.
_TABULATED = 64
#: Counts below this are pooled in a histogram for the fit.
_POOLED = 16


def column_totals(counts: Counts) -> Floats:
    """Sum each column."""
    totals = np.zeros(counts.column_starts[-1])
    _add_columns(counts, totals)
    return totals


@kernel
def _add_columns(counts: Counts, totals: Floats) -> None:
    indptr, columns, values, row_starts, column_starts = counts
    for table in range(len(row_starts) - 1):
        own = totals[column_starts[table] :]
        for k in range(indptr[row_starts[table]], indptr[row_starts[table + 1]]):
            own[columns[k]] += values[k]


def composition(tables: Tables) -> Floats:
    """Return each column's share of its table's counts."""
    return column_totals(tables.counts) / tables.by_column(segment_sums(tables.depths, tables.counts.row_starts))


def fit_concentrations(tables: Tables, shares: Floats) -> Floats:
    """Return each table's maximum-likelihood concentration, with its composition fixed at ``shares``."""
    counts = tables.counts
    alpha0 = np.empty(len(tables))
    width = int(np.diff(counts.column_starts).max())
    room = int(np.diff(counts.indptr[counts.row_starts]).max()) + int(np.diff(counts.row_starts).max())
    _fit_each(counts, tables.depths, shares, np.zeros((width + 1, _POOLED), np.int64), np.empty((3, room)), alpha0)
    return alpha0


@kernel
def _fit_each(counts: Counts, depths: Floats, shares: Floats, pooled: Ints, terms: Floats, alpha0: Floats) -> None:
    """Write each table's likelihood as the terms that `maximise` takes; row totals pool in the last histogram."""
    indptr, columns, values, row_starts, column_starts = counts
    share, count, weight = terms[0], terms[1], terms[2]
    for table in range(len(alpha0)):
        own = shares[column_starts[table] : column_starts[table + 1]]
        n = 0
        for k in range(indptr[row_starts[table]], indptr[row_starts[table + 1]]):
            if values[k] < _POOLED:
                pooled[columns[k], np.uint64(values[k])] += 1
            else:
                share[n], count[n], weight[n] = own[columns[k]], values[k], 1.0
                n += 1
        for row in range(row_starts[table], row_starts[table + 1]):
            if depths[row] < _POOLED:
                pooled[len(own), int(depths[row])] -= 1
            else:
                share[n], count[n], weight[n] = 1.0, depths[row], -1.0
                n += 1
        for column in range(len(own) + 1):
            for x in range(1, _POOLED):
                if x > 1 and pooled[column, x] != 0:
                    share[n], count[n], weight[n] = own[column] if column < len(own) else 1.0, x, pooled[column, x]
                    n += 1
                pooled[column, x] = 0
        testable = len(own) > 1 and row_starts[table + 1] - row_starts[table] > 1
        alpha0[table] = maximise(share[:n], count[:n], weight[:n])[0] if testable else math.inf


@lru_cache(maxsize=8)
def _binomial_cdf(fraction: float) -> Floats:
    """Return P(Binomial(n, fraction) <= k) at [n, k]."""
    mass = np.zeros((_TABULATED, _TABULATED))
    mass[0, 0] = 1.0
    for n in range(1, _TABULATED):
        mass[n] = (1 - fraction) * mass[n - 1] + fraction * np.roll(mass[n - 1], 1)
    return np.where(np.tri(_TABULATED, k=-1, dtype=bool), np.cumsum(mass, axis=1), 1.0)


def split(tables: Tables, number: int, fraction: float, alpha0: Floats, shares: Floats) -> tuple[Part, Part]:
    """Return the training and the held-out half of split ``number``.

    Each count is dealt binomially, or by Polya's urn where ``alpha0`` is finite. The halves are then
    Dirichlet-multinomial with concentrations ``fraction * alpha0`` and ``(1 - fraction) * alpha0``.
    """
    whole = tables.counts
    drawn = np.empty(len(whole.values))
    _draw(whole, tables.samples, tables.streams, number, fraction, _binomial_cdf(fraction), alpha0, shares, drawn)
    indptr, columns, depths = np.empty_like(whole.indptr), np.empty_like(whole.columns), np.empty(len(tables.depths))
    values = np.empty(len(drawn))
    n = _separate(whole, drawn, indptr, columns, values, depths)
    train = whole._replace(indptr=indptr, columns=columns[:n], values=values[:n])
    held_out = whole._replace(values=drawn)
    return weigh(train, depths, fraction * alpha0), weigh(held_out, tables.depths - depths, (1 - fraction) * alpha0)


@kernel
def _draw(
    counts: Counts,
    samples: Ints,
    streams: Array,
    number: int,
    fraction: float,
    cdf: Floats,
    alpha0: Floats,
    shares: Floats,
    drawn: Floats,
) -> None:
    """Draw the training part of every entry, from the stream of its table, split and sample."""
    indptr, columns, values, row_starts, column_starts = counts
    for table in range(len(streams)):
        stream, concentration = branch(streams[table], number), alpha0[table]
        # A single count is Bernoulli under the urn too.
        tabulated = _TABULATED if concentration == math.inf else 2
        for row in range(row_starts[table], row_starts[table + 1]):
            state = branch(stream, samples[row])
            for k in range(indptr[row], indptr[row + 1]):
                x = np.int64(values[k])
                if x < tabulated:
                    state, u = uniform(state)
                    n = np.uint64(x)
                    # Four steps without a branch settle nearly every count of a sparse table.
                    part = int(u > cdf[n, 0]) + int(u > cdf[n, 1]) + int(u > cdf[n, 2]) + int(u > cdf[n, 3])
                    while u > cdf[n, np.uint64(part)]:
                        part += 1
                elif concentration == math.inf:
                    state, part = binomial(state, x, fraction)
                else:
                    state, part = polya(state, x, fraction, concentration * shares[column_starts[table] + columns[k]])
                drawn[k] = part


@kernel
def _separate(whole: Counts, drawn: Floats, indptr: Array, columns: Array, values: Floats, depths: Floats) -> int:
    """Pack the nonzero draws as the training half, and leave the held-out counts in ``drawn``."""
    whole_indptr, whole_columns, whole_values = whole.indptr, whole.columns, whole.values
    n = indptr[0] = np.uint64(0)
    for row in range(len(depths)):
        total = 0.0
        for k in range(whole_indptr[row], whole_indptr[row + 1]):
            part = drawn[k]
            columns[n], values[n], drawn[k] = whole_columns[k], part, whole_values[k] - part
            n += np.uint64(part > 0.0)
            total += part
        indptr[row + 1], depths[row] = n, total
    return int(n)
