"""The one builder of the tables in which tests of features report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Bools, Floats, Ints, frozen
from ..engine.threads import map_tasks
from ..numerics.jit import kernel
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
    full[mask] = values
    return full


def significance(log_pvalues: Floats, tested: Bools, correction: Correction) -> dict[str, Array]:
    """Return the columns of p-values, given those of the ``tested`` features. The others get 1 and are not counted."""
    pvalues = np.exp(np.minimum(log_pvalues, 0.0))
    of_tested = (pvalues, adjust(pvalues, correction), neg_log10(log_pvalues))
    columns = _spread_pvalues(*of_tested, frozen(np.ascontiguousarray(tested)))
    return {"pvalue": columns[0], "pvalue_adj": columns[1], "neg_log10_pvalue": columns[2], "tested": tested}


@kernel
def _spread_pvalues(pvalues: Floats, adjusted: Floats, strengths: Floats, tested: Bools) -> tuple[Floats, ...]:
    """Do as :func:`spread` for three columns in one step, since a screen makes them for every group."""
    all_pvalues = np.ones(len(tested))
    all_adjusted = np.ones(len(tested))
    all_strengths = np.zeros(len(tested))
    for place, feature in enumerate(np.flatnonzero(tested)):
        all_pvalues[feature] = pvalues[place]
        all_adjusted[feature] = adjusted[place]
        all_strengths[feature] = strengths[place]
    return all_pvalues, all_adjusted, all_strengths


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
    orders = np.array([np.arange(len(codes)) if part.order is None else part.order for part in findings])
    table[label] = _categorical(codes, distinct).take(orders.ravel())
    orders += len(codes) * np.arange(len(findings))[:, None]

    def stack(column: str) -> Array:
        return np.concatenate([part.columns.pop(column) for part in findings]).take(orders.ravel())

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
    return table.astype(dict.fromkeys(findings[0].keys, "category"))
