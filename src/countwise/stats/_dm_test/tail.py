"""The tail of a distribution that is known by its first three moments."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import log_ndtr

from ..._core.arrays import Floats, Ints
from ..._core.jit import inlined_kernel, kernel, simd_kernel
from ..._core.lanes import lane_log
from ..._core.pvalues import log_gamma_tail

#: Below this skewness the gamma's shape is too large to evaluate, and its tail is the normal's.
_SYMMETRIC_BELOW = 1e-5


def log_tail(z: Floats, skewness: Floats, dimension: float = math.inf) -> Floats:
    """Return the log-probability beyond z: from a Pearson III on the long side, and from the normal on the short.

    With few samples, z^2 / ``dimension`` is a squared correlation, whose tail is Student's and ends at 1. It is first
    mapped to the normal deviate of the same chance.
    """
    distance = _normal_deviates(z, float(dimension)) if 1 < dimension < math.inf else np.abs(z)
    short, long, shapes, quantiles = _part_by_side(z, skewness, distance)
    tail = np.empty(len(z))
    tail[short] = log_ndtr(-distance[short])
    tail[long] = log_gamma_tail(shapes, quantiles)
    return tail


@kernel
def _part_by_side(z: Floats, skewness: Floats, distance: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Return the places on the short side and those on the long, with the gamma's shape and quantile for the latter."""
    short = np.empty(len(z), np.int64)
    long = np.empty(len(z), np.int64)
    shapes = np.empty(len(z))
    quantiles = np.empty(len(z))
    n_long = 0
    # Every place is written to both lists, and the next overwrites it in one. A branch would be mispredicted.
    for place in range(len(z)):
        lean = skewness[place] * np.sign(z[place])
        root_shape = 2.0 / max(lean, _SYMMETRIC_BELOW)
        short[place - n_long] = place
        long[n_long] = place
        shapes[n_long] = root_shape * root_shape
        quantiles[n_long] = root_shape * (root_shape + distance[place])
        n_long += int(lean > _SYMMETRIC_BELOW)
    return short[: len(z) - n_long], long[:n_long], shapes[:n_long], quantiles[:n_long]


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
