"""Multiple-testing corrections, and p-values too small for a float."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import betainc, betaln, digamma, gammaincc, gammaln

from ..arrays import Floats, Ints

#: Benjamini-Hochberg, Benjamini-Yekutieli (any dependence), or Bonferroni.
Correction: TypeAlias = Literal["bh", "by", "bonferroni"]

_ALL_BUT_SIGN = (1 << 63) - 1


def adjust(pvalues: Floats, correction: Correction) -> Floats:
    """Adjust a one-dimensional array of p-values.

    scipy has the same, but importing ``scipy.stats`` takes longer than most calls of this package.
    """
    if correction == "bonferroni":
        return np.minimum(pvalues * len(pvalues), 1.0)
    order = rising_order(pvalues)
    adjusted = np.empty(len(pvalues))
    adjusted[order] = _step_up(pvalues[order], len(pvalues), correction)
    return adjusted


@dataclass(frozen=True)
class Adjustment:
    """Gives any p-value what :func:`adjust` gives it, in a family that is too large to be held at once."""

    correction: Correction
    n_tests: int
    #: The sorted p-values that can be adjusted to less than 1, and then 1.
    small: Floats
    adjusted: Floats

    @classmethod
    def of(cls, pieces: Iterable[Floats], n_tests: int, correction: Correction) -> Adjustment:
        """Go once through the ``n_tests`` p-values, and keep only the small ones."""
        if correction == "bonferroni":
            return cls(correction, n_tests, np.ones(1), np.ones(1))
        penalty = _dependence_penalty(n_tests, correction)
        small = np.concatenate([*(piece[piece * penalty < 1] for piece in pieces), [1.0]])
        small.sort()
        adjusted = _step_up(small, n_tests, correction)
        return cls(correction, n_tests, small, adjusted)

    def __call__(self, pvalues: Floats) -> Floats:
        if self.correction == "bonferroni":
            return np.minimum(pvalues * self.n_tests, 1.0)
        return self.adjusted[np.searchsorted(self.small, pvalues)]


def _step_up(smallest: Floats, n_tests: int, correction: Correction) -> Floats:
    """Adjust the sorted ``smallest`` of ``n_tests`` p-values: each gets the least n p / rank from its own rank on."""
    adjusted = np.arange(1.0, len(smallest) + 1)
    np.divide(n_tests * _dependence_penalty(n_tests, correction), adjusted, out=adjusted)
    adjusted *= smallest
    adjusted[n_tests:] = 1.0  # The 1 that ends the list of an `Adjustment` may be one more than there are tests.
    np.minimum.accumulate(adjusted[::-1], out=adjusted[::-1])
    return np.minimum(adjusted, 1.0, out=adjusted)


def _dependence_penalty(n_tests: int, correction: Correction) -> float:
    """Return 1 + 1/2 + ... + 1/n for Benjamini-Yekutieli, and else 1."""
    return float(digamma(n_tests + 1) + np.euler_gamma) if correction == "by" else 1.0


def rising_order(values: Floats) -> Ints:
    """Return ``np.argsort(values, kind="stable")`` in up to half its time. That saves ``dm_test`` 4% on a screen.

    numpy vectorises the sort of plain integers. So each value becomes an integer that rises with it, and that has the
    value's place in its lowest bits.
    """
    place_mask = (1 << len(values).bit_length()) - 1
    keys = np.add(values, 0.0, dtype=np.float64).view(np.int64)  # Adding 0 turns -0 into 0.
    keys ^= (keys >> 63) & _ALL_BUT_SIGN  # The bits of a negative float fall as it rises.
    keys[np.isnan(values)] = _ALL_BUT_SIGN
    keys &= ~place_mask
    keys |= np.arange(len(keys))
    keys.sort()
    order = keys & place_mask
    ordered = values[order]
    if (ordered[1:] >= ordered[:-1]).all():
        return order
    # Some values differ only in the bits that the places took, or are NaN. What is nearly in order sorts fast.
    return order[np.argsort(ordered, kind="stable")]


def neg_log10(log_pvalues: Floats) -> Floats:
    """Turn natural logarithms of p-values into the ``neg_log10_*`` column stored beside them."""
    return np.abs(np.minimum(log_pvalues, 0.0)) / np.log(10.0)


def log_gamma_tail(shape: Floats, x: Floats) -> Floats:
    """Return the log of the chance that a gamma variate exceeds ``x``, also where that chance underflows."""
    tails = gammaincc(shape, x)
    if tails.min(initial=1.0) >= 1e-280:
        return np.log(tails)
    far = tails < 1e-280
    logs = np.log(np.where(far, 1.0, tails))
    a = shape[far]
    x = x[far]
    # Legendre's continued fraction, which this far out needs few terms.
    rest = np.zeros(len(a))
    for k in range(12, 0, -1):
        rest = k * (a - k) / (x - a + 2 * k + 1 + rest)
    logs[far] = a * np.log(x) - x - gammaln(a) - np.log(x - a + 1 + rest)
    return logs


def log_f_tail(statistic: Floats, numerator_df: int | Floats, df: Floats) -> Floats:
    """Return the log of the chance that an F variate exceeds ``statistic``, also where that chance underflows."""
    a = df / 2
    b = np.broadcast_to(numerator_df / 2, a.shape)
    x = df / (df + numerator_df * statistic)
    tails = betainc(a, b, x)
    far = tails < 1e-280
    logs = np.log(np.where(far, 1.0, tails))
    a, b, x = a[far], b[far], x[far]
    # This far out the series of the incomplete beta function is all but geometric.
    logs[far] = a * np.log(x) + b * np.log1p(-x) - np.log(a) - betaln(a, b) - np.log1p(-x * (a + b) / (a + 1))
    return logs


def simes(log_pvalues: Floats, sets: Ints, n_sets: int) -> Floats:
    """Return the log of Simes' p-value for each set, that none of its members differs; 0 for an empty set."""
    order = np.lexsort((log_pvalues, sets))
    sizes = np.bincount(sets, minlength=n_sets)
    ranks = np.arange(1, len(order) + 1) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    combined = np.zeros(n_sets)
    np.minimum.at(combined, sets[order], log_pvalues[order] + np.log(sizes[sets[order]] / ranks))
    return combined
