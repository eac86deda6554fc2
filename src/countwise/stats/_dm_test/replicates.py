"""Comparisons of cells summed by sample: pairs swap within themselves, and the other sums are permuted freely."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Ints
from ..._core.design.comparisons import Comparison, Design
from ..._core.design.depth import bursts_between
from ..._core.design.labels import Labels
from ..._core.design.replicates import Replicates
from ..._core.engine.executor import add_up
from ..._core.engine.matrix import as_matrix
from ..._core.numerics.jit import bare_kernel, inlined_kernel, kernel, simd_kernel
from ..._core.numerics.jit.vectors import allocate, list_above
from .._dm.fit import fit_concentration
from .._dm.histogram import summarise_sums
from .permutation import MAX_EXACT_PAIRS, Cumulants
from .rows import COUNTS, NONZERO, RARITY, Evidence, Side, compare_rows
from .scores import PADDING, fill_scores, preferred_levels

#: What `_stratified` sums.
_GROUP_SHARES, _OTHER_SHARES, _OBSERVED, _TOTAL, _EXPECTED = range(5)

#: The terms of so many pairs are summed while they are in cache. Those of an exact test take a single call.
_PAIRS_PER_CALL = 2 * MAX_EXACT_PAIRS
#: Counts of one level are remembered at their remainder by this power of two.
_REMEMBERED = 256


def compare_replicates(replicates: Replicates, comparison: Comparison, alpha0: float | None) -> Evidence:
    """Gather the evidence of one comparison."""
    sides = replicates.sides(comparison)
    depths = sides.depths
    pairs = np.flatnonzero(sides.paired).reshape(2, -1)
    singles = [np.flatnonzero(~sides.paired & side) for side in (sides.in_group, ~sides.in_group)]
    paired_sums = [_column_sums(sides.totals, depths, rows) for rows in pairs]
    side_sums = [
        sums + _column_sums(sides.totals, depths, rows) for sums, rows in zip(paired_sums, singles, strict=True)
    ]
    parts = []
    terms = None
    if pairs.size:
        of_pairs, terms = compare_pairs(sides.totals, depths, pairs, np.add(*paired_sums))
        parts.append(of_pairs)
    if not all(map(len, singles)):
        singles = []
    else:
        parts.append(_permute_singles(sides.totals, depths, singles))

    shares, counting = _stratified(sides.totals, depths, pairs, singles)
    bursts = bursts_between(replicates, sides)
    group, others = (
        Side(depths[rows], int(depths[rows].sum()), sums[COUNTS], sums[NONZERO], share)
        for rows, sums, share in zip((sides.in_group, ~sides.in_group), side_sums, shares, strict=True)
    )
    return Evidence(
        group,
        others,
        fit_concentration(summarise_sums(sides.totals)) if alpha0 is None else alpha0,
        parts[0] if len(parts) == 1 else add_up(*parts),
        n_pairs=pairs.shape[1],
        pair_terms=None if singles else terms,
        counting=None if bursts is None else counting / bursts,
    )


def _stratified(totals: Array, depths: Ints, pairs: Ints, singles: list[Ints]) -> tuple[Floats, Floats]:
    """Pool over each pair and over the singles, as Mantel and Haenszel do.

    Returns the two sides' compositions, and the group's, all and the group's expected counts.
    """
    weights = np.zeros((5, len(depths)))
    # The depth of the group and of its reference in the stratum of each replicate.
    stratum_depths = np.zeros((2, len(depths)))
    stratum_depths[:, pairs[0]] = stratum_depths[:, pairs[1]] = depths[pairs]
    for rows in singles:
        stratum_depths[:, rows] = [[depths[side].sum()] for side in singles]
    inside, outside = np.concatenate([pairs[0], *singles[:1]]), np.concatenate([pairs[1], *singles[1:]])
    used = np.concatenate([inside, outside])
    weights[_EXPECTED, used] = stratum_depths[0, used] / stratum_depths[:, used].sum(axis=0)
    weights[_GROUP_SHARES, inside] = 1.0 - weights[_EXPECTED, inside]
    weights[_OTHER_SHARES, outside] = weights[_EXPECTED, outside]
    weights[_OBSERVED, inside] = 1.0
    weights[_TOTAL, used] = 1.0
    sums = np.zeros((len(weights), totals.shape[1]))
    _add_weighted(weights, np.ascontiguousarray(totals), sums)
    shares = [_GROUP_SHARES, _OTHER_SHARES]
    return sums[shares] / (weights[shares] @ depths)[:, None], sums[[_OBSERVED, _TOTAL, _EXPECTED]]


@kernel
def _add_weighted(weights: Floats, totals: Array, sums: Floats) -> None:
    """Add ``weights @ totals`` to ``sums``, with no copy of the counts as floats."""
    for row in range(len(totals)):
        counts = totals[row]
        for place in range(len(weights)):
            weight = weights[place, row]
            if weight == 0.0:
                continue
            target = sums[place]
            for feature in range(len(counts)):
                target[feature] += weight * counts[feature]


def _permute_singles(totals: Array, depths: Ints, singles: list[Ints]) -> Cumulants:
    """Test the unpaired replicates as rows, and weigh the statistic as that of as many pairs as it is worth."""
    rows = np.concatenate(singles)
    sizes = list(map(len, singles))
    design = Design(Labels(np.repeat([0, 1], sizes), ["group", "reference"], "the sides"), (0,), 1)
    (found,) = compare_rows(as_matrix(totals[rows], "dm_test", n_jobs=1), design, math.inf, lambda _, e: e.cumulants)
    assert isinstance(found, Cumulants)  # Both sides have members.
    typical_depth = 2.0 / sum(1.0 / depths[side].mean() for side in singles)
    return found.scaled(2.0 * sizes[0] * sizes[1] / len(rows) * math.sqrt(typical_depth))


@simd_kernel
def _column_sums(totals: Ints, depths: Ints, rows: Ints) -> Floats:
    """Return each feature's counts, nonzeros and rarity over some rows, (3, n_features)."""
    sums = np.zeros((3, totals.shape[1]))
    n_counts = sums[COUNTS]
    n_nonzero = sums[NONZERO]
    rarity = sums[RARITY]
    for row in rows:
        counts = totals[row]
        depth = np.float32(depths[row])
        for feature in range(len(counts)):
            present = counts[feature] > 0
            n_counts[feature] += counts[feature]
            n_nonzero[feature] += present
            rarity[feature] += math.sqrt(depth / np.float32(counts[feature])) if present else np.float32(0.0)
    return sums


