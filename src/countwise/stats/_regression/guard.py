"""A test of whole tables between replicates, which OASIS's overdispersed null must also pass.

That null gives a table one concentration, and real features do not share one: the most abundant varies about three
times as much as it allows. The regression gives each feature its own variance.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._core.arrays import Floats, Ints
from ..._core.design.comparisons import Design, UntestableError
from ..._core.design.labels import Labels
from ..._core.design.replicates import Replicates, sum_replicates
from ..._core.engine.matrix import Matrix
from ..._core.numerics.pvalues import simes
from .analysis import Procedure
from .model import restate
from .references import Usage

#: More rows than this in a stratum are pooled, in runs of equal length within each group.
_MOST_REPLICATES = 100
#: A feature needs this many counts, and as many beside it in its table.
_MIN_COUNTS = 10

logger = logging.getLogger("countwise")


def assess_tables(matrix: Matrix, design: Design, tables: Ints, names: Sequence[str]) -> Floats:
    """Return two rows with an entry for each stratum and table: log p-values, and concentrations between replicates.

    The null is that no feature's share follows the groups or the trend. ``tables`` gives each feature's place in
    ``names``, or -1. A stratum with no replicates gets NaN, as does the concentration of a table with too few counts.
    """
    pooled = Design(design.groups, design.targets, samples=_pools(design), within=design.within)
    replicates = sum_replicates(matrix, pooled)
    usage = Usage(Labels(tables, list(names), "the tables"))
    found = np.full((2, design.n_strata, len(names)), np.nan)
    for stratum in range(design.n_strata):
        try:
            found[:, stratum] = _test_stratum(replicates, stratum, design.trend, usage, matrix.n_jobs)
        except UntestableError:
            continue
    if np.isnan(found[0]).any():
        logger.warning(
            "Some groups have no replicates to show how much samples vary, so the p-values there rest on one "
            "concentration for each table, which real counts exceed."
        )
    return found.reshape(2, -1)


def _pools(design: Design) -> Labels:
    """Label the pools within each group: in the order of the trend, or else by dealing the rows out in turn."""
    order = np.arange(len(design.strata)) if design.trend is None else np.argsort(design.trend, kind="stable")
    strata = design.strata[order] + 1
    by_group = pd.Series(order).groupby([strata, design.groups.codes[order]])
    turns = by_group.cumcount().to_numpy()
    sizes = by_group.transform("size").to_numpy()
    rows_per_pool = np.ceil(np.bincount(strata)[strata] / _MOST_REPLICATES)
    n_pools = np.ceil(sizes / rows_per_pool).astype(np.int64)
    codes = np.empty(len(order), np.int64)
    codes[order] = turns % n_pools if design.trend is None else turns * n_pools // sizes
    return Labels(codes, [str(code) for code in range(codes.max() + 1)], "the pools")


def _test_stratum(replicates: Replicates, stratum: int, trend: Floats | None, usage: Usage, n_jobs: int) -> Floats:
    members = replicates.rows(stratum)
    codes = usage.tables.codes
    groups = replicates.groups[members]
    n_tables = len(usage.tables.names)
    untested = np.array([[0.0], [np.nan]])
    if trend is None:
        tested = (groups[:, None] == np.unique(groups)[1:]).astype(np.float64)
    else:
        sums = np.bincount(replicates.of_rows + 1, trend, len(replicates.totals) + 1)[1:]
        tested = (sums / replicates.n_cells)[members, None]
    if not tested.size or not np.ptp(tested, axis=0).all():
        return untested
    columns = np.column_stack([np.ones(len(members)), tested])
    restated = restate(columns, np.eye(columns.shape[1])[1:], ["groupby"] * columns.shape[1])
    procedure = Procedure(usage, _MIN_COUNTS, n_jobs, "oasis_test")
    fitted = procedure.fit(replicates, members[restated.order], restated)
    answer = None if fitted is None else procedure.test(fitted, replicates, members[restated.order])
    if answer is None:
        return untested
    codes = codes[answer.tested]
    with np.errstate(invalid="ignore"):
        typical = np.exp(
            np.bincount(codes, np.log(answer.concentration), n_tables) / np.bincount(codes, None, n_tables)
        )
    # A pool of k rows varies k times less than one row.
    return np.array([simes(answer.tests.log_pvalue, codes, n_tables), typical / replicates.n_cells[members].mean()])
