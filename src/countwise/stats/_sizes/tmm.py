"""Library sizes by the trimmed mean of M-values (Robinson and Oshlack 2010), from the nonzeros alone."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._core.arrays import Bools, Floats, Indices, Ints, frozen
from ..._core.engine.block import Block
from ..._core.engine.matrix import Stack
from ..._core.numerics.jit import kernel

#: The share of features trimmed from each end, by log ratio and by abundance.
RATIO_TRIM, ABUNDANCE_TRIM = 0.3, 0.05


@dataclass
class _Survey:
    """Which features have a count, and the row with the greatest sum of square roots."""

    detected: Bools
    #: That sum, and the row's number negated, so that the first of equal rows wins in any chunking.
    rank: tuple[float, int]
    richest: Ints


def tmm_sizes(stack: Stack, used: Bools) -> tuple[Ints, Floats]:
    """Return each row's total and its effective library size; both are 0 for a row that is not ``used``."""
    numbers = np.arange(len(used))
    survey, parts = stack.scan(partial(_start_survey, stack.n_features), _survey, used, numbers, merge=_merge_surveys)
    totals, lengths = np.concatenate(parts, axis=1)
    filled = totals > 0
    if not filled.any():
        return totals, np.zeros(len(totals))
    n_detected = int(np.count_nonzero(survey.detected))
    reference = survey.richest
    # In sparse data most upper quartiles are zero and say nothing, so the richest row is the reference.
    if np.median(n_detected - lengths[filled] <= math.ceil(0.75 * (n_detected - 1))) > 0:
        quartiles = stack.map_rows(partial(_upper_quartiles, n_detected), filled)[filled] / totals[filled]
        typical = numbers[filled][np.argmin(np.abs(quartiles - quartiles.mean()))]
        reference = stack.scan(partial(np.zeros, stack.n_features, np.int64), _pick_row, numbers == typical)[0]
    return totals, stack.map_rows(partial(_effective_sizes, reference), totals)


def _start_survey(n_features: int) -> _Survey:
    return _Survey(np.zeros(n_features, bool), (0.0, 0), np.zeros(n_features, np.int64))


def _survey(survey: _Survey, block: Block, used: Bools, numbers: Ints) -> Ints:
    roots = np.zeros(block.n_rows)
    _detect(*block.arrays, frozen(used), survey.detected, roots)
    row = int(np.argmax(roots))
    if (rank := (float(roots[row]), -int(numbers[row]))) > survey.rank:
        survey.rank, survey.richest = rank, np.zeros_like(survey.richest)
        _pick_row(survey.richest, block, numbers == numbers[row])
    return np.stack([block.row_totals(), np.diff(block.indptr)]) * used


def _merge_surveys(left: _Survey, right: _Survey) -> _Survey:
    better = left if left.rank > right.rank else right
    return _Survey(left.detected | right.detected, better.rank, better.richest)


def _pick_row(counts: Ints, block: Block, wanted: Bools) -> None:
    for row in np.flatnonzero(wanted):
        entries = slice(block.indptr[row], block.indptr[row + 1])
        counts[block.indices[entries]] = block.data[entries]


def _upper_quartiles(n_detected: int, block: Block, filled: Bools) -> Floats:
    quartiles = np.zeros(block.n_rows)
    values = frozen(block.data.astype(np.float64))
    _fill_quartiles(block.indptr, values, frozen(filled), n_detected, np.empty(block.n_columns), quartiles)
    return quartiles


def _effective_sizes(reference: Ints, block: Block, totals: Ints) -> Floats:
    sizes = np.zeros(block.n_rows)
    work = np.empty((4, int(np.diff(block.indptr).max())))
    _fill_sizes(*block.arrays, frozen(totals), frozen(reference), float(reference.sum()), work, sizes)
    return sizes


