"""What a fitted model makes of each entry of a block.

Both transforms part into a factor for the row and a factor for the feature. Small counts, which are most of a
sparse matrix, take them from tables; the rest are computed directly.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.block import Block
from ..._core.jit import kernel, simd_kernel
from ..._core.lanes import deviance_terms, lane_log
from ..._core.special import log_rising_excess, scaled_digamma_rise, signed_root

#: The largest tabulated count.
_DEPTH = 32
#: The count x is tabulated for the `_BREADTH` / x most abundant features.
_BREADTH = 1 << 16
#: A contrast nearer to 0 than this has lost too many digits in the tables for its square root.
_TINY = 1e-6
_WAITING = 256

_COUNTS = np.arange(1.0, _DEPTH + 1)


class _Tables:
    """A model with ``pi`` (n_batches, n_features), all positive. Rows name their batch by ``codes``."""

    def __init__(self, alpha0: float, pi: Floats) -> None:
        self.alpha0, self.pi = alpha0, np.array(pi, np.float64, order="C")

    def _arguments(self, block: Block, codes: Ints | None) -> tuple[object, ...]:
        codes = np.zeros(block.n_rows, np.int64) if codes is None else codes
        return *block.arrays, block.row_totals(), frozen(codes), self.alpha0, frozen(self.pi)

    def _tabulate(self, term: Callable[[Floats, int], Floats]) -> tuple[Array, ...]:
        """Tabulate the sum over m < x of ``term(pi, m)`` for `_look_up`.

        Features are ranked by abundance, which keeps the busy part of the table in cache. Each count has a run
        of the table that ends in NaN, where the rarer features and the larger counts land.
        """
        order = np.argsort(-self.pi.sum(axis=0), kind="stable")
        ranks = np.empty(len(order), np.uint32)
        ranks[order] = np.arange(len(order))
        widths = np.minimum(len(order), [0, len(order), *(_BREADTH // np.arange(2, _DEPTH + 1)), 0])
        starts = np.cumsum(widths + 1) - (widths + 1)
        table = np.full((len(self.pi), starts[-1] + 1), np.nan)
        pi, running = self.pi[:, order], np.zeros(self.pi.shape)
        for count in range(1, _DEPTH + 1):
            width = widths[count]
            running[:, :width] += term(pi[:, :width], count - 1)
            table[:, starts[count] : starts[count] + width] = running[:, :width]
        return table, ranks, starts.astype(np.uint32), widths.astype(np.uint32)


class Contrast(_Tables):
    """The contrast c = sum over m < x of log((alpha0 x / n + m) / (alpha0 pi + m)), or with ``root`` the residual."""

    def __init__(self, alpha0: float, pi: Floats, *, root: bool) -> None:
        super().__init__(alpha0, pi)
        self.root = root
        self.tables = self._tabulate(lambda share, m: np.log(share + m / alpha0))

    def fill(self, block: Block, out: Array, codes: Ints | None = None) -> None:
        """Write the value of each stored entry to ``out``."""
        _fill_contrasts(*self._arguments(block, codes), *map(frozen, self.tables), self.root, out)


class Score(_Tables):
    """The score s = b g / (w sqrt(alpha0 (b + 1)))."""

    def __init__(self, alpha0: float, pi: Floats) -> None:
        super().__init__(alpha0, pi)
        self.tables = self._tabulate(lambda share, m: share / (share + m / alpha0) / np.sqrt(share + 1 / alpha0))

    def fill(self, block: Block, out: Array, codes: Ints | None = None) -> None:
        """Write the value of each stored entry to ``out``."""
        _fill_scores(*self._arguments(block, codes), *map(frozen, self.tables), out)


class LogProbability(_Tables):
    """The log-probability of each row given its total, with the multinomial coefficient."""

    def of_rows(self, block: Block, codes: Ints | None = None) -> Floats:
        """Return one value a row."""
        out = np.empty(block.n_rows)
        _fill_log_probabilities(*self._arguments(block, codes), out)
        return out


@kernel
def _look_up(count: int, column: int, table: Floats, ranks: Array, starts: Array, widths: Array) -> float:
    """Read a table without a branch; NaN if the entry is not in it. Unsigned indices spare numba's wraparound."""
    level = np.uint64(min(count, _DEPTH + 1))
    return table[starts[level] + min(ranks[np.uint32(column)], widths[level])]


