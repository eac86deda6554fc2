"""The table, the figures and the summary of ``countwise compare``."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import countwise as cw

if TYPE_CHECKING:
    from anndata import AnnData
    from pandas import DataFrame

    from .._slots.methods import Method

#: A column that is called this, and has two features or more for each label, looks like a screen's genes.
_GENE_COLUMNS = ("gene", "genes", "gene_symbol", "target")
_LINEAGE_COLUMNS = ("taxon", "taxonomy", "lineage", "consensus lineage", "consensuslineage")
_RANKS = ("domain", "superkingdom", "kingdom", "phylum", "class", "order", "family", "genus", "species")
#: Genes have a family or a class too.
_FEWEST_RANKS = 3
_ROWS_AT_ONCE = 1 << 18
#: These follow the annotations, whose places scripts rely on too.
_LAST_COLUMNS = ("numerator", "denominator")
_CHANGES = ("log2_fold_change_plain", "log2_fold_change_shrunk")


@dataclass(frozen=True)
class Findings:
    """Which stored result is reported, and how."""

    key: str
    fdr: float
    on_tree: bool
    time_key: str | None
    #: The feature columns that label the features.
    names: str | list[str] | None = None
    #: The feature column of lineages, or the columns of ranks, if there are any.
    taxonomy: str | list[str] | None = None

    def rows(self, adata: AnnData, **options: Any) -> DataFrame:
        """Return the results, less the mirror images."""
        rows = cw.get.results(adata, self.key, **options)
        return rows[~rows["mirrored"]] if "mirrored" in rows else rows

    def strongest(self, adata: AnnData, n_rows: int, **labels: Any) -> DataFrame:
        """Return the first tested rows of a comparison, with the features' names as ``description``."""
        columns = [self.names] if isinstance(self.names, str) else self.names or []
        rows = self.rows(adata, annotations=columns, **labels)
        rows = rows[rows["tested"]].head(n_rows)
        names = rows.iloc[:, rows.shape[1] - len(columns) :].astype("string").fillna("").to_numpy()
        return rows.assign(description=["; ".join(filter(None, row)) for row in names])

    def counts(self, adata: AnnData) -> DataFrame:
        """Tabulate each comparison's labels, with its ``n_tested`` and ``n_found``."""
        rows = self.rows(adata)
        rows = rows.assign(n_tested=rows["tested"], n_found=rows["tested"] & (rows["pvalue_adj"] <= self.fdr))
        labels = [name for name in ("within", "group") if name in rows]
        return rows.groupby(labels, observed=True)[["n_tested", "n_found"]].sum().reset_index()

    def summary(self, adata: AnnData) -> str:
        """Count the discoveries."""
        key, fdr = self.key, self.fdr
        found = self.rows(adata, fdr=fdr)
        if described(key).unit == "genes":
            n_depleted = int((found["statistic"] < 0).sum())
            text = f"Genes at FDR {fdr:g}: {n_depleted:,} depleted, {len(found) - n_depleted:,} enriched"
        else:
            text = f"{len(found):,} discoveries at FDR {fdr:g}"
        if "contrast" in (stored := adata.uns[key]["results"]):
            text += "".join(f"\n  {name}: {(found['group'] == name).sum():,}" for name in stored["contrast"].unique())
        if "tables" in adata.uns[key]:
            text += f"\n{len(cw.get.results(adata, key, fdr=fdr, level='tables')):,} tables differ at FDR {fdr:g}"
        elif found.empty and described(key).unit != "genes":
            text += _advice(adata)
        return text

    def plots(self, *, in_full: bool = False) -> list[str]:
        """Name the plots of a comparison. Those ``in_full`` are the report's, which has a volcano for every method."""
        method = described(self.key)
        names = [*method.plots]
        if in_full:
            names += ["volcano", "features"] if method.has_replicates else ["volcano"]
        if self.on_tree:
            names = ["tree" if name == "features" else name for name in names]
        elif in_full and self.time_key is not None:
            names = [name for name in names if name != "features"]
        return list(dict.fromkeys(names + ["time_course"] * (self.time_key is not None)))

    def draw(self, name: str, adata: AnnData, *, show: bool, **options: Any) -> Any:
        """Draw a plot. One that shows a single comparison gets, unless told, the one with the most discoveries."""
        plot = getattr(cw.pl, name)
        if "group" not in options and name not in ("pvalue_ecdf", "discoveries"):
            counts = self.counts(adata)
            richest = counts.iloc[counts["n_found"].argmax()]
            options |= {label: str(richest[label]) for label in ("within", "group") if label in counts}
        settings = {"fdr": self.fdr, "feature_names": self.names, "time_key": self.time_key}
        taken = inspect.signature(plot).parameters
        options |= {setting: value for setting, value in settings.items() if setting in taken and value is not None}
        return plot(adata, key=self.key, show=show, **options)


def taxonomy_of(var: DataFrame) -> str | list[str] | None:
    """Find the feature column of lineages, or else the columns of ranks."""
    columns = {str(name).casefold(): name for name in var.columns}
    if lineages := [columns[name] for name in _LINEAGE_COLUMNS if name in columns]:
        return lineages[0]
    ranks = [columns[name] for name in _RANKS if name in columns]
    return ranks if len(ranks) >= _FEWEST_RANKS else None


def _advice(adata: AnnData) -> str:
    """Return a line that suggests --gene-key, if the features look like guides."""
    for name, column in adata.var.items():
        if str(name).casefold() in _GENE_COLUMNS and 0 < 2 * column.nunique() <= column.count():
            return f"\nIf the features are the guides of a screen, test its genes with --gene-key {name}"
    return ""


def table(adata: AnnData, method: str, level: Any, rank_by: str) -> Iterator[DataFrame]:
    """Yield the TSV in pieces: each comparison's rows in the order of ``rank_by``, with their annotations."""
    entry = adata.uns[method]
    is_of_tables = level == "tables" or described(method).unit == "genes"
    annotations = _annotations(adata.var, entry["params"][described(method).table_key] if is_of_tables else None)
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


def described(method: str) -> Method:
    """Return the description of a method's stored result."""
    from .._slots.methods import METHODS

    return METHODS[f"tl.{method}"]
