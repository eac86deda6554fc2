"""The column of ``var`` that the ranking of genes and ``tl.dm_deviance`` would both write."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .. import stored_keys

if TYPE_CHECKING:
    from anndata import AnnData


def ranking_columns(adata: AnnData) -> set[str]:
    """Name the columns of ``var`` by which calls of ``pp.highly_deviant_genes`` ranked the genes."""
    keys = stored_keys(adata, "pp.highly_deviant_genes")
    implied = {key: "dm_deviance" if key == "highly_deviant_genes" else f"{key}_deviance" for key in keys}
    return {str(adata.uns[key].get("var_column", implied[key])) for key in keys} & set(adata.var.columns)


def column_beside_ranking(key: str) -> str:
    """Name the column for the result of ``tl.dm_deviance`` when a ranking of genes holds ``var[key]``."""
    return f"{key}_by_feature"
