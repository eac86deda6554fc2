"""The features under a tested branch, and the taxon that they amount to."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._core.arrays import Ints
from .._slots import read_column
from ..get._stored import StoredTest
from ..stats._tree import walk
from ..stats._tree.tree import nest

if TYPE_CHECKING:
    from anndata import AnnData

#: The share of a clade's tips from which a taxon names it.
_MOST = 2 / 3


def clade_columns(adata: AnnData, branches: pd.DataFrame, nodes: Iterable[int]) -> list[Ints]:
    """Return the columns of the features under each of ``nodes``. In preorder a clade's tips are consecutive."""
    is_tip = branches["n_leaves"].to_numpy() == 1
    tips = branches["name"].to_numpy(object)[is_tip]
    if not adata.var_names.is_unique or (columns := adata.var_names.get_indexer(tips)).min() < 0:
        raise ValueError("The tree's tips no longer name one feature of adata each. Run the test again.")
    firsts = np.r_[0, np.cumsum(is_tip) - is_tip]
    sizes = np.r_[len(tips), branches["n_leaves"]]
    return [columns[firsts[node] : firsts[node] + sizes[node]] for node in nodes]


def clade_taxa(adata: AnnData, test: StoredTest, rows: pd.DataFrame) -> list[tuple[list[str], bool]]:
    """Return each branch's lineage, as far as it is known, and whether it holds for all tips or only for most.

    The stored taxon holds for all, so one stray tip makes it "Bacteria". It is used where the taxonomy is not at hand.
    """
    stored = [([] if taxon in ("", "root") else [taxon], True) for taxon in rows["taxon"]]
    if (keys := test.params.get("taxonomy_key")) is None:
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
