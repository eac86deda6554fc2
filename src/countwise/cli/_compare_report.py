"""The table, the figures and the summary of ``countwise compare``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import countwise as cw

if TYPE_CHECKING:
    from anndata import AnnData
    from pandas import DataFrame

    from .._slots.methods import Method

#: A column that is called this, and has two features or more for each label, looks like a screen's genes.
_GENE_COLUMNS = ("gene", "genes", "gene_symbol", "target")
_ROWS_AT_ONCE = 1 << 18
#: These follow the annotations, whose places scripts rely on too.
_LAST_COLUMNS = ("numerator", "denominator")
_CHANGES = ("log2_fold_change_plain", "log2_fold_change_shrunk")


def summary(adata: AnnData, method: str, fdr: float) -> str:
    """Count the discoveries."""
    found = cw.get.results(adata, method, fdr=fdr)
    if _described(method).unit == "genes":
        n_depleted = int((found["statistic"] < 0).sum())
        return f"Genes at FDR {fdr:g}: {n_depleted:,} depleted, {len(found) - n_depleted:,} enriched"
    text = f"{len(found):,} discoveries at FDR {fdr:g}"
    if "tables" in adata.uns[method]:
        text += f"\n{len(cw.get.results(adata, method, fdr=fdr, level='tables')):,} tables differ at FDR {fdr:g}"
    elif found.empty:
        text += _advice(adata)
    return text


def _advice(adata: AnnData) -> str:
    """Return a line that suggests --gene-key, if the features look like guides."""
    for name, column in adata.var.items():
        if str(name).casefold() in _GENE_COLUMNS and 0 < 2 * column.nunique() <= column.count():
            return f"\nIf the features are the guides of a screen, test its genes with --gene-key {name}"
    return ""


def table(adata: AnnData, method: str, level: Any, rank_by: str) -> Iterator[DataFrame]:
    """Yield the TSV in pieces: each comparison's rows in the order of ``rank_by``, with their annotations."""
    entry = adata.uns[method]
    is_of_tables = level == "tables" or _described(method).unit == "genes"
    annotations = _annotations(adata.var, entry["params"][_described(method).table_key] if is_of_tables else None)
    if entry["params"].get("use", "").startswith("obsm."):  # adata.var describes other features.
        annotations = []
    rows = cw.get.results(adata, method, level=level, annotations=annotations)
    if rank_by != "evidence":
        change = "log2_fold_change_shrunk" if "log2_fold_change_shrunk" in entry["results"] else "log2_fold_change"
        rows = _by_fold_change(rows, change, rising=rank_by == "depletion")
    if level == "tables":
        rows = rows.rename(columns={"feature": "table"})
    # Scripts read these columns by their place, so a method's table keeps the layout in which it is stored.
    columns = list(entry["tables" if level == "tables" else "results"].columns)
    if level == "features" and "feature" not in columns:
        columns.insert(0, "feature")
    columns += list(rows.columns[len(rows.columns) - len(annotations) :])
    columns.sort(key=lambda name: name in _LAST_COLUMNS)
    if level == "features":
        columns += [name for name in _CHANGES if name not in columns]
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        yield rows.iloc[start : start + _ROWS_AT_ONCE][columns]


def _annotations(var: DataFrame, table_key: str | None) -> list[str]:
    """List the features' columns; for tables or a screen's genes, those that describe one as a whole."""
    if table_key is None:
        return list(var.columns)
    n_values = var.groupby(table_key, observed=True).nunique().max()
    return list(n_values.index[n_values <= 1])


def _by_fold_change(rows: DataFrame, column: str, *, rising: bool) -> DataFrame:
    import numpy as np

    change = rows[column].where(rows["tested"])
    comparison = [rows[name].cat.codes for name in ("group", "within") if name in rows]
    return rows.iloc[np.lexsort([change if rising else -change, *comparison])]


def figure_names(method: str, *, on_tree: bool) -> list[str]:
    """Name the plots that are drawn of a method's result. Clades are drawn on their tree."""
    return ["tree" if on_tree and name == "features" else name for name in _described(method).plots]


def _described(method: str) -> Method:
    from .._slots.methods import METHODS

    return METHODS[f"tl.{method}"]


def figures(names: list[str], method: str, fdr: float) -> dict[str, Callable[..., Any]]:
    """Return the plots by name."""
    return {name: partial(_draw, name, method, fdr) for name in names}


def _draw(name: str, method: str, fdr: float, adata: AnnData, *, show: bool) -> Any:
    """Draw a plot. One that shows a single comparison gets the one with the most discoveries."""
    options: dict[str, Any] = {"fdr": fdr} if name in ("volcano", "tree", "ranks") else {}
    if name != "pvalue_ecdf":
        options |= _richest_comparison(cw.get.results(adata, method), fdr)
    return getattr(cw.pl, name)(adata, key=method, show=show, **options)


def _richest_comparison(rows: DataFrame, fdr: float) -> dict[str, str]:
    """Name the comparison with the most discoveries, by those of its labels that leave a choice."""
    columns = [name for name in ("within", "group") if name in rows and rows[name].nunique() > 1]
    if not columns:
        return {}
    n_found = (
        rows.assign(found=rows["pvalue_adj"] <= fdr).groupby(columns, observed=True, as_index=False)["found"].sum()
    )
    best = n_found.iloc[n_found["found"].to_numpy().argmax()]
    return {name: str(best[name]) for name in columns}
