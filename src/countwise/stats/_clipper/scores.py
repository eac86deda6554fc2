"""Contrast scores: large and positive for an interesting feature, and of random sign for any other."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from ..._core.arrays import Bools, Floats, Seed
from ..._core.design.choices import ClipperAnalysis
from ..._core.engine.matrix import Stack
from .design import Variant, draw_relabellings
from .sums import Sums, sum_sets

#: Relabellings summed in one pass, and the most sums that a thread holds.
SPLITS_PER_PASS, SUMS_PER_PASS = 256, 1 << 23

#: Times a feature's sum of absolute values, this bounds the rounding error of a difference of its means.
_ROUNDING = 8 * np.finfo(np.float64).eps

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class ScoredFeatures:
    """Each feature's score and the rounding error that it may carry, and the conditions' means (2 x features)."""

    scores: Floats
    noise: Floats
    means: Floats
    log2_fold_changes: Floats


def contrast(
    stack: Stack,
    conditions: Bools,
    paired: Bools,
    size_factors: Floats | None,
    analysis: ClipperAnalysis,
    variant: Variant,
    rng: Seed,
) -> ScoredFeatures:
    """Score the features; ``conditions`` (rows x 2) marks the experimental and the background replicates."""
    # A side with no value has a mean of NaN, which reaches the score and is dealt with there.
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        if variant.procedure == "gz":
            sums, scores, lead = _against_relabellings(stack, conditions, paired, size_factors, analysis, variant, rng)
        else:
            sums = sum_sets(stack, conditions, size_factors)
            scores = lead = _difference(sums.values[0], sums.sizes[0], sums.values[1], sums.sizes[1])
            if variant.score == "max":
                scores = np.copysign((sums.values / sums.sizes).max(axis=0) + sums.shift, lead)
        means = sums.linear / sums.sizes[:2]
    if not float(sums.magnitude.max()) * len(conditions) < np.inf:
        raise ValueError("The values are too large to add up in floating point. Divide them all by a constant.")
    noise = _ROUNDING * sums.magnitude
    if sums.sizes.shape[1] > 1 and (n_undefined := np.count_nonzero(np.isnan(lead))):
        logger.warning(
            "%d features score 0 because missing values leave a condition, or a side of a permutation, with no "
            "mean. The fold change is NaN where it is a condition.",
            n_undefined,
        )
    scores = np.where((np.abs(lead) > noise) & (np.abs(scores) > noise), scores, 0.0)
    return ScoredFeatures(scores, noise, means, _log2_ratio(means, sums.shift, noise))


def describe_means(
    found: ScoredFeatures, stack: Stack, conditions: Bools, size_factors: Floats | None
) -> ScoredFeatures:
    """Take the means and the fold changes from ``stack``, which holds more counts than were scored."""
    sums = sum_sets(stack, conditions, size_factors)
    means = sums.linear / sums.sizes
    return replace(found, means=means, log2_fold_changes=_log2_ratio(means, sums.shift, found.noise))


def _difference(first: Floats, m: Floats, second: Floats, n: Floats) -> Floats:
    """Subtract the means of two sums. With one division, whole numbers give the correctly rounded fraction."""
    difference = first * n
    difference -= second * m
    difference /= m * n
    return np.where(m * n > 0, difference, np.nan) if m.shape[-1] > 1 else difference


def _against_relabellings(
    stack: Stack,
    conditions: Bools,
    paired: Bools,
    size_factors: Floats | None,
    analysis: ClipperAnalysis,
    variant: Variant,
    rng: Seed,
) -> tuple[Sums, Floats, Floats]:
    """Return the sums, the scores, and the lead of each feature's top statistic over the next."""
    used = conditions[:, 0] | conditions[:, 1]
    splits = draw_relabellings(conditions[used, 0], paired[used], analysis, variant.n_permutations, rng)
    # Only the smaller side is summed. The other is the total less that, which loses no accuracy to speak of.
    flipped = 2 * np.count_nonzero(conditions[:, 0]) > splits.shape[1]
    step = max(1, min(SPLITS_PER_PASS, SUMS_PER_PASS // stack.n_features))
    first, second = np.full((2, stack.n_features), -np.inf)
    for start in range(0, len(splits), step):
        batch = splits[start : start + step]
        members = np.zeros((len(used), 2 + len(batch)), bool)
        members[:, :2], members[used, 2:] = conditions, batch.T ^ flipped
        sums = sum_sets(stack, members, size_factors)
        side = sums.values[2:]
        size = sums.sizes[2:]
        permuted = _difference(side, size, sums.values[:2].sum(axis=0) - side, sums.sizes[:2].sum(axis=0) - size)
        permuted = np.abs(permuted) if analysis == "differential" else -permuted if flipped else permuted
        _keep_top_two(first, second, permuted)
    observed = _difference(sums.values[0], sums.sizes[0], sums.values[1], sums.sizes[1])
    observed = np.abs(observed) if analysis == "differential" else observed
    _keep_top_two(first, second, observed[None])
    lead = first - second
    strength = lead if variant.score == "minus" else np.abs(first)
    return sums, np.where(observed == first, strength, -strength), lead


def _keep_top_two(first: Floats, second: Floats, statistics: Floats) -> None:
    """Update each feature's two largest statistics in place. A NaN stays."""
    for row in statistics:
        np.maximum(second, np.minimum(first, row), out=second)
        np.maximum(first, row, out=first)


def _log2_ratio(means: Floats, shift: float, noise: Floats) -> Floats:
    """Compare the shifted means, with half the smallest positive mean standing in for zero."""
    levels = means + shift
    positive = levels > noise if shift else levels > 0.0
    floor = levels.min(initial=np.inf, where=positive) / 2
    if not positive.all():
        levels[~positive & ~np.isnan(levels)] = floor if floor < np.inf else 1.0
    np.log2(levels, out=levels)
    return levels[0] - levels[1]
