"""What a plot calls features and clades, and which of them the user means."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from .._core.arrays import Ints
from .._core.checks import alternatives
from .._core.design.labels import UNASSIGNED
from .._slots import as_read_for, read_column
from ..get._stored import StoredTest
from ..stats._tree import walk
from ..stats._tree.tree import nest

if TYPE_CHECKING:
    from anndata import AnnData

#: A column of ``var``, or the columns of a taxonomy's ranks from the highest down.
FeatureNames: TypeAlias = str | Sequence[str]

#: QIIME 2 names a sequence by its MD5 sum, whose start is enough to tell it from a few others.
_REST_OF_CHECKSUM = re.compile(r"(?<=^[0-9a-f]{6})[0-9a-f]{26}$")
_RANK_PREFIX = re.compile(r"^[a-zA-Z]__")
#: Greengenes names a species by its epithet alone.
_EPITHET = re.compile(r"s__[a-z]")
#: The share of a clade's tips from which a taxon names it.
_MOST = 2 / 3


def _is_lineage(text: str) -> bool:
    return text.count(";") >= 2 or bool(_RANK_PREFIX.match(text) and re.search(r"[;|]", text))


def lowest_rank(name: Any) -> str:
    """Shorten a lineage to its lowest named rank. Any other name stays as it is."""
    text = str(name)
    if not _is_lineage(text):
        return text
    try:
        taxa = nest(pd.Series([text]))[1][1:-1]
    except ValueError:
        return UNASSIGNED
    return _last_taxon(list(taxa))


def _last_taxon(lineage: list[str]) -> str:
    shown = lineage[-2:] if _EPITHET.match(lineage[-1]) else lineage[-1:]
    if _EPITHET.match(shown[0]):  # With no genus, only the prefix says what the word is.
        return shown[0]
    return " ".join(_RANK_PREFIX.sub("", taxon) for taxon in shown)


def row_names(adata: AnnData, test: StoredTest, rows: pd.DataFrame, feature_names: FeatureNames | None) -> list[str]:
    """Name some rows of a result: by the ``var`` column ``feature_names``, a clade's taxon, or their own names."""
    if "child" in rows:
        adata = as_read_for(adata, test.entry)
        keys = test.params.get("taxonomy_key")
        if keys is None and feature_names is not None and _holds_lineages(adata, feature_names):
            keys, feature_names = feature_names, None
        taxa = clade_taxa(adata, test, rows, keys)
        names = [_clade_name(row, *taxon) for row, taxon in zip(rows.itertuples(), taxa, strict=True)]
    else:
        names = [lowest_rank(name) for name in rows["feature"]]
    if feature_names is None:
        return names
    given = _given_names(adata, test, rows, feature_names)
    return [own if pd.isna(name) or name == "" else lowest_rank(name) for name, own in zip(given, names, strict=True)]


def _given_names(adata: AnnData, test: StoredTest, rows: pd.DataFrame, columns: FeatureNames) -> pd.Series:
    """Return each row's value in a column of ``var``, or the lowest that it has in several columns of ranks."""
    if isinstance(columns, str):
        return test.annotation(adata, rows["feature"], columns, "feature_names")
    lowest = pd.Series(None, rows.index, object)
    for column in columns:
        taxa = test.annotation(adata, rows["feature"], column, "feature_names").astype("string").replace("", None)
        is_epithet = (taxa.str.fullmatch("[a-z]+") & lowest.notna()).fillna(False) & (column.lower() == "species")
        lowest = taxa.mask(is_epithet, lowest.astype("string") + " " + taxa).fillna(lowest.astype("string"))
    return lowest


def _holds_lineages(adata: AnnData, column: FeatureNames) -> bool:
    if not isinstance(column, str):
        return True
    return any(_is_lineage(str(name)) for name in read_column(adata, "var", column, "feature_names").unique())


