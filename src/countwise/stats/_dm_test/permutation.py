"""The score statistic and its permutation distribution, from moments instead of permutations.

The statistic is the inner product of a contrast u over the samples with a feature's residuals e, both centred:

    u_i = sqrt(w_i) (1[i in group] - share),    e_i = g_i / sqrt(w_i) - sqrt(w_i) rate

where ``share`` is the group's part of all weight and ``rate`` is the pool's sum of g over its sum of w.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..._core.arrays import Floats
from ..._core.pvalues import log_gamma_tail
from .sums import Side

#: Residuals whose squares sum to less than this part of the scores' are rounding error.
_CONSTANT_BELOW = 1e-11
#: Below this skewness the gamma's shape is too large to evaluate, and its tail is the normal's.
_SYMMETRIC_BELOW = 1e-5


class Cumulants(NamedTuple):
    """Each feature's statistic, with its variance and third cumulant. All four fields add over strata."""

    statistic: Floats
    variance: Floats
    third: Floats
    #: The logarithm of the number of ways to assign the labels.
    log_labellings: float

    def standardised(self) -> tuple[Floats, Floats]:
        """Return z and the skewness, both 0 for a feature that no permutation changes."""
        spread = np.sqrt(np.where(self.variance > 0, self.variance, np.inf))
        return self.statistic / spread, self.third / spread**3

    def log_floor(self) -> float:
        """Return the log of the least doubled p-value that enumerating the labellings could give."""
        return min(math.log(2.0) - self.log_labellings, 0.0)


def cumulants(group: Side, others: Side, powers: Floats, *, linear: bool) -> Cumulants:
    """Return the cumulants under permutation of all the samples of both sides, given the kind of score."""
    n, weight = group.n_samples + others.n_samples, group.weight + others.weight
    inside, outside = others.weight / weight, -group.weight / weight
    u1 = inside * group.root_weight + outside * others.root_weight
    u2 = inside**2 * group.weight + outside**2 * others.weight
    u3 = inside**3 * group.cubed_root_weight + outside**3 * others.cubed_root_weight

    y, y_w, yy, yy_root, yyy = powers.T
    rate = (group.score + others.score) / weight
    e1 = y - rate * (group.root_weight + others.root_weight)
    e2 = yy - rate**2 * weight
    e3 = yyy - 3 * rate * yy_root + 3 * rate**2 * y_w - rate**3 * (group.cubed_root_weight + others.cubed_root_weight)

    statistic = inside * group.score + outside * others.score - u1 * e1 / n
    u2, u3 = u2 - u1**2 / n, u3 - 3 * u1 * u2 / n + 2 * u1**3 / n**2
    e2, e3 = e2 - e1**2 / n, e3 - 3 * e1 * e2 / n + 2 * e1**3 / n**2
    varies = e2 > _CONSTANT_BELOW * yy
    e2 = np.where(varies, e2, 0.0)
    # No sum of cubes can exceed this bound, but its rounding error can.
    e3 = np.clip(e3, -(e2**1.5), e2**1.5)
    third = e3 * (n * u3 / ((n - 1) * (n - 2)) if n > 2 else 0.0)
    log_labellings = math.lgamma(n + 1) - math.lgamma(group.n_samples + 1) - math.lgamma(others.n_samples + 1)
    widening = _widening(group, others, rate, e2) if linear and n > 2 else 1.0
    variance = widening * u2 * e2 / (n - 1)
    return Cumulants(np.where(varies, statistic, 0.0), variance, widening**1.5 * third, log_labellings)


def _widening(group: Side, others: Side, rate: Floats, e2: Floats) -> Floats:
    """Return the factor, at least 1, by which the linear statistic varies more than permutations make it.

    Permuting assumes that all residuals vary alike, which fails for a small group of another depth. In truth the
    Poisson part of a residual's variance goes with w / n, and the remainder with w.
    """
    n, weight = group.n_samples + others.n_samples, group.weight + others.weight
    inside, outside = others.weight**2, group.weight**2
    mean_square = (inside * group.weight + outside * others.weight) / n
    per_count = group.weight_per_count + others.weight_per_count
    poisson = (inside * group.squared_weight_per_count + outside * others.squared_weight_per_count) / per_count
    remainder = (inside * group.squared_weight + outside * others.squared_weight) / weight
    share = np.minimum(rate * per_count / np.where(e2 > 0, e2, np.inf), 1.0)
    return np.maximum((share * poisson + (1.0 - share) * remainder) / mean_square, 1.0)


def log_tail(z: Floats, skewness: Floats) -> Floats:
    """Return the log-probability beyond z: from a Pearson III on the long side, and from the normal on the short."""
    distance, lean = np.abs(z), skewness * np.sign(z)
    tail = log_ndtr(-distance)
    long = lean > _SYMMETRIC_BELOW
    root_shape = 2.0 / lean[long]
    tail[long] = log_gamma_tail(root_shape**2, root_shape * (root_shape + distance[long]))
    return tail
