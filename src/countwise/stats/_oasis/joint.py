"""The two aggregations of a test's tables, on arrays."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Ints, MatrixLike, Seed
from ..._core.checks import alternatives, check_integer
from ..._core.design.choices import Group
from ..._core.docstrings import documented
from ..._core.engine.matrix import Matrix, as_matrix
from ..._core.engine.totals import column_totals
from .aggregate import OasisAggregate, aggregate_counts, aggregate_embeddings, select_tables
from .api import OasisTables
from .batches import Layout
from .procedure import Options


@documented
def embedding_aggregation(
    counts: MatrixLike,
    test: OasisTables,
    *,
    tables: Iterable[Group] | None = None,
    n_comps: int = 2,
    fdr: float = 0.05,
    min_counts: int = 1000,
    effect_quantile: float = 0.9,
    thin_overlapping: bool = True,
    remove_depth: bool = True,
    n_jobs: int | None = None,
) -> OasisAggregate:
    """Embed the samples by the contrasts that many tables agree on.

    :func:`countwise.tl.embedding_aggregation` describes the method and the other arguments.

    Parameters
    ----------
    test
        The result of :func:`oasis_tables` on these counts, without ``within``.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_strains()
    >>> test = cw.stats.oasis_tables(adata.X, adata.var["anchor"])
    >>> side = cw.stats.embedding_aggregation(adata.X, test).embedding[:, 0] > 0
    >>> adata.obs.groupby(side)["strain"].nunique().tolist()
    [1, 1]
    """
    n_comps = check_integer("n_comps", n_comps)
    matrix = as_matrix(counts, "embedding_aggregation", n_jobs=n_jobs)
    rows = _choose(test, matrix, tables, fdr, min_counts, effect_quantile, thin_overlapping, n_comps)
    layout = _layout(test, rows, matrix.shape[0])
    alpha0 = test.results["alpha0"].to_numpy()[rows]
    return aggregate_embeddings(matrix, layout, alpha0, test.c[:, rows], n_comps, remove_depth)


@documented
def counts_aggregation(
    counts: MatrixLike,
    test: OasisTables,
    *,
    tables: Iterable[Group] | None = None,
    n_comps: int = 2,
    fdr: float = 0.05,
    min_counts: int = 1000,
    effect_quantile: float = 0.9,
    thin_overlapping: bool = True,
    remove_depth: bool = True,
    min_feature_counts: int = 10,
    train_fraction: float = 0.25,
    n_restarts: int = 10,
    max_enumerated: int = 10,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> OasisAggregate:
    """Embed samples and features together, from the counts of many tables.

    :func:`countwise.tl.counts_aggregation` describes the method and the other arguments.

    Parameters
    ----------
    test
        The result of :func:`oasis_tables` on these counts, without ``within``.
    train_fraction, n_restarts, max_enumerated
        As in :func:`countwise.tl.oasis_test`.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_strains()
    >>> test = cw.stats.oasis_tables(adata.X, adata.var["anchor"])
    >>> side = cw.stats.counts_aggregation(adata.X, test).embedding[:, 0] > 0
    >>> adata.obs.groupby(side)["strain"].nunique().tolist()
    [1, 1]
    """
    options = Options(train_fraction=train_fraction, n_restarts=n_restarts, max_enumerated=max_enumerated)
    check_integer("min_feature_counts", min_feature_counts, 0)
    n_comps = check_integer("n_comps", n_comps)
    matrix = as_matrix(counts, "counts_aggregation", n_jobs=n_jobs)
    rows = _choose(test, matrix, tables, fdr, min_counts, effect_quantile, thin_overlapping, n_comps)
    layout = _layout(test, rows, matrix.shape[0])
    alpha0 = test.results["alpha0"].to_numpy()[rows]
    sets = np.where(column_totals(matrix) >= min_feature_counts, layout.feature_sets, -1)
    if np.count_nonzero(sets >= 0) < 2:
        raise ValueError(f"Fewer than two features of the tables reach min_feature_counts={min_feature_counts}.")
    return aggregate_counts(matrix, replace(layout, feature_sets=sets), alpha0, options, n_comps, remove_depth, rng)


def _choose(
    test: OasisTables,
    matrix: Matrix,
    tables: Iterable[Group] | None,
    fdr: float,
    min_counts: int,
    effect_quantile: float,
    thin_overlapping: bool,
    n_comps: int,
) -> Ints:
    """Return the rows of the test's results that ``tables`` names, or else those that pass the filters."""
    _check_test(test, matrix)
    if tables is not None:
        return _named_rows(test.results.index, tables)
    c = test.c if thin_overlapping else None
    return select_tables(test.results, fdr, min_counts, effect_quantile, c, n_comps)


def _check_test(test: OasisTables, matrix: Matrix) -> None:
    if not isinstance(test, OasisTables):
        raise TypeError(f"test must be the result of countwise.stats.oasis_tables, not {type(test).__name__}.")
    if test.groups is not None:
        raise ValueError(f"{matrix.origin.caller} joins tables that share their samples: test them without within.")
    tested_shape = (test.c.shape[0], len(test.feature_tables))
    if tested_shape != matrix.shape:
        raise ValueError(f"The test was of counts of shape {tested_shape}, but these have shape {matrix.shape}.")


def _layout(test: OasisTables, rows: Ints, n_samples: int) -> Layout:
    """Lay out the tables in these ``rows`` of the results, and no others."""
    places = np.full(len(test.results) + 1, -1)  # The spare last place takes the code -1.
    places[rows] = np.arange(len(rows))
    names = [str(name) for name in test.results.index[rows]]
    return Layout.of_sets(n_samples, None, places[test.feature_tables], names)


def _named_rows(index: pd.Index, tables: Iterable[Any]) -> Ints:
    if isinstance(tables, pd.Series) and tables.dtype == bool and tables.index.isin(index).all():
        tables = tables.index[tables.to_numpy()]
    wanted = [tables] if isinstance(tables, str) else list(tables)
    if len(wanted) == len(index) and all(isinstance(entry, bool | np.bool_) for entry in wanted):
        wanted = list(index[wanted])
    if not wanted:
        raise ValueError("tables selects no table.")
    rows = index.get_indexer(pd.Index([str(name) for name in wanted]))
    if (rows < 0).any():
        missing = wanted[int(np.argmin(rows))]
        raise KeyError(f"tables names {missing!r}, which the test does not have. {alternatives(missing, index)}")
    return np.unique(rows)
