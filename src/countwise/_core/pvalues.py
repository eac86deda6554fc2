"""Multiple-testing corrections, and p-values too small for a float."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np

from .arrays import Floats

#: Benjamini-Hochberg, Benjamini-Yekutieli (any dependence), or Bonferroni.
Correction: TypeAlias = Literal["bh", "by", "bonferroni"]


def adjust(pvalues: Floats, correction: Correction) -> Floats:
    """Adjust a one-dimensional array of p-values."""
    if correction == "bonferroni" or len(pvalues) < 2:
        return np.minimum(pvalues * len(pvalues), 1.0)
    from scipy.stats import false_discovery_control

    return false_discovery_control(pvalues, method=correction)


def neg_log10(log_pvalues: Floats) -> Floats:
    """Turn natural logarithms of p-values into the ``neg_log10_*`` column stored beside them."""
    return np.abs(np.minimum(log_pvalues, 0.0)) / np.log(10.0)
