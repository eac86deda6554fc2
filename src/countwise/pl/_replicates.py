"""The replicates behind a comparison, found again from ``obs``, and what the test compared in each."""

from __future__ import annotations

import itertools
import json
import logging
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from .._core.arrays import Array, Bools, Floats, Ints
from .._core.design.choices import domain_of
from .._core.design.formula import Covariates, Formula
from .._core.design.labels import Labels, spelled_as_in
from .._core.engine.block import Block
from .._core.engine.matrix import Matrix
from .._core.engine.totals import sum_groups
from .._slots import Use, in_memory, locate, read_column, read_mask, read_matrix, restrict, stored_matrix
from ..get._stored import StoredTest
from ._comparison import Comparison
from ._names import clade_columns

if TYPE_CHECKING:
    from anndata import AnnData

#: A numeric column with more values than this is drawn as a trend.
_MOST_LEVELS = 8
#: Partners are joined if this share of the replicates are in blocks that have one at each level at most.
_MOSTLY = 0.6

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

    @property
    def first_rows(self) -> Ints:
        """The first row of ``obs`` in each replicate."""
        return _first_rows(self.of_rows)

    def add_up(self, values: Array) -> Array:
        """Sum a value of each row over each replicate."""
        return np.bincount(self.of_rows + 1, values, len(self) + 1)[1:]


def find_replicates(
    adata: AnnData, comparison: Comparison, groupby: str | None, *, also: str | None = None
) -> Replicates:
    """Group the rows as the test did. ``groupby`` sets them apart by all levels of a column of the user's choice.

    Replicates and their partners have one label of the column ``also``.
    """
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
    elif groupby is None and not is_trend and comparison.has_direction and "contrast" in comparison.rows:
        sides = [spelled_as_in(levels.names, side) for side in reversed(comparison.sides)]
        levels = _only(levels, sides) if set(sides) <= set(levels.names) else levels

    sample_key = params.get("sample_key")
    samples = None if sample_key is None else _labels(adata, sample_key)
    covariates = {name: _labels(adata, name).codes for name in params.get("variables", ()) if name != variable}
    further = [] if also is None else [_labels(adata, also).codes]
    units = np.arange(adata.n_obs) if samples is None else samples.codes
    used &= (units >= 0) & (every_level.codes >= 0) & np.all(np.array(further) >= 0, axis=0)
    if not (used & (levels.codes >= 0)).any():
        raise ValueError(f"adata holds none of the samples of {comparison.test.source}. Run the test again.")
    of_rows = np.full(adata.n_obs, -1)
    of_rows[used] = _combine([codes[used] for codes in (units, every_level.codes, *covariates.values(), *further)])
    firsts = _first_rows(of_rows)

    names = np.asarray(adata.obs_names)[firsts] if samples is None else np.array(samples.names)[units[firsts]]
    blocks = list(covariates.values())
    subjects = [[covariates[name] for name in names if name in covariates] for names in _groupings(adata, comparison)]
    # Along a trend, replicates that agree in the other covariates are seldom at one level, but that makes no pairs.
    candidates = [*([] if is_trend else [[units, *blocks], blocks]), [units], *subjects]
    candidates = [[codes[firsts] for codes in (*columns, *further)] for columns in candidates if columns]
    pairs = None if _ignored_pairs(comparison) else _pairs(candidates, levels.codes[firsts])
    trend = column.to_numpy(np.float64, na_value=np.nan)[firsts] if is_trend else None
    of_replicates = Labels(levels.codes[firsts], levels.names, variable)
    return Replicates(of_rows, [str(name) for name in names], variable, of_replicates, trend, pairs)


def _first_rows(of_rows: Ints) -> Ints:
    codes, firsts = np.unique(of_rows, return_index=True)
    return firsts[codes >= 0]


def _groupings(adata: AnnData, comparison: Comparison) -> tuple[tuple[str, ...], ...]:
    """Return the columns that name a subject, for each term of the design like ``(1 | subject)``."""
    design = comparison.test.params.get("design", "")
    return Formula.read(design, adata.obs.columns, "adata.obs").groupings if "|" in design else ()


def read_design(adata: AnnData, test: StoredTest) -> Covariates | None:
    """Read a regression's covariates again, typed as it typed them; ``None`` if its design was a matrix."""
    params = test.params
    if params["design"] == "<matrix>":
        return None
    # A contrast of two of its values makes a column of numbers a factor.
    contrasts = json.loads(params.get("contrasts", "{}")) if test.contrasted is None else {None: test.contrasted}
    samples = None if params.get("sample_key") is None else _labels(adata, params["sample_key"])
    return Covariates.read(params["design"], contrasts, in_memory(adata.obs), "adata.obs", samples)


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
    """Return the first grouping that spans levels, and never holds two replicates of one level.

    Failing that, one of which this is true for most replicates, as when a few visits were sampled twice.
    """
    shown = levels >= 0
    groupings = [_combine(columns) for columns in candidates]
    for least_share, blocks in itertools.product((1.0, _MOSTLY), groupings):
        is_repeat = pd.Series(_combine([blocks, levels])).duplicated().to_numpy() & shown
        is_single = ~np.isin(blocks, blocks[is_repeat])
        if is_single[shown].mean() >= least_share and np.bincount(blocks[shown & is_single]).max() > 1:
            return _combine([blocks, np.where(is_single, -1, np.arange(len(blocks)))])
    return None


