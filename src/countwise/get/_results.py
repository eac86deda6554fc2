"""Any test's result as one tidy table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._core.checks import alternatives, check_choice
from .._core.design.choices import Groups
from .._core.design.labels import spelled_as_in
from .._slots import Column, takes_accessors
from ._annotations import annotated
from ._stored import CHANGE_TESTS, Level, StoredTest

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
    :func:`~countwise.tl.composition_test`, :func:`~countwise.tl.screen_test`, :func:`~countwise.tl.oasis_test` and
    :func:`~countwise.tl.exchangeability_test`. Filters choose rows; they do not repeat the correction.

    Parameters
    ----------
    adata
        Holds the result.
    key
        Its name in ``uns``. It may be left out if there is only one test. After ``screen_test`` that is the
        test of the genes, not the test of the guides behind it.
    group
        Keep this group, or these groups.
    within
        Keep this label of the test's ``within`` column, or these labels.
    fdr
        Keep the tested rows whose ``pvalue_adj`` is at most this.
    min_log2_fold_change
        Keep the rows whose ``log2_fold_change`` is at least this far from 0.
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
            The group that was tested. For a regression, the contrast's level or else its term; its own columns
            ``numerator`` and ``denominator`` say what is up against what.
        ``feature``
            What the row is about: a feature, a branch, a cell type, a screen's gene or a table; ``"all"`` for the
            whole matrix.
        ``log2_fold_change``, ``statistic``
            The statistic is the ``score`` of the DM test and of Clipper.
        ``pvalue``, ``pvalue_adj``, ``neg_log10_pvalue``, ``tested``
            Clipper has no p-value, and its q-value is ``pvalue_adj``.

        The method's own columns follow, and then the annotations.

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
    table = chosen(test, test.table(level), group=group, within=within)
    if fdr is not None:
        table = table[discovered(table, fdr)]
    if min_log2_fold_change is not None or direction != "both":
        if level == "tables" or test.function not in CHANGE_TESTS:
            raise ValueError(
                f"These rows of {test.source} have no fold change: leave out min_log2_fold_change and direction."
            )
        table = table[changed(table["log2_fold_change"], min_log2_fold_change, direction)]
    table = by_evidence(table).reset_index(drop=True)
    for name in table.select_dtypes("category"):
        table[name] = table[name].cat.remove_unused_categories()
    columns = [annotations] if isinstance(annotations, str) else [] if annotations is None else annotations
    return annotated(adata, test, level, table, columns)


def chosen(test: StoredTest, table: pd.DataFrame, **wanted: Any) -> pd.DataFrame:
    """Keep the rows whose ``group`` and ``within`` are among those wanted; ``None`` keeps all."""
    keep = np.ones(len(table), bool)
    for column, labels in wanted.items():
        if labels is None:
            continue
        known = table[column].cat.categories if column in table else pd.Index([])
        if known.empty:
            cure = " Choose its rows with within=." if "within" in table else ""
            raise ValueError(f"{column}={labels!r} does not apply: {test.source} has no {column!r} labels.{cure}")
        several = isinstance(labels, Iterable) and not isinstance(labels, str)
        names = [spelled_as_in(known, label) for label in (labels if several else [labels])]
        for name in names:
            if name not in known:
                raise _not_tested(test, column, name, known)
        keep &= table[column].isin(names).to_numpy()
    return table if keep.all() else table[keep]


def _not_tested(test: StoredTest, column: str, name: str, known: pd.Index) -> Exception:
    skipped = test.entry.get("skipped", {})
    if column in skipped and len(reasons := skipped["reason"][skipped[column] == name]):
        return ValueError(f"{column}={name!r} could not be tested. {reasons.iloc[0]}")
    return KeyError(f"{column}={name!r} is not in {test.source}. {alternatives(name, known)}")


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


def by_evidence(table: pd.DataFrame) -> pd.DataFrame:
    """Sort by comparison, then with the strongest result first and the untested last."""
    evidence = table["neg_log10_pvalue"].fillna(table["statistic"]).where(table["tested"])
    comparison = [table[name].cat.codes for name in ("group", "within") if name in table]
    return table.iloc[np.lexsort([-evidence, *comparison])]
