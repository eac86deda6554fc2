"""Any test's result as one tidy table."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from .._core.arrays import Floats, Ints
from .._core.checks import check_choice
from .._core.design.choices import Groups
from .._slots import Column, takes_accessors
from .._slots.methods import PLAIN, SHRUNK
from ._stored import Level, StoredTest, shrunk_changes

if TYPE_CHECKING:
    from anndata import AnnData

Direction = Literal["both", "up", "down"]


@takes_accessors
def results(
    adata: AnnData,
    key: str | None = None,
    *,
    group: Groups = None,
    within: Groups = None,
    fdr: float | None = None,
    min_log2_fold_change: float | None = None,
    direction: Direction = "both",
    annotations: Column | Sequence[Column] | None = None,
    level: Level = "features",
) -> pd.DataFrame:
    """Return a test's result as one table, with the same core columns for every method.

    It reads :func:`~countwise.tl.dm_test`, :func:`~countwise.tl.clipper`, :func:`~countwise.tl.dm_regression`,
    :func:`~countwise.tl.composition_test`, :func:`~countwise.tl.screen_test`, :func:`~countwise.tl.set_test`,
    :func:`~countwise.tl.global_test`, :func:`~countwise.tl.cluster_test`, :func:`~countwise.tl.oasis_test` and
    :func:`~countwise.tl.exchangeability_test`. Filters choose rows; they do not repeat the correction.

    Parameters
    ----------
    adata
        Holds the result.
    key
        Its name in ``uns``. It may be left out if there is only one test. After ``screen_test`` that is the
        test of the genes, until the guides behind it are tested again.
    group
        Keep this group, or these groups.
    within
        Keep this label of the test's ``within`` column, or these labels.
    fdr
        Keep the tested rows whose ``pvalue_adj`` is at most this.
    min_log2_fold_change
        Keep the rows whose ``log2_fold_change_plain`` is at least this far from 0.
    direction
        ``"up"`` keeps the rows that are higher in the group, such as markers, and ``"down"`` those that are lower.
    annotations
        Columns of ``var`` to join, such as symbols or taxonomy. A table, or a repeated name, gets the value that all
        its features share, or none. A column whose name is taken gets the suffix ``_annotation``.
    level
        ``"tables"`` gives a row for each table of a regression's ``table_key``, or each of Clipper's regions.

    Returns
    -------
    pandas.DataFrame
        A copy, by comparison and then by falling evidence. A column that a method lacks holds NaN.

        ``within``
            Only if the test had it.
        ``group``
            The group that was tested. For a regression, the contrast's name, level or term; its own columns
            ``numerator`` and ``denominator`` say what is up against what. Where two rows make a whole, as the
            branches of a split do, they are one test: ``mirrored`` marks the larger, to be left out of a count.
        ``feature``
            What the row is about: a feature, a branch, a cell type, a screen's gene or a table; ``"all"`` for the
            whole matrix.
        ``log2_fold_change``, ``statistic``
            As the method stores them. The statistic is the ``score`` of the DM test and of Clipper.
        ``pvalue``, ``pvalue_adj``, ``neg_log10_pvalue``, ``tested``
            Clipper has no p-value, and its q-value is ``pvalue_adj``.

        ``log2_fold_change_plain``
            The log2 ratio of the two sides, not shrunk. Filters and plots go by it.
        ``log2_fold_change_shrunk``
            Its posterior mean, under a prior about 0 that is fitted to the comparison: nearer 0 the less certain it
            is. Only the regression has standard errors; the others' follow from the p-value. Clipper's is the plain
            one times 1 - q.
        ``signed_statistic``
            The normal deviate of the p-value, or Clipper's score, with the sign of the fold change.

        The last three stand among the method's own columns, and the annotations follow those.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.dm_test(adata, "cell_type")
    >>> markers = cw.get.results(adata, group="CD19+ B", fdr=0.05, direction="up")
    >>> "CD79A" in markers["feature"][:3].tolist()
    True
    """
    check_choice("direction", direction, Direction)
    test = StoredTest.find(adata, key)
    table = test.table(level, group=group, within=within)
    keep = np.ones(len(table), bool)
    if fdr is not None:
        keep &= discovered(table, fdr).to_numpy()
    if min_log2_fold_change is not None or direction != "both":
        if level == "tables" or not test.method.has_changes:
            raise ValueError(
                f"These rows of {test.source} have no fold change: leave out min_log2_fold_change and direction."
            )
        keep &= changed(table[PLAIN], min_log2_fold_change, direction).to_numpy()
    table[SHRUNK] = shrunk_changes(table)
    table["signed_statistic"] = _signed_statistic(table)
    order = by_evidence(table, np.flatnonzero(keep))
    table = pd.DataFrame({name: column.values[order] for name, column in table.items()}, copy=False)
    for name, dtype in table.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            table[name] = table[name].cat.remove_unused_categories()
    columns = [annotations] if isinstance(annotations, str) else [] if annotations is None else annotations
    for column in dict.fromkeys(columns):
        name = column
        while name in table:
            name += "_annotation"
        table[name] = test.annotation(adata, table["feature"], column, "annotations", level)
    return table


def _signed_statistic(table: pd.DataFrame) -> Floats:
    """Return the normal deviate of each p-value, or else the statistic's size, with the sign of the fold change."""
    sizes = -ndtri_exp(-np.log(10.0) * table["neg_log10_pvalue"].to_numpy(np.float64) - np.log(2.0))
    sizes = np.where(np.isnan(sizes), np.maximum(table["statistic"], 0.0), sizes)
    return np.sign(table[PLAIN].to_numpy()) * sizes


def discovered(table: pd.DataFrame, fdr: float) -> pd.Series:
    """Say which rows are discoveries at ``fdr``."""
    if not isinstance(fdr, Real) or not 0 < fdr <= 1:
        raise ValueError(f"fdr must be above 0 and at most 1, not {fdr!r}.")
    return table["tested"] & (table["pvalue_adj"] <= fdr)


def changed(log2_fold_changes: pd.Series, least: float | None, direction: Direction = "both") -> pd.Series:
    """Say which fold changes go in ``direction``, by at least ``least``."""
    if least is not None and not (isinstance(least, Real) and least >= 0):
        raise ValueError(f"min_log2_fold_change is a distance from 0, so it cannot be {least!r}.")
    large = log2_fold_changes.abs() >= (least or 0.0)
    if direction == "both":
        return large
    return large & (log2_fold_changes > 0 if direction == "up" else log2_fold_changes < 0)


def by_evidence(table: pd.DataFrame, rows: Ints) -> Ints:
    """Sort the places ``rows`` by comparison, then with the strongest result first and the untested last."""
    evidence = table["neg_log10_pvalue"].fillna(table["statistic"]).where(table["tested"]).to_numpy()
    comparison = [table[name].cat.codes.to_numpy()[rows] for name in ("group", "within") if name in table]
    return rows[np.lexsort([-evidence[rows], *comparison])]
