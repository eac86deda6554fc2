"""Columns of ``var`` beside the rows of a result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._core.design.labels import Labels
from .._slots import as_read_for, read_column
from ._stored import SCREEN, Level, StoredTest

if TYPE_CHECKING:
    from anndata import AnnData


def annotation(
    adata: AnnData, test: StoredTest, level: Level, features: pd.Series, column: str, argument: str
) -> pd.Series:
    """Return a ``var`` column's value for each of ``features``, a categorical column of a result."""
    adata = as_read_for(adata, test.entry)
    values = read_column(adata, "var", column, argument)
    by_name = _agreed(values.set_axis(_owners(adata, test, level)))
    of_categories = by_name.reindex(features.cat.categories.astype(object))
    return of_categories.iloc[features.cat.codes.to_numpy()].set_axis(features.index)


def annotated(
    adata: AnnData, test: StoredTest, level: Level, table: pd.DataFrame, columns: Sequence[str]
) -> pd.DataFrame:
    """Append ``columns``. One whose name the table has already gets a suffix."""
    added: dict[str, pd.Series] = {}
    for column in dict.fromkeys(columns):
        name = column
        while name in table or name in added:
            name += "_annotation"
        added[name] = annotation(adata, test, level, table["feature"], column, "annotations")
    return pd.concat([table, pd.DataFrame(added, index=table.index)], axis=1) if added else table


def _owners(adata: AnnData, test: StoredTest, level: Level) -> pd.Index:
    """Name the row of the result to which each row of ``var`` belongs."""
    by_table = level == "tables" or test.function in ("tl.oasis_test", SCREEN)
    counts_labels = test.function == "tl.composition_test" and test.params.get("groupby") is not None
    if counts_labels or test.function == "tl.exchangeability_test" or (by_table and test.table_key is None):
        raise ValueError(f"The rows of {test.source} are not features or tables, so adata.var does not describe them.")
    if not by_table:
        return pd.Index(adata.var_names, dtype=object)
    tables = Labels.of(read_column(adata, "var", str(test.table_key), "table_key"), "the tables")
    return pd.Index(np.array([*tables.names, None], object)[tables.codes], dtype=object)


def _agreed(values: pd.Series) -> pd.Series:
    """Keep one value for each name of the index, if all its rows agree on it."""
    if values.index.is_unique:
        return values
    pairs = pd.DataFrame({"name": values.index, "value": pd.factorize(values)[0]})
    distinct = values[~pairs.duplicated().to_numpy()]
    return distinct[~distinct.index.duplicated(keep=False)]