def side_by_side(parts: list[tuple[Replicates, Abundances]]) -> tuple[Replicates, Abundances]:
    """Join one feature's replicates in several strata. Each gets a column, in which the others have no total."""
    replicates, abundances = zip(*parts, strict=True)
    first = replicates[0]
    of_rows, pairs, start = np.full(len(first.of_rows), -1), [], 0
    for part in replicates:
        of_rows = np.where(part.of_rows < 0, of_rows, start + part.of_rows)
        pairs.append(start + (np.arange(len(part)) if part.pairs is None else part.pairs))
        start += len(part)
    joined = Replicates(
        of_rows,
        [name for part in replicates for name in part.names],
        first.variable,
        replace(first.levels, codes=np.concatenate([part.levels.codes for part in replicates])),
        None if first.trend is None else np.concatenate([part.trend for part in replicates]),
        np.concatenate(pairs),
    )
    counts = block_diag(*(part.counts for part in abundances))
    totals = block_diag(*(part.totals for part in abundances))
    return joined, abundances[0]._replace(counts=counts, totals=totals)


class Abundances(NamedTuple):
    """Counts and what they are out of, both (n_replicates, n_features)."""

    counts: Floats
    totals: Floats
    #: What the whole total is drawn as, such as 100 for per cent.
    unit: float
    label: str
    #: Whether they span orders of magnitude.
    log: bool

    @classmethod
    def shares(cls, counts: Floats, totals: Floats, whole: str) -> Abundances:
        """Draw counts as per cent of their totals."""
        return cls(counts, np.broadcast_to(totals, counts.shape), 100.0, f"Share of {whole} (%)", log=False)

    @property
    def values(self) -> Floats:
        """What is drawn, with NaN where a replicate has no total."""
        return self.unit * self.counts / np.where(self.totals > 0, self.totals, np.nan)


def read_abundances(
    adata: AnnData,
    comparison: Comparison,
    replicates: Replicates,
    rows: pd.DataFrame,
    layer: str | None,
    use: Use,
    *,
    plain: bool = False,
) -> Abundances:
    """Measure the features of ``rows`` in each replicate: as the test did, or as ``plain`` shares of the total."""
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
        return _shares(matrix, replicates, clades, parents, "the parent clade")
    own = _columns(adata, comparison, rows) & in_use[:, None]
    if "table" in rows and not plain:
        tables = Labels.of(read_column(adata, "var", params["table_key"], "table_key"), "the tables").codes
        siblings = (tables[:, None] == tables[own.argmax(axis=0)]) & in_use[:, None]
        return _shares(matrix, replicates, own, siblings, "the table")
    counts = _sums(matrix, replicates, own)
    if as_given:
        return Abundances(counts, np.ones_like(counts), 1.0, "Value", log=False)
    totals = replicates.add_up(restrict(matrix, in_use).map_rows(Block.row_totals))
    if plain or test.method.unit == "cell types":
        return Abundances.shares(counts, totals[:, None], "cells" if test.method.unit == "cell types" else "counts")
    sizes = _library_sizes(adata, comparison, replicates, totals) if "replicates" in test.entry else totals
    factors = _own_factors(adata, params.get("normalize"), replicates, own)
    scaled = sizes[:, None] if factors is None else factors * (totals.sum() / factors.sum(axis=0))
    return Abundances(counts, np.broadcast_to(scaled, counts.shape), 1e6, "Counts per million", log=True)


def _own_factors(adata: AnnData, normalize: Any, replicates: Replicates, own: Bools) -> Floats | None:
    """Return the replicates' factors for the features marked in ``own``, if the test had a factor for each count."""
    if not isinstance(normalize, str) or normalize in adata.obs.columns:
        return None
    if normalize == "<table>":
        logger.warning(
            "The table of factors is not stored, so the points are scaled by each replicate's mean factor. To draw "
            "them by their own, put the factors in a layer and test with normalize='layers.<name>'."
        )
    if not normalize.startswith("layers."):
        return None
    chosen = stored_matrix(adata, "features", normalize.removeprefix("layers."))[:, own.argmax(axis=0)]
    factors = np.asarray(chosen.toarray() if sparse.issparse(chosen) else chosen, np.float64)
    firsts = factors[replicates.first_rows]
    used = replicates.of_rows >= 0
    # As in the regression, a factor that is the same in all rows of every replicate is the replicate's own.
    if (factors[used] == firsts[replicates.of_rows[used]]).all() and (firsts != firsts[0]).any():
        return firsts
    return np.column_stack([replicates.add_up(column) for column in factors.T])


def _sums(matrix: Matrix, replicates: Replicates, members: Bools) -> Floats:
    """Sum each replicate's counts over each column of ``members`` (n_vars, n_sets)."""
    needed = np.asarray(members.any(axis=1))
    summed = sum_groups(restrict(matrix, needed), replicates.of_rows, len(replicates))
    return np.column_stack([summed[:, chosen].sum(axis=1) for chosen in members[needed].T]).astype(np.float64)


def _shares(matrix: Matrix, replicates: Replicates, parts: Bools, wholes: Bools, whole: str) -> Abundances:
    counts, totals = np.hsplit(_sums(matrix, replicates, np.hstack([parts, wholes])), 2)
    return Abundances.shares(counts, totals, whole)


def _type_shares(adata: AnnData, groupby: str, replicates: Replicates, rows: pd.DataFrame) -> Abundances:
    types = Labels.of(read_column(adata, "obs", groupby, "groupby"), f"adata.obs[{groupby!r}]")
    cells = [replicates.add_up(types.codes == types.code(name, "type")) for name in rows["feature"]]
    totals = replicates.add_up(types.codes >= 0)
    return Abundances.shares(np.column_stack(cells), totals[:, None], "cells")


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
