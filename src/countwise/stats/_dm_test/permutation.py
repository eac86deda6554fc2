"""The statistic and its permutation distribution, from moments instead of permutations.

The statistic is the difference between the two sides' weighted means of the score f. Each side's weights w are
scaled to average 1, so that a side which is merely deeper weighs no more. Permuting the labels then permutes the
residuals r = w (f - pooled mean).

With batches, each has its own pooled mean and labels are permuted inside it. The statistic is the sum of the group's
residuals, so its cumulants add over the batches, and a batch counts as n_group n_reference / n rows. A side has one
scale for all batches: scaled on its own, a lone shallow cell would weigh as much as a deep one.

In a paired design, swapping a pair flips the sign of its term. With few pairs that distribution ends abruptly, and a
normal tail would overstate the smallest p-values severalfold, so it is enumerated.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, log_ndtr

from ..._core.arrays import Array, Bools, Floats, Ints, frozen
from ..._core.numerics.jit import bare_kernel, inlined_kernel, kernel, simd_kernel
from ..._core.numerics.pvalues import log_gamma_tail
from ..._core.numerics.special import lane_log
from .scores import NOISE, Y_W, Y_WW, YY, YY_W, YYY, Moments, Y, locate_background

#: Residuals whose squares sum to less than this part of the scores' are rounding error.
_CONSTANT_BELOW = 1e-11
#: A gap between the sides' depths of up to this many standard errors is put down to chance.
_CHANCE_GAP = 1.5

#: Below this skewness the gamma's shape is too large to evaluate, and its tail is the normal's.
_SYMMETRIC_BELOW = 1e-5

#: The work doubles with every two pairs. With more than these, a normal tail can pass any usual threshold.
MAX_EXACT_PAIRS = 24

_FEATURES_PER_CALL = 4096

#: The columns of `sum_weights`: the number of rows, and the sums of w, of w^2 (the depth) and of w^3.
SIZE, W, DEPTH, WWW = range(4)
#: Features are taken in tiles, flat arrays with a run of this length for each quantity, so that loops vectorise.
_TILE = 128
#: Where each run begins in a tile of scaled `Moments`: those of each side, and those of both together.
_OWN_Y, _OTHER_Y, _OWN_NOISE, _OTHER_NOISE, _Y_W, _Y_WW, _YY, _YY_W, _YYY, _N_MOMENTS = range(0, 10 * _TILE, _TILE)
#: And in a tile of cumulants.
_STATISTIC, _VARIANCE, _MISSED_VARIANCE, _THIRD_UP, _THIRD_DOWN, _N_FOUND = range(0, 6 * _TILE, _TILE)


class Cumulants(NamedTuple):
    """Each feature's statistic, with its variance and third cumulant. All fields add over independent parts."""

    statistic: Floats
    variance: Floats
    #: The third cumulant of the parts in which it is positive, and of those in which it is negative.
    third_up: Floats
    third_down: Floats
    #: The logarithm of the number of ways to assign the labels.
    log_labellings: float
    #: The dimension of the residuals, which bounds the square of the standardised statistic.
    dimension: int

    def standardised(self, tested: Bools) -> tuple[Floats, Floats]:
        """Return z and the skewness of the ``tested`` features, both 0 for one that no permutation changes.

        The skewness is that of the parts which lean the way of z. Those that lean the other way would cancel it, but
        do not shorten this tail.
        """
        features = np.flatnonzero(tested)
        variance = self.variance[features]
        variance[variance <= 0] = math.inf
        deviation = np.sqrt(variance)
        z = self.statistic[features] / deviation
        return z, np.where(z > 0, self.third_up[features], self.third_down[features]) / (deviation * variance)

    def log_floor(self) -> float:
        """Return the log of the least doubled p-value that enumerating the labellings could give."""
        return min(math.log(2.0) - self.log_labellings, 0.0)

    def scaled(self, factor: float) -> Cumulants:
        """Return the cumulants of a multiple of the statistic."""
        statistic = factor * self.statistic
        variance = factor**2 * self.variance
        third_up, third_down = factor**3 * self.third_up, factor**3 * self.third_down
        return self._replace(statistic=statistic, variance=variance, third_up=third_up, third_down=third_down)


class _Weighted(NamedTuple):
    """One side's weights in one batch."""

    size: float
    #: Their mean before they were scaled, and what they were multiplied by.
    unit: float
    scale: float
    #: The sums of the scaled weights, and of their squares and cubes.
    total: float
    squares: float
    cubes: float


class Backgrounds(NamedTuple):
    """Where the sums of a comparison's reference are."""

    moments: Moments
    #: The background of each of the comparison's batches.
    numbers: Ints
    #: The level of each feature.
    levels: Array
    #: Whether a background includes the group, as it does against the rest.
    hold_group: bool


