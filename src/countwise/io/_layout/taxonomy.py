"""Lineages: join them to the features, split them into ranks, and count nested clades once."""

from __future__ import annotations

import logging
import re
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from .sheet import Sheet
from .table import Table, as_labels

logger = logging.getLogger("countwise")

_RANKS = {
    "d": "domain",
    "k": "kingdom",
    "p": "phylum",
    "c": "class",
    "o": "order",
    "f": "family",
    "g": "genus",
    "s": "species",
}
_LINEAGE_HEADINGS = ("taxonomy", "taxon", "consensus lineage", "consensuslineage")
_MARKED = re.compile(r"(?:^|[;|])\s*([dkpcofgs])__([^;|]*)")
_CONFIDENCE = re.compile(r"\(\d+(\.\d+)?\)(?=;|$)")
_SILVA_LEVEL = re.compile(r"(?:^|;)\s*D_([0-6])__([^;]*)")
#: Estimates for a clade and for its members are made apart, so the members may add up to a little more.
_NESTING_SLACK = 0.02


def with_taxonomy(var: pd.DataFrame, lineages: Sheet) -> pd.DataFrame:
    """Add the columns of a table that has a row for each feature."""
    names = var.index.tolist()
    if (match := lineages.match(names, loosely=False)) is None:
        raise lineages.mismatch(names, "feature")
    added = lineages.frame(match, names, "feature")
    return var.assign(**{column: added[column].array for column in added})


def with_ranks(var: pd.DataFrame) -> pd.DataFrame:
    """Add a column for each rank that the last lineage column marks."""
    columns = [key for key in var if key.lower() in _LINEAGE_HEADINGS]
    if not columns:
        return var
    lineages = [_ranks(text) if isinstance(text, str) else {} for text in var[columns[-1]]]
    ranks = {
        rank: as_labels([lineage.get(letter, "").strip() for lineage in lineages])
        for letter, rank in _RANKS.items()
        if rank not in var and any(lineage.get(letter, "").strip() for lineage in lineages)
    }
    return var.assign(**ranks)


def _ranks(lineage: str) -> dict[str, str]:
    """Return the names by the letters of their ranks."""
    lineage = lineage.replace('"', "")
    bare = _CONFIDENCE.sub("", lineage)
    if marked := _MARKED.findall(bare):
        return dict(marked)
    if numbered := _SILVA_LEVEL.findall(bare):
        return {"dpcofgs"[int(level)]: name for level, name in numbered}
    # mothur marks no ranks, but gives each its confidence. More than seven levels are not the usual ranks.
    names = bare.rstrip(";").split(";")
    return dict(zip("kpcofgs", names, strict=False)) if bare != lineage and len(names) <= 7 else {}


def without_nesting(table: Table, label: str) -> Table:
    """Leave each clade only the reads that none of its members has, if the table gives every clade's total."""
    parents = _parents(table.var.index)
    if parents is None:
        return table
    members = np.flatnonzero(parents >= 0)
    n_clades = len(parents)
    membership = sparse.csr_matrix((np.ones(len(members), np.int64), (members, parents[members])), (n_clades, n_clades))
    own = sparse.csr_matrix(table.counts - table.counts @ membership)
    excess = -own.data[own.data < 0].sum()
    if excess > _NESTING_SLACK * own.sum():
        logger.warning("%s: some features lie within others, but are not part of their counts. Read as typed.", label)
        return table
    own.data = own.data.clip(0).astype(table.counts.dtype)
    own.eliminate_zeros()
    kept = np.flatnonzero((own.getnnz(axis=0) > 0) | (membership.getnnz(axis=0) == 0))
    logger.warning(
        "%s: its clades contain each other, so each read is counted once, in the narrowest that has it.", label
    )
    return replace(table, counts=own[:, kept].sorted_indices(), var=table.var.iloc[kept].copy(), is_partial=True)


def _parents(names: pd.Index) -> np.ndarray | None:
    """Return the place of each name's nearest ancestor, or -1, if most of the names that have one find it."""
    opening = "".join(names[:500].tolist() + names[-500:].tolist())
    mark = "|" if "|" in opening else ";"
    if mark not in opening or not names.is_unique:
        return None
    places = {name: place for place, name in enumerate(names.tolist())}
    parents = np.full(len(names), -1)
    n_deep = 0
    for name, place in places.items():
        n_deep += mark in name
        while mark in name and parents[place] < 0:
            name = name.rpartition(mark)[0]
            parents[place] = places.get(name, -1)
    return parents if np.count_nonzero(parents >= 0) > 0.9 * n_deep else None
