"""Counts with their names, between a file's parser and the AnnData that users get."""

from __future__ import annotations

import logging
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._core.arrays import Array
from ..._core.checks import listing
from ..._core.engine.block import MAX_COUNT
from .._parsing.grid import ESTIMATES_OR_NORMALISED, RAW_COUNTS, Grid, repeated_entry
from . import words

logger = logging.getLogger("countwise")

_REAL = re.compile(r"[-+]?((0|[1-9][0-9]{0,14})([.,][0-9]*)?|\.[0-9]+)([eE][-+][0-9]{1,3})?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
#: Words for a missing number that may also stand for the controls of a column of doses.
_MAYBE_A_LEVEL = re.compile("none|-+", re.IGNORECASE)
#: Under these headings, NA is North America or Namibia.
_PLACES = re.compile("(geo|world)?(region|continent|country)(code)?")


@dataclass(frozen=True)
class Table:
    """Samples x features. ``summary`` holds, for each sample, the reads that belong to no feature."""

    counts: sparse.csr_matrix
    obs: pd.DataFrame
    var: pd.DataFrame
    summary: pd.DataFrame | None = None
    #: Whether the samples are only called after their files, so that a sample sheet's spelling is the better one.
    named_after_files: bool = False
    #: What was chosen, for the log: the format, the side with the samples, and the column or strand that was read.
    format: str = ""
    orientation: str = ""
    measure: str = ""
    #: The name for a lone sample, where a tool's ending tells it better than the usual endings of files do.
    stem: str | None = None
    #: Whether the rows are the cells of one sample, and their positions if they are spots.
    of_cells: bool = False
    spatial: Array | None = None
    #: Whether only the features that were seen are listed, and the column of ``var`` that identifies them.
    is_partial: bool = False
    key: str | None = None
    #: Whether the format says that fractions are estimated counts.
    holds_estimates: bool = False
    #: Of a taxonomic profile: the program that made it, and the rank to which that moved all reads, if it does so.
    profiler: str = ""
    rank: str = ""

    def without_summary_rows(self) -> Table:
        """Set aside the features under which counting programs report unassigned reads."""
        summary, kept = split_summary(self.counts, self.var.index)
        if summary is None:
            return self
        return replace(self, counts=self.counts[:, kept], var=self.var.iloc[kept].copy(), summary=summary)

    def to_anndata(self, label: str, *, distinct_features: bool = False) -> AnnData:
        """Wrap the table; ``distinct_features`` spares the check of millions of names that cannot repeat."""
        if not all(self.counts.shape):
            raise ValueError(f"{label} holds no counts: it has {len(self.obs)} samples and {len(self.var)} features.")
        if not distinct_features and not self.var.index.is_unique:
            repeated = self.var.index[self.var.index.duplicated()].unique()
            logger.warning("%s: kept features that share a name: %s.", label, listing(repeated))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Variable names are not unique")
            adata = AnnData(self.counts, obs=self.obs, var=self.var)
        if self.summary is not None:
            logger.info("%s: set %s aside in obsm['summary_rows'].", label, listing(self.summary.columns))
            adata.obsm["summary_rows"] = self.summary.set_axis(adata.obs_names)
        if self.spatial is not None:
            adata.obsm["spatial"] = self.spatial
        return adata


def split_summary(counts: Any, features: pd.Index) -> tuple[pd.DataFrame | None, Array]:
    """Return each sample's unassigned reads by kind, if any are reported, and the places of the true features."""
    aside = words.find_unassigned(features.tolist())
    kept = np.delete(np.arange(len(features)), list(aside))
    if not aside:
        return None, kept
    reads = pd.DataFrame(sparse.csr_matrix(counts[:, list(aside)]).toarray().T, index=list(aside.values()))
    return reads.groupby(level=0, sort=False).sum().T, kept


def names_index(names: Iterable[str]) -> pd.Index:
    """Make an index of names, of the text type of the installed pandas."""
    return pd.Index(names if isinstance(names, list | np.ndarray) else list(names), dtype=str)


def narrowed(counts: Array) -> Array:
    """Return whole numbers as int32 if they fit, else as int64. Estimates stay floats until they are rounded."""
    if counts.dtype.kind == "f":
        return counts
    return counts.astype(np.int32 if counts.max(initial=0) <= np.iinfo(np.int32).max else np.int64)


def first_repeat(names: Sequence[str]) -> tuple[int, int] | None:
    """Return the two places of the first name that occurs twice."""
    seen: dict[str, int] = {}
    for place, name in enumerate(names):
        if seen.setdefault(name, place) != place:
            return seen[name], place
    return None


def checked_table(matrix: Any, obs: pd.DataFrame, var: pd.DataFrame, label: str, *, fractions: bool = False) -> Table:
    """Make a table of a samples x features matrix that a binary or JSON file held, which may be anything."""
    if matrix.shape != (len(obs), len(var)):
        raise ValueError(
            f"{label} is damaged: it names {len(obs)} samples and {len(var)} features, "
            f"but holds counts for {matrix.shape[0]} and {matrix.shape[1]}."
        )
    if not all(matrix.shape):
        raise ValueError(f"{label} holds no counts: it has {len(obs)} samples and {len(var)} features.")
    if repeat := first_repeat(obs.index.tolist()):
        raise ValueError(f"{label} has the duplicate sample name {obs.index[repeat[0]]!r}. Give each its own name.")
    entries = sparse.coo_matrix(matrix)
    values = entries.data
    in_range = (values >= 0) & (values < MAX_COUNT)
    bad = ~in_range if fractions or values.dtype.kind != "f" else ~in_range | (values != np.floor(values))
    if bad.any():
        at = bad.argmax()
        raise ValueError(
            f"{label} holds {values[at]} (sample {obs.index[entries.row[at]]!r}, feature "
            f"{var.index[entries.col[at]]!r}). {ESTIMATES_OR_NORMALISED if in_range[at] else RAW_COUNTS}"
        )
    values = values.astype(np.float64 if fractions else np.int64)
    counts = sparse.csr_matrix((values, (entries.row, entries.col)), shape=entries.shape)
    if counts.nnz < len(values):
        _, at = repeated_entry(entries.row, entries.col)
        raise ValueError(
            f"{label} has two entries for sample {obs.index[entries.row[at]]!r} and feature "
            f"{var.index[entries.col[at]]!r}. Remove one, or add their counts up."
        )
    counts.eliminate_zeros()
    counts.data = narrowed(counts.data)
    return Table(counts, obs, var)


def as_numbers(cells: Sequence[str]) -> Array | None:
    """Return the cells as numbers, unless that would lose a name such as ``001`` or guess at ``1,234``."""
    if not all(_REAL.fullmatch(cell) or words.is_missing(cell) for cell in cells[:20]):
        return None
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    spelled = [cell for cell in distinct if not words.is_missing(cell) or "inf" in cell.lower()]
    if not all(_REAL.fullmatch(cell) and not _MAYBE_THOUSANDS.fullmatch(cell) for cell in spelled):
        return None
    values = {cell: float(cell.replace(",", ".")) for cell in spelled}
    # Labels such as 1.1 and 1.10 would merge; 1 and 1.0 are the same number.
    fractions = [value for value in values.values() if value % 1]
    if len(set(fractions)) < len(fractions) or (not values and any(distinct)):
        return None
    numbers = np.array([values.get(cell, np.nan) for cell in distinct])[codes]
    return numbers.astype(np.int64) if (np.abs(numbers) < MAX_COUNT).all() and not fractions else numbers


def as_labels(cells: Sequence[str]) -> pd.Categorical:
    """Return the cells as typed; only an empty one is missing."""
    codes, distinct = pd.factorize(np.array([cell or None for cell in cells], dtype=object), sort=True)
    return pd.Categorical.from_codes(codes, names_index(distinct))


def labels_of(grid: Grid, column: int, heading: str) -> list[str]:
    """Return a column's cells, with those that R means as missing made empty. ``"NA"`` in quotes is a label."""
    cells = grid.column(column)
    if "NA" not in cells:
        return cells
    quoted = grid.quoted(column).tolist()
    are_codes = all(len(cell) <= 2 for cell in cells) and not any(quoted)
    if are_codes and _PLACES.fullmatch(words.plain(heading)):
        return cells
    return ["" if cell == "NA" and not in_quotes else cell for cell, in_quotes in zip(cells, quoted, strict=True)]


def annotation_frame(columns: Sequence[tuple[str, Any]], names: Sequence[str], label: str) -> pd.DataFrame:
    """Make a frame that h5ad and zarr can hold. Columns that are lists of text become numbers or categories."""
    typed: dict[str, Any] = {}
    for heading, cells in columns:
        key = heading.replace("/", "_")
        while key in typed or key in ("_index", ".", ".."):
            key += "_"
        if key != heading:
            logger.warning("%s: column %r is called %r, so that it can be stored.", label, heading, key)
        if isinstance(cells, list):
            numbers = None if words.heads_names(heading) else as_numbers(cells)
            typed[key] = as_labels(cells) if numbers is None else numbers
            if numbers is not None and (lost := sorted(filter(_MAYBE_A_LEVEL.fullmatch, set(cells)))):
                logger.warning(
                    "%s, column %r: took %s among numbers for missing. If it means zero, write 0.",
                    label,
                    heading,
                    listing(lost),
                )
        else:
            typed[key] = cells
    return pd.DataFrame(typed, index=names_index(names))
