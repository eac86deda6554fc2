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
from .cells import depth_for, flagged, lay_out, locate

#: The largest tabulated count.
_DEPTH = 32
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
        return *block.arrays, frozen(codes), self.alpha0, frozen(self.pi)

    def _tabulate(self, term: Callable[[int], Floats]) -> Floats:
        """Tabulate the sum over m < x of ``term(m)`` as (n_batches, cell); NaN stands for larger counts."""
        depth = depth_for(self.pi.size, _DEPTH)
        table = np.empty((len(self.pi), depth + 1, self.pi.shape[1]))
        table[:, 0], table[:, depth] = term(0), np.nan
        for m in range(1, depth):
            np.add(table[:, m - 1], term(m), out=table[:, m])
        return lay_out(table)


class Contrast(_Tables):
    """The contrast c = sum over m < x of log((alpha0 x / n + m) / (alpha0 pi + m)), or with ``root`` the residual."""

    def __init__(self, alpha0: float, pi: Floats, *, root: bool) -> None:
        super().__init__(alpha0, pi)
        self.root = root
        self.table = self._tabulate(lambda m: np.log(self.pi + m / alpha0))

    def fill(self, block: Block, out: Array, codes: Ints | None = None) -> None:
        """Write the value of each stored entry to ``out``."""
        _fill_contrasts(*self._arguments(block, codes), frozen(self.table), self.root, out)


class Score(_Tables):
    """The score s = b g / (w sqrt(alpha0 (b + 1)))."""

    def __init__(self, alpha0: float, pi: Floats) -> None:
        super().__init__(alpha0, pi)
        scale = self.pi / np.sqrt(self.pi + 1 / alpha0)
        self.table = self._tabulate(lambda m: scale / (self.pi + m / alpha0))

    def fill(self, block: Block, out: Array, codes: Ints | None = None) -> None:
        """Write the value of each stored entry to ``out``."""
        _fill_scores(*self._arguments(block, codes), frozen(self.table), out)


class LogProbability(_Tables):
    """The log-probability of each row given its total, with the multinomial coefficient."""

    def of_rows(self, block: Block, codes: Ints | None = None) -> Floats:
        """Return one value a row."""
        out = np.empty(block.n_rows)
        _fill_log_probabilities(*self._arguments(block, codes), out)
        return out