class _Scratch(NamedTuple):
    """The arrays that score a replicate. Its features with the same count and draws share one task."""

    #: The features whose count is above 1, and the task of each.
    features: Array
    tasks: Array
    #: By level and remainder of a count, the task that was last made for it, in this replicate or an earlier one.
    latest: Array
    #: Of each task, as are the fields below.
    counts: Floats
    draws: Floats
    scores: Floats
    noises: Floats

    @classmethod
    def empty(cls, levels: Ints) -> _Scratch:
        """Allocate the arrays for features of these levels."""
        by_feature = np.empty((2, len(levels)), np.uint32)
        latest = np.zeros((levels.max() + 1, _REMEMBERED), np.uint32)
        return cls(by_feature[0], by_feature[1], latest, *allocate(4, len(levels) + PADDING, np.float64))


def compare_pairs(totals: Ints, depths: Ints, pairs: Ints, sums: Floats) -> tuple[Cumulants, Floats | None]:
    """Return the cumulants under swaps within ``pairs`` (2, n_pairs) of rows, given the column ``sums`` of those rows.

    The statistic is the sum over the pairs of a weighted difference of scores. If the pairs are few enough for an
    exact test, also return their terms, (n_features, n_pairs).
    """
    n_pairs = pairs.shape[1]
    n_features = totals.shape[1]
    levels = preferred_levels(sums[COUNTS], sums[NONZERO], sums[RARITY], pairs.size, depths[pairs].mean())
    scratch = _Scratch.empty(levels)
    statistic, variance = np.zeros((2, n_features))
    for first in range(0, n_pairs, _PAIRS_PER_CALL):
        some = np.array(pairs.T[first : first + _PAIRS_PER_CALL], order="C")
        terms = np.zeros((len(some), n_features))
        _add_differences(totals, depths, some, levels, scratch, terms)
        statistic += terms.sum(axis=0)
        variance += np.einsum("pf,pf->f", terms, terms)
    third = np.zeros(n_features)  # Swaps give a symmetric distribution.
    cumulants = Cumulants(statistic, variance, third, third, n_pairs * math.log(2), n_pairs)
    return cumulants, terms.T if n_pairs <= MAX_EXACT_PAIRS else None


@bare_kernel
def _add_differences(totals: Ints, depths: Ints, pairs: Ints, levels: Ints, scratch: _Scratch, terms: Floats) -> None:
    """Score both members of each pair at one number of draws, at most half the shallower's counts, and subtract."""
    for pair in range(len(pairs)):
        first_depth = float(depths[pairs[pair, 0]])
        second_depth = float(depths[pairs[pair, 1]])
        most_draws = max(min(first_depth, second_depth) // 2, 1.0)
        weight = math.sqrt(2.0 / (1.0 / first_depth + 1.0 / second_depth))
        _add_scores(totals[pairs[pair, 0]], (first_depth, most_draws, weight), levels, scratch, terms[pair])
        _add_scores(totals[pairs[pair, 1]], (second_depth, most_draws, -weight), levels, scratch, terms[pair])


@bare_kernel
def _add_scores(
    counts: Ints, replicate: tuple[float, float, float], levels: Ints, scratch: _Scratch, term: Floats
) -> None:
    """Add the scores of a replicate to ``term``, given its depth, the most draws and its weight."""
    depth, most_draws, weight = replicate
    repeated = scratch.features[: list_above(counts, np.float32(1.0), scratch.features)]
    n_tasks = _make_tasks(counts, repeated, levels, most_draws, scratch)
    fill_scores(n_tasks, scratch.counts, scratch.draws, depth, scratch.scores, scratch.noises)
    for k in range(len(repeated)):
        term[repeated[k]] += weight * scratch.scores[scratch.tasks[k]]
    # A count of 1 scores 1 / depth at any number of draws.
    of_single = weight / depth
    for feature in range(len(counts)):
        term[feature] += of_single if counts[feature] == 1 else 0.0


@inlined_kernel
def _make_tasks(counts: Ints, features: Array, levels: Ints, most_draws: float, scratch: _Scratch) -> int:
    """Give each of ``features`` a task with its count and draws, and return the number of tasks.

    A level follows the feature's abundance, so most pairs of a count and a level repeat.
    """
    n_tasks = np.uint32(0)
    for k in range(len(features)):
        count = counts[features[k]]
        level = np.uint64(levels[features[k]])
        remainder = np.uint64(count & (_REMEMBERED - 1))
        draws = min(float(1 << np.int64(level)), most_draws)
        task = scratch.latest[level, remainder]
        if not ((task < n_tasks) & (scratch.counts[task] == count) & (scratch.draws[task] == draws)):
            task = n_tasks
            n_tasks = np.uint32(n_tasks + 1)
            scratch.counts[task] = count
            scratch.draws[task] = draws
            scratch.latest[level, remainder] = task
        scratch.tasks[k] = task
    return int(n_tasks)
