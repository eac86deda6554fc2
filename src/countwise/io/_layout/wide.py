"""Tables with a column for each sample, or for each feature, read in pieces straight to sparse."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array
from ..._core.checks import listing
from ..._core.engine.threads import progress
from .._parsing.cells import Cells
from .._parsing.grid import EMPTY, Grid, quote
from . import words
from .counts import CountReader, require_names
from .header import Header
from .measures import ask_for_a_measure
from .request import Request
from .roles import Roles, is_margin
from .table import Table, annotation_frame, first_repeat, labels_of, names_index, narrowed

logger = logging.getLogger("countwise")

_REPEATS = (
    "these names keep repeating. Put a column of distinct names first. If the table is long, head its columns "
    "'sample', 'feature' and 'count'."
)
#: Annotations that tell apart features at the same place.
_QUALIFIERS = ("strand", "ref", "alt")
_EDGE_ROWS = 5


def read_wide(
    cells: Cells,
    header: Header,
    roles: Roles,
    request: Request,
    *,
    samples_in_rows: bool = False,
    estimates: bool = False,
) -> Table:
    """Read the columns that ``roles`` names, which a tool may be known to fill with ``estimates``."""
    headings = _count_headings(header, roles, "feature" if samples_in_rows else "sample")
    reader = CountReader(cells, header.names, roles.counts, request, doubtful=roles.doubtful, estimates=estimates)
    texts = _Texts(cells, header, roles, of_samples=samples_in_rows)
    pieces = []
    sums = []
    with progress(None, f"Reading {cells.source.name}", "rows") as advance:
        for grid, counts in reader.read(header.first_line):
            pieces.append(_sparse(counts, transposed=not samples_in_rows))
            sums.append(counts.sum(axis=1, dtype=np.float64))
            texts.add(grid)
            advance(len(grid))
    rows = texts.frame(headings)
    cells.warn_if_cut_short()

    matrix = sparse.vstack(pieces, format="csr") if samples_in_rows else sparse.hstack(pieces, format="csr").T
    pieces.clear()
    matrix, rows = _without_total(matrix, rows, np.concatenate(sums), cells.label)
    _warn_of_odd_rows(rows.index, cells.label, samples_in_rows=samples_in_rows)
    columns = pd.DataFrame(index=names_index(headings))
    return Table(matrix, rows, columns) if samples_in_rows else Table(matrix.T.tocsr(), columns, rows)


class _Texts:
    """Gathers the names and annotations of the rows, and checks what the first rows led us to believe of them."""

    def __init__(self, cells: Cells, header: Header, roles: Roles, *, of_samples: bool) -> None:
        self._cells = cells
        self._header = header
        self._roles = roles
        self._of_samples = of_samples
        self._names: list[str] = []
        self._annotations: dict[int, list[str]] = {column: [] for column in roles.annotations}
        self._lines: list[Array] = []
        self._n_numbers = np.zeros(len(roles.guessed), np.int64)

    def add(self, grid: Grid) -> None:
        naming = self._roles.naming
        for column in (naming.column, *naming.positions):
            require_names(grid, column, self._header.names)
        self._names += grid.column(naming.column)
        for column, so_far in self._annotations.items():
            heading = self._header.names[column]
            so_far += labels_of(grid, column, heading) if self._of_samples else grid.column(column)
        self._lines.append(grid.lines)
        self._n_numbers += (grid.numbers(self._roles.guessed)[0] < EMPTY).sum(axis=0)
        is_long_start = len(self._lines) == 1 and len(grid) > 10_000 and not naming.positions
        if is_long_start and 100 * len(set(self._names)) < len(grid):
            raise self._header.error(naming.column, _REPEATS)

    def frame(self, headings: Sequence[str]) -> pd.DataFrame:
        header = self._header
        naming = self._roles.naming
        if not self._names:
            raise header.error(0, "there are no rows of counts below this header.")
        self._check_guesses()
        names = self._names
        annotations = self._annotations
        if naming.positions:
            names, annotations = self._located_names(), {naming.column: names} | annotations
        else:
            self._refuse_a_long_table(headings)
        if self._of_samples and (repeat := first_repeat(names)):
            earlier, later = np.concatenate(self._lines)[list(repeat)]
            raise ValueError(
                f"{self._cells.label}, line {later}, column {naming.column + 1}: the duplicate sample name "
                f"{quote(names[repeat[0]])} is also on line {earlier}. Give each sample its own name."
            )
        columns = [(header.names[k] or f"column_{k + 1}", cells) for k, cells in annotations.items()]
        return annotation_frame(columns, names, self._cells.label)

    def _check_guesses(self) -> None:
        for column, n_found in zip(self._roles.guessed, self._n_numbers, strict=True):
            heading = self._header.names[column]
            if 2 * n_found > len(self._names):
                cure = (
                    f"Correct it; or, if it is no sample, pass annotations={[heading]!r}." if heading else "Correct it."
                )
                raise self._header.error(column, f"the column starts with text, but most of it is numbers. {cure}")
            if n_found and not words.heads_features(heading):
                logger.warning(
                    "%s: took %r, which mixes text and numbers, for an annotation.", self._cells.label, heading
                )

    def _located_names(self) -> list[str]:
        """Spell names as ``chr1:100-200``, with the strand or the alleles if the place alone is not enough."""
        positions = zip(*(self._annotations[k] for k in self._roles.naming.positions), strict=True)
        names = [f"{name}:{'-'.join(place)}" for name, place in zip(self._names, positions, strict=True)]
        qualifiers = [
            cells for k, cells in self._annotations.items() if words.plain(self._header.names[k]) in _QUALIFIERS
        ]
        if qualifiers and first_repeat(names):
            return [":".join(parts) for parts in zip(names, *qualifiers, strict=True)]
        return names

    def _refuse_a_long_table(self, headings: Sequence[str]) -> None:
        """Rows are pairs of a sample and a feature if their names recur, once for each label of another column."""
        says_counts = any(map(words.heads_counts, headings[:50]))
        # Features may repeat in a wide table, beside numbered samples. Samples may not.
        are_samples = not self._of_samples and all(map(words.is_numbered, headings))
        may_be_measures = self._annotations and len(headings) <= 20 and not are_samples
        if not (says_counts or may_be_measures):
            return
        n_names = len(set(self._names))
        if n_names == len(self._names) or (2 * n_names > len(self._names) and not self._of_samples):
            return
        for column, cells in self._annotations.items():
            n_labels = len(set(cells))
            is_crossed = 2 * n_labels <= len(cells) and n_names * n_labels <= 2 * len(cells)
            are_features = self._of_samples and words.heads_features(self._header.names[column])
            if (is_crossed or are_features) and len(set(zip(self._names, cells, strict=True))) == len(cells):
                problem = f"these names keep repeating. If the table is long, {ask_for_a_measure(headings)}"
                raise self._header.error(self._roles.naming.column, problem)
        if says_counts and 2 * n_names <= len(self._names):
            raise self._header.error(self._roles.naming.column, _REPEATS)


def _sparse(counts: Array, *, transposed: bool) -> sparse.csr_matrix:
    """Make rows sparse, several times faster than scipy's own conversion."""
    present = counts != 0
    places = np.flatnonzero(present)
    indptr = np.append(0, np.cumsum(np.count_nonzero(present, axis=1)))
    rows = sparse.csr_matrix((narrowed(counts.ravel()[places]), places % counts.shape[1], indptr), counts.shape)
    return rows.T.tocsr() if transposed else rows