@kernel
def _detect(indptr: Ints, indices: Indices, counts: Ints, used: Bools, detected: Bools, roots: Floats) -> None:
    for row in range(len(used)):
        if used[row]:
            total = 0.0
            for k in range(indptr[row], indptr[row + 1]):
                detected[indices[k]] = True
                total += math.sqrt(counts[k])
            roots[row] = total


@kernel
def _select(values: Floats, place: int, work: Floats) -> tuple[float, float]:
    """Return the value at ``place`` (from 0) of the sorted order, and the mean place of all that equal it.

    Counts tie heavily, so each round sets the pivot's equals aside.
    """
    size = len(values)
    passed = 0
    for k in range(size):
        work[k] = values[k]
    while True:
        a = work[size // 4]
        b = work[size // 2]
        c = work[3 * size // 4]
        pivot = max(min(a, b), min(max(a, b), c))
        below = equal = kept = 0
        for k in range(size):
            below += work[k] < pivot
            equal += work[k] == pivot
        if below <= place - passed < below + equal:
            return pivot, passed + below + (equal - 1) / 2
        sign = -1.0
        if place - passed >= below:
            sign = 1.0
            passed = passed + below + equal
        for k in range(size):
            value = work[k]
            work[kept] = value
            kept += sign * (value - pivot) > 0.0
        size = kept


@kernel
def _fill_quartiles(indptr: Ints, values: Floats, filled: Bools, width: int, work: Floats, out: Floats) -> None:
    """Interpolate the upper quartile of each row, as if zeros made it ``width`` long."""
    position = 0.75 * (width - 1)
    for row in range(len(filled)):
        if filled[row]:
            stored = values[indptr[row] : indptr[row + 1]]
            for place in range(int(position), min(int(position) + 2, width)):
                if place >= width - len(stored):
                    out[row] += (1.0 - abs(position - place)) * _select(stored, place - width + len(stored), work)[0]


@kernel
def _untrimmed(values: Floats, share: float, work: Floats) -> tuple[float, float]:
    """Return the open interval left by trimming ``share`` from each end. Ties stay or go by their mean rank."""
    first = int(len(values) * share)
    last = len(values) - 1 - first
    low, low_place = _select(values, first, work)
    high, high_place = _select(values, last, work)
    if low_place >= first:
        low = np.nextafter(low, -np.inf)
    if high_place <= last:
        high = np.nextafter(high, np.inf)
    return low, high


@kernel
def _fill_sizes(
    indptr: Ints, indices: Indices, counts: Ints, totals: Ints, reference: Ints, depth: float, work: Floats, out: Floats
) -> None:
    """Compare each row with ``reference``, whose total is ``depth``, over the features that both detect.

    Ratios and products of counts rank like the paper's M and A, and keep ties that logarithms would round apart.
    """
    ratios = work[0]
    products = work[1]
    sums = work[2]
    for row in range(len(totals)):
        out[row] = totals[row]
        if totals[row] == 0:
            continue
        shared = 0
        for k in range(indptr[row], indptr[row + 1]):
            own = float(counts[k])
            other = float(reference[indices[k]])
            ratios[shared] = own / max(other, 1.0)
            products[shared] = own * other
            sums[shared] = own + other
            shared += other > 0.0
        if shared == 0:
            continue
        low_ratio, high_ratio = _untrimmed(ratios[:shared], RATIO_TRIM, work[3])
        low_product, high_product = _untrimmed(products[:shared], ABUNDANCE_TRIM, work[3])
        inverse_depths = 1.0 / totals[row] + 1.0 / depth
        weighted = weights = 0.0
        for k in range(shared):
            if low_ratio < ratios[k] < high_ratio and low_product < products[k] < high_product:
                # The variance is zero, but for rounding, when one feature holds every count of both rows.
                weight = 1.0 / max(sums[k] / products[k] - inverse_depths, 1e-30)
                weighted += weight * math.log(ratios[k])
                weights += weight
        if weights > 0.0:
            out[row] = depth * math.exp(weighted / weights)
