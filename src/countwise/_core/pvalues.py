"""Multiple-testing corrections, and p-values too small for a float."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np
from scipy.special import gammaincc, gammaln

from .arrays import Floats

#: Benjamini-Hochberg, Benjamini-Yekutieli (any dependence), or Bonferroni.
Correction: TypeAlias = Literal["bh", "by", "bonferroni"]


def adjust(pvalues: Floats, correction: Correction) -> Floats:
    """Adjust a one-dimensional array of p-values.

    scipy has the same, but importing ``scipy.stats`` takes longer than most calls of this package.
    """
    if correction == "bonferroni":
        return np.minimum(pvalues * len(pvalues), 1.0)
    order, ranks = np.argsort(pvalues), np.arange(1, len(pvalues) + 1)
    scale = len(pvalues) * ((1 / ranks).sum() if correction == "by" else 1.0)
    adjusted = np.empty(len(pvalues))
    adjusted[order] = np.minimum.accumulate((pvalues[order] * (scale / ranks))[::-1])[::-1]
    return np.minimum(adjusted, 1.0)


def neg_log10(log_pvalues: Floats) -> Floats:
    """Turn natural logarithms of p-values into the ``neg_log10_*`` column stored beside them."""
    return np.abs(np.minimum(log_pvalues, 0.0)) / np.log(10.0)


def log_gamma_tail(shape: Floats, x: Floats) -> Floats:
    """Return the log of the chance that a gamma variate exceeds ``x``, also where that chance underflows."""
    tails = gammaincc(shape, x)
    far = tails < 1e-280
    logs = np.log(np.where(far, 1.0, tails))
    a, x = shape[far], x[far]
    # Legendre's continued fraction, which this far out needs few terms.
    rest = np.zeros(len(a))
    for k in range(12, 0, -1):
        rest = k * (a - k) / (x - a + 2 * k + 1 + rest)
    logs[far] = a * np.log(x) - x - gammaln(a) - np.log(x - a + 1 + rest)
    return logs
