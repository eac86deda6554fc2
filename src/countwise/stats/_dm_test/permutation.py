"""The statistic and its permutation distribution, from moments instead of permutations.

The statistic is the difference between the two sides' weighted means of the score f. Each side's weights w are
scaled to average 1, so that a side which is merely deeper weighs no more. Permuting the labels then permutes the
residuals r = w (f - pooled mean).

In a paired design, swapping a pair flips the sign of its term. With few pairs that distribution ends abruptly, and a
normal tail would overstate the smallest p-values severalfold, so it is enumerated.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..._core.arrays import Bools, Floats, Ints, frozen
from ..._core.numerics.jit import inlined_kernel, kernel, simd_kernel
from ..._core.numerics.pvalues import log_gamma_tail
from ..._core.numerics.special import lane_log
from .scores import NOISE, Y_W, Y_WW, YY, YY_W, YYY, Y

#: Residuals whose squares sum to less than this part of the scores' are rounding error.
_CONSTANT_BELOW = 1e-11
#: A gap between the sides' depths of up to this many standard errors is put down to chance.
_CHANCE_GAP = 1.5

#: Below this skewness the gamma's shape is too large to evaluate, and its tail is the normal's.
_SYMMETRIC_BELOW = 1e-5

#: The work doubles with every two pairs. With more than these, a normal tail can pass any usual threshold.
MAX_EXACT_PAIRS = 24

_FEATURES_PER_CALL = 4096


class Cumulants(NamedTuple):
    """Each feature's statistic, with its variance and third cumulant. All fields add over independent parts."""

    statistic: Floats
    variance: Floats
    third: Floats
    #: The logarithm of the number of ways to assign the labels.
    log_labellings: float
    #: The dimension of the residuals, which bounds the square of the standardised statistic.
    dimension: int

    def standardised(self, tested: Bools) -> tuple[Floats, Floats]:
        """Return z and the skewness of the ``tested`` features, both 0 for one that no permutation changes."""
        features = np.flatnonzero(tested)
        variance = self.variance[features]
        variance[variance <= 0] = math.inf
        deviation = np.sqrt(variance)
        return self.statistic[features] / deviation, self.third[features] / (deviation * variance)

    def log_floor(self) -> float:
        """Return the log of the least doubled p-value that enumerating the labellings could give."""
        return min(math.log(2.0) - self.log_labellings, 0.0)

    def scaled(self, factor: float) -> Cumulants:
        """Return the cumulants of a multiple of the statistic."""
        statistic = factor * self.statistic
        variance = factor**2 * self.variance
        third = factor**3 * self.third
        return self._replace(statistic=statistic, variance=variance, third=third)


class _Weighted(NamedTuple):
    """One side's weights, scaled to average 1."""

    size: int
    #: What the weights were divided by.
    unit: float
    #: The sums of their squares and cubes.
    squares: float
    cubes: float

    @classmethod
    def of(cls, depths: Ints) -> _Weighted:
        first, second, third = _sum_weights(frozen(depths))
        unit = first / len(depths)
        return cls(len(depths), unit, second / unit**2, third / unit**3)


class _Sums(NamedTuple):
    """One feature's `Moments` on one side, with the side's weights scaled."""

    y: float
    y_w: float
    y_ww: float
    yy: float
    yy_w: float
    yyy: float
    noise: float


def cumulants(depths: tuple[Ints, Ints], sums: tuple[Floats, Floats]) -> Cumulants:
    """Return the cumulants under permutation, from the depths and the `Moments` of the group and of its reference."""
    group, others = map(_Weighted.of, depths)
    n = group.size + others.size
    statistic, variance, third = _by_feature(group, others, *map(frozen, sums), _beyond_chance(group, others))
    log_labellings = math.lgamma(n + 1) - math.lgamma(group.size + 1) - math.lgamma(others.size + 1)
    return Cumulants(statistic, variance, third, log_labellings, n - 1)


@simd_kernel
def _sum_weights(depths: Ints) -> tuple[float, float, float]:
    """Return the sums of w = sqrt(depth), of w^2 and of w^3."""
    first = second = third = 0.0
    for row in range(len(depths)):
        weight = math.sqrt(depths[row])
        first += weight
        second += depths[row]
        third += weight * depths[row]
    return first, second, third


