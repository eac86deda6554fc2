"""The test of groups, on arrays."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from ..._core.arrays import MatrixLike
from ..._core.design.choices import DMTestNull, Group, Groups
from ..._core.design.comparisons import REST, Design
from ..._core.design.labels import LabelsLike, row_labels
from ..._core.design.results import feature_table, summary_table
from ..._core.engine.matrix import as_matrix
from ..._core.numerics.pvalues import Correction
from .compare import Options, compare_groups


@dataclass(frozen=True, eq=False)
class DMTestResult:
    """The result of :func:`dm_test`. :func:`countwise.tl.dm_test` describes the columns."""

    #: A row for each comparison and feature, by falling ``score`` within a comparison.
    results: pd.DataFrame
    #: A row for each comparison.
    comparisons: pd.DataFrame
    #: The comparisons of ``within`` that could not be made, each with its ``reason``.
    skipped: pd.DataFrame
    #: The name of the reference group, or ``None`` for all other groups together.
    reference: str | None


def dm_test(
    counts: MatrixLike,
    groupby: LabelsLike,
    *,
    groups: Groups = "all",
    reference: Group = REST,
    samples: LabelsLike | None = None,
    paired: bool | None = None,
    within: LabelsLike | None = None,
    null: DMTestNull = "permutation",
    min_counts: int = 20,
    alpha0: float | None = None,
    correction: Correction = "bh",
    n_jobs: int | None = None,
) -> DMTestResult:
    """Find the features whose share of the counts differs between groups, whatever the groups' depths.

    This is :func:`countwise.tl.dm_test` for a matrix and labels; the method and the other arguments are described
    there.

    Parameters
    ----------
    counts
        Samples x features: sparse, dense, a DataFrame or a Dask array. Features are named by a DataFrame's columns,
        and otherwise by their numbers.
    groupby
        The group of each row.
    samples
        The donor or replicate of each row, by which rows are summed.
    within
        A label for each row, such as its cell type. The comparisons are made inside each.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> found = cw.stats.dm_test(adata.to_df(), adata.obs["cell_type"], groups="CD19+ B")
    >>> found.results["feature"][0]
    'CD79A'
    """
    options = Options(null, min_counts, alpha0, correction)
    matrix = as_matrix(counts, "dm_test", n_jobs=n_jobs)
    design = Design.of_groups(
        row_labels(groupby, "groupby", counts),
        groups,
        reference,
        samples=None if samples is None else row_labels(samples, "samples", counts),
        within=None if within is None else row_labels(within, "within", counts),
        paired=paired,
    )
    findings, skipped = compare_groups(matrix, design, options)
    comparisons = summary_table(findings, "group")
    baseline = None if design.reference is None else design.reference_name
    results = feature_table(findings, matrix.feature_names, n_jobs=matrix.n_jobs)
    return DMTestResult(results, comparisons, skipped, baseline)
