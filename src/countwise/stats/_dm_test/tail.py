"""The tail of a distribution that is known by its first three moments."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import log_ndtr

from ..._core.arrays import Bools, Floats
from ..._core.numerics.jit import inlined_kernel, kernel, simd_kernel
from ..._core.numerics.pvalues import log_gamma_tail
from ..._core.numerics.special import lane_log

#: Below this skewness the gamma's shape is too large to evaluate, and its tail is the normal's.
_SYMMETRIC_BELOW = 1e-5


def log_tail(z: Floats, skewness: Floats, dimension: float = math.inf) -> Floats:
    """Return the log-probability beyond z: from a Pearson III on the long side, and from the normal on the short.

    With few samples, z^2 / ``dimension`` is a squared correlation, whose tail is Student's and ends at 1. It is first
    mapped to the normal deviate of the same chance.
    """
    is_long, deviates, shapes, quantiles = _part_by_side(z, skewness, float(dimension))
    return _interleave(is_long, log_ndtr(deviates), log_gamma_tail(shapes, quantiles))


@kernel
def _part_by_side(z: Floats, skewness: Floats, dimension: float) -> tuple[Bools, Floats, Floats, Floats]:
    """Say which z are on their long side. Return the others' lower deviates, and these ones' shapes and quantiles."""
    distances = _normal_deviates(z, dimension) if 1 < dimension < math.inf else z
    is_long = np.empty(len(z), np.bool_)
    deviates = np.empty(len(z))
    shapes = np.empty(len(z))
    quantiles = np.empty(len(z))
    n_long = 0
    # Every place is written to both lists, and the next overwrites it in one. A branch would be mispredicted.
    for place in range(len(z)):
        distance = abs(distances[place])
        lean = skewness[place] * np.sign(z[place])
        root_shape = 2.0 / max(lean, _SYMMETRIC_BELOW)
        deviates[place - n_long] = -distance
        shapes[n_long] = root_shape * root_shape
        quantiles[n_long] = root_shape * (root_shape + distance)
        is_long[place] = lean > _SYMMETRIC_BELOW
        n_long += int(is_long[place])
    return is_long, deviates[: len(z) - n_long], shapes[:n_long], quantiles[:n_long]


@kernel
def _interleave(is_long: Bools, short: Floats, long: Floats) -> Floats:
    """Put the two lists of :func:`_part_by_side` back in one order."""
    both = np.empty(len(is_long))
    n_long = 0
    for place in range(len(both)):
        both[place] = long[n_long] if is_long[place] else short[place - n_long]
        n_long += int(is_long[place])
    return both


@simd_kernel
def _normal_deviates(z: Floats, dimension: float) -> Floats:
    """Return the normal deviate with the tail of each correlation z / sqrt(``dimension``)."""
    deviates = np.empty(len(z))
    for place in range(len(z)):
        unexplained = max(1.0 - z[place] * z[place] / dimension, 1e-12)
        deviates[place] = _normal_deviate_of_t(-lane_log(unexplained), dimension - 1.0)
    return deviates


@inlined_kernel
def _normal_deviate_of_t(log_growth: float, df: float) -> float:
    """Return the normal deviate with the tail of Student's t, given log(1 + t^2 / df) (Hill 1970, Algorithm 395)."""
    half_less = df - 0.5
    square = half_less * log_growth
    scale = 48.0 * half_less * half_less
    bend = (((-0.4 * square - 3.3) * square - 24.0) * square - 85.5) / (0.8 * square * square + 100.0 + scale)
    return ((bend + square + 3.0) / scale + 1.0) * math.sqrt(square)
