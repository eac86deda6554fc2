"""The score of a count: the chance that its feature would be seen in a fixed number of the sample's reads.

Draw m of a sample's n counts without replacement. A feature with x counts is among them with the chance

    g = 1 - C(n - x, m) / C(n, m)

whose mean, for a true share s, is 1 - (1 - s)^m at every depth n >= m, however s varies between samples. It rises
like s for a rare feature and is bounded like a rank for a common one. The score adds g at m and at m / 8, so that it
keeps rising over two more orders of magnitude, and is divided by the draws, which puts it on the scale of a share.
m is a power of two, 2^level, so that comparisons which choose alike can share their sums.
"""

from __future__ import annotations

import math

import numpy as np

from ..._core.arrays import Floats, Ints
from ..._core.numerics.jit import inlined_kernel, kernel, simd_kernel, strict_kernel
from ..._core.numerics.special import lane_exp, lane_log, lane_log1p

#: How often a typical sample that has a feature shows it among the draws: as a rule, and at most.
_USUAL_HITS, _MOST_HITS = 1.4, 4.0
#: The second number of draws is smaller by this factor, and has this weight.
_FEWER_BY, _WEIGHT_OF_FEW = 8.0, 0.5
#: The share of a side's counts that may lie in samples with fewer counts than are drawn.
_SHALLOW_SHARE = 0.01
#: Products of up to this many factors are exact. Longer ones are right to 5e-6.
_EXACT_FACTORS = 12
#: Counts up to this need only a short product.
SMALL_COUNT = 5
#: Counts are scored in multiples of this, since a remainder would not be vectorised.
PADDING = 16
_NEARLY_ONE = 1.0 - 1e-15
_LOG_TWO = math.log(2.0)


@strict_kernel
def _per_count_left(depth: float, n_drawn: int) -> float:
    """Return one over the counts that are left. It serves a whole sample, and must not become a division for each."""
    return 1.0 / max(depth - n_drawn, 1.0)


@inlined_kernel
def chance_of_missing(count: float, draws: float, depth: float, is_small: bool) -> float:
    """Return C(depth - count, draws) / C(depth, draws), which is symmetric in ``count`` and ``draws``.

    Both forms are computed and one is chosen, so that loops over this vectorise. ``is_small`` promises a count below
    ``SMALL_COUNT``; as a constant, it removes the work that only larger ones need.
    """
    few = min(count, draws)
    many = max(count, draws)
    exact = 1.0
    for k in range(SMALL_COUNT - 1 if is_small else _EXACT_FACTORS):
        exact *= 1.0 - many * _per_count_left(depth, k) if k < few else 1.0
    # Two factors that lie j either side of the middle multiply to 1 - loss. Every such pair gets the mean of j^2.
    middle = depth - 0.5 * (few - 1.0)
    mean_square = (few * few - 1.0) * (1 / 12)
    loss = min(many * (2.0 * middle - many) / (middle * middle - mean_square), _NEARLY_ONE)
    approximate = lane_exp(max(0.5 * few * lane_log1p(-loss), -700.0))
    chance = approximate if few > _EXACT_FACTORS and not is_small else exact
    return 0.0 if few + many > depth else chance


@inlined_kernel
def _detection(count: float, draws: float, depth: float, is_small: bool) -> tuple[float, float]:
    """Return g for a positive count, and what its last count added."""
    missed_before = chance_of_missing(count - 1.0, draws, depth, is_small)
    step = missed_before * min(draws / (depth - count + 1.0), 1.0)
    return 1.0 - missed_before + step, step


@inlined_kernel
def detection_score(count: float, draws: float, depth: float, is_small: bool) -> tuple[float, float]:
    """Return the score of a positive count, and an estimate of its variance from counting alone."""
    few_draws = max(np.floor(draws / _FEWER_BY), 1.0)
    among_many, step_of_many = _detection(count, draws, depth, is_small)
    among_few, step_of_few = _detection(count, few_draws, depth, is_small)
    per_draw = 1.0 / (draws + _WEIGHT_OF_FEW * few_draws)
    step = (step_of_many + _WEIGHT_OF_FEW * step_of_few) * per_draw
    return (among_many + _WEIGHT_OF_FEW * among_few) * per_draw, count * step * step * (1.0 - count / depth)


@simd_kernel
def fill_scores(n_listed: int, counts: Floats, draws: Floats, depth: float, scores: Floats, noises: Floats) -> None:
    """Apply :func:`detection_score` to the first ``n_listed`` counts of a sample.

    The arrays are overwritten from there to the next multiple of ``PADDING``, and must be that long.
    """
    n = (n_listed + PADDING - 1) // PADDING * PADDING
    for k in range(n_listed, n):
        counts[k] = draws[k] = 1.0
    n_large = 0
    for k in range(n):
        n_large += counts[k] > SMALL_COUNT
    if n_large:
        for k in range(n):
            scores[k], noises[k] = detection_score(counts[k], draws[k], depth, False)
    else:
        for k in range(n):
            scores[k], noises[k] = detection_score(counts[k], draws[k], depth, True)


def preferred_levels(n_counts: Floats, n_nonzero: Floats, rarity: Floats, depths: Ints) -> Ints:
    """Choose each feature's level from sums over all the samples compared. No label enters the choice.

    ``rarity`` is the sum of sqrt(depth / count) over the samples that have the feature. Its mean gives a typical
    share, and the score is made to bend about there. For a feature whose shares range widely, a change shows best
    among the low ones if nearly all samples have it, and among the high ones if most lack it, since zeros stay put.
    """
    sums = np.array([n_counts, n_nonzero, rarity], np.float64)
    return _choose_levels(sums[0], sums[1], sums[2], len(depths), depths.mean())


@simd_kernel
def _choose_levels(n_counts: Floats, n_nonzero: Floats, rarity: Floats, n_samples: int, mean_depth: float) -> Ints:
    """Apply the rule of :func:`preferred_levels`."""
    levels = np.empty(len(n_counts), np.int64)
    for feature in range(len(levels)):
        n_present = max(n_nonzero[feature], 1.0)
        reads_per_hit = (rarity[feature] / n_present) ** 2
        width = max(n_counts[feature] / n_present / mean_depth * reads_per_hit, 1.0)
        lean = 2.0 * (n_nonzero[feature] / n_samples) ** 4 - 1.0
        hits = min(_USUAL_HITS * lane_exp(lean * lane_log(width)), _MOST_HITS)
        levels[feature] = np.rint(lane_log(max(reads_per_hit * hits, 1.0)) / _LOG_TWO)
    return levels


@kernel
def highest_level(depths: Ints) -> int:
    """Return the highest level that a side with these positive depths, in rising order, can supply.

    Beyond half of a typical sample the score would only say whether the feature is present.
    """
    most_left_out = _SHALLOW_SHARE * depths.sum()
    shallow = 0
    left_out = depths[0]
    while left_out < most_left_out:
        shallow += 1
        left_out += depths[shallow]
    most_draws = min(depths[shallow], depths[len(depths) // 2] // 2)
    level = 0
    while most_draws >> level > 1:
        level += 1
    return level
