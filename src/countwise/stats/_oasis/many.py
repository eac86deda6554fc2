"""OASIS on many tables of one matrix, on arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.arrays import Bools, Floats, Ints, MatrixLike, Seed
from ..._core.checks import check_allocation, check_choice
from ..._core.design.choices import GroupingRule, OasisMethod, OasisNull
from ..._core.design.comparisons import Design
from ..._core.design.labels import Labels, LabelsLike, aligned, column_labels, column_mask, row_labels
from ..._core.engine.matrix import Matrix, as_matrix
from ..._core.numerics.pvalues import Correction, adjust
from .batches import Layout
from .options import Options
from .procedure import Plan, examine_tables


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
    counts
        Samples x features: sparse, dense, a DataFrame or a Dask array.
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
    if groups is None:
        return Layout(np.zeros(n_samples, np.int64), codes, len(names), names)
    pairs = groups.names if sets is None else [f"{group}|{name}" for group in groups.names for name in names]
    return Layout(groups.codes, codes, len(names), pairs)
