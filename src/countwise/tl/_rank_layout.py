"""Tests of groups, as flat tables and in the layout that scanpy's ``rank_genes_groups`` readers take."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.labels import Labels
from ..stats._dm_test.compare import GroupTest

#: scanpy's name and type for a column of the flat table.
_RANKED = {
    "scores": ("score", np.float32),
    "logfoldchanges": ("log2_fold_change", np.float32),
    "pvals": ("pvalue", np.float64),
    "pvals_adj": ("pvalue_adj", np.float64),
}


def tabulate(tests: Sequence[GroupTest], var_names: pd.Index) -> dict[str, Any]:
    """Return the fields to store. Each group's features are in order of falling score, in both layouts."""
    groups = [test.group for test in tests]
    order = np.array([np.argsort(-test.features["score"], kind="stable") for test in tests])
    columns = {
        column: np.array([test.features[column][ranks] for test, ranks in zip(tests, order, strict=True)])
        for column in tests[0].features
    }
    codes, names = pd.factorize(np.array([str(name) for name in var_names], dtype=object))
    results = {
        "group": pd.Categorical.from_codes(np.repeat(np.arange(len(tests)), len(codes)), pd.Index(groups)),
        "feature": pd.Categorical.from_codes(codes[order].ravel(), pd.Index(names)),
        **{column: values.ravel() for column, values in columns.items()},
    }
    return {
        "names": _by_group(groups, names[codes[order]]),
        **{field: _by_group(groups, columns[column].astype(dtype)) for field, (column, dtype) in _RANKED.items()},
        "results": pd.DataFrame(results, copy=False),
        "comparisons": pd.DataFrame([test.summary for test in tests], index=pd.Index(groups, name="group")),
    }


def named_groups(column: pd.Series, labels: Labels) -> pd.Categorical | None:
    """Return the labels as text for scanpy's plots, or ``None`` if ``column`` already is text."""
    if all(isinstance(label, str) for label in column.dropna().unique()):
        return None
    return pd.Categorical.from_codes(labels.codes, pd.Index(labels.names))


def _by_group(groups: list[str], rows: Array) -> Array:
    """Make a record array with a field a group. Unlike a key or a column, a field's name may hold a slash."""
    return np.rec.fromarrays(list(rows), dtype=[(group, rows.dtype) for group in groups])