def _count_headings(header: Header, roles: Roles, kind: str) -> Sequence[str]:
    headings = [header.names[column] for column in roles.counts]
    if header.row is None and not header.is_supplied:
        if len(headings) == 1:
            return headings
        first_row = [header.body.cell(0, column) for column in roles.counts[:100]]
        problem = f"the table has no header, since this line holds numbers. Add a line of {kind} names"
        if len(set(first_row)) == len(first_row) and not roles.annotations:
            problem += "; if these numbers are the names, head the first column 'id'"
        raise header.error(roles.counts[0], problem + ".")
    if "" in headings:
        raise header.error(roles.counts[headings.index("")], f"this column of counts has no {kind} name.")
    if kind == "sample" and (repeat := first_repeat(headings)):
        earlier, later = (roles.counts[k] for k in repeat)
        problem = f"a duplicate sample name, also in column {earlier + 1 - header.shift}. Give each its own name."
        raise header.error(later, problem)
    return headings


def _without_total(matrix: Any, rows: pd.DataFrame, sums: Array, label: str) -> tuple[Any, pd.DataFrame]:
    """Leave out a row that is the sum of the others, whatever its name and place. ``sums`` are those of the rows."""
    names = rows.index
    tolerance = 1e-4 if matrix.dtype.kind == "f" else 0
    is_claimed = len(rows) > 1 and words.is_total(names[-1])
    row = len(rows) - 1 if is_claimed else int(sums.argmax())
    if not is_claimed and not np.isclose(2 * sums[row], sums.sum(), rtol=tolerance, atol=0):
        return matrix, rows
    kept = np.delete(np.arange(len(rows)), row)
    others = matrix[kept]
    totals = others.sum(axis=0, dtype=np.promote_types(matrix.dtype, np.int64))
    is_sum = np.allclose(totals, matrix[row].toarray(), rtol=tolerance, atol=0)
    if is_sum and (is_claimed or is_margin(names[row], names[kept], others.nnz - matrix[row].nnz)):
        logger.warning("%s: left out the row %r, which is the sum of the others.", label, names[row])
        return others, rows.iloc[kept].copy()
    if is_claimed:
        raise ValueError(
            f"{label}: the last row is called {names[-1]!r}, but is not the sum of the others. Remove it if it holds "
            "totals, or else rename it."
        )
    return matrix, rows


def _warn_of_odd_rows(names: pd.Index, label: str, *, samples_in_rows: bool) -> None:
    """Spreadsheets keep totals, and numbers such as each sample's batch, just above or below the counts."""
    odd = [
        name
        for name in dict.fromkeys([*names[:_EDGE_ROWS], *names[-_EDGE_ROWS:]])
        if words.is_total(name) or (not samples_in_rows and words.heads_annotation(name, of_samples=True))
    ]
    if odd:
        logger.warning("%s: took the rows %s for counts. Remove any that holds something else.", label, listing(odd))
