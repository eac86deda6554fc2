"""Tables with a column for each sample, or for each feature, read in pieces straight to sparse."""

from __future__ import annotations

import logging
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array
from ..._core.checks import listing
from ..._core.threads import progress
from .._table import Table, annotation_frame, first_repeat, names_index, narrowed
from . import kernels, words
from .cells import Cells
from .columns import Roles, assign_roles
from .counts import CountReader, require_names
from .grid import quote
from .header import Header

logger = logging.getLogger("countwise")

_REPEATS = (
    "these names keep repeating. Put a column of distinct names first. If the table is long, head its columns "
    "'sample', 'feature' and 'count'."
)
_HINT = " If the column is no count, name it in annotations=."


def read_wide(
    cells: Cells, header: Header, *, samples_in_rows: bool, listed: Collection[str], annotations: Collection[str]
) -> Table:
    """Read the table. ``listed`` are the headings that the sample sheet names."""
    roles = assign_roles(header, of_samples=samples_in_rows, listed=listed, annotations=annotations)
    headings = _count_headings(header, roles, "feature" if samples_in_rows else "sample")
    reader = CountReader(roles.counts, header.names, _HINT)
    texts: dict[int, list[str]] = {column: [] for column in (roles.name, *roles.annotations)}
    lengths, indices, data, lines = [], [], [], []
    n_numbers = np.zeros(len(roles.guessed), np.int64)
    with progress(None, f"Reading {cells.source.name}", "rows") as advance:
        for grid in cells.body(header.first_line, header.names):
            counts = reader.read(grid)
            require_names(grid, roles.name, header.names)
            present = counts != 0
            places = np.flatnonzero(present)
            lengths.append(np.count_nonzero(present, axis=1))
            indices.append((places % counts.shape[1]).astype(np.int32))
            data.append(narrowed(counts.ravel()[places]))
            lines.append(grid.lines)
            n_numbers += (grid.numbers(roles.guessed)[0] < kernels.EMPTY).sum(axis=0)
            for column, cells_so_far in texts.items():
                cells_so_far += grid.column(column)
            if len(lines) == 1 and len(grid) > 10_000 and 100 * len(set(texts[roles.name])) < len(grid):
                raise header.error(roles.name, _REPEATS)
            advance(len(grid))
    reader.finish()
    names = texts.pop(roles.name)
    if not names:
        raise header.error(0, "there are no rows of counts below this header.")
    for column, n_found in zip(roles.guessed, n_numbers, strict=True):
        if 2 * n_found > len(names):
            raise header.error(column, f"the column starts with text, but most of it is numbers.{_HINT}")
        if n_found and not words.heads_features(heading := header.names[column]):
            logger.warning("%s: took %r, which mixes text and numbers, for an annotation.", cells.label, heading)
    if any(map(words.heads_counts, headings[:50])) and 2 * len(set(names)) <= len(names):
        raise header.error(roles.name, _REPEATS)
    cells.warn_if_cut_short()

    matrix = (_by_rows if samples_in_rows else _by_columns)(lengths, indices, data, (len(names), len(headings)))
    rows = annotation_frame([(header.names[k] or f"column_{k + 1}", texts[k]) for k in texts], names, cells.label)
    if len(names) > 1 and words.is_total(names[-1]):
        matrix, rows = _without_total(matrix, rows, cells.label)
    columns = pd.DataFrame(index=names_index(headings))
    if not samples_in_rows:
        return Table(matrix.T.tocsr(), columns, rows).without_summary_rows()
    if repeat := first_repeat(names):
        earlier, later = np.concatenate(lines)[list(repeat)]
        raise ValueError(
            f"{cells.label}, line {later}, column {roles.name + 1}: the duplicate sample name "
            f"{quote(names[repeat[0]])} is also on line {earlier}. Give each sample its own name."
        )
    return Table(matrix, rows, columns).without_summary_rows()


def _by_rows(lengths: list[Array], indices: list[Array], data: list[Array], shape: tuple[int, int]) -> Any:
    return sparse.csr_matrix((_drained(data), _drained(indices), np.cumsum(np.append(0, _drained(lengths)))), shape)


def _by_columns(lengths: list[Array], indices: list[Array], data: list[Array], shape: tuple[int, int]) -> Any:
    """Deal the pieces straight into a CSC matrix, which spares a joined copy of them."""
    indptr = np.zeros(shape[1] + 1, np.int64)
    for piece in indices:
        indptr[1:] += np.bincount(piece, minlength=shape[1])
    np.cumsum(indptr, out=indptr)
    rows, values = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.result_type(*{p.dtype for p in data}))
    ends, first = indptr[:-1].copy(), 0
    while lengths:
        first = kernels.deal_to_columns(lengths.pop(0), indices.pop(0), data.pop(0), first, ends, rows, values)
    return sparse.csc_matrix((values, rows, indptr), shape)


def _drained(pieces: list[Array]) -> Array:
    """Join the pieces and free them."""
    joined = np.concatenate(pieces)
    pieces.clear()
    return joined


def _count_headings(header: Header, roles: Roles, kind: str) -> Sequence[str]:
    headings = [header.names[column] for column in roles.counts]
    if header.row is None:
        if len(headings) == 1:
            return headings
        if header.body.cell(0, 0) == "N_unmapped":
            raise header.error(1, "STAR counts each strand. Keep the first column and the one that fits the library.")
        raise header.error(
            roles.counts[0],
            f"the table has no header, since this line holds numbers. Add a line of {kind} names; if these numbers "
            "are the names, head the first column 'id'.",
        )
    if "" in headings:
        raise header.error(roles.counts[headings.index("")], f"this column of counts has no {kind} name.")
    if kind == "sample" and (repeat := first_repeat(headings)):
        earlier, later = (roles.counts[k] for k in repeat)
        problem = f"a duplicate sample name, also in column {earlier + 1 - header.shift}. Give each its own name."
        raise header.error(later, problem)
    return headings


def _without_total(matrix: Any, rows: pd.DataFrame, label: str) -> tuple[Any, pd.DataFrame]:
    name = listing(rows.index[-1:])
    if np.array_equal(matrix[:-1].sum(axis=0, dtype=np.int64), matrix[-1].toarray()):
        logger.warning("%s: left out the last row, %s, which is the sum of the others.", label, name)
        return matrix[:-1], rows.iloc[:-1].copy()
    raise ValueError(
        f"{label}: the last row is called {name}, but is not the sum of the others. Remove it if it holds totals, "
        "or else rename it."
    )
