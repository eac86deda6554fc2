"""Logarithms, and differences of log-gamma and its derivatives that keep their digits at any concentration.

Throughout, ``b > 0`` is a Dirichlet parameter and ``x`` a count, both passed as floats. Each difference is a sum over
m < x. The terms m < 12, the head, are taken one by one, and the rest from Stirling's series at ``b + 12``, written so
that no two large numbers are subtracted. Every count takes the same path and calls no library, so that loops over
these functions vectorise.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Floats
from .jit import inlined_kernel, kernel, simd_kernel
from .jit.vectors import Value

#: From here up, the series are exact to rounding.
_HEAD = 12
#: Stands for an infinite concentration, and can still be squared.
HUGE = 1e120
_HALF_LOG_TWO_PI = 0.5 * math.log(2.0 * math.pi)


@inlined_kernel
def _cubic(x: float, constant: float, linear: float, square: float, cube: float) -> float:
    """Evaluate four terms of a series. Parts that do not wait for one another are faster than Horner's chain."""
    return (constant + x * linear) + (x * x) * (square + x * cube)


@inlined_kernel
def _log1p(u: float, one_plus_u: float) -> tuple[float, float]:
    """Return log(1 + u) and u - log(1 + u). Near 0 the digits come from ``u``, elsewhere from ``one_plus_u``."""
    word = np.float64(one_plus_u).view(np.int64)
    exponent = (word - 0x3FE6A09E667F3BCD) >> 52  # The constant is sqrt(1/2), which centres the mantissa on 1.
    offset = u if exponent == 0 else np.int64(word - (exponent << 52)).view(np.float64) - 1.0
    t = offset / (2.0 + offset)
    s = t * t
    fourth = (s * s) * (s * s)
    later = _cubic(s, 1 / 11, 1 / 13, 1 / 15, 1 / 17) + fourth * (1 / 19 + s * (1 / 21))
    bend = 2.0 * s * (_cubic(s, 1 / 3, 1 / 5, 1 / 7, 1 / 9) + fourth * later)
    value = np.int32(exponent) * 0.6931471805599453 + t * (2.0 + bend)
    return value, t * (u - bend) if exponent == 0 else u - value


@inlined_kernel
def lane_log(value: float) -> float:
    """Return the logarithm of a positive normal float by arithmetic alone, so that loops over it vectorise."""
    return _log1p(value - 1.0, value)[0]


@inlined_kernel
def lane_log1p(value: float) -> float:
    """Return log(1 + value) as :func:`lane_log` does, with all its digits near 0."""
    return _log1p(value, 1.0 + value)[0]


@inlined_kernel
def lane_exp(value: float) -> float:
    """Return the exponential of a value between -700 and 700 by arithmetic alone, so that loops over it vectorise."""
    doublings = np.floor(value * 1.4426950408889634 + 0.5)
    r = value - doublings * 0.6931471805599453
    fourth = (r * r) * (r * r)
    last = _cubic(r, 1 / 40320, 1 / 362880, 1 / 3628800, 1 / 39916800)
    later = _cubic(r, 1 / 24, 1 / 120, 1 / 720, 1 / 5040) + fourth * last
    series = _cubic(r, 1.0, 1.0, 1 / 2, 1 / 6) + fourth * later
    return series * np.int64((np.int64(np.int32(doublings)) + 1023) << 52).view(np.float64)


@kernel
def signed_root(value: float) -> float:
    """Return sign(value) sqrt(|value|)."""
    return math.copysign(math.sqrt(abs(value)), value)


@inlined_kernel
def later_stirling_terms(inverse: Value) -> Value:
    """Return the terms of Stirling's series for lgamma(z) that follow 1 / (12 z), given 1 / z."""
    s = inverse * inverse
    return inverse * s * (-1 / 360 + s * (1 / 1260 + s * (-1 / 1680 + s * (1 / 1188))))


@inlined_kernel
def _stirling_tail(z: float) -> float:
    """Return lgamma(z) less (z - 1/2) log z - z + log(2 pi) / 2."""
    inverse = 1.0 / z
    return inverse * (1 / 12) + later_stirling_terms(inverse)


@inlined_kernel
def lane_log_gamma(z: float) -> float:
    """Return lgamma(z) to 1e-9 from z = 1/2, by arithmetic alone: four steps of the recurrence, then the series."""
    end = z + 4.0
    steps = lane_log(z * (z + 1.0) * (z + 2.0) * (z + 3.0))
    return (end - 0.5) * lane_log(end) - end + _HALF_LOG_TWO_PI + _stirling_tail(end) - steps


@kernel
def digamma_tail(z: float) -> float:
    """Return log z - 1 / (2 z) - digamma(z)."""
    s = 1.0 / (z * z)
    return s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s * (1 / 132)))))


