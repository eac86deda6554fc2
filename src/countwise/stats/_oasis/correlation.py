"""OASIS as a measure of dependence between two variables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ..._core.arrays import Floats, Ints, Seed
from ..._core.checks import check_integer
from ..._core.labels import Labels
from ..._core.matrix import as_matrix
from .batches import Layout
from .options import Options
from .procedure import Plan, examine_tables


@dataclass(frozen=True, eq=False)
class OasisCorrelation:
    """The result of :func:`oasis_correlation`."""

    #: The coefficient: near 0 for independent variables, and 1 if bins of x determine a set of bins of y.
    effect_size: float
    #: The statistic S on held-out pairs.
    statistic: float
    #: The finite-sample bound on the p-value for independence.
    pvalue: float
    #: Its negative logarithm.
    neg_log10_pvalue: float
    #: The p-value from the normal limit.
    pvalue_asymptotic: float
    #: Its negative logarithm.
    neg_log10_pvalue_asymptotic: float
    #: For each pair, the contrast of its bin of x.
    c: Floats
    #: For each pair, the weight of its bin of y: 0 or 1.
    f: Floats


def oasis_correlation(
    x: ArrayLike, y: ArrayLike, *, n_bins: int = 5, n_splits: int = 5, train_fraction: float = 0.25, rng: Seed = 0
) -> OasisCorrelation:
    """Measure and test dependence of any shape between two variables.

    Each is cut into bins of equal counts, and :func:`oasis_test` runs on the table of bins, with those of ``x``
    as samples. The coefficient is its effect size: how much the chance that ``y`` lies in a learnt set of bins
    differs between two learnt sets of bins of ``x``, on held-out pairs. It is not symmetric in x and y.

    Parameters
    ----------
    x, y
        Numbers or labels, one for each pair. Equal values share a bin, and each label is a bin.
    n_bins
        Bins for a numeric variable. More bins see finer shapes and need more pairs.
    n_splits
        The number of random splits. The coefficient is that of the best, so more splits raise it a little.
    train_fraction
        The share of the pairs on which the sets are learnt.
    rng
        Seed of the splits.

    Returns
    -------
    OasisCorrelation
        The coefficient, the p-values, and the learnt sets.

    Examples
    --------
    Points on a circle have no linear correlation.

    >>> import countwise as cw
    >>> import numpy as np
    >>> angle = np.linspace(0, 2 * np.pi, 500)
    >>> result = cw.stats.oasis_correlation(np.cos(angle), np.sin(angle))
    >>> result.effect_size > 0.5, result.pvalue < 1e-10
    (True, True)
    """
    options = Options(n_splits=n_splits, train_fraction=train_fraction)
    n_bins = check_integer("n_bins", n_bins, 2)
    rows, columns = _bins(x, "x", n_bins), _bins(y, "y", n_bins)
    if len(rows) != len(columns):
        raise ValueError(f"x and y must be paired, but have {len(rows):,} and {len(columns):,} values.")
    matrix = as_matrix(sparse.coo_matrix((np.ones(len(rows)), (rows, columns))), "oasis_correlation")
    findings = examine_tables(matrix, Layout.single(matrix.shape), Plan(options), rng)
    names = OasisCorrelation.__dataclass_fields__.keys() - {"f", "c"}
    figures = {name: float(findings.results[name].iloc[0]) for name in names}
    return OasisCorrelation(**figures, c=findings.c.values[rows], f=findings.f.values[columns])


def _bins(values: Any, name: str, n_bins: int) -> Ints:
    """Return each value's bin, numbered from 0 without gaps."""
    if np.ndim(values) != 1 or len(values) == 0:
        raise ValueError(f"{name} must be one-dimensional and not empty, but has shape {np.shape(values)}.")
    column = pd.Series(values)
    if column.isna().any():
        raise ValueError(f"{name} has {column.isna().sum():,} missing values. Drop those pairs first.")
    if column.dtype.kind not in "iufmM" or column.nunique() <= n_bins:
        return Labels.of(column, name).codes
    bins = (column.rank().to_numpy(np.float64) - 0.5) * n_bins // len(column)
    return np.unique(bins, return_inverse=True)[1]
