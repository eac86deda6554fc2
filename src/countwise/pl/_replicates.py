"""The replicates behind a comparison, found again from ``obs``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._core.arrays import Array, Bools, Floats, Ints
from .._core.design.labels import Labels, spelled_as_in
from .._slots import read_column
from ._comparison import Comparison

if TYPE_CHECKING:
    from anndata import AnnData

#: A numeric column with more values than this is drawn as a trend.
_MOST_LEVELS = 8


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
