"""The statistic and its permutation distribution, from moments instead of permutations.

The statistic is the difference between the two sides' weighted means of the score f. Each side's weights w are
scaled to average 1, so that a side which is merely deeper weighs no more. Permuting the labels then permutes the
residuals r = w (f - pooled mean).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Bools, Floats, Ints, frozen
from ..._core.numerics.jit import inlined_kernel, kernel, simd_kernel
from .moments import NOISE, Y_W, Y_WW, YY, YY_W, YYY, Y

#: Residuals whose squares sum to less than this part of the scores' are rounding error.
_CONSTANT_BELOW = 1e-11
#: A gap between the sides' depths of up to this many standard errors is put down to chance.
_CHANCE_GAP = 1.5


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
        return _standardise(self.statistic, self.variance, self.third, tested)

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
    """One feature's `moments` on one side, with the side's weights scaled."""

    y: float
    y_w: float
    y_ww: float
    yy: float
    yy_w: float
    yyy: float
    noise: float


def cumulants(depths: tuple[Ints, Ints], sums: tuple[Floats, Floats]) -> Cumulants:
    """Return the cumulants under permutation, from the depths and the `moments` of the group and of its reference."""
    group, others = map(_Weighted.of, depths)
    n = group.size + others.size
    statistic, variance, third = _by_feature(group, others, *map(frozen, sums), _beyond_chance(group, others))
    log_labellings = math.lgamma(n + 1) - math.lgamma(group.size + 1) - math.lgamma(others.size + 1)
    return Cumulants(statistic, variance, third, log_labellings, n - 1)


@kernel
def _standardise(statistic: Floats, variance: Floats, third: Floats, tested: Bools) -> tuple[Floats, Floats]:
    """Divide the statistic by its standard deviation, and the third cumulant by the cube of that."""
    features = np.flatnonzero(tested)
    z = np.empty(len(features))
    skewness = np.empty(len(features))
    for place, feature in enumerate(features):
        spread = math.sqrt(variance[feature]) if variance[feature] > 0 else math.inf
        z[place] = statistic[feature] / spread
        skewness[place] = third[feature] / (spread * spread * spread)
    return z, skewness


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
