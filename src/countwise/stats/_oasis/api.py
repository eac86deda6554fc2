"""OASIS on arrays: with given f and c, on one table, and on many tables of one matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.arrays import Bools, Floats, Ints, MatrixLike, Seed
from ..._core.checks import check_allocation, check_choice
from ..._core.design.choices import GroupingRule, OasisMethod, OasisNull
from ..._core.design.comparisons import Design
from ..._core.design.labels import Labels, LabelsLike, aligned, column_labels, column_mask, row_labels
from ..._core.docstrings import documented
from ..._core.engine.matrix import Matrix, as_matrix
from ..._core.numerics.pvalues import Correction, adjust
from .batches import Batch, Layout, map_tables
from .bound import Evidence, evaluate
from .procedure import Options, Plan, concentrations, examine_tables, pvalue_columns
from .tables import Tables, composition


@dataclass(frozen=True)
class OasisStatistic:
    """The result of :func:`oasis_statistic`."""

    #: The statistic S.
    statistic: float
    #: The finite-sample bound on the p-value.
    pvalue: float
    #: Its negative logarithm, which stays finite where the bound underflows.
    neg_log10_pvalue: float
    #: The p-value from the normal limit. It is liberal on sparse tables.
    pvalue_asymptotic: float
    #: Its negative logarithm.
    neg_log10_pvalue_asymptotic: float
    #: How much the mean of f differs between the samples with c > 0 and those with c < 0.
    effect_size: float
    #: The concentration of the null, which is infinite for the multinomial.
    alpha0: float


@dataclass(frozen=True, eq=False)
class OasisResult(OasisStatistic):
    """The result of :func:`oasis_test`: the fields of :class:`OasisStatistic`, from held-out counts, and these."""

    #: The weight of each feature, in [0, 1], refitted on the whole table; 0 for a feature with no counts.
    f: Floats
    #: The contrast of the samples, of length 1, refitted on the whole table; 0 for a sample with no counts.
    c: Floats
    #: The total of the table.
    n_counts: int
    #: The number of samples with counts.
    n_samples: int
    #: The number of features with counts.
    n_features: int
    #: The p-value of Pearson's chi-square test, for comparison.
    chi2_pvalue: float
    #: Its negative logarithm.
    neg_log10_chi2_pvalue: float

    __eq__ = object.__eq__
    __hash__ = object.__hash__


@dataclass(frozen=True, eq=False)
class OasisTables:
    """The result of :func:`oasis_tables`. :func:`countwise.tl.oasis_test` describes the columns."""

    #: A row for each table, indexed by its name.
    results: pd.DataFrame
    #: Samples x tables, refitted on all counts.
    c: MatrixLike
    #: Each feature's weight in its table, or NaN; with ``within``, a column for each of ``groups``.
    f: Floats
    #: Each feature's table, as a row of ``results`` (with ``within``, of a group's rows), or -1.
    feature_tables: Ints
    #: The groups of ``within``.
    groups: tuple[str, ...] | None = None


def oasis_statistic(
    counts: MatrixLike, f: ArrayLike, c: ArrayLike, *, null: OasisNull = "multinomial", alpha0: float | None = None
) -> OasisStatistic:
    r"""Test a table with feature weights and a sample contrast that were chosen without seeing its counts.

    With :math:`n_i` the total of sample *i*, :math:`\mu_i` its mean of ``f`` and :math:`M` the table's total,

    .. math::

        S = \sum_i c_i \sqrt{n_i} (\mu_i - \bar\mu), \qquad
        p \le 2 \exp\left(-\frac{2 S^2}{(\max f - \min f)^2 \lVert c \rVert^2 (1 - \gamma)}\right), \qquad
        \gamma = \frac{(\sum_i c_i \sqrt{n_i})^2}{M \lVert c \rVert^2}.

    Parameters
    ----------
    counts
        Samples x features: an array, a sparse matrix or a DataFrame. Samples with no counts are dropped.
    f
        A weight for each feature.
    c
        A weight for each sample. For a DataFrame, a Series given as ``f`` or ``c`` is matched by its labels.
    null
        ``"multinomial"``, or ``"dm"`` to allow Dirichlet-multinomial overdispersion.
    alpha0
        The concentration under ``null="dm"``. By default it is fitted on the table.

    Returns
    -------
    OasisStatistic
        The statistic and the effect size are for ``f`` and ``c`` as given, unscaled. The effect size is NaN
        if ``c`` has a single sign, so that there are no two sides to compare.

    Examples
    --------
    >>> import countwise as cw
    >>> result = cw.stats.oasis_statistic([[30, 10], [10, 30]], f=[1, 0], c=[1, -1])
    >>> f"{result.statistic:.3f} {result.pvalue:.1e} {result.effect_size:.2f}"
    '3.162 9.1e-05 0.50'
    """
    options = Options(null=null, alpha0=alpha0)
    matrix = as_matrix(counts, "oasis_statistic", allow_empty=True)
    weights = _vectors("f", aligned(f, counts, "columns"), matrix.shape[1], "feature", 1)
    contrast = _vectors("c", aligned(c, counts, "index"), matrix.shape[0], "sample", 1)
    span = float(np.ptp(weights))
    size = float(np.abs(contrast).max())
    unit_weights = (weights - weights.min()) / (span or 1.0)
    process = partial(_evaluate_given, options, unit_weights, contrast / (size or 1.0))
    [(evidence, fitted)] = map_tables(matrix, Layout.single(matrix.shape), np.uint64(0), process)
    evidence = evidence._replace(statistic=evidence.statistic * span * size, effect_size=evidence.effect_size * span)
    return OasisStatistic(
        **{name: float(column[0]) for name, column in pvalue_columns(evidence).items()}, alpha0=fitted
    )


def _evaluate_given(options: Options, f: Floats, c: Floats, tables: Tables, _: Batch) -> tuple[Evidence, float]:
    alpha0 = concentrations(tables, composition(tables), options)
    c = c[tables.samples]
    evidence = evaluate(tables.whole(alpha0), f[tables.places], c)
    if not c.min(initial=0) < 0 < c.max(initial=0):
        evidence.effect_size[0] = np.nan
    return evidence, float(alpha0[0])


@documented
def oasis_test(
    counts: MatrixLike,
    *,
    groupby: ArrayLike | None = None,
    contrast: GroupingRule = "fixed",
    orthogonal_to: ArrayLike | None = None,
    method: OasisMethod = "opt",
    null: OasisNull = "multinomial",
    alpha0: float | None = None,
    n_splits: int = 5,
    train_fraction: float = 0.25,
    n_restarts: int = 10,
    max_enumerated: int = 10,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> OasisResult:
    """Test whether the samples of one table share a composition, and say how they differ.

    The counts are split at random. Feature weights f and a sample contrast c are chosen on one part, and
    :func:`oasis_statistic` tests them on the other. The best of ``n_splits`` bounds is multiplied by
    ``n_splits``. A table with one sample, one feature or no counts gets p = 1.

    Parameters
    ----------
    counts
        Samples x features: an array, a sparse matrix, or a DataFrame such as :func:`pandas.crosstab` gives.
    groupby
        A label for each sample, or a number such as time, which the contrast must follow. Samples where it is
        missing are left out. Pass numbered groups as a :class:`pandas.Categorical`.
    contrast
        With ``groupby``: ``"fixed"`` pools each group, or follows the numbers linearly. ``"signs"`` keeps only
        the sign of that contrast, and learns a weight for each sample.
    orthogonal_to
        Contrasts (samples, or samples x k) to which c must be at right angles: OASIS-perp.
    method
        ``"opt"`` minimises the bound, with f in {0, 1}. ``"asymptotic"`` minimises the asymptotic p-value, with
        f an eigenvector. ``"rand"`` makes no split, and tries ``n_restarts`` random f with 50 random c.
    null
        ``"multinomial"`` allows only sampling noise. ``"dm"`` also allows Dirichlet-multinomial overdispersion,
        as between biological replicates. With ``groupby`` and no ``alpha0``, a table must then also pass the test of
        :func:`dm_regression`, which measures each feature's variance between the replicates.
    alpha0
        The concentration under ``null="dm"``. By default it is fitted on the table.
    n_splits
        The number of random splits.
    train_fraction
        The share of the counts on which f and c are chosen.
    n_restarts
        Random starts of the search for f. The rounded eigenvector is one more.
    max_enumerated
        With at most this many features, every f is tried instead. 0 switches that off.
    rng
        Seed of the splits and the starts.

    Returns
    -------
    OasisResult
        The p-values, statistic and effect size come from held-out counts. ``f`` and ``c`` are refitted on the
        whole table, and describe it: testing them on the same counts again would not be valid.

    Examples
    --------
    >>> import countwise as cw
    >>> table = [[40, 3, 20], [37, 5, 22], [4, 41, 19], [2, 38, 21]]
    >>> result = cw.stats.oasis_test(table)
    >>> result.pvalue < 1e-6, result.f[:2].tolist(), (result.c > 0).tolist()
    (True, [1.0, 0.0], [True, True, False, False])
    """
    options = Options(method, null, alpha0, contrast, n_splits, train_fraction, n_restarts, max_enumerated)
    matrix = as_matrix(counts, "oasis_test", n_jobs=n_jobs, allow_empty=True)
    n_samples, n_features = matrix.shape
    design = perp = None
    if groupby is not None:
        design = Design.of_column(aligned(groupby, counts, "index"), "groupby")
        design.groups.require_length(n_samples)
    if orthogonal_to is not None:
        if design is not None or method == "rand":
            raise ValueError("orthogonal_to needs a free search for c: it cannot go with groupby or method='rand'.")
        vectors = _vectors("orthogonal_to", aligned(orthogonal_to, counts, "index"), n_samples, "sample", 2)
        perp = vectors.reshape(n_samples, vectors.size // n_samples).T
        perp = perp / np.maximum(np.abs(perp).max(axis=1, keepdims=True), math.ulp(0))
    findings = examine_tables(matrix, Layout.single(matrix.shape), Plan(options, design, perp), rng)
    f = np.zeros(n_features)
    c = np.zeros(n_samples)
    f[findings.f.members] = findings.f.values
    c[findings.c.members] = findings.c.values
    figures: dict[Any, Any] = {name: column.iloc[0].item() for name, column in findings.results.items()}
    return OasisResult(**figures, f=f, c=c)


def _vectors(name: str, values: Any, length: int, member: str, most_axes: int) -> Floats:
    array = np.asarray(values, np.float64)
    if not 1 <= array.ndim <= most_axes or len(array) != length:
        raise ValueError(
            f"{name} must have one entry for each of the {length:,} {member}s, but has shape {array.shape}. "
            "Samples are the rows of counts, and features its columns."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds {array[~np.isfinite(array)][0]}.")
    return array


@documented
def oasis_tables(
    counts: MatrixLike,
    tables: LabelsLike | None = None,
    *,
    within: LabelsLike | None = None,
    groupby: ArrayLike | None = None,
    contrast: GroupingRule = "fixed",
    method: OasisMethod = "opt",
    null: OasisNull = "multinomial",
    alpha0: float | None = None,
    n_splits: int = 5,
    train_fraction: float = 0.25,
    n_restarts: int = 10,
    max_enumerated: int = 10,
    correction: Correction = "by",
    mask: ArrayLike | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> OasisTables:
    """Test whether samples share a composition in each of many tables, and correct across the tables.

    :func:`countwise.tl.oasis_test` describes the method and the other arguments.

    Parameters
    ----------
    tables
        The table of each feature, such as a target's anchor. By default all features form one.
    within
        A label for each row. Each group is tested on its own.
    groupby
        A label or a number for each row, which the contrast must follow.
    mask
        A boolean for each feature. The others take no part.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_strains()
    >>> results = cw.stats.oasis_tables(adata.X, adata.var["anchor"]).results
    >>> len(results), int((results["pvalue_adj"] < 0.05).sum())
    (200, 60)
    """
    options = Options(method, null, alpha0, contrast, n_splits, train_fraction, n_restarts, max_enumerated)
    check_choice("correction", correction, Correction)
    matrix = as_matrix(counts, "oasis_tables", n_jobs=n_jobs)
    n_samples, n_features = matrix.shape
    groups = None if within is None else row_labels(within, "within", counts)
    sets = None if tables is None else column_labels(tables, "tables", counts)
    layout = _layout(n_samples, groups, sets, column_mask(mask, counts))
    design = None if groupby is None else _design(aligned(groupby, counts, "index"), groups, matrix)
    n_groups = len(layout.names) // layout.n_sets
    check_allocation(
        8 * n_features * n_groups, f"f for {n_groups:,} groups", "Use fewer groups, or subset the features."
    )

    findings = examine_tables(matrix, layout, Plan(options, design), rng)
    results = findings.results
    results.insert(1, "pvalue_adj", adjust(results["pvalue"].to_numpy(), correction))
    f = findings.weight_matrix(layout)
    return OasisTables(
        results=results,
        c=findings.contrast_matrix(n_samples),
        f=f[:, 0] if groups is None else f,
        feature_tables=layout.feature_sets,
        groups=None if groups is None else tuple(groups.names),
    )


def _design(groupby: Any, within: Labels | None, matrix: Matrix) -> Design:
    row_table = matrix.origin.row_table
    design = Design.of_column(groupby, "groupby" if row_table is None else f"{row_table}[{groupby.name!r}]", within)
    design.groups.require_length(matrix.shape[0])
    return design


def _layout(n_samples: int, groups: Labels | None, sets: Labels | None, mask: Bools) -> Layout:
    names = ["all"]
    codes = np.where(mask, 0, -1)
    if sets is not None:
        codes = np.where(mask, sets.codes, -1)
        used = np.bincount(codes + 1, minlength=len(sets.names) + 1)[1:] > 0
        if not used.any():
            raise ValueError(f"No table is left: {sets.source} is missing for every feature in mask_var.")
        names = [sets.names[k] for k in np.flatnonzero(used)]
        codes = np.append(np.cumsum(used) - 1, -1)[codes]
    layout = Layout.of_sets(n_samples, groups, codes, names)
    return replace(layout, names=groups.names) if sets is None and groups is not None else layout
