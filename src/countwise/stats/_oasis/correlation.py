"""OASIS as a measure of dependence between two variables."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ..._core.arrays import Floats, Ints, Seed
from ..._core.checks import check_integer
from ..._core.design.labels import Labels
from ..._core.engine.matrix import as_matrix
from .batches import Layout
from .procedure import Findings, Options, Plan, examine_tables

#: Pairs in all shuffles together. Chance effects shrink with the root of the pairs, so this fixes their mean's error.
_SHUFFLED_PAIRS = 6000
_FEWEST_SHUFFLES = 3
_MOST_SHUFFLES = 200


@dataclass(frozen=True, eq=False)
class OasisCorrelation:
    """The result of :func:`oasis_correlation`."""

    #: The coefficient: 0 on average for independent variables, so it can be negative, and 1 if a set of bins of x
    #: determines a set of bins of y.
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
    as samples. Its effect size ``e`` is how much the share of ``y`` in a learnt set of bins differs between two
    learnt sets of bins of ``x``. Sets learnt from few pairs differ by chance, so the coefficient is
    ``(e - e0) / (1 - e0)``, where ``e0`` is the mean of ``e`` with ``y`` shuffled. It is not symmetric in x and y.
    Under independence it scatters about 0, widely for few pairs: judge dependence by the p-value. With under about
    three pairs per bin, ``e0`` is so near 1 that the divisor is widened to keep the coefficient above -1, and even a
    determined relation gives less than 1.

    Parameters
    ----------
    x, y
        Numbers or labels, one for each pair. Equal values share a bin, and each label is a bin.
    n_bins
        Bins for a numeric variable. More bins see finer shapes and need more pairs.
    n_splits
        The number of random splits behind the p-values.
    train_fraction
        The share of the pairs on which a split learns its sets.
    rng
        Seed of the splits and shuffles.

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
    generator = np.random.default_rng(rng)
    matrix = as_matrix(_cross_tabulate(rows, columns), "oasis_correlation")
    findings = examine_tables(matrix, Layout.single(matrix.shape), Plan(options), generator)
    effect = _effects(findings, rows, columns[None])[0]
    coefficient = _beyond_chance(effect, _shuffled_effects(rows, columns, generator))
    names = OasisCorrelation.__dataclass_fields__.keys() - {"effect_size", "f", "c"}
    figures = {name: float(findings.results[name].iloc[0]) for name in names}
    return OasisCorrelation(coefficient, **figures, c=findings.c.values[rows], f=findings.f.values[columns])


def _cross_tabulate(rows: Ints, columns: Ints) -> sparse.coo_matrix:
    return sparse.coo_matrix((np.ones(len(rows)), (rows, columns)))


def _beyond_chance(effect: float, shuffled: Floats) -> float:
    """Rescale an effect so that the shuffles' mean is 0, and neither 1 nor the least of them is beyond 1 in size."""
    chance = shuffled.mean()
    reach = max(1 - chance, chance - min(shuffled.min(), effect))
    # Where every shuffle separates as well, as when no label repeats, the pairs say nothing.
    return float((effect - chance) / reach) if reach > 0 else 0.0


def _shuffled_effects(rows: Ints, columns: Ints, generator: np.random.Generator) -> Floats:
    """Return the effects of the sets that are learnt when the pairs are broken up."""
    n_shuffles = min(max(math.ceil(_SHUFFLED_PAIRS / len(rows)), _FEWEST_SHUFFLES), _MOST_SHUFFLES)
    width = int(columns.max()) + 1
    tables = np.arange(n_shuffles)
    # The tables lie side by side in one matrix, so that they are searched as one batch.
    shuffled = generator.permuted(columns + width * tables[:, None], axis=1)
    matrix = as_matrix(_cross_tabulate(np.tile(rows, n_shuffles), shuffled.ravel()), "oasis_correlation")
    layout = Layout(np.zeros(matrix.shape[0], np.int64), np.repeat(tables, width), n_shuffles, list(map(str, tables)))
    findings = examine_tables(matrix, layout, Plan(Options(n_splits=1)), generator)
    return _effects(findings, rows, shuffled)


def _effects(findings: Findings, rows: Ints, columns: Ints) -> Floats:
    """Return the gap in mean f between the two sides of c, for each table; ``columns`` is (n_tables, n_pairs)."""
    f = np.zeros(columns.max() + 1)
    f[findings.f.members] = findings.f.values
    c = np.zeros((len(columns), rows.max() + 1))
    c[findings.c.tables, findings.c.members] = findings.c.values
    is_high = c[:, rows] > 0
    n_high = is_high.sum(axis=1)
    n_low = len(rows) - n_high
    mean_high = (f[columns] * is_high).sum(axis=1) / np.maximum(n_high, 1)
    mean_low = (f[columns] * ~is_high).sum(axis=1) / np.maximum(n_low, 1)
    return np.where((n_high > 0) & (n_low > 0), np.abs(mean_high - mean_low), 0.0)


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
