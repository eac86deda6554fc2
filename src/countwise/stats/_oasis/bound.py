"""The statistic for given f and c, with its bound, its asymptotic p-value and its effect size; and Pearson's X^2."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..._core.arrays import Floats
from ..._core.numerics.jit import kernel
from .tables import Counts, Part, Tables, Weights, reciprocal

# Rows of what `_evaluate_each` fills. The bound is 2 exp(-exponent).
_STATISTIC, _LENGTH, _EFFECT_SIZE, _EXPONENT, _Z_SCORE = range(5)


class Evidence(NamedTuple):
    """One entry a table. The p-values are natural logarithms, not yet capped at 0."""

    statistic: Floats  #: For c as given.
    length: Floats  #: Of c, over the rows with counts.
    effect_size: Floats
    log_bound: Floats
    log_asymptotic: Floats


def evaluate(part: Part, f: Floats, c: Floats) -> Evidence:
    """Test each table with an ``f`` in [0, 1] and a ``c`` that were chosen without its counts."""
    out = np.zeros((5, len(part.counts.row_starts) - 1))
    _evaluate_each(*part, f, c, out)
    statistic, length, effect_size, exponent, z = out
    return Evidence(statistic, length, effect_size, math.log(2) - exponent, math.log(2) + log_ndtr(-z))


@kernel
def _evaluate_each(counts: Counts, weights: Weights, all_f: Floats, c: Floats, out: Floats) -> None:
    """Fill each table's column of ``out``, which is zero."""
    indptr, columns, values, row_starts, column_starts = counts
    inverse, root, spread = weights
    for table in range(len(row_starts) - 1):
        first, last = np.uint64(row_starts[table]), np.uint64(row_starts[table + 1])
        f = all_f[column_starts[table] :]
        depth = along = length = least = most = 0.0
        for row in range(first, last):
            depth += root[row] * root[row]
            along += c[row] * root[row]
            length += c[row] * c[row] * (root[row] > 0.0)
            least = min(least, c[row] * root[row])
            most = max(most, c[row] * root[row])
        out[_LENGTH, table] = math.sqrt(length)
        if depth == 0.0:
            continue
        along /= depth
        statistic = moment1 = moment2 = proxy = free = 0.0
        high = high_depth = low = low_depth = 0.0
        for row in range(first, last):
            total = squares = 0.0
            for k in range(indptr[row], indptr[row + 1]):
                weighted = values[k] * f[columns[k]]
                total += weighted
                squares += weighted * f[columns[k]]
            mean = total * inverse[row]
            v = root[row] * root[row]
            centred = (c[row] - along * root[row]) * (v > 0.0)
            statistic += centred * root[row] * mean
            free += centred * centred
            proxy += centred * centred * v * spread[row]
            moment1 += v * mean
            moment2 += v * squares * inverse[row]
            # A side of c may have no held-out counts; the statistic then compares the sides of the centred c.
            side = c[row] if least < 0.0 < most else centred
            above = v * (side > 0.0)
            below = v * (side < 0.0)
            high += above * mean
            high_depth += above
            low += below * mean
            low_depth += below
        if high_depth > 0.0 and low_depth > 0.0:
            out[_EFFECT_SIZE, table] = abs(high / high_depth - low / low_depth)
        variance = moment2 / depth - (moment1 / depth) ** 2
        # Otherwise gamma is 1 or f is constant, to rounding: the statistic is 0 whatever the counts.
        if free > 1e-20 * length and variance > 1e-14 * moment2 / depth:
            out[_STATISTIC, table] = statistic
            out[_EXPONENT, table] = 2.0 * statistic * statistic / proxy
            out[_Z_SCORE, table] = abs(statistic) / math.sqrt(variance * free)


def best_of(trials: list[Evidence], n_tried: int) -> Evidence:
    """Keep each table's smallest p-values, times ``n_tried``; the rest is that of the smallest bound, at unit c."""
    stacked = Evidence(*np.stack(trials, axis=1))
    winner = stacked.log_bound.argmin(axis=0)
    best = Evidence(*(field[winner, np.arange(len(winner))] for field in stacked))
    return Evidence(
        np.abs(best.statistic) * reciprocal(best.length),
        np.ones(len(winner)),
        best.effect_size,
        best.log_bound + math.log(n_tried),
        stacked.log_asymptotic.min(axis=0) + math.log(n_tried),
    )


def pearson_statistics(tables: Tables, shares: Floats) -> Floats:
    """Return X^2 of each table, given each column's share of it."""
    statistics = np.empty(len(tables))
    _sum_squares(tables.counts, tables.depths, shares, statistics)
    return statistics


@kernel
def _sum_squares(counts: Counts, depths: Floats, shares: Floats, statistics: Floats) -> None:
    """Write each table's X^2, from its nonzeros alone."""
    indptr, columns, values, row_starts, column_starts = counts
    for table in range(len(statistics)):
        own = shares[column_starts[table] : column_starts[table + 1]]
        total = 0.0
        for row in range(row_starts[table], row_starts[table + 1]):
            squares = covered = 0.0
            for k in range(indptr[row], indptr[row + 1]):
                share = own[columns[k]]
                squares += (values[k] - depths[row] * share) ** 2 / share
                covered += share
            total += squares / depths[row]
            if np.int64(indptr[row + 1] - indptr[row]) < len(own):
                total += depths[row] * max(1.0 - covered, 0.0)  # The zeros add their expected counts.
        statistics[table] = total