@simd_kernel
def _tabulate_row(counts: Ints, total: float, alpha0: float, terms: Floats) -> None:
    """Set ``terms[x - 1]`` to the sum over m < x of log(x / total + m / alpha0), up to the row's largest count."""
    largest = 0
    for k in range(len(counts)):
        largest = max(largest, counts[k])
    # In this unit every factor is below 2 * _DEPTH, and only the first can be small: no product leaves the range.
    unit = 1.0 / total + 1.0 / alpha0
    per_count, per_step, log_unit = 1.0 / total / unit, 1.0 / alpha0 / unit, math.log(unit)
    for x in range(_DEPTH):
        terms[x] = 1.0
    for m in range(min(largest, _DEPTH)):
        for x in range(_DEPTH):
            terms[x] *= _COUNTS[x] * per_count + m * per_step if _COUNTS[x] > m else 1.0
    for x in range(_DEPTH):
        terms[x] = lane_log(terms[x]) + _COUNTS[x] * log_unit


@kernel
def _fill_contrasts(
    indptr: Ints,
    indices: Indices,
    data: Ints,
    totals: Ints,
    codes: Ints,
    alpha0: float,
    pi: Floats,
    tables: Floats,
    ranks: Array,
    starts: Array,
    widths: Array,
    root: bool,
    out: Array,
) -> None:
    row_terms = np.zeros(_DEPTH + 2)
    tabulated = row_terms[1:]
    # Entries beyond the tables wait here until there are enough of them to fill the processor's lanes.
    places, waiting, n_waiting = np.empty(_WAITING + len(ranks), np.int64), np.empty((5, _WAITING + len(ranks))), 0
    for row in range(len(totals)):
        first, last, total = indptr[row], indptr[row + 1], float(totals[row])
        if first == last:
            continue
        columns, counts, target, table = indices[first:last], data[first:last], out[first:last], tables[codes[row]]
        _tabulate_row(counts, total, alpha0, tabulated)
        for k in range(len(counts)):
            count = counts[k]
            value = row_terms[np.uint64(min(count, _DEPTH + 1))]
            value -= _look_up(count, columns[k], table, ranks, starts, widths)
            if not abs(value) > _TINY:
                places[n_waiting], waiting[0, n_waiting], waiting[1, n_waiting] = first + k, count, count / total
                waiting[2, n_waiting], waiting[3, n_waiting] = pi[codes[row], columns[k]], alpha0
                n_waiting += 1
            target[k] = value
        if n_waiting >= _WAITING or last == len(data):
            deviance_terms(waiting[0, :n_waiting], waiting[1], waiting[2], waiting[3], waiting[4])
            for k in range(n_waiting):
                out[places[k]] = waiting[4, k]
            n_waiting = 0
    if root:
        for k in range(len(data)):
            out[k] = signed_root(out[k])


@kernel
def _fill_scores(
    indptr: Ints,
    indices: Indices,
    data: Ints,
    totals: Ints,
    codes: Ints,
    alpha0: float,
    pi: Floats,
    tables: Floats,
    ranks: Array,
    starts: Array,
    widths: Array,
    out: Array,
) -> None:
    for row in range(len(totals)):
        scale = 1.0 / max(scaled_digamma_rise(alpha0, float(totals[row])), 1.0)
        first, last, table = indptr[row], indptr[row + 1], tables[codes[row]]
        columns, counts, target = indices[first:last], data[first:last], out[first:last]
        for k in range(len(counts)):
            value = _look_up(counts[k], columns[k], table, ranks, starts, widths)
            if math.isnan(value):
                share = pi[codes[row], columns[k]]
                value = scaled_digamma_rise(alpha0 * share, float(counts[k])) / math.sqrt(share + 1.0 / alpha0)
            target[k] = scale * value


@kernel
def _fill_log_probabilities(
    indptr: Ints, indices: Indices, data: Ints, totals: Ints, codes: Ints, alpha0: float, pi: Floats, out: Floats
) -> None:
    for row in range(len(totals)):
        value = math.lgamma(totals[row] + 1.0) - log_rising_excess(alpha0, float(totals[row]))
        for k in range(indptr[row], indptr[row + 1]):
            count, share = float(data[k]), pi[codes[row], indices[k]]
            value += count * math.log(share)
            if count > 1.0:
                value += log_rising_excess(alpha0 * share, count) - math.lgamma(count + 1.0)
        out[row] = value
