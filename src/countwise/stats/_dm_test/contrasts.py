"""Contrasts of the two sides' compositions: the fold changes, and the parametric test."""

from __future__ import annotations

import math

import numpy as np

from ..._core.arrays import Floats
from .sums import Side


def shrunk_fold_change(group: Side, others: Side, pi: Floats) -> Floats:
    """Return the log2 ratio of the sides' means of (x + alpha0 pi) / (n + alpha0); 0 for a feature with no counts."""
    above, below = (
        np.where(pi > 0, (np.maximum(side.damped_count, 0.0) + side.prior_share * pi) / side.n_samples, 1.0)
        for side in (group, others)
    )
    return np.log2(above / below)


def pooled_fold_change(group: Side, others: Side) -> Floats:
    """Return the log2 ratio of the sides' pooled compositions, with one count shared out in proportion to depth."""
    prior = 1.0 / (group.depth + others.depth)
    return np.log2((group.n_counts / group.depth + prior) / (others.n_counts / others.depth + prior))


def log_mean_z(group: Side, others: Side, pi: Floats, alpha0: float) -> Floats:
    """Return the difference of log mean compositions over its standard error, by the delta method.

    A count has the variance n pi (1 - pi) (n + alpha0) / (1 + alpha0).
    """
    informative = (pi > 0) & (pi < 1)
    pi = np.where(informative, pi, 0.5)
    contrast, variance = np.zeros(len(pi)), 0.0
    for sign, side in ((1, group), (-1, others)):
        # Half a count stands in for none, but never so much that an absent feature would seem raised.
        count = np.where(side.n_counts > 0, side.n_counts, 0.5 * np.minimum(pi * side.depth, 1.0))
        contrast += sign * np.log(count / side.depth)
        spread = side.depth if math.isinf(alpha0) else (side.squared_depth + alpha0 * side.depth) / (1 + alpha0)
        variance += spread / side.depth**2
    return np.where(informative, contrast / np.sqrt(variance * (1 - pi) / pi), 0.0)
