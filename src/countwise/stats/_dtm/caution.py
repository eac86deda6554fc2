"""How far a fitted concentration can be trusted on samples that the fit did not see.

A node that one sample reaches has that sample's shares, so its estimate is infinite whatever the truth; a few samples
that agree by chance give a huge one. The next sample then looks wildly out of place.
"""

from __future__ import annotations

import numpy as np

from ..._core.arrays import Array, Floats, Ints
from ..._core.numerics.concentration import MIN_ALPHA0

#: Stands in for the typical concentration of a tree with no estimate between the bounds.
ARBITRARY_ALPHA0 = 1.0


def typical_alpha0(estimates: Floats) -> float | None:
    """Return the median of the estimates that lie between the bounds, if any do."""
    inside = estimates[(estimates > 1.01 * MIN_ALPHA0) & np.isfinite(estimates)]
    return float(np.median(inside)) if len(inside) else None


def supporting_samples(parents: Ints, n_repeated: Ints) -> Floats:
    """Return how many samples show each node's dispersion, given how many have two counts or more at each node.

    Samples that take only the commonest branch show little of it, so the other branches' are counted; at least one.
    """
    commonest = np.zeros(len(parents), n_repeated.dtype)
    np.maximum.at(commonest, parents[1:], n_repeated[1:])
    elsewhere = np.bincount(parents[1:], n_repeated[1:], len(parents)) - commonest
    return np.maximum(np.minimum(elsewhere, n_repeated), 1)


def cautious_alpha0(estimates: Floats, n_samples: Array, typical: float | None) -> Floats:
    """Cap each estimate at the typical one times the samples behind it.

    Overdispersion goes with 1 / alpha0, so this is the least that n samples would show if one of them were typical.
    """
    if typical is None:
        return np.where(n_samples > 1, estimates, np.minimum(estimates, ARBITRARY_ALPHA0))
    return np.minimum(estimates, typical * np.maximum(n_samples, 1))


def cautious_from_estimates(estimates: Floats, informative: Array, n_fitted: int) -> Floats:
    """Do the same for a stored fit that lacks the samples behind each estimate, and had ``n_fitted`` in all.

    An infinite estimate is taken to rest on one sample, as most do, unless the tree shows no overdispersion at all.
    """
    typical = typical_alpha0(estimates[informative])
    is_doubtful = np.isinf(estimates) & (typical is not None)
    return cautious_alpha0(estimates, np.where(is_doubtful, 1, n_fitted), typical)