def sum_weights(codes: Ints, n_codes: int, depths: Ints) -> Floats:
    """Sum the powers 0 to 3 of w = sqrt(depth) over the rows of each code, (n_codes, 4). Rows of -1 are left out."""
    weights = np.sqrt(depths)
    powers = (None, weights, depths, weights * depths)
    return np.column_stack([np.bincount(codes + 1, power, n_codes + 1)[1:] for power in powers]).astype(np.float64)


def cumulants(group: Floats, others: Floats, own: Floats, backgrounds: Backgrounds) -> Cumulants:
    """Return the cumulants under permutation within batches.

    ``group`` and ``others`` are the sides' `sum_weights` in each batch, and ``own`` is the group's `Moments` there.
    """
    n_group, n_others = group[:, SIZE], others[:, SIZE]
    n = n_group + n_others
    worth = n_group * n_others / n
    total_worth = worth.sum()
    scales = tuple(total_worth / (worth * side[:, W] / side[:, SIZE]).sum() for side in (group, others))
    systematic = _beyond_chance(group, others, scales, worth)
    tiles = _by_feature(frozen(group), frozen(others), (*scales, 1.0 / total_worth, systematic), own, backgrounds)
    statistic, variance, missed_variance, third_up, third_down = (
        tiles[:, run : run + _TILE].ravel()[: own.shape[1]] for run in range(0, _N_FOUND, _TILE)
    )
    variance = variance + systematic * np.maximum(missed_variance, 0.0)
    log_labellings = (gammaln(n + 1) - gammaln(n_group + 1) - gammaln(n_others + 1)).sum()
    return Cumulants(statistic, variance, third_up, third_down, float(log_labellings), int(n.sum()) - len(n))


