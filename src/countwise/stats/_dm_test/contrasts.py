"""Contrasts of the two sides' compositions: the fold changes, and the parametric test."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Ints
from ..._core.jit import kernel
from .permutation import Cumulants


class Side(NamedTuple):
    """The samples on one side of a comparison."""

    #: Of each sample; all are positive.
    depths: Ints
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

    @property
    def pi(self) -> Floats:
        """The composition of both sides together."""
        n_counts = self.group.n_counts + self.others.n_counts
        return n_counts / n_counts.sum()


def shrunk_fold_change(evidence: Evidence) -> Floats:
    """Return the log2 ratio of the posterior compositions (x + alpha0 pi) / (n + alpha0); 0 for no counts.

    Both sides are taken at the mean depth. At their own depths the shallower would be pulled harder towards pi,
    which can reverse the sign.
    """
    group = evidence.group
    others = evidence.others
    pi = evidence.pi
    mean_depth = (group.depths.sum() + others.depths.sum()) / (len(group.depths) + len(others.depths))
    kept = mean_depth / (mean_depth + evidence.alpha0)
    return np.log2(_shrunk_ratios(group.shares, others.shares, pi, kept))


@kernel
def _shrunk_ratios(shares: Floats, other_shares: Floats, pi: Floats, kept: float) -> Floats:
    """Mix a part ``kept`` of each side's shares with ``pi``, and return the ratios of the two sides."""
    ratios = np.empty(len(pi))
    for feature in range(len(pi)):
        prior = (1.0 - kept) * pi[feature] if pi[feature] > 0 else 1.0
        ratios[feature] = (kept * shares[feature] + prior) / (kept * other_shares[feature] + prior)
    return ratios


def pooled_fold_change(evidence: Evidence) -> Floats:
    """Return the log2 ratio of the sides' pooled compositions, with one count shared out in proportion to depth."""
    prior = 1.0 / (evidence.group.depths.sum() + evidence.others.depths.sum())
    return np.log2((evidence.group.shares + prior) / (evidence.others.shares + prior))


def log_mean_z(evidence: Evidence, alpha0: float) -> Floats:
    """Return the difference of log mean compositions over its standard error, by the delta method.

    A count has the variance n pi (1 - pi) (n + alpha0) / (1 + alpha0).
    """
    pi = evidence.pi
    informative = (pi > 0) & (pi < 1)
    pi = np.where(informative, pi, 0.5)
    contrast = np.zeros(len(pi))
    variance = 0.0
    for sign, side in ((1, evidence.group), (-1, evidence.others)):
        depth = float(side.depths.sum())
        squares = float(np.square(side.depths, dtype=np.float64).sum())
        # Half a count stands in for none, but never so much that an absent feature would seem raised.
        count = np.where(side.n_counts > 0, side.n_counts, 0.5 * np.minimum(pi * depth, 1.0))
        contrast += sign * np.log(count / depth)
        spread = depth if math.isinf(alpha0) else (squares + alpha0 * depth) / (1 + alpha0)
        variance += spread / depth**2
    return np.where(informative, contrast / np.sqrt(variance * (1 - pi) / pi), 0.0)
