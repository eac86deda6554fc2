"""The tables of an OASIS test, ranked by what is known about the samples."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from .. import stats
from .._core.design.choices import Group
from .._slots import Column, read_column, read_result, takes_accessors
from ._results import discovered

if TYPE_CHECKING:
    from anndata import AnnData


@takes_accessors
def table_agreement(
    adata: AnnData, groupby: Column, *, key: str = "oasis", group: Group = None, fdr: float | None = 0.05
) -> pd.DataFrame:
    """Rank the tables of an OASIS test by how well they split the samples as a column of ``obs`` does.

    The signs of a table's contrast c split the samples in two. ``agreement`` is the absolute cosine between those
    signs and the column's two groups, coded +1 and -1, as in the OASIS paper. With every sample in the table it is
    ``|2 s - 1|``, for the share s of the samples that are on their group's side. Samples with no counts in the table
    lower it.

    It describes and does not test. With very unequal groups, a table that sets any few samples apart scores high.

    Parameters
    ----------
    adata
        Holds the result of :func:`countwise.tl.oasis_test`, run without ``within`` and without seeing this column.
    groupby
        Column of ``obs``. Numbers are split at their median. Samples with no value are left out.
    key
        The test's name in ``uns``.
    group
        The label to set against all others. It is needed if there are more than two.
    fdr
        Keep the tables whose ``pvalue_adj`` is at most this; ``None`` keeps all.

    Returns
    -------
    pandas.DataFrame
        A row for each table, indexed by its name: ``agreement``, from 0 to 1, and the test's ``effect_size``,
        ``pvalue_adj``, ``n_counts`` and ``n_samples``. It is sorted by agreement, and then by effect size.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_strains()
    >>> cw.tl.oasis_test(adata, table_key="anchor")
    >>> ranked = cw.get.table_agreement(adata, "strain")
    >>> len(ranked), int((ranked["agreement"] > 0.99).sum())
    (60, 40)
    """
    entry = read_result(adata, key, "tl.oasis_test")
    if entry["params"].get("within") is not None:
        raise ValueError("table_agreement compares tables that share their samples: run tl.oasis_test without within.")
    if f"{key}_c" not in adata.obsm:
        raise KeyError(f"adata.obsm['{key}_c'] is missing. Run countwise.tl.oasis_test again.")
    agreement = stats.oasis_agreement(
        adata.obsm[f"{key}_c"], read_column(adata, "obs", groupby, "groupby"), group=group
    )
    table = entry["results"][["effect_size", "pvalue_adj", "n_counts", "n_samples"]].copy()
    table.insert(0, "agreement", agreement)
    if fdr is not None:
        table = table[discovered(table.assign(tested=True), fdr)]
    return table.sort_values(["agreement", "effect_size"], ascending=False)