@kernel
def _by_feature(
    group: Floats, others: Floats, factors: tuple[float, float, float, float], own: Floats, backgrounds: Backgrounds
) -> Floats:
    """Return tiles of cumulants. ``factors`` are the sides' scales, the statistic's, and `_beyond_chance`."""
    group_scale, other_scale, scale, systematic = factors
    n_features = len(backgrounds.levels)
    found = np.zeros(((n_features + _TILE - 1) // _TILE, _N_FOUND))
    moments = np.zeros(_N_MOMENTS)
    places = np.empty(n_features, np.int64)
    for batch in range(len(group)):
        locate_background(backgrounds.moments.plan, backgrounds.numbers[batch], backgrounds.levels, places)
        sides = (_weighted(group[batch], group_scale), _weighted(others[batch], other_scale))
        for tile in range(len(found)):
            span = slice(tile * _TILE, (tile + 1) * _TILE)
            reference = (backgrounds.moments.sums, places[span], backgrounds.hold_group)
            _fill_tile(own[batch, span], reference, group_scale, other_scale, moments)
            _add_tile(sides, scale, systematic, moments, found[tile])
    return found


@inlined_kernel
def _weighted(sums: Floats, scale: float) -> _Weighted:
    """Read a row of `sum_weights`, with every weight multiplied by ``scale``."""
    unit = sums[W] / sums[SIZE]
    return _Weighted(sums[SIZE], unit, scale, sums[W] * scale, sums[DEPTH] * scale**2, sums[WWW] * scale**3)


@bare_kernel
def _fill_tile(
    own: Floats, reference: tuple[Floats, Ints, bool], own_scale: float, other_scale: float, moments: Floats
) -> None:
    """Copy some features' sums to ``moments``, as they would be with each side's weights multiplied by its scale.

    ``reference`` is the backgrounds' sums, each feature's place in them, and whether they hold the group's.
    """
    sums, places, hold_group = reference
    included = 1.0 if hold_group else 0.0
    own_square, other_square = own_scale**2, other_scale**2
    own_cube, other_cube = own_scale**3, other_scale**3
    for k in range(len(places)):
        group = own[k]
        background = sums[np.uint64(places[k])]
        moments[_OWN_Y + k] = own_scale * group[Y]
        moments[_OTHER_Y + k] = other_scale * (background[Y] - included * group[Y])
        moments[_OWN_NOISE + k] = own_square * group[NOISE]
        moments[_OTHER_NOISE + k] = other_square * (background[NOISE] - included * group[NOISE])
        moments[_Y_W + k] = own_square * group[Y_W] + other_square * (background[Y_W] - included * group[Y_W])
        moments[_YY + k] = own_square * group[YY] + other_square * (background[YY] - included * group[YY])
        moments[_Y_WW + k] = own_cube * group[Y_WW] + other_cube * (background[Y_WW] - included * group[Y_WW])
        moments[_YY_W + k] = own_cube * group[YY_W] + other_cube * (background[YY_W] - included * group[YY_W])
        moments[_YYY + k] = own_cube * group[YYY] + other_cube * (background[YYY] - included * group[YYY])


@bare_kernel
def _add_tile(
    sides: tuple[_Weighted, _Weighted], scale: float, systematic: float, moments: Floats, found: Floats
) -> None:
    """Add a batch's part of some features' cumulants to ``found``: nothing where no score varies."""
    group, others = sides
    n = group.size + others.size
    per_weight = 1.0 / (group.total + others.total)
    squares = group.squares + others.squares
    cubes = group.cubes + others.cubes
    # The batch's statistic is this multiple of the difference between its sides' means.
    multiple = scale * group.total * others.total * per_weight
    of_group, of_others = multiple / group.total, multiple / others.total
    permuted = scale * scale * group.size * others.size / (n * n)
    variance_factor = permuted * n / (n - 1)
    third_factor = variance_factor * scale * (others.size - group.size) / (n - 2) if n > 2 else 0.0
    gap = _depth_gap(group, others, multiple)
    for k in range(_TILE):
        own, rest = moments[_OWN_Y + k], moments[_OTHER_Y + k]
        mean = (own + rest) * per_weight
        second = moments[_YY + k] - mean * (2 * moments[_Y_W + k] - mean * squares)
        varies = 1.0 if second > _CONSTANT_BELOW * moments[_YY + k] else 0.0
        second = varies * abs(second)
        cubed = moments[_YYY + k] - mean * (3 * moments[_YY_W + k] - mean * (3 * moments[_Y_WW + k] - mean * cubes))
        # No sum of cubes can exceed this bound, but its rounding error can.
        bound = second * math.sqrt(second)
        variance, missed_third = _unequal_depths(gap, moments[_OWN_NOISE + k], moments[_OTHER_NOISE + k], second)
        third = third_factor * min(max(cubed, -bound), bound) + varies * systematic * missed_third
        found[_STATISTIC + k] += varies * (of_group * own - of_others * rest)
        found[_VARIANCE + k] += variance_factor * second
        found[_MISSED_VARIANCE + k] += varies * variance - permuted * second
        found[_THIRD_UP + k] += max(third, 0.0)
        found[_THIRD_DOWN + k] += min(third, 0.0)


class _DepthGap(NamedTuple):
    """What the sides' depths make of a feature's noise in one batch."""

    #: What each side's counting noise adds to the feature's rate.
    group_rate: float
    other_rate: float
    #: The statistic's variance, and the third cumulant that permutations miss, at a rate of 1.
    counting: float
    third: float
    #: The statistic's variance for each unit of the residuals' squares that is not counting noise.
    remainder: float


@inlined_kernel
def _depth_gap(group: _Weighted, others: _Weighted, multiple: float) -> _DepthGap:
    """Describe a ``multiple`` of the difference between two sides' means."""
    group_depth = group.size * group.unit**2
    other_depth = others.size * others.unit**2
    # A row's counting variance is the feature's rate over the side's depth. Deep rows show that rate best.
    group_rate = (group.unit / group.scale) ** 2 / (group_depth + other_depth)
    other_rate = (others.unit / others.scale) ** 2 / (group_depth + other_depth)
    counting = 1 / group_depth + 1 / other_depth
    typical = (group.size / group.unit**4 + others.size / others.unit**4) / (group.size + others.size)
    above = max(1 / group.unit**4 - typical, 0.0) / group.size**2
    below = max(1 / others.unit**4 - typical, 0.0) / others.size**2
    remainder = (group.squares / group.total**2 + others.squares / others.total**2) / (group.squares + others.squares)
    square = multiple * multiple
    return _DepthGap(group_rate, other_rate, square * counting, square * multiple * (above - below), square * remainder)


@inlined_kernel
def _unequal_depths(gap: _DepthGap, group_noise: float, other_noise: float, second: float) -> tuple[float, float]:
    """Return the variance at the sides' own depths, and the third cumulant that permutations miss.

    ``second`` is the residuals' sum of squares. Permuting assumes that the residuals of both sides vary alike, and as
    much as they are seen to. But the shallower side has more counting noise, also for a feature that happens to be 0
    in all of it, and that noise is skewed.
    """
    rate = gap.group_rate * group_noise + gap.other_rate * other_noise
    seen = min(group_noise + other_noise, second)
    # Where samples agree better than counts should, that is kept: only what the sides' depths cause is added.
    agreement = seen / max(group_noise + other_noise, 1e-300)
    return gap.counting * rate * agreement + gap.remainder * (second - seen), gap.third * rate


def _beyond_chance(group: Floats, others: Floats, scales: tuple[float, ...], worth: Floats) -> float:
    """Return the part, from 0 to 1, of the gap in depth that random labels would not give and permuting misses.

    That is the gap over all batches, or else what they differ by: a side can be deeper in one and shallower in another.
    """
    sides = list(zip((group, others), scales, strict=True))
    means = [scale * side[:, W] / side[:, SIZE] for side, scale in sides]
    squares = sum(scale**2 * (side[:, DEPTH] - side[:, W] ** 2 / side[:, SIZE]) for side, scale in sides)
    # At equal depths these and the gap are rounding error, and a negative chance over such a gap would be huge.
    variances = np.maximum(squares / (group[:, SIZE] + others[:, SIZE]), 0.0)
    overall = (math.log(scales[0] / scales[1]) ** 2, (worth * variances).sum() / worth.sum() ** 2)
    between = ((worth * (means[0] - means[1]) ** 2).sum(), variances.sum())
    return float(max(0.0, *(1.0 - _CHANCE_GAP**2 * chance / gap if gap else 0.0 for gap, chance in (overall, between))))


def log_tail(z: Floats, skewness: Floats, dimension: float = math.inf) -> Floats:
    """Return the log-probability beyond z: from a Pearson III on the long side, and from the normal on the short.

    With few samples, z^2 / ``dimension`` is a squared correlation, whose tail is Student's and ends at 1. It is first
    mapped to the normal deviate of the same chance.
    """
    distances = _normal_deviates(z, float(dimension)) if 1 < dimension < math.inf else np.abs(z)
    lean = skewness * np.sign(z)
    is_long = lean > _SYMMETRIC_BELOW
    long, short = np.flatnonzero(is_long), np.flatnonzero(~is_long)
    root_shapes = 2.0 / lean[long]
    tails = np.empty(len(z))
    tails[long] = log_gamma_tail(root_shapes * root_shapes, root_shapes * (root_shapes + distances[long]))
    tails[short] = log_ndtr(-distances[short])
    return tails


@simd_kernel
def _normal_deviates(z: Floats, dimension: float) -> Floats:
    """Return the normal deviate with the tail of each correlation z / sqrt(dimension) (Hill 1970, Algorithm 395)."""
    half_less = dimension - 1.5  # Student's degrees of freedom, less a half.
    scale = 48.0 * half_less * half_less
    deviates = np.empty(len(z))
    for place in range(len(z)):
        unexplained = max(1.0 - z[place] * z[place] / dimension, 1e-12)
        square = -half_less * lane_log(unexplained)
        bend = (((-0.4 * square - 3.3) * square - 24.0) * square - 85.5) / (0.8 * square * square + 100.0 + scale)
        deviates[place] = abs(((bend + square + 3.0) / scale + 1.0) * math.sqrt(square))
    return deviates


def log_sign_flip_tail(terms: Floats) -> Floats:
    """Return the log of the share of sign changes of each row of ``terms`` that sum to its absolute sum or more."""
    parts = np.array_split(terms, len(terms) // _FEATURES_PER_CALL + 1)
    counts = np.concatenate([_count_reaching(np.array(part, order="C")) for part in parts])
    return np.log(counts / 2.0 ** terms.shape[1])


@kernel
def _count_reaching(terms: Floats) -> Floats:
    """Count by meeting in the middle: list the sums of either half of a row in order, and walk both lists."""
    half = terms.shape[1] // 2
    left, right = np.empty(1 << half), np.empty(1 << (terms.shape[1] - half))
    scratch = np.empty(len(right))
    counts = np.empty(len(terms))
    for row in range(len(terms)):
        total = size = 0.0
        for term in terms[row]:
            total = total + term
            size = size + abs(term)
        # Sums that are equal but for rounding must count as reaching it.
        threshold = abs(total) - 1e-9 * size
        _sorted_sums(terms[row, :half], left, scratch)
        _sorted_sums(terms[row, half:], right, scratch)
        first = len(right)
        count = 0
        for value in left:
            while first > 0 and value + right[first - 1] >= threshold:
                first -= 1
            count += len(right) - first
        counts[row] = count
    return counts


@kernel
def _sorted_sums(terms: Floats, sums: Floats, scratch: Floats) -> None:
    """Fill ``sums`` with the sums of ``terms`` under every choice of signs, in rising order."""
    sums[0] = 0.0
    n = 1
    for term in terms:
        step = abs(term)
        low = 0
        high = 0
        for k in range(n):
            scratch[k] = sums[k]
        # The list is symmetric about 0, so its lower half gives the upper.
        for k in range(n):
            lowered = scratch[low] - step
            raised = scratch[high] + step
            take = lowered <= raised
            sums[k] = lowered if take else raised
            sums[2 * n - 1 - k] = -sums[k]
            low += take
            high += not take
        n *= 2
