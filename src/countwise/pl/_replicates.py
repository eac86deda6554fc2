"""The replicates behind a comparison, found again from ``obs``, and what the test compared in each."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from .._core.arrays import Array, Bools, Floats, Ints
from .._core.design.choices import domain_of
from .._core.design.labels import Labels, spelled_as_in
from .._core.engine.block import Block
from .._core.engine.matrix import Matrix
from .._core.engine.totals import sum_groups
from .._slots import Use, locate, read_column, read_mask, read_matrix, restrict
from ._comparison import Comparison
from ._names import clade_columns

if TYPE_CHECKING:
    from anndata import AnnData

#: A numeric column with more values than this is drawn as a trend.
_MOST_LEVELS = 8

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class Replicates:
    """The replicate of each row of ``obs``, or -1; and what sets the replicates apart."""

    of_rows: Ints
    names: list[str]
    #: The column of ``obs`` that is compared.
    variable: str
    #: The level of each replicate; -1 for one that the comparison leaves out.
    levels: Labels
    #: Each replicate's value, if the variable is a number with many values.
    trend: Floats | None
    #: A code that the replicates of a pair share, if there are pairs.
    pairs: Ints | None

    def __len__(self) -> int:
        return len(self.names)

    def add_up(self, values: Array) -> Array:
        """Sum a value of each row over each replicate."""
        return np.bincount(self.of_rows + 1, values, len(self) + 1)[1:]


def find_replicates(adata: AnnData, comparison: Comparison, groupby: str | None) -> Replicates:
    """Group the rows as the test did. ``groupby`` sets them apart by all levels of a column of the user's choice."""
    params = comparison.test.params
    used = _in_stratum(adata, comparison)
    is_regression = comparison.test.method.compares == "design"
    variable = groupby or str(comparison.summary["variable"] if is_regression else params["groupby"])
    if not variable:
        raise ValueError("The design was a matrix, so name the column of adata.obs to draw as groupby.")
    column = read_column(adata, "obs", variable, "groupby")
    every_level = levels = Labels.of(column, variable)
    if not is_regression and groupby is None:
        every_level = levels = _sides(levels, comparison)
    is_trend = column.dtype.kind in "iuf" and len(levels.names) > _MOST_LEVELS
    if groupby is None and not is_trend and comparison.test.contrasted is not None:
        levels = _only(levels, [str(comparison.reference), comparison.group])

    sample_key = params.get("sample_key")
    samples = None if sample_key is None else _labels(adata, sample_key)
    covariates = [_labels(adata, name).codes for name in params.get("variables", ()) if name != variable]
    units = np.arange(adata.n_obs) if samples is None else samples.codes
    used &= (units >= 0) & (every_level.codes >= 0)
    if not (used & (levels.codes >= 0)).any():
        raise ValueError(f"adata holds none of the samples of {comparison.test.source}. Run the test again.")
    of_rows = np.full(adata.n_obs, -1)
    of_rows[used] = _combine([codes[used] for codes in (units, every_level.codes, *covariates)])
    firsts = np.flatnonzero(used)[np.unique(of_rows[used], return_index=True)[1]]

    names = np.asarray(adata.obs_names)[firsts] if samples is None else np.array(samples.names)[units[firsts]]
    blocks = [codes[firsts] for codes in covariates]
    candidates = [[units[firsts], *blocks], blocks]
    pairs = None if is_trend or _ignored_pairs(comparison) else _pairs(candidates, levels.codes[firsts])
    trend = column.to_numpy(np.float64, na_value=np.nan)[firsts] if is_trend else None
    of_replicates = Labels(levels.codes[firsts], levels.names, variable)
    return Replicates(of_rows, [str(name) for name in names], variable, of_replicates, trend, pairs)


def _labels(adata: AnnData, key: str) -> Labels:
    return Labels.of(read_column(adata, "obs", str(key), "the test's column"), f"adata.obs[{key!r}]")


def _in_stratum(adata: AnnData, comparison: Comparison) -> Bools:
    if comparison.within is None:
        return np.ones(adata.n_obs, bool)
    strata = _labels(adata, comparison.test.params["within"])
    return strata.codes == strata.code(comparison.within, "within")


def _only(labels: Labels, names: list[str]) -> Labels:
    """Keep these labels, in this order."""
    places = pd.Index([spelled_as_in(labels.names, name) for name in names]).get_indexer(pd.Index(labels.names))
    return Labels(np.append(places, -1)[labels.codes], names, labels.source)


def _sides(labels: Labels, comparison: Comparison) -> Labels:
    """Code the reference as 0 and the group as 1."""
    names = [str(comparison.reference), comparison.group]
    # The DM test's column of groups holds "<within>|<group>".
    is_joined = comparison.within is not None and f"{comparison.within}|{comparison.group}" in labels.names
    prefix = f"{comparison.within}|" if is_joined else ""
    codes = _only(labels, [f"{prefix}{name}" for name in dict.fromkeys(reversed(names))]).codes
    sides = np.where(codes < 0, -1, 1 - codes)
    # The first release does not store the flag, and by "rest" always meant all others.
    if comparison.test.params.get("against_all_others", names[0] == "rest"):
        sides = np.where(labels.codes < 0, -1, codes == 0)
    return Labels(sides, names, labels.source)


def _combine(columns: list[Ints]) -> Ints:
    """Give each combination of codes a number, in the order in which they first appear."""
    table = pd.DataFrame(dict(enumerate(columns)))
    return table.groupby(list(table.columns), sort=False).ngroup().to_numpy()


def _ignored_pairs(comparison: Comparison) -> bool:
    return bool(comparison.summary.get("n_pairs", 1) == 0)


def _pairs(candidates: list[list[Ints]], levels: Ints) -> Ints | None:
    """Return the first grouping that spans levels, and never holds two replicates of one level."""
    shown = levels >= 0
    for columns in filter(None, candidates):
        blocks = _combine(columns)
        is_single = len(np.unique(_combine([blocks, levels])[shown])) == shown.sum()
        if is_single and np.bincount(blocks[shown]).max() > 1:
            return blocks
    return None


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
    own = _columns(adata, comparison, rows) & in_use[:, None]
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
    own = np.asarray(comparison.test.feature_names(adata))[:, None] == names
    is_summed = comparison.test.params.get("feature_key") is not None
    for name, n_columns in zip(names, own.sum(axis=0), strict=True):
        if not n_columns or (n_columns > 1 and not is_summed):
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
    if "contrast" in stored:
        stored = stored[stored["contrast"] == comparison.group]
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
