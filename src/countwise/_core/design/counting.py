"""A bound on the evidence that two sides differ, from counting noise alone.

Replicates vary at least as much as their counts would by chance, so no valid p-value is far below this one. A test
that takes its variance from the replicates can be, when one side is much shallower: a rare feature is then absent
from every shallow replicate, which looks like perfect agreement.
"""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, rel_entr

from ..arrays import Bools, Floats


def log_counting_tail(observed: Floats, total: Floats, expected: Floats, raised: Bools) -> Floats:
    """Return the log of the binomial chance of ``observed`` or more of ``total`` where ``raised``, and else or fewer.

    Counts need not be whole. If the chance differs between the parts of a total, the tail is an upper bound.
    """
    chance = np.clip(expected / np.maximum(total, 1e-300), 1e-300, 1.0)
    hits = np.where(raised, observed, total - observed)
    chance = np.where(raised, chance, 1.0 - chance)
    misses = np.maximum(total - hits, 0.0)
    tail = np.where(hits > 0, betainc(np.maximum(hits, 1e-300), misses + 1.0, chance), 1.0)
    chernoff = -rel_entr(hits, total * chance) - rel_entr(misses, total * (1.0 - chance))
    return np.where(tail > 1e-290, np.log(np.maximum(tail, 1e-290)), np.clip(chernoff, -1e300, np.log(1e-290)))
