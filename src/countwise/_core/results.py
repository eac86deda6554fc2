"""The one builder of the tables in which tests of features report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .arrays import Array, Bools, Floats, Ints
from .design import joined
from .pvalues import Correction, adjust, neg_log10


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


def falling_order(scores: Floats) -> Ints:
    """Return ``np.argsort(-scores, kind="stable")`` for scores that are not NaN, from two sorts that are vectorised."""
    order = np.argsort(-scores)
    ordered = scores[order]
    # Each place gets the rank of its score in the upper 32 bits, so that sorting orders only the ties.
    order[1:] += np.cumsum(ordered[1:] != ordered[:-1]) << 32
    order.sort()
    return order & 0xFFFFFFFF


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
    findings: Sequence[Findings], names: pd.Index | pd.Series | list[str], label: str = "feature"
) -> pd.DataFrame:
    """Stack comparisons into one flat table: their keys, then the features' ``names`` under ``label``, then the rest.

    The findings give up their columns one by one, so that the results are never held twice.
    """
    codes, distinct = pd.factorize(pd.Index(names).astype(str).to_numpy(object), use_na_sentinel=False)
    orders = [slice(None) if part.order is None else part.order for part in findings]
    table: dict[str, Any] = {}
    for key in findings[0].keys:
        places, levels = pd.factorize(np.array([part.keys[key] for part in findings], dtype=object))
        table[key] = pd.Categorical.from_codes(np.repeat(places.astype(np.int32), len(codes)), pd.Index(levels))
    codes = codes.astype(np.int32)
    table[label] = pd.Categorical.from_codes(np.concatenate([codes[order] for order in orders]), pd.Index(distinct))
    for column in list(findings[0].columns):
        pieces = [part.columns.pop(column)[order] for part, order in zip(findings, orders, strict=True)]
        table[column] = np.concatenate(pieces)
    return pd.DataFrame(table, copy=False)


def summary_table(findings: Sequence[Findings], index_name: str | None = None) -> pd.DataFrame:
    """Give each comparison a row, indexed by its joined keys; several keys are columns too."""
    index = pd.Index([joined(part.keys) if part.keys else "all" for part in findings])
    rows: list[Mapping[str, Any]] = [part.summary for part in findings]
    if len(findings[0].keys) == 1:
        return pd.DataFrame(rows, index=index.rename(index_name))
    table = pd.DataFrame([{**part.keys, **part.summary} for part in findings], index=index)
    return table.astype(dict.fromkeys(findings[0].keys, "category"))
