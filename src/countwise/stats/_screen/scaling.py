"""Fold changes on one scale, whatever a guide's abundance."""

from __future__ import annotations

import numpy as np
from scipy.optimize import isotonic_regression

from ..._core.arrays import Bools, Floats

#: A bin of abundance holds at least this many guides, so that its spread is steady.
_GUIDES_PER_BIN = 200
_MOST_BINS = 20
#: No bin is taken to be quieter than this share of the noisiest. One full of ties would have no spread at all.
_LEAST_SPREAD = 0.05


def scaled(changes: Floats, abundance: Floats | None, typical: Bools) -> Floats:
    """Divide each change from the ``typical`` guides' median by their spread at its abundance.

    Scarce guides are noisier. Without this, a gene whose guides are all scarce would reach the ends of the ranking
    more often than others.
    """
    n_bins = min(int(typical.sum()) // _GUIDES_PER_BIN, _MOST_BINS)
    if abundance is None or n_bins < 2:
        return changes
    deviations = changes - np.median(changes[typical])
    levels, level_of_guide = np.unique(abundance, return_inverse=True)
    # Equal abundances share a bin and a spread, so the guides' order plays no part.
    per_level = np.bincount(level_of_guide[typical], minlength=len(levels))
    shares = ((np.cumsum(per_level) - per_level / 2) / per_level.sum())[level_of_guide]
    bins = np.where(typical, (shares * n_bins).astype(np.int64), -1)
    members = [bins == number for number in np.unique(bins[typical])]
    middles = [shares[chosen].mean() for chosen in members]
    spreads = np.array([np.median(np.abs(deviations[chosen])) for chosen in members])
    # Counting noise only falls with abundance. A spread that rises with it is that of the enriched guides, which
    # their own effect has made abundant.
    spreads = isotonic_regression(spreads, increasing=False).x
    if not spreads.any():
        return changes
    return deviations / np.interp(shares, middles, np.maximum(spreads, _LEAST_SPREAD * spreads.max()))