def distinct_names(
    adata: AnnData, test: StoredTest, rows: pd.DataFrame, feature_names: FeatureNames | None
) -> list[str]:
    """Name some rows, and add the feature's own name to a name that several have, as the guides of a gene do."""
    names = row_names(adata, test, rows, feature_names)
    if feature_names is None:
        return names
    is_repeated = pd.Index(names).duplicated(keep=False)
    return [
        f"{name} ({_REST_OF_CHECKSUM.sub('', str(feature))})" if repeated else name
        for name, feature, repeated in zip(names, rows["feature"], is_repeated, strict=True)
    ]


def _clade_name(row: Any, lineage: list[str], is_pure: bool) -> str:
    if not lineage:
        return str(row.feature) if row.n_leaves == 1 else f"node {row.child} ({row.n_leaves:,} tips)"
    size = "1 tip" if row.n_leaves == 1 else f"{row.n_leaves:,} tips"
    return f"{'' if is_pure else 'mostly '}{_last_taxon(lineage)} ({size})"


def named_rows(
    adata: AnnData, test: StoredTest, rows: pd.DataFrame, wanted: Any, feature_names: FeatureNames | None
) -> pd.DataFrame:
    """Return the rows listed by their own names or by ``feature_names``. A taxon means its largest clade."""
    spellings = [rows["feature"]]
    if feature_names is not None:
        given = _given_names(adata, test, rows, feature_names).astype(object)
        spellings += [given, given.map(lowest_rank, na_action="ignore")]
    if "child" in rows:
        is_largest = rows["n_leaves"] == rows.groupby("taxon", observed=True)["n_leaves"].transform("max")
        spellings.append(rows["taxon"].where(is_largest))
    texts = [column.astype(str).to_numpy(object) for column in spellings]
    places: list[int] = []
    for name in wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]:
        found = next((hits for text in texts if len(hits := np.flatnonzero(text == str(name)))), None)
        if found is None:
            raise KeyError(f"{test.source} has no feature {name!r}. {alternatives(name, pd.unique(texts[-1]))}")
        places.extend(found)
    return rows.iloc[list(dict.fromkeys(places))]


def clade_columns(adata: AnnData, branches: pd.DataFrame, nodes: Iterable[int]) -> list[Ints]:
    """Return the columns of the features under each of ``nodes``. In preorder a clade's tips are consecutive."""
    is_tip = branches["n_leaves"].to_numpy() == 1
    tips = branches["name"].to_numpy(object)[is_tip]
    if not adata.var_names.is_unique or (columns := adata.var_names.get_indexer(tips)).min() < 0:
        raise ValueError("The tree's tips no longer name one feature of adata each. Run the test again.")
    firsts = np.r_[0, np.cumsum(is_tip) - is_tip]
    sizes = np.r_[len(tips), branches["n_leaves"]]
    return [columns[firsts[node] : firsts[node] + sizes[node]] for node in nodes]


def clade_taxa(adata: AnnData, test: StoredTest, rows: pd.DataFrame, keys: Any) -> list[tuple[list[str], bool]]:
    """Return each branch's lineage, as far as it is known, and whether it holds for all tips or only for most.

    The stored taxon holds for all, so one stray tip makes it "Bacteria". It is used where the taxonomy is not at hand.
    """
    stored = [([] if taxon in ("", "root") else [taxon], True) for taxon in rows["taxon"]]
    if keys is None:
        return stored
    try:
        taxonomy = {key: read_column(adata, "var", str(key), "taxonomy_key") for key in np.atleast_1d(keys)}
        clades = clade_columns(adata, test.entry["branches"], rows["child"])
    except (KeyError, ValueError):  # Features or columns were dropped after the test.
        return stored
    parents, names, _ = nest(pd.DataFrame(taxonomy))
    n_taxa = len(parents) - adata.n_vars
    found = []
    for columns in clades:
        counts = walk.count_below(parents, np.bincount(n_taxa + columns, minlength=len(parents)))[:n_taxa]
        path = np.flatnonzero(counts >= _MOST * len(columns))
        found.append((list(names[path[1:]]), bool(counts[path[-1]] == len(columns))))
    return found
