"""The upper tail of a weighted sum of chi-square variables, at any scale and any depth."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._core.arrays import Array

# The moment generating function is inverted along a hyperbola through its saddle point. The hyperbola leans
# towards decay, but by less than 45 degrees, past which a nearly normal term would grow.
_STEP = 0.04
_NODES = np.arange(_STEP / 2, 7.0, _STEP)
_PATH = 1j * np.sinh(_NODES) + 0.5 * (np.cosh(_NODES) - 1.0)
_TANGENT = 1j * np.cosh(_NODES) + 0.5 * np.sinh(_NODES)


def log_upper_tail(value: float, weights: Sequence[float], degrees: Sequence[float]) -> float:
    """Return log P(sum of weight * chi2(degrees) > value). Some weight is positive, and no degree is 1."""
    if value <= 0.0:
        return 0.0
    largest = max(weights)
    # In units of twice the largest weight, the terms are gamma variables and the nearest branch point is 1.
    terms = [(weight / largest, df / 2) for weight, df in zip(weights, degrees, strict=True) if weight > 0]
    excess = value / (2 * largest) - sum(scale * shape for scale, shape in terms)
    saddle = _saddle(excess, terms)
    rates = [(scale / (1.0 - scale * saddle), shape) for scale, shape in terms]
    width = (sum(shape * rate**2 for rate, shape in rates) + saddle**-2) ** -0.5
    z = width * _PATH
    slope = sum(shape * scale * saddle * rate for (scale, shape), (rate, _) in zip(terms, rates, strict=True)) - excess
    exponent = slope * z + sum(shape * _deficit(rate * z) for rate, shape in rates)
    integral = (np.exp(exponent) / (saddle + z) * _TANGENT).imag.sum() * width * _STEP / math.pi
    peak = sum(shape * _deficit(np.array(scale * saddle)) for scale, shape in terms) - saddle * excess
    log_mass = min(float(peak) + math.log(abs(integral)), 0.0)
    return log_mass if saddle > 0 else math.log1p(-math.exp(log_mass))


def _saddle(excess: float, terms: Sequence[tuple[float, float]]) -> float:
    """Bisect for the integrand's minimum on the side of its pole at 0 that gives the smaller tail."""
    low, high = -60.0, 35.0
    for _ in range(50):
        middle = (low + high) / 2
        s = 1.0 / (1.0 + math.exp(-middle)) if excess > 0 else -math.exp(middle)
        slope = sum(shape * scale * scale * s / (1.0 - scale * s) for scale, shape in terms) - excess - 1.0 / s
        low, high = (low, middle) if slope * s > 0 else (middle, high)
    return s


def _deficit(x: Array) -> Array:
    """Return -log(1 - x) - x, which is multiplied by up to 1e15 degrees of freedom and so must not cancel."""
    series = x * x * np.polyval(1.0 / np.arange(9, 1, -1), x)
    return np.where(np.abs(x) < 0.01, series, -np.log(1.0 - x) - x)
