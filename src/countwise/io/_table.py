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

from .._core.arrays import Array
from .._core.block import MAX_COUNT
from .._core.checks import listing
from ._text import words

logger = logging.getLogger("countwise")

_REAL = re.compile(r"[-+]?((0|[1-9][0-9]{0,14})([.,][0-9]*)?|\.[0-9]+)([eE][-+][0-9]{1,3})?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


@dataclass(frozen=True)
class Table:
    """Samples x features. ``summary`` holds, for each sample, the reads that belong to no feature."""

    counts: sparse.csr_matrix
    obs: pd.DataFrame
    var: pd.DataFrame
    summary: pd.DataFrame | None = None
    #: Whether the samples are only called after their files, so that a sample sheet's spelling is the better one.
    named_after_files: bool = False

    def without_summary_rows(self) -> Table:
        """Set aside the features under which counting programs report unassigned reads."""
        names = self.var.index.tolist()
        aside = [k for k, name in enumerate(names) if "_" in name[:10] and words.is_summary_row(name)]
        if not aside:
            return self
        if "no_feature" in (names[k] for k in aside):  # Only then is this bare word HTSeq's.
            aside = sorted(aside + [k for k, name in enumerate(names) if name == "ambiguous"])
        summary = pd.DataFrame(self.counts[:, aside].toarray(), columns=[names[k].lstrip("_") for k in aside])
        kept = np.delete(np.arange(len(names)), aside)
        summary = summary.T.groupby(level=0, sort=False).sum().T
        return replace(self, counts=self.counts[:, kept], var=self.var.iloc[kept].copy(), summary=summary)

    def named_after(self, name: str) -> Table:
        """Give ``name`` to a lone sample that has none."""
        if self.obs.index.tolist() != [""]:
            return self
        return replace(self, obs=self.obs.set_axis(names_index([name])), named_after_files=True)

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
        return adata


def names_index(names: Iterable[str]) -> pd.Index:
    """Make an index of names, of the text type of the installed pandas."""
    return pd.Index(names if isinstance(names, list | np.ndarray) else list(names), dtype=str)


def narrowed(counts: Array) -> Array:
    """Return whole numbers as int32 if they fit, else as int64."""
    return counts.astype(np.int32 if counts.max(initial=0) <= np.iinfo(np.int32).max else np.int64)


def first_repeat(names: Sequence[str]) -> tuple[int, int] | None:
    """Return the two places of the first name that occurs twice."""
    seen: dict[str, int] = {}
    for place, name in enumerate(names):
        if seen.setdefault(name, place) != place:
            return seen[name], place
    return None


def checked_table(matrix: Any, obs: pd.DataFrame, var: pd.DataFrame, label: str) -> Table:
    """Make a table of a samples x features matrix that a binary or JSON file held, which may be anything."""
    if matrix.shape != (len(obs), len(var)):
        raise ValueError(
            f"{label} is damaged: it names {len(obs)} samples and {len(var)} features, "
            f"but holds counts for {matrix.shape[0]} and {matrix.shape[1]}."
        )
    if repeat := first_repeat(obs.index.tolist()):
        raise ValueError(f"{label} has the duplicate sample name {obs.index[repeat[0]]!r}. Give each its own name.")
    entries = sparse.coo_matrix(matrix)
    bad = ~((entries.data >= 0) & (entries.data < MAX_COUNT) & (entries.data == np.floor(entries.data)))
    if bad.any():
        at = bad.argmax()
        raise ValueError(
            f"{label} holds {entries.data[at]} (sample {obs.index[entries.row[at]]!r}, feature "
            f"{var.index[entries.col[at]]!r}). Counts are whole numbers from 0 up: use the table as it was before "
            "normalisation, not relative abundances."
        )
    counts = sparse.csr_matrix((entries.data.astype(np.int64), (entries.row, entries.col)), shape=entries.shape)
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
        else:
            typed[key] = cells
    return pd.DataFrame(typed, index=names_index(names))
