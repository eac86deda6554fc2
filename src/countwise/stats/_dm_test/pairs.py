"""The exact permutation distribution of a paired design, where swapping a pair flips the sign of its term.

With few pairs that distribution ends abruptly, and a normal tail would overstate the smallest p-values severalfold.
"""

from __future__ import annotations

import numpy as np

from ..._core.arrays import Floats
from ..._core.numerics.jit import kernel

#: The work doubles with every two pairs. With more than these, a normal tail can pass any usual threshold.
MAX_EXACT_PAIRS = 24

_FEATURES_PER_CALL = 4096


def log_sign_flip_tail(terms: Floats) -> Floats:
    """Return the log of the share of sign changes of each row of ``terms`` that sum to its absolute sum or more."""
    parts = np.array_split(terms, len(terms) // _FEATURES_PER_CALL + 1)
    counts = np.concatenate([_count_reaching(np.array(part, order="C")) for part in parts])
    return np.log(counts / 2.0 ** terms.shape[1])


@kernel
def _count_reaching(terms: Floats) -> Floats:
    """Count by meeting in the middle: list the sums of either half of a row in order, and walk both lists."""
    half = terms.shape[1] // 2
    left, right = np.empty(1 << half), np.empty(1 << (terms.shape[1] - half))
    scratch = np.empty(len(right))
    counts = np.empty(len(terms))
    for row in range(len(terms)):
        total = size = 0.0
        for term in terms[row]:
            total = total + term
            size = size + abs(term)
        # Sums that are equal but for rounding must count as reaching it.
        threshold = abs(total) - 1e-9 * size
        _sorted_sums(terms[row, :half], left, scratch)
        _sorted_sums(terms[row, half:], right, scratch)
        first = len(right)
        count = 0
        for value in left:
            while first > 0 and value + right[first - 1] >= threshold:
                first -= 1
            count += len(right) - first
        counts[row] = count
    return counts


@kernel
def _sorted_sums(terms: Floats, sums: Floats, scratch: Floats) -> None:
    """Fill ``sums`` with the sums of ``terms`` under every choice of signs, in rising order."""
    sums[0] = 0.0
    n = 1
    for term in terms:
        step = abs(term)
        low = 0
        high = 0
        for k in range(n):
            scratch[k] = sums[k]
        # The list is symmetric about 0, so its lower half gives the upper.
        for k in range(n):
            lowered = scratch[low] - step
            raised = scratch[high] + step
            take = lowered <= raised
            sums[k] = lowered if take else raised
            sums[2 * n - 1 - k] = -sums[k]
            low, high = low + take, high + (not take)
        n *= 2
