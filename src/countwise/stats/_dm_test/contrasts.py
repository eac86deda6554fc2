"""Contrasts of the two sides' compositions: the fold changes, and the parametric test."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Ints
from ..._core.numerics.jit import kernel
from ..._core.numerics.special import lane_log
from .permutation import Cumulants

_PER_LOG_TWO = 1.0 / math.log(2.0)


class Side(NamedTuple):
    """The samples on one side of a comparison."""

    #: Of each sample; all are positive.
    depths: Ints
    total_depth: int
    #: Of each feature, as are the fields below.
    n_counts: Floats
    n_nonzero: Floats
    #: The side's pooled composition. Pairs enter both sides with the same weight, so that donors cancel.
    shares: Floats


class Evidence(NamedTuple):
    """A comparison reduced to what its p-values and fold changes depend on."""

    group: Side
    others: Side
    #: The concentration fitted to the two sides together.
    alpha0: float
    cumulants: Cumulants
    n_pairs: int = 0
    #: Each pair's term of the statistic, (n_features, n_pairs), if the test is to go through all their signs.
    pair_terms: Floats | None = None
    #: For replicates of unequal depth: the group's, all, and the group's expected counts, in units of a burst.
    counting: tuple[Floats, Floats, Floats] | None = None


class Description(NamedTuple):
    """What the table of results says of each feature, whichever null is tested."""

    n_counts: Ints
    #: The log2 ratios of the sides' compositions.
    shrunk_change: Floats
    pooled_change: Floats
    #: Of each side's samples, the share that have a count.
    fraction_group: Floats
    fraction_reference: Floats


def describe(evidence: Evidence) -> Description:
    """Compare the two sides' counts.

    The pooled fold change adds one count, shared out in proportion to depth. The shrunk one is that of the posterior
    compositions (x + alpha0 pi) / (n + alpha0), and 0 for no counts. It takes both sides at the mean depth: at their
    own, the shallower would be pulled harder towards pi, which can reverse the sign.
    """
    group = evidence.group
    others = evidence.others
    total_depth = group.total_depth + others.total_depth
    mean_depth = total_depth / (len(group.depths) + len(others.depths))
    kept = mean_depth / (mean_depth + evidence.alpha0)
    pulled = 1.0 / (1.0 + mean_depth / evidence.alpha0)
    return Description(*_describe(group, others, kept, pulled))


@kernel
def _describe(group: Side, others: Side, kept: float, pulled: float) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    """Return the fields of a `Description`. A shrunk share is ``kept`` of its side's and ``pulled`` of the pooled."""
    one_count = 1.0 / (group.total_depth + others.total_depth)
    n_features = len(group.shares)
    n_counts = np.empty(n_features, np.int64)
    shrunk = np.empty(n_features)
    pooled = np.empty(n_features)
    fraction_group = np.empty(n_features)
    fraction_reference = np.empty(n_features)
    for feature in range(n_features):
        share = group.shares[feature]
        other_share = others.shares[feature]
        both = group.n_counts[feature] + others.n_counts[feature]
        prior = pulled * both * one_count if both > 0 else 1.0
        n_counts[feature] = both
        shrunk[feature] = (kept * share + prior) / (kept * other_share + prior)
        pooled[feature] = (share + one_count) / (other_share + one_count)
        fraction_group[feature] = group.n_nonzero[feature] / len(group.depths)
        fraction_reference[feature] = others.n_nonzero[feature] / len(others.depths)
    for ratios in (shrunk, pooled):
        for feature in range(n_features):
            ratios[feature] = lane_log(ratios[feature]) * _PER_LOG_TWO
    return n_counts, shrunk, pooled, fraction_group, fraction_reference


def log_mean_z(evidence: Evidence, alpha0: float) -> Floats:
    """Return the difference of log mean compositions over its standard error, by the delta method.

    A count has the variance n pi (1 - pi) (n + alpha0) / (1 + alpha0).
    """
    n_counts = evidence.group.n_counts + evidence.others.n_counts
    pi = n_counts / n_counts.sum()
    informative = (pi > 0) & (pi < 1)
    pi = np.where(informative, pi, 0.5)
    contrast = np.zeros(len(pi))
    variance = 0.0
    for sign, side in ((1, evidence.group), (-1, evidence.others)):
        depth = float(side.total_depth)
        squares = float(np.square(side.depths, dtype=np.float64).sum())
        # Half a count stands in for none, but never so much that an absent feature would seem raised.
        count = np.where(side.n_counts > 0, side.n_counts, 0.5 * np.minimum(pi * depth, 1.0))
        contrast += sign * np.log(count / depth)
        spread = depth if math.isinf(alpha0) else (squares + alpha0 * depth) / (1 + alpha0)
        variance += spread / depth**2
    return np.where(informative, contrast / np.sqrt(variance * (1 - pi) / pi), 0.0)
