"""Differences of log-gamma and its derivatives that keep their digits at any concentration.

Throughout, ``b > 0`` is a Dirichlet parameter and ``x`` a count, both passed as floats. Each function is a sum
over m < x. It adds terms until ``b + m`` is large enough, and takes the rest from Stirling's series, written
so that no two large numbers are subtracted.
"""

from __future__ import annotations

import math

from .jit import kernel

#: From here up, the series below are exact to rounding.
_STIRLING_FROM = 12.0


@kernel
def _log_gamma_tail(z: float) -> float:
    """Return lgamma(z) less (z - 1/2) log z - z + log(2 pi) / 2."""
    r = 1.0 / z
    s = r * r
    return r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188)))))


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


@kernel
def _log1p_deficit(u: float) -> float:
    """Return u - log(1 + u) for u >= 0."""
    if u > 0.1:
        return u - math.log1p(u)
    t = u / (2.0 + u)
    s = t * t
    return t * (u - 2.0 * s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s * (1 / 11))))))


@kernel
def _direct_terms(b: float, x: float) -> int:
    """Return how many terms to add one by one."""
    if x <= _STIRLING_FROM:
        return int(x)
    return 0 if b >= _STIRLING_FROM else int(_STIRLING_FROM - b + 0.999)


@kernel
def log_rising_excess(b: float, x: float) -> float:
    """Return the sum over m < x of log(1 + m / b): lgamma(b + x) - lgamma(b) - x log b. It is 0 at b = inf."""
    if x <= 1.0 or b > 1e300:
        return 0.0
    steps = _direct_terms(b, x)
    inverse = 1.0 / b
    total = excess = 0.0
    for m in range(1, steps):
        excess += (1.0 + excess) * (m * inverse)
        if excess > 1e100:
            total = total + math.log(excess)
            excess = 0.0
    if excess > 0.0:
        total += math.log1p(excess)
    if steps < x:
        z = b + steps
        x = x - steps
        u = x / z
        if steps > 0:
            total += x * math.log1p(steps * inverse)
        deficit = _log1p_deficit(u)
        log_growth = u - deficit if u < 1.0 else math.log1p(u)
        total += (x - 0.5) * log_growth - z * deficit + _log_gamma_tail(z + x) - _log_gamma_tail(z)
    return total


@kernel
def excess_slopes(b: float, x: float) -> tuple[float, float]:
    """Return the first two derivatives of :func:`log_rising_excess` in log b, for finite b."""
    steps = _direct_terms(b, x)
    first = second = 0.0
    for m in range(1, steps):
        inverse = 1.0 / (b + m)
        first += m * inverse
        second += m * b * inverse * inverse
    if steps < x:
        z = b + steps
        x = x - steps
        u = x / z
        end = z + x
        deficit = _log1p_deficit(u)
        log_growth = u - deficit if u < 1.0 else math.log1p(u)
        # Sums over the remaining terms of 1 / (z + m) and its square, less their leading parts.
        once = u / (2.0 * end) + digamma_tail(z) - digamma_tail(end)
        twice = u * (z + end) / (2.0 * z * end * end) + _trigamma_tail(z) - _trigamma_tail(end)
        first += steps * u + b * (deficit - once)
        bulge = u * u / (1.0 + u) - deficit if u < 1.0 else log_growth - u / (1.0 + u)
        second += b * (bulge + steps * u / end + once - b * twice)
    return -first, second


@kernel
def scaled_digamma_rise(b: float, x: float) -> float:
    """Return b (digamma(b + x) - digamma(b)): the sum over m < x of b / (b + m). It is x at b = inf."""
    if x <= 1.0 or b > 1e300:
        return x
    steps = _direct_terms(b, x)
    total = 0.0
    for m in range(steps):
        total += b / (b + m)
    if steps < x:
        z = b + steps
        x = x - steps
        total += b * (math.log1p(x / z) + x / z / (2.0 * (z + x)) + digamma_tail(z) - digamma_tail(z + x))
    return total


@kernel
def signed_root(value: float) -> float:
    """Return sign(value) sqrt(|value|)."""
    return math.copysign(math.sqrt(abs(value)), value)
