"""What a test compared, for each replicate: a feature's counts out of the total that the test used."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from .._core.arrays import Array, Bools, Floats
from .._core.design.choices import domain_of
from .._core.design.labels import Labels
from .._core.engine.block import Block
from .._core.engine.matrix import Matrix
from .._core.engine.totals import sum_groups
from .._slots import Use, locate, read_column, read_mask, read_matrix, restrict
from ._clades import clade_columns
from ._comparison import Comparison
from ._replicates import Replicates

if TYPE_CHECKING:
    from anndata import AnnData

logger = logging.getLogger("countwise")


class Abundances(NamedTuple):
    """``values`` is (n_replicates, n_features), with NaN where a replicate has no total."""

    values: Floats
    label: str
    #: Whether they span orders of magnitude.
    log: bool


def read_abundances(
    adata: AnnData, comparison: Comparison, replicates: Replicates, rows: pd.DataFrame, layer: str | None, use: Use
) -> Abundances:
    """Measure the features of ``rows`` in each replicate."""
    test = comparison.test
    params = comparison.test.params
    if test.counted_labels is not None:
        return _type_shares(adata, test.counted_labels, replicates, rows)
    as_given = "normalize" in params and params["normalize"] is None
    adata, layer = locate(adata, "features", layer, use, test.entry)
    matrix = read_matrix(adata, "features", layer=layer, domain=domain_of(None if as_given else "total"))
    in_use = read_mask(adata, params.get("mask_var"))
    if "child" in rows:
        branches = test.entry["branches"]
        clades = _leaves(adata, branches, rows["child"])
        parents = _leaves(adata, branches, rows["parent"])
        return _shares(matrix, replicates, clades, parents, "Share of the parent clade (%)")
    own = _columns(adata, comparison, rows)
    if "table" in rows:
        tables = Labels.of(read_column(adata, "var", params["table_key"], "table_key"), "the tables").codes
        siblings = (tables[:, None] == tables[own.argmax(axis=0)]) & in_use[:, None]
        return _shares(matrix, replicates, own, siblings, "Share of the table (%)")
    counts = _sums(matrix, replicates, own)
    if as_given:
        return Abundances(counts, "Value", log=False)
    totals = replicates.add_up(restrict(matrix, in_use).map_rows(Block.row_totals))
    if test.method.unit == "cell types":
        return Abundances(100 * _ratio(counts, totals[:, None]), "Share of cells (%)", log=False)
    sizes = _library_sizes(adata, comparison, replicates, totals) if "replicates" in test.entry else totals
    return Abundances(1e6 * _ratio(counts, sizes[:, None]), "Counts per million", log=True)


def _ratio(counts: Array, totals: Array) -> Floats:
    return counts / np.where(totals > 0, totals, np.nan)


def _sums(matrix: Matrix, replicates: Replicates, members: Bools) -> Floats:
    """Sum each replicate's counts over each column of ``members`` (n_vars, n_sets)."""
    needed = np.asarray(members.any(axis=1))
    summed = sum_groups(restrict(matrix, needed), replicates.of_rows, len(replicates))
    return np.column_stack([summed[:, chosen].sum(axis=1) for chosen in members[needed].T]).astype(np.float64)


def _shares(matrix: Matrix, replicates: Replicates, parts: Bools, wholes: Bools, label: str) -> Abundances:
    counts, totals = np.hsplit(_sums(matrix, replicates, np.hstack([parts, wholes])), 2)
    return Abundances(100 * _ratio(counts, totals), label, log=False)


def _type_shares(adata: AnnData, groupby: str, replicates: Replicates, rows: pd.DataFrame) -> Abundances:
    types = Labels.of(read_column(adata, "obs", groupby, "groupby"), f"adata.obs[{groupby!r}]")
    cells = [replicates.add_up(types.codes == types.code(name, "type")) for name in rows["feature"]]
    totals = replicates.add_up(types.codes >= 0)
    return Abundances(100 * _ratio(np.column_stack(cells), totals[:, None]), "Share of cells (%)", log=False)


def _columns(adata: AnnData, comparison: Comparison, rows: pd.DataFrame) -> Bools:
    """Mark the column of the matrix that each of ``rows`` is about, (n_vars, n_rows)."""
    names = rows["feature"].to_numpy(object)
    own = np.asarray(adata.var_names, object)[:, None] == names
    for name, n_columns in zip(names, own.sum(axis=0), strict=True):
        if n_columns != 1:
            cure = "Call adata.var_names_make_unique() and run" if n_columns else "Run"
            raise ValueError(
                f"{comparison.test.source} names {name!r}, and adata has {n_columns} features of that name. {cure} "
                "the test again."
            )
    return own


def _leaves(adata: AnnData, branches: pd.DataFrame, nodes: pd.Series) -> Bools:
    """Mark the features under each of ``nodes``, (n_vars, n_nodes)."""
    members = np.zeros((adata.n_vars, len(nodes)), bool)
    for place, columns in enumerate(clade_columns(adata, branches, nodes)):
        members[columns, place] = True
    return members


def _library_sizes(adata: AnnData, comparison: Comparison, replicates: Replicates, totals: Floats) -> Floats:
    """Return the regression's own sizes, on the scale of the totals. They are stored under a row's name."""
    stored = comparison.test.entry["replicates"]
    if comparison.within is not None:
        stored = stored[stored["within"] == comparison.within]
    if adata.obs_names.is_unique:
        places = np.append(replicates.of_rows, -1)[adata.obs_names.get_indexer(stored.index)]
    else:
        places = np.flatnonzero(totals > 0)
    if len(places) != len(stored) or places.min() < 0 or not np.array_equal(totals[places], stored["n_counts"]):
        logger.warning("These are not the replicates that were tested, so they are scaled by their plain totals.")
        return totals
    sizes = np.zeros(len(totals))
    sizes[places] = stored["library_size"] * (stored["n_counts"].sum() / stored["library_size"].sum())
    return sizes
