"""What a fitted model makes of each entry of a block.

A block is cut into strips of entries, without regard to rows. `numerics.rising` evaluates each in the precision of the
output, so that a large count costs little more than a small one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.engine.block import Block
from ..._core.numerics.jit import bare_kernel, inlined_kernel, kernel
from ..._core.numerics.jit.vectors import WIDTH, allocate, prefetch
from ..._core.numerics.lanes import HUGE
from ..._core.numerics.rising import (
    STRIP,
    Strip,
    evaluate_contrasts,
    evaluate_rises,
    fits_single_precision,
    set_contrast,
)
from ..._core.numerics.special import log_rising_excess, scaled_digamma_rise


class _Rows(NamedTuple):
    """A block's arrays, with each row's batch and the one number that it contributes to its entries."""

    indptr: Ints
    indices: Indices
    data: Array
    codes: Ints
    factors: Floats


class _Room(NamedTuple):
    """A strip, with the share of each entry's feature and the factor of its row."""

    strip: Strip
    shares: Floats
    factors: Floats


class _Model:
    """A model with ``pi`` (n_batches, n_features), all positive. Rows name their batch by ``codes``."""

    def __init__(self, alpha0: float, pi: Floats) -> None:
        self.alpha0 = alpha0
        self.pi = np.array(pi, np.float64, order="C")
        self.least_share = float(self.pi.min())

    def _room(self, totals: Floats, out: Array) -> _Room:
        """Make room in single precision if that is what ``out`` holds, and if its range will do."""
        least_share = min(self.least_share, 1.0 / totals.max(initial=1.0))
        is_single = out.dtype == np.float32 and fits_single_precision(self.alpha0, least_share)
        return _Room(Strip.empty(np.float32 if is_single else np.float64), *allocate(2, STRIP, np.float64))


def _codes(block: Block, codes: Ints | None) -> Ints:
    return frozen(np.zeros(block.n_rows, np.int64) if codes is None else codes)


class DevianceTerms(_Model):
    """The contrast c = sum over m < x of log((alpha0 x / n + m) / (alpha0 pi + m)), or with ``root`` the residual."""

    def __init__(self, alpha0: float, pi: Floats, *, root: bool) -> None:
        super().__init__(alpha0, pi)
        self.root = root

    def fill(self, block: Block, out: Array, codes: Ints | None = None) -> None:
        """Write the value of each stored entry to ``out``."""
        totals = block.row_totals().astype(np.float64, copy=False)
        rows = _Rows(*block.arrays, _codes(block, codes), totals)
        _fill_contrasts(rows, self.alpha0, frozen(self.pi), self.root, self._room(totals, out), out)


class Score(_Model):
    """The score s = b g / (w sqrt(alpha0 (b + floor)))."""

    def __init__(self, alpha0: float, pi: Floats, floor: float = 1.0) -> None:
        super().__init__(alpha0, pi)
        self.floor = floor

    def fill(self, block: Block, out: Array, codes: Ints | None = None) -> None:
        """Write the value of each stored entry to ``out``."""
        self.fill_and_measure(block, out, codes)

    def fill_and_measure(self, block: Block, out: Array, codes: Ints | None = None) -> tuple[Floats, Floats]:
        """Do as :meth:`fill`, and return each row's total and its effective depth alpha0 w."""
        alpha0 = min(self.alpha0, HUGE)
        totals = block.row_totals().astype(np.float64, copy=False)
        depths = _effective_depths(alpha0, totals)
        rows = _Rows(*block.arrays, _codes(block, codes), math.sqrt(alpha0) / np.maximum(depths, 1.0))
        _fill_scores(rows, alpha0, frozen(self.pi), self.floor, self._room(totals, out), out)
        return totals, depths


class LogProbability(_Model):
    """The log-probability of each row given its total, with the multinomial coefficient."""

    def of_rows(self, block: Block, codes: Ints | None = None) -> Floats:
        """Return one value a row."""
        out = np.empty(block.n_rows)
        _fill_log_probabilities(*block.arrays, _codes(block, codes), self.alpha0, frozen(self.pi), out)
        return out


@bare_kernel
def _fill_contrasts(rows: _Rows, alpha0: float, pi: Floats, root: bool, room: _Room, out: Array) -> None:
    """Set ``out`` to each entry's contrast, or with ``root`` to its residual. A row's factor is its total."""
    strip, shares, totals = room
    row = 0
    for start in range(0, len(out), STRIP):
        counts = rows.data[start : start + STRIP]
        row = _look_up(rows, pi, row, start, room)
        for k in range(len(counts)):
            count = np.float64(counts[k])
            set_contrast(strip.entries, k, count, count / totals[k], shares[k], alpha0)
        _fetch_next(out, start)
        evaluate_contrasts(strip, root, out[start : start + STRIP])


@bare_kernel
def _fill_scores(rows: _Rows, alpha0: float, pi: Floats, floor: float, room: _Room, out: Array) -> None:
    """Set ``out`` to each entry's score, for a finite concentration."""
    strip, shares, factors = room
    row = 0
    for start in range(0, len(out), STRIP):
        counts = rows.data[start : start + STRIP]
        row = _look_up(rows, pi, row, start, room)
        for k in range(len(counts)):
            strip.entries.counts[k] = counts[k]
            strip.entries.masses[k] = alpha0 * shares[k]
            strip.entries.extras[k] = factors[k]
        _fetch_next(out, start)
        evaluate_rises(strip.entries, floor, out[start : start + STRIP])


@inlined_kernel
def _look_up(rows: _Rows, pi: Floats, row: int, start: int, room: _Room) -> int:
    """Set the shares and factors of the strip at ``start``, which begins in ``row`` or later. Return its last row."""
    _fetch_next(rows.indices, start)
    stop = min(start + STRIP, len(rows.data))
    first = start
    while first < stop:
        while rows.indptr[row + 1] <= first:
            row += 1
        last = min(rows.indptr[row + 1], stop)
        composition = pi[rows.codes[row]]
        columns = rows.indices[first:last]
        shares = room.shares[first - start :]
        factors = room.factors[first - start :]
        factor = rows.factors[row]
        for k in range(len(columns)):
            shares[k] = composition[np.uint32(columns[k])]
        for k in range(len(columns)):
            factors[k] = factor
        first = last
    _fetch_next(rows.data, start)
    return row


@inlined_kernel
def _fetch_next(array: Array, start: int) -> None:
    """Request the strip after the one at ``start`` from memory. Asking for all arrays at once would stall."""
    for k in range(start + STRIP, min(start + 2 * STRIP, len(array)), WIDTH):
        prefetch(array, k)


@kernel
def _effective_depths(alpha0: float, totals: Floats) -> Floats:
    """Return alpha0 (digamma(n + alpha0) - digamma(alpha0)) for each total n."""
    depths = np.empty(len(totals))
    for row in range(len(totals)):
        depths[row] = scaled_digamma_rise(alpha0, totals[row])
    return depths


@kernel
def _fill_log_probabilities(
    indptr: Ints, indices: Indices, data: Ints, codes: Ints, alpha0: float, pi: Floats, out: Floats
) -> None:
    """Set ``out`` to the log-probability of each CSR row."""
    for row in range(len(codes)):
        value = total = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            count = float(data[k])
            share = pi[codes[row], indices[k]]
            value = value + count * math.log(share)
            total = total + count
            if count > 1.0:
                value += log_rising_excess(alpha0 * share, count) - math.lgamma(count + 1.0)
        out[row] = value + math.lgamma(total + 1.0) - log_rising_excess(alpha0, total)
