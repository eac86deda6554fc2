"""The one builder of the tables in which tests of features report."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Bools, Floats, Ints
from ..engine.threads import map_tasks
from ..numerics.pvalues import Correction, adjust, neg_log10
from .comparisons import joined

#: The most threads that stack columns. Each holds a spare copy of one.
_COLUMNS_AT_ONCE = 2


class Findings(NamedTuple):
    """What one comparison found."""

    #: The columns that name the comparison, such as ``within`` and ``group``.
    keys: dict[str, str]
    #: Columns with an entry for each feature.
    columns: dict[str, Array]
    #: Single values that describe the comparison.
    summary: dict[str, Any]
    #: The order in which the features are listed, if not the matrix's.
    order: Ints | None = None


def spread(values: Array, mask: Bools, fill: Any) -> Array:
    """Widen a result that has an entry, or a row, for each feature of ``mask`` to all features."""
    full = np.full((len(mask), *values.shape[1:]), fill, values.dtype)
    full[np.flatnonzero(mask)] = values  # Faster than the mask itself, and a screen does this for every group.
    return full


def significance(log_pvalues: Floats, tested: Bools, correction: Correction) -> dict[str, Array]:
    """Return the columns of p-values, given those of the ``tested`` features. The others get 1 and are not counted."""
    pvalues = np.exp(np.minimum(log_pvalues, 0.0))
    return {
        "pvalue": spread(pvalues, tested, 1.0),
        "pvalue_adj": spread(adjust(pvalues, correction), tested, 1.0),
        "neg_log10_pvalue": spread(neg_log10(log_pvalues), tested, 0.0),
        "tested": tested,
    }


def feature_table(
    findings: Sequence[Findings], names: pd.Index | pd.Series | list[str], label: str = "feature", n_jobs: int = 1
) -> pd.DataFrame:
    """Stack comparisons into one flat table: their keys, then the features' ``names`` under ``label``, then the rest.

    The findings give up their columns as they go, so that only a few are ever held twice.
    """
    codes, distinct = pd.factorize(pd.Index(names).astype(str).to_numpy(object), use_na_sentinel=False)
    table: dict[str, Any] = {}
    for key in findings[0].keys:
        places, levels = pd.factorize(np.array([part.keys[key] for part in findings], dtype=object))
        table[key] = _categorical(places, levels).repeat(len(codes))
    orders = [np.arange(len(codes)) if part.order is None else part.order for part in findings]
    table[label] = _categorical(codes, distinct).take(np.concatenate(orders))

    def stack(column: str) -> Array:
        dtype = np.result_type(*{part.columns[column].dtype for part in findings})
        stacked = np.empty((len(findings), len(codes)), dtype)
        for row, part, order in zip(stacked, findings, orders, strict=True):
            row[:] = part.columns.pop(column).take(order)
        return stacked.ravel()

    columns = list(findings[0].columns)
    stacked = map_tasks(stack, columns, n_jobs=min(n_jobs, _COLUMNS_AT_ONCE), label="results")
    return pd.DataFrame(table | dict(zip(columns, stacked, strict=True)), copy=False)


def _categorical(codes: Ints, levels: Array) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(levels))


def summary_table(findings: Sequence[Findings], index_name: str | None = None) -> pd.DataFrame:
    """Give each comparison a row, indexed by its joined keys; several keys are columns too."""
    index = pd.Index([joined(part.keys) if part.keys else "all" for part in findings])
    rows: list[Mapping[str, Any]] = [part.summary for part in findings]
    if len(findings[0].keys) == 1:
        return pd.DataFrame(rows, index=index.rename(index_name))
    table = pd.DataFrame([{**part.keys, **part.summary} for part in findings], index=index)
    return with_categories(table, findings[0].keys)


def with_categories(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Make some columns categorical, in place: ``astype`` would rebuild all the others too."""
    for name in names:
        table[name] = pd.Categorical(table[name])
    return table