@kernel
def _trigamma_tail(z: float) -> float:
    """Return trigamma(z) - 1 / z - 1 / (2 z^2)."""
    r = 1.0 / z
    s = r * r
    return r * s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * (5 / 66)))))


@inlined_kernel
def log_rising_excess(b: float, x: float) -> float:
    """Return the sum over m < x of log(1 + m / b): lgamma(b + x) - lgamma(b) - x log b. It is 0 at b = inf."""
    if b > HUGE:
        return 0.0
    start = b + _HEAD
    per_start = 1.0 / start
    # The product of (b + m) / start over the head, and what it lacks of 1.
    product = 1.0
    lack = 0.0
    for m in range(1, _HEAD):
        step = product * ((_HEAD - m) * per_start) if m < x else 0.0
        product = product - step
        lack = lack + step
    head = max(x - 1.0, 0.0) * lane_log1p(_HEAD / b) + _log1p(-lack, product)[0]

    n_later = max(x - _HEAD, 0.0)
    growth = n_later * per_start
    log_growth, deficit = _log1p(growth, 1.0 + growth)
    tail = (n_later - 0.5) * log_growth - start * deficit + (_stirling_tail(start + n_later) - _stirling_tail(start))
    return head + (tail if n_later > 0.0 else 0.0)


@inlined_kernel
def excess_slopes(b: float, x: float) -> tuple[float, float]:
    """Return the first two derivatives of :func:`log_rising_excess` in log b, for finite b."""
    head_first, head_second = _head_slopes(b, x)
    tail_first, tail_second = _tail_slopes(b, x)
    return -(head_first + tail_first), head_second + tail_second


@inlined_kernel
def _head_slopes(b: float, x: float) -> tuple[float, float]:
    """Return the sums of m / (b + m) and of m b / (b + m)^2 over m < min(x, _HEAD).

    Both are kept over a common denominator, which leaves one division. Factors are scaled to lie below 1.
    """
    unit = 1.0 / (b + _HEAD)
    first = second = 0.0
    denominator = 1.0
    for m in range(1, _HEAD):
        factor = (b + m) * unit
        numerator = m * unit * denominator if m < x else 0.0
        first = first * factor + numerator
        second = second * (factor * factor) + numerator * denominator
        denominator *= factor
    inverse = 1.0 / denominator
    return first * inverse, second * inverse * inverse * b * unit


@inlined_kernel
def _tail_slopes(b: float, x: float) -> tuple[float, float]:
    """Return the sums of :func:`_head_slopes` over _HEAD <= m < x, from the series of digamma and trigamma."""
    n_terms = max(x - _HEAD, 0.0)
    start = b + _HEAD
    end = start + n_terms
    per_start = 1.0 / start
    per_end = 1.0 / end
    growth = n_terms * per_start
    log_growth, deficit = _log1p(growth, 1.0 + growth)
    # The sums of 1 / (b + m) and of its square, less their leading parts.
    inverses = 0.5 * growth * per_end + (digamma_tail(start) - digamma_tail(end))
    squares = 0.5 * growth * per_end * (per_start + per_end) + (_trigamma_tail(start) - _trigamma_tail(end))
    # log(1 + growth) - growth / (1 + growth), in the form that keeps its digits.
    bulge = growth * n_terms * per_end - deficit if growth < 1.0 else log_growth - n_terms * per_end
    first = _HEAD * growth + b * (deficit - inverses)
    second = b * (bulge + _HEAD * growth * per_end + inverses - b * squares)
    return (first, second) if n_terms > 0.0 else (0.0, 0.0)


@kernel
def scaled_digamma_rise(b: float, x: float) -> float:
    """Return b (digamma(b + x) - digamma(b)): the sum over m < x of b / (b + m). It is x at b = inf."""
    if b > HUGE:
        return x
    head = 0.0
    for m in range(int(min(x, _HEAD))):
        head += b / (b + m)
    start = b + _HEAD
    n_later = max(x - _HEAD, 0.0)
    end = start + n_later
    growth = n_later / start
    return head + b * (math.log1p(growth) + 0.5 * growth / end + (digamma_tail(start) - digamma_tail(end)))


@simd_kernel
def sum_log_factorials(counts: Floats, weights: Floats) -> float:
    """Return the sum of ``weights * lgamma(counts + 1)``. Counts below 12 must be whole."""
    total = 0.0
    for k in range(len(counts)):
        x = counts[k]
        product = 1.0
        for m in range(2, _HEAD):
            product *= m if m <= x else 1.0
        is_small = x < _HEAD
        logarithm = lane_log(product if is_small else x)
        stirling = (x + 0.5) * logarithm - x + _HALF_LOG_TWO_PI + _stirling_tail(max(x, 1.0))
        total += weights[k] * (logarithm if is_small else stirling)
    return total