@kernel
def _by_feature(
    group: _Weighted, others: _Weighted, group_sums: Floats, other_sums: Floats, systematic: float
) -> Floats:
    """Return each feature's statistic, variance and third cumulant, (3, n_features): 0 where no score varies."""
    n = group.size + others.size
    variance_factor = (1 / group.size + 1 / others.size) / (n - 1)
    third_factor = n * (1 / group.size**2 - 1 / others.size**2) / ((n - 1) * (n - 2)) if n > 2 else 0.0
    found = np.zeros((3, len(group_sums)))
    statistics = found[0]
    variances = found[1]
    thirds = found[2]
    for feature in range(len(group_sums)):
        own = _scaled(group_sums, feature, 1.0 / group.unit)
        rest = _scaled(other_sums, feature, 1.0 / others.unit)
        mean = (own.y + rest.y) / n
        second = own.yy + rest.yy - mean * (2 * (own.y_w + rest.y_w) - mean * (group.squares + others.squares))
        if not second > _CONSTANT_BELOW * (own.yy + rest.yy):
            continue
        inner = 3 * (own.y_ww + rest.y_ww) - mean * (group.cubes + others.cubes)
        third = own.yyy + rest.yyy - mean * (3 * (own.yy_w + rest.yy_w) - mean * inner)
        # No sum of cubes can exceed this bound, but its rounding error can.
        bound = second * math.sqrt(second)
        extra_variance, extra_third = _unequal_depths(group, others, own.noise, rest.noise, second)
        statistics[feature] = own.y / group.size - rest.y / others.size
        variances[feature] = variance_factor * second + systematic * extra_variance
        thirds[feature] = third_factor * min(max(third, -bound), bound) + systematic * extra_third
    return found


@inlined_kernel
def _scaled(sums: Floats, feature: int, scale: float) -> _Sums:
    """Read a feature's sums, as they would be with every weight multiplied by ``scale``."""
    square = scale * scale
    cube = square * scale
    return _Sums(
        sums[feature, Y] * scale,
        sums[feature, Y_W] * square,
        sums[feature, Y_WW] * cube,
        sums[feature, YY] * square,
        sums[feature, YY_W] * cube,
        sums[feature, YYY] * cube,
        sums[feature, NOISE] * square,
    )


@inlined_kernel
def _unequal_depths(
    group: _Weighted, others: _Weighted, group_noise: float, other_noise: float, second: float
) -> tuple[float, float]:
    """Return the variance and the third cumulant that permutations miss; ``second`` is the residuals' sum of squares.

    Permuting assumes that the residuals of both sides vary alike, and as much as they are seen to. But the shallower
    side has more counting noise, also for a feature that happens to be 0 in all of it, and that noise is skewed.
    """
    n = group.size + others.size
    group_depth = group.size * group.unit**2
    other_depth = others.size * others.unit**2
    permuted = (1 / group.size + 1 / others.size) / n
    # A row's counting variance is the feature's rate over the side's depth. Deep rows show that rate best.
    rate = (group_noise * group.unit**4 + other_noise * others.unit**4) / (group_depth + other_depth)
    counting = rate * (1 / group_depth + 1 / other_depth)
    seen = min(group_noise + other_noise, second)
    # Where samples agree better than counts should, that is kept: only what the sides' depths cause is added.
    agreement = seen / max(group_noise + other_noise, 1e-300)
    remainder = (group.squares / group.size**2 + others.squares / others.size**2) / (group.squares + others.squares)
    variance = counting * agreement + remainder * (second - seen) - permuted * second

    typical = (group.size / group.unit**4 + others.size / others.unit**4) / n
    above = max(1 / group.unit**4 - typical, 0.0) / group.size**2
    below = max(1 / others.unit**4 - typical, 0.0) / others.size**2
    return max(variance, 0.0), rate * (above - below)


def _beyond_chance(group: _Weighted, others: _Weighted) -> float:
    """Return the part, from 0 to 1, of the gap in depth that random labels would not give and permuting misses."""
    n = group.size + others.size
    gap = math.log(group.unit / others.unit)
    chance = ((group.squares + others.squares) / n - 1.0) * (1 / group.size + 1 / others.size)
    # At equal depths both are rounding error, and a negative chance over such a gap would be huge.
    return max(1.0 - _CHANCE_GAP**2 * max(chance, 0.0) / gap**2, 0.0) if gap else 0.0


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