@simd_kernel
def _tabulate_row(total: float, alpha0: float, terms: Floats) -> None:
    """Set ``terms[x - 1]`` to the sum over m < x of log(x / total + m / alpha0)."""
    # In this unit every factor is below 2 * _DEPTH, and only the first can be small: no product leaves the range.
    unit = 1.0 / total + 1.0 / alpha0
    per_count, per_step, log_unit = 1.0 / total / unit, 1.0 / alpha0 / unit, math.log(unit)
    # The factors m and x - 1 - m are taken together, which halves the steps; an odd count leaves the middle one.
    for x in range(_DEPTH):
        terms[x] = _COUNTS[x] * per_count + 0.5 * x * per_step if x % 2 == 0 else 1.0
    for m in range(_DEPTH // 2):
        for x in range(_DEPTH):
            low = _COUNTS[x] * per_count
            pair = low * (low + (_COUNTS[x] - 1.0) * per_step) + (m * per_step * per_step) * (_COUNTS[x] - (m + 1.0))
            terms[x] *= pair if _COUNTS[x] > 2 * m + 1 else 1.0
    for x in range(_DEPTH):
        terms[x] = lane_log(terms[x]) + _COUNTS[x] * log_unit


@kernel
def _gather(n: int, row_terms: Floats, levels: Array, table: Floats, cells: Array, values: Floats) -> None:
    """Subtract each entry's feature term from its row term, four at a time so that the loads overlap."""
    for first in range(0, n, 4):
        a, b, c, d = np.uint64(first), np.uint64(first + 1), np.uint64(first + 2), np.uint64(first + 3)
        values[a], values[b], values[c], values[d] = (
            row_terms[levels[a]] - table[cells[a]],
            row_terms[levels[b]] - table[cells[b]],
            row_terms[levels[c]] - table[cells[c]],
            row_terms[levels[d]] - table[cells[d]],
        )


@kernel
def _fill_contrasts(
    indptr: Ints,
    indices: Indices,
    data: Array,
    codes: Ints,
    alpha0: float,
    pi: Floats,
    tables: Floats,
    root: bool,
    out: Array,
) -> None:
    depth, width = tables.shape[1] // pi.shape[1] - 1, pi.shape[1]
    room = min(len(data), width) + 8
    levels, cells, values = np.zeros(room, np.uint8), np.zeros(room, np.uint32), np.empty(room)
    row_terms, words, missed = np.zeros(_DEPTH + 1), np.zeros(room // 8, np.uint64), np.empty(room, np.int64)
    flags = words.view(np.uint8)
    # Entries beyond the tables wait here until there are enough of them to fill the processor's lanes.
    places, waiting, n_waiting = np.empty(_WAITING + room, np.int64), np.empty((5, _WAITING + room)), 0
    for row in range(len(codes)):
        first, last = indptr[row], indptr[row + 1]
        if first == last:
            continue
        columns, counts, target = indices[first:last], data[first:last], out[first:last]
        total = float(locate(counts, columns, depth, width, 0, levels, cells))
        _tabulate_row(total, alpha0, row_terms)
        _gather(len(counts), row_terms, levels, tables[codes[row]], cells, values)
        for k in range(len(counts)):
            value = out.dtype.type(values[k])
            flags[k], target[k] = not abs(value) > _TINY, signed_root(value) if root else value
        for k in missed[: flagged(words, len(counts), missed)]:
            places[n_waiting], waiting[0, n_waiting], waiting[1, n_waiting] = (
                first + k,
                counts[k],
                float(counts[k]) / total,
            )
            waiting[2, n_waiting], waiting[3, n_waiting] = pi[codes[row], columns[k]], alpha0
            n_waiting += 1
        if n_waiting >= _WAITING or last == len(data):
            deviance_terms(waiting[0, :n_waiting], waiting[1], waiting[2], waiting[3], waiting[4])
            for k in range(n_waiting):
                out[places[k]] = waiting[4, k]
                out[places[k]] = signed_root(out[places[k]]) if root else out[places[k]]
            n_waiting = 0


@kernel
def _fill_scores(
    indptr: Ints, indices: Indices, data: Array, codes: Ints, alpha0: float, pi: Floats, tables: Floats, out: Array
) -> None:
    depth, width = tables.shape[1] // pi.shape[1] - 1, pi.shape[1]
    levels, cells = np.empty(min(len(data), width), np.uint8), np.empty(min(len(data), width), np.uint32)
    for row in range(len(codes)):
        first, last, table = indptr[row], indptr[row + 1], tables[codes[row]]
        columns, counts, target = indices[first:last], data[first:last], out[first:last]
        total = locate(counts, columns, depth, width, 0, levels, cells)
        scale = 1.0 / max(scaled_digamma_rise(alpha0, float(total)), 1.0)
        for k in range(len(counts)):
            value = table[cells[k]]
            if math.isnan(value):
                share = pi[codes[row], columns[k]]
                value = scaled_digamma_rise(alpha0 * share, np.float64(counts[k])) / math.sqrt(share + 1.0 / alpha0)
            target[k] = scale * value


@kernel
def _fill_log_probabilities(
    indptr: Ints, indices: Indices, data: Ints, codes: Ints, alpha0: float, pi: Floats, out: Floats
) -> None:
    for row in range(len(codes)):
        value = total = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            count, share = float(data[k]), pi[codes[row], indices[k]]
            value, total = value + count * math.log(share), total + count
            if count > 1.0:
                value += log_rising_excess(alpha0 * share, count) - math.lgamma(count + 1.0)
        out[row] = value + math.lgamma(total + 1.0) - log_rising_excess(alpha0, total)
