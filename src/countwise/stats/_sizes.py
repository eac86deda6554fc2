"""Library sizes that a few changed features do not move. Clipper and the regression share them.

A robust size is a weighted sum of counts, in which features that vary between samples weigh little. A sum needs no
logarithm, so zeros are harmless, and halving a sample's depth halves its size on average. The trimmed mean of M-values
(TMM; Robinson and Oshlack 2010), which is taken from the nonzeros alone, lacks both properties when counts are low.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._core.arrays import Array, Bools, Floats, Indices, Ints, frozen
from .._core.design.choices import SizeMethod
from .._core.engine.block import Block
from .._core.engine.matrix import Stack
from .._core.numerics.jit import kernel
from .._core.numerics.pvalues import rising_order

#: Only this many features, those with the most counts, get a weight.
_N_CANDIDATES = 3000
#: The first round measures variation against the totals, and each later one against the last sizes.
_ROUNDS = 3
#: The least keeps a size positive when a sample has no weighted feature. The other is beyond any depth.
_LEAST_PRIOR, _HUGE_PRIOR = 0.5, 1e18

#: The share of features trimmed from each end, by log ratio and by abundance.
_RATIO_TRIM, _ABUNDANCE_TRIM = 0.3, 0.05

_Weighted = Callable[[Floats], Floats]


def library_sizes(stack: Stack, used: Bools, method: SizeMethod) -> tuple[Ints, Floats]:
    """Return each row's total and its effective size on the same scale; both are 0 for a row that is not ``used``."""
    if method == "tmm":
        return _tmm_sizes(stack, used)
    totals = stack.map_rows(Block.row_totals) * used
    if method == "total" or not totals.any():
        return totals, totals.astype(np.float64)
    moments = partial(_moments, stack, totals > 0)
    return totals, _robust_sizes(
        totals, stack.n_features, moments, lambda by: stack.map_rows(partial(_weigh, by), used)
    )


def robust_sizes(counts: Floats) -> Floats:
    """Return the robust sizes of dense ``counts`` (n_features, n_samples), ten times as fast as their blocks would."""
    squares = np.square(counts)

    def moments(weights: Floats) -> Floats:
        sizes = weights @ counts
        has_size = sizes > 0
        return np.array([counts @ has_size.astype(np.float64), squares @ (has_size / np.where(has_size, sizes, 1.0))])

    return _robust_sizes(counts.sum(axis=0), len(counts), moments, lambda weights: weights @ counts)


def candidates(n_counts: Floats) -> Ints:
    """Return the features that may get a weight, in rising order."""
    ranked = rising_order(-n_counts)[:_N_CANDIDATES]
    return np.sort(ranked[n_counts[ranked] > 0])


def _robust_sizes(totals: Array, n_features: int, moments: _Weighted, weigh: _Weighted) -> Floats:
    """Size the samples, given functions of the features' weights that return `_moments` and the weighted sums."""
    filled = totals > 0
    n_counts = moments(np.ones(n_features))[0]
    chosen = candidates(n_counts)
    weights = np.zeros(n_features)
    weights[chosen] = 1.0
    for _ in range(_ROUNDS):
        sums, squares = moments(weights)[:, chosen]
        sums = np.maximum(sums, 1.0)
        # The squared coefficient of variation of each feature's share, with samples weighted by their size.
        variation = np.maximum(squares * (weights @ n_counts) / sums**2 - 1.0, 0.0)
        # No feature is steadier than its counting noise, whatever few samples happen to show.
        variation = np.maximum(variation, (np.count_nonzero(filled) - 1) / sums) + 1e-12
        influence = (variation + np.quantile(variation, 0.25)) ** -2.0
        weights[chosen] = influence / sums
        weights *= n_counts.sum() / (weights @ n_counts)
    sizes = weigh(weights)
    prior = _size_prior(weights, n_counts, sizes[filled], totals[filled])
    return totals * ((sizes + prior) / (totals + prior))


def _size_prior(weights: Floats, n_counts: Floats, sizes: Floats, totals: Array) -> float:
    """Return the depth at which counting noise moves a ratio of size to total as much as samples truly differ.

    Adding it to both gives the ratio's posterior mean, so a shallow sample is sized mostly by its total.
    """
    noise = float(weights**2 @ n_counts / n_counts.sum()) - 1.0
    seen = float(((sizes - totals) ** 2 / np.maximum(totals, 1)).sum())
    true = (seen - noise * (len(totals) - 1)) / float(totals.sum())
    return min(max(noise / true, _LEAST_PRIOR), _HUGE_PRIOR) if true > 0 else _HUGE_PRIOR


def _weigh(weights: Floats, block: Block, used: Bools) -> Floats:
    return (block.to_csr() @ weights) * used


def _moments(stack: Stack, used: Bools, weights: Floats) -> Floats:
    """Return each feature's sum of counts, and of count^2 / size, over the used rows that have a size."""
    return stack.scan(partial(np.zeros, (2, stack.n_features)), partial(_add_moments, weights), used)[0]


def _add_moments(weights: Floats, moments: Floats, block: Block, used: Bools) -> None:
    sizes = np.repeat(_weigh(weights, block, used), np.diff(block.indptr))
    counts = np.where(sizes > 0, block.data, 0.0)
    moments[0] += np.bincount(block.indices, counts, block.n_columns)
    moments[1] += np.bincount(block.indices, counts * counts / np.where(sizes > 0, sizes, 1.0), block.n_columns)


@dataclass
class _Survey:
    """Which features have a count, and the row with the greatest sum of square roots."""

    detected: Bools
    #: That sum, and the row's number negated, so that the first of equal rows wins in any chunking.
    rank: tuple[float, int]
    richest: Ints


def _tmm_sizes(stack: Stack, used: Bools) -> tuple[Ints, Floats]:
    """Choose a reference row, and size every row against it."""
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
    """Mark the features that the used rows have, and sum the square roots of each row's counts."""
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
    scratch = work[3]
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
        low_ratio, high_ratio = _untrimmed(ratios[:shared], _RATIO_TRIM, scratch)
        low_product, high_product = _untrimmed(products[:shared], _ABUNDANCE_TRIM, scratch)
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
