"""Pearson's chi-square test of the same tables, for comparison."""

from __future__ import annotations

import numpy as np

from ..._core.arrays import Floats
from ..._core.numerics.jit import kernel
from ..._core.numerics.pvalues import log_gamma_tail
from .tables import Counts, Tables


def pearson_statistics(tables: Tables, shares: Floats) -> Floats:
    """Return X^2 of each table, given each column's share of it."""
    statistics = np.empty(len(tables))
    _sum_squares(tables.counts, tables.depths, shares, statistics)
    return statistics


@kernel
def _sum_squares(counts: Counts, depths: Floats, shares: Floats, statistics: Floats) -> None:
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


def log_chi2_tail(statistics: Floats, degrees: Floats) -> Floats:
    """Return the log of the chi-square p-values, also where they underflow; 0 with no degree of freedom."""
    return log_gamma_tail(np.maximum(degrees, 1) / 2, np.where(degrees > 0, statistics, 0.0) / 2)
