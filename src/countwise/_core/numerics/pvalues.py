"""Multiple-testing corrections, and p-values too small for a float."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np
from scipy.special import betainc, betaln, gammaincc, gammaln

from ..arrays import Floats, Ints, frozen
from .jit import kernel
from .ordering import rising_order

#: Benjamini-Hochberg, Benjamini-Yekutieli (any dependence), or Bonferroni.
Correction: TypeAlias = Literal["bh", "by", "bonferroni"]


def adjust(pvalues: Floats, correction: Correction) -> Floats:
    """Adjust a one-dimensional array of p-values.

    scipy has the same, but importing ``scipy.stats`` takes longer than most calls of this package.
    """
    if correction == "bonferroni":
        return np.minimum(pvalues * len(pvalues), 1.0)
    dependence = (1 / np.arange(1, len(pvalues) + 1)).sum() if correction == "by" else 1.0
    pvalues = frozen(np.ascontiguousarray(pvalues, np.float64))
    return _step_up(pvalues, rising_order(pvalues), len(pvalues) * dependence)


@kernel
def _step_up(pvalues: Floats, order: Ints, scale: float) -> Floats:
    """Return for each p-value the least ``scale`` p / rank from its own rank on, and at most 1."""
    adjusted = np.empty(len(pvalues))
    least = 1.0
    for rank in range(len(pvalues), 0, -1):
        place = order[rank - 1]
        least = np.minimum(least, pvalues[place] * (scale / rank))
        adjusted[place] = least
    return adjusted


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


def log_f_tail(statistic: Floats, numerator_df: int, df: Floats) -> Floats:
    """Return the log of the chance that an F variate exceeds ``statistic``, also where that chance underflows."""
    a = df / 2
    b = numerator_df / 2
    x = df / (df + numerator_df * statistic)
    tails = betainc(a, b, x)
    far = tails < 1e-280
    logs = np.log(np.where(far, 1.0, tails))
    a = a[far]
    x = x[far]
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
