"""A sample sheet in memory: find its column of names, and give its rows to the samples."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._core.checks import listing
from .._files.source import Source
from .._parsing.grid import quote
from . import words
from .matching import match_exactly, match_loosely, without_endings
from .table import annotation_frame, as_labels

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class Match:
    """The sheet's column of names, the sheet's row for each name that has one, and whether spellings are equal."""

    column: int
    rows: dict[int, int]
    exact: bool


@dataclass(frozen=True)
class Sheet:
    """Columns as typed, with the ``typed`` values of those whose type is given. A bare list has no ``headings``."""

    label: str
    headings: list[str]
    cells: list[list[str]]
    #: How to call each row in a message, and the line of the header if there is one.
    lines: Sequence[int] | None = None
    typed: dict[int, Any] = field(default_factory=dict)
    source: Source | None = None
    #: Rows that start with "#", which count only if they name a sample.
    comments: frozenset[int] = frozenset()
    #: The cells with those that stand for a missing value made empty, if any do. A sample may still be called NA.
    labels: list[list[str]] | None = None

    @property
    def is_list(self) -> bool:
        """Whether it is a bare list of names in a file."""
        return len(self.cells) == 1 and not self.headings[0] and self.source is not None

    def facing(self, names: Sequence[str]) -> Sheet:
        """Return the sheet with a row for each sample: transposed, if its headings name them and no column does."""
        # One name may match by chance.
        n_upright = 0 if (match := self.match(names)) is None else len(match.rows)
        if len(self.cells) < 2 or n_upright > 1:
            return self
        rows = [row for row in range(len(self.cells[0])) if row not in self.comments]
        cells = [self.headings[1:], *([column[row] for column in self.cells[1:]] for row in rows)]
        labels = [self.headings[1:], *([column[row] for column in (self.labels or self.cells)[1:]] for row in rows)]
        headings = [self.headings[0], *(self.cells[0][row] for row in rows)]
        turned = Sheet(self.label, headings, cells, source=self.source, labels=labels)
        return turned if len(turned.among(names)) > max(n_upright, min(len(names), len(cells[0])) / 2) else self

    def match(self, names: Sequence[str], *, loosely: bool = True, any_column: bool = True) -> Match | None:
        """Find the column that names the most of ``names``: the first, one headed as samples, or any fit to be."""
        columns = [
            column
            for column, cells in enumerate(self.cells)
            if column == 0 or words.heads_samples(self.headings[column]) or (any_column and _can_name(cells))
        ]
        found = [Match(column, match_exactly(names, self.cells[column]), exact=True) for column in columns]
        # Row numbers, or each sample's partner, may match as many as the column that is called "sample".
        best = max(found, key=lambda match: (len(match.rows), _says_sample(self.headings[match.column])))
        if loosely and len(best.rows) < min(len(names), len(self.cells[0]) - len(self.comments)):
            for column in columns:
                kept = [rows[-1] for rows in self._rows_by_name(column).values()]
                pairs = match_loosely(names, [self.cells[column][row] for row in kept])
                rows = {place: kept[row] for place, row in pairs.items()}
                if len(rows) > len(best.rows) and best.rows.items() <= rows.items():
                    return Match(column, rows, exact=False)
        return best if best.rows else None

    def among(self, names: Sequence[str]) -> list[str]:
        """Return those of ``names`` that are samples. Other columns are not asked, since they may name genes."""
        match = self.match(names, any_column=False)
        return [names[place] for place in match.rows] if match else []

    def frame(self, match: Match, names: Sequence[str], what: str) -> pd.DataFrame:
        """Return the other columns with a row for each of ``names``, and report the names that have no partner."""
        self._refuse_row_numbers(match, names, what)
        merged = self._merged(match.column, what)
        self._report(match, names, what)
        rows = np.array([match.rows.get(place, -1) for place in range(len(names))])
        if self.is_list and self.source is not None:
            flag = without_endings(self.source.name).rsplit(".", 1)[0]
            return annotation_frame([(flag, rows >= 0)], names, self.label)
        columns = [
            (heading or f"column_{column + 1}", self._taken(column, rows, merged))
            for column, heading in enumerate(self.headings)
            if column != match.column and not self._is_filler(column)
        ]
        return annotation_frame(columns, names, self.label)

    def _refuse_row_numbers(self, match: Match, names: Sequence[str], what: str) -> None:
        """Numbers under no heading may count the rows, and match numbered samples that another column names."""
        keys = self.cells[match.column]
        if self.headings[match.column] or not all(map(str.isdecimal, keys)):
            return
        is_rising = all(int(earlier) < int(later) for earlier, later in pairwise(keys))
        for heading, cells in zip(self.headings, self.cells, strict=True):
            rows = match_exactly(names, cells)
            is_rival = len(rows) > len(match.rows) or (is_rising and len(rows) == len(match.rows))
            if heading and is_rival and rows != match.rows and len(set(cells)) == len(cells):
                raise ValueError(
                    f"{self.label}: both the numbers of its rows and its column {heading!r} match the {what}s, in "
                    f"different orders. Make the one that names them the first column, and head it {what!r}."
                )

    def _is_filler(self, column: int) -> bool:
        """Say whether a column has no heading, and is empty or numbers the rows."""
        return not self.headings[column] and (not any(self.cells[column]) or _counts_rows(self.cells[column]))

    def _taken(self, column: int, rows: Array, merged: dict[int, list[str]]) -> Any:
        if column in self.typed and column not in merged:
            return _storable(pd.api.extensions.take(self.typed[column], rows, allow_fill=True))
        cells = merged.get(column) or (self.labels or self.cells)[column]
        return [cells[row] if row >= 0 else "" for row in rows]

    def _report(self, match: Match, names: Sequence[str], what: str) -> None:
        keys = self.cells[match.column]
        if not match.exact:
            place, row = next((place, row) for place, row in match.rows.items() if names[place] != keys[row])
            logger.warning(
                "%s spells the names differently: took its %r for %r, and so on.", self.label, keys[row], names[place]
            )
        taken = {keys[row] for row in match.rows.values()}
        if unused := [key for key in self._rows_by_name(match.column) if key not in taken]:
            level = logging.WARNING if what == "sample" else logging.INFO
            logger.log(level, "%s names %ss that have no counts: %s.", self.label, what, listing(unused))
        absent = [name for place, name in enumerate(names) if place not in match.rows]
        if absent and not self.is_list:
            logger.warning(
                "%s lacks these %ss, whose annotations are left missing: %s.", self.label, what, listing(absent)
            )

    def _rows_by_name(self, column: int) -> dict[str, list[int]]:
        rows: dict[str, list[int]] = {}
        for row, key in enumerate(self.cells[column]):
            if key and row not in self.comments:
                rows.setdefault(key, []).append(row)
        return rows

    def _merged(self, name_column: int, what: str) -> dict[int, list[str]]:
        """Return the columns in which the rows of one sample differ, with each such cell listing all its lanes."""
        repeated = [rows for rows in self._rows_by_name(name_column).values() if len(rows) > 1]
        if repeated and len(self.cells) == 1:
            raise self._duplicate(name_column, repeated[0], what, "")
        merged: dict[int, list[str]] = {}
        for column, cells in enumerate(self.labels or self.cells):
            is_filler = self._is_filler(column)
            for rows in repeated:
                if len({cells[row] for row in rows}) == 1:
                    continue
                values = list(dict.fromkeys(cells[row] for row in rows if cells[row]))
                if len(values) > 1 and not is_filler and not words.differs_by_lane(self.headings[column], values):
                    raise self._duplicate(name_column, rows, what, f", with another {self.headings[column]!r}")
                if column not in merged:
                    merged[column] = list(cells)
                for row in rows:
                    merged[column][row] = "; ".join(values)
        return merged

    def _duplicate(self, column: int, rows: list[int], what: str, difference: str) -> ValueError:
        unit = "row" if self.lines is None else "line"
        earlier, later = (row + 1 if self.lines is None else self.lines[row] for row in (rows[0], rows[-1]))
        return ValueError(
            f"{self.label}, {unit} {later}, column {column + 1}: the duplicate {what} name "
            f"{quote(self.cells[column][rows[0]])} is also on {unit} {earlier}{difference}. Keep one row for each."
        )

    def mismatch(self, names: Sequence[str], what: str) -> ValueError:
        """Describe a sheet that has none of ``names``."""
        return ValueError(
            f"{self.label} names none of the {what}s. The counts have {listing(names, 4)}; its first column has "
            f"{listing(self.cells[0], 4)}. Spell the names alike, and check which side of the table holds the {what}s. "
            "Names that are numbers must be in the first column."
        )


def _says_sample(heading: str) -> bool:
    return words.heads_samples(heading) and words.plain(heading).startswith("sample")


def _can_name(cells: list[str]) -> bool:
    """Say whether a column is fit to name the rows; numbers could match samples called 1, 2, 3 by chance."""
    filled = [cell for cell in cells if cell]
    return len(set(filled)) == len(filled) and not all(cell.isdigit() for cell in filled)


def _counts_rows(cells: list[str]) -> bool:
    return any(cells == [str(k + start) for k in range(len(cells))] for start in (0, 1))


def _storable(values: Any) -> Any:
    if isinstance(values, pd.Categorical):
        return values.remove_unused_categories()
    if values.dtype.kind in "biuf":
        return values
    return as_labels(["" if pd.isna(value) else str(value) for value in values])
