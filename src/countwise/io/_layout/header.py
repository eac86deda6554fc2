"""Find the header of a count table among titles and comments, or find that it has none."""

# A rule's docstring states its reason, which is no command.
# ruff: noqa: D401

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ..._core.arrays import Array
from .._files.source import NoCountsError
from .._parsing.grid import EMPTY, TEXT, Grid, quote
from . import words

logger = logging.getLogger("countwise")

#: Returns those of some names that the sample sheet has.
Among: TypeAlias = Callable[[Sequence[str]], list[str]]


@dataclass(frozen=True)
class Header:
    """The columns' ``names``, all empty if there is no header, and the first rows of the ``body`` below."""

    names: list[str]
    body: Grid
    #: The header as a grid of one row, and the number of names that R left out at its start.
    row: Grid | None = None
    shift: int = 0
    #: Whether the names are those of a tool's layout, and not in the file.
    is_supplied: bool = False

    @property
    def first_line(self) -> int:
        """The line on which the body starts. A header may take several lines."""
        return int(self.body.lines[0] if self.row is None or len(self.body) else self.row.lines[0] + 1)

    def error(self, column: int, problem: str) -> ValueError:
        """Describe a problem with a column."""
        if self.row is None:
            return self.body.error(0, column, problem)
        return self.row.error(0, max(column - self.shift, 0), problem, self.names[self.shift :])

    def no_counts(self, what_it_is: str) -> NoCountsError:
        """Describe a sound table of something else."""
        return NoCountsError(*self.error(0, what_it_is).args)


def commonest(values: Array) -> int:
    """Return the commonest of some widths, and the largest of those that tie."""
    frequency = np.bincount(values)
    return len(frequency) - 1 - int(frequency[::-1].argmax())


def find_header(head: Grid, among: Among) -> Header:
    """Split the first rows of a count table into titles, the header and the body."""
    numbers = head.numbers(np.arange(min(int(head.used.max()), 2000)))[0] < EMPTY
    candidates = np.flatnonzero(numbers.any(axis=1) & (head.used > 1) & ~head.commented)
    if not len(candidates):
        candidates = np.flatnonzero(numbers.any(axis=1) & (head.used > 1))
    if not len(candidates):
        raise head.error(
            len(head) - 1 if len(head) < 3 else 1,
            None,
            "no counts were found. A count table has a header, then rows of a name and whole numbers, separated by "
            "tabs, commas, semicolons or spaces.",
        )
    later = candidates[len(candidates) // 3 :]
    width = commonest(head.used[later])
    numeric = 2 * numbers[later].sum(axis=0) >= len(later)
    numeric[0] &= numeric.sum() == 1
    first = int(
        next((row for row in candidates.tolist() if _is_row(head, row, width, numbers[row, numeric])), candidates[0])
    )

    rows = FirstRows(head, first, width, numeric, numbers, among)
    row = next((found for rule in RULES if (found := rule(rows)) is not None), None)
    if row is None:
        return Header([""] * width, head[first:])
    if _is_faulty_row(head, row, width, numeric, among):
        return Header([""] * width, head[row:])
    body = head[row + 1 :]
    if not len(body):
        raise head.error(row, None, "there are no rows of counts below this header.")
    if row:
        logger.info("%s: the header is on line %d, and the lines above it were skipped.", head.label, head.lines[row])
    return name_columns(head[row : row + 1], body, width)


def name_columns(row: Grid, body: Grid, width: int) -> Header:
    """Give a header's names to the columns of rows that mostly have ``width`` cells."""
    names = row.row(0)
    if all(re.fullmatch("#?'.*'", name) for name in names):  # As deepTools writes them.
        names = [name.removeprefix("#")[1:-1] for name in names]
    if len(names) != width - 1 or 2 * np.count_nonzero(body.used == len(names)) >= len(body):
        return Header(names, body, row)
    # R leaves out the heading of the row names. A header that has one lacks another name instead.
    if not names[0] or row.widths[0] >= commonest(body.widths) == width:
        return Header([*names, ""], body, row)
    if words.heads_names(names[0]) and (body[:20].numbers([1])[0] < EMPTY).all():
        return Header(names, body, row)
    return Header(["", *names], body, row, shift=1)


def _is_row(head: Grid, row: int, width: int, numbers: Array) -> bool:
    """Tell a row of the table, perhaps a faulty one, from a line such as ``Samples,12`` above it."""
    return bool(numbers.any() and (head.used[row] >= width - 1 or 2 * numbers.sum() > len(numbers)))


@dataclass(frozen=True)
class FirstRows:
    """The evidence on a header. Row ``first`` is the first to have ``numbers`` in the table's ``numeric`` columns."""

    head: Grid
    first: int
    width: int
    numeric: Array
    numbers: Array
    among: Among

    @cached_property
    def leads(self) -> list[str]:
        """The first cell of each row that may be the header."""
        return self.head[: self.first + 12].column(0)

    @cached_property
    def above(self) -> list[int]:
        """The rows before the first numbers that are wide enough for a header, and no comments."""
        is_wide = (self.head.used >= max(self.width - 1, 2)) & ~self.head.commented
        return np.flatnonzero(is_wide[: self.first]).tolist()

    def touches(self, upper: int, lower: int) -> bool:
        """Say whether no line lies between two rows."""
        return bool(self.head.lines[upper] + 1 == self.head.lines[lower])


def _headed_like_names(rows: FirstRows) -> int | None:
    """A full row of words that starts like ``gene_id`` or ``#OTU ID`` is the header, wherever the titles end."""
    n_complete = 0
    for row, lead in enumerate(rows.leads):
        # Export details such as "Rows,12" pass for rows, but are narrower or set apart by a blank line.
        is_apart = row > 0 and not rows.touches(row - 1, row)
        is_in_place = n_complete == 0 or (is_apart and (rows.width == 2 or n_complete == 1))
        is_full = rows.head.used[row] >= rows.width
        n_numbers = rows.numbers[row, rows.numeric].sum()
        n_complete += bool(is_full and n_numbers)
        is_worded = is_full and 2 * n_numbers < rows.numeric.sum()
        if is_in_place and is_worded and words.heads_names(lead) and not _is_replaced(rows, row):
            return row
    return None


def _is_replaced(rows: FirstRows, row: int) -> bool:
    """Say whether a row is an old header, commented out above the new one."""
    commented = rows.head.commented
    below = (rows.leads[k] for k in range(row + 1, rows.first) if not commented[k])
    return bool(commented[row]) and any(not lead or words.heads_names(lead) for lead in below)


def _numbers_as_names(rows: FirstRows) -> int | None:
    """Samples may be called 1, 2, 3, if no row of words just above has a better claim."""
    first = rows.first
    is_headed = words.heads_names(rows.leads[first])
    for row in rows.above:
        if rows.touches(row, first) or (rows.head.used[row] >= rows.width and not is_headed):
            return None
    return first if _is_numeric_header(rows.head, first, rows.width, rows.numeric, rows.among) else None


def _last_row_of_words(rows: FirstRows) -> int | None:
    """Titles come before the header. If two neighbouring rows are both fit to be it, only the user knows."""
    if not rows.above:
        return None
    is_headed = words.heads_names(rows.leads[rows.first])
    *earlier, row = [*rows.above, rows.first] if is_headed else rows.above
    if not earlier or not (is_headed or rows.touches(earlier[-1], row)):
        return row
    head = rows.head
    rival = earlier[-1]
    if head.used[rival] < rows.width and not rows.leads[row]:
        return row
    raise head.error(
        row,
        None,
        f"either this line or line {head.lines[rival]} ({quote(head.row(rival)[-1])}) could be the header. If this one "
        "is, put '#' before the other; if it is not, it lacks its counts or should be removed.",
    )


def _bare_line_above(rows: FirstRows) -> int | None:
    """A comment that names every column is a header, and so is the single word that R writes for one sample."""
    row = rows.first - 1
    is_header = row >= 0 and rows.touches(row, rows.first) and _is_bare_header(rows.head, row, rows.width)
    return row if is_header else None


#: The first rule that finds a row decides. If none does, the table has no header.
RULES: tuple[Callable[[FirstRows], int | None], ...] = (
    _headed_like_names,
    _numbers_as_names,
    _last_row_of_words,
    _bare_line_above,
)


def _is_numeric_header(head: Grid, row: int, width: int, numeric: Array, among: Among) -> bool:
    """Say whether a row with numbers in it is a header whose samples are called 1, 2, 3 or the like."""
    lead, *rest = cells = head.row(row)
    if not lead or words.heads_names(lead) or (len(cells) == width - 1 and lead[0].isdigit()):
        return True
    if width <= 2:
        return False
    at_counts = [cell for cell, is_numeric in zip(cells, numeric, strict=False) if is_numeric]
    kinds = head[row : row + 1].numbers(np.flatnonzero(numeric))[0][0]
    worded = any(
        kind == TEXT and not words.is_missing(cell) and not words.is_number_like(cell)
        for kind, cell in zip(kinds, at_counts, strict=False)
    )
    padded = any(map(words.is_padded, rest))
    listed = len(at_counts) > 1 and len(set(among(at_counts))) == len(at_counts)
    return worded or padded or listed or (len(cells) == width - 1 and numeric.sum() > 1)


def _is_faulty_row(head: Grid, row: int, width: int, numeric: Array, among: Among) -> bool:
    """Say whether what passes for a header is the first row of a table that has none, with a bad count."""
    lead, *_ = cells = head.row(row) + [""] * int(head.widths[row] - head.used[row])
    if not lead or words.heads_names(lead) or head.commented[row] or row + 1 == len(head):
        return False
    below = head.cell(row + 1, 0)
    like_names = below[:3] == lead[:3] or (any(map(str.isdigit, lead)) and not re.fullmatch(r"(V|X|Column ?)1", lead))
    at_counts = [cell for cell, is_numeric in zip(cells, numeric, strict=False) if is_numeric]
    if among(cells) or any(map(words.heads_counts, at_counts)):
        return False
    if len(cells) < width:
        return width == 2 and len(lead) > 2 and below[:3] == lead[:3]
    if len(at_counts) != 1:
        return False
    return like_names or words.is_missing(at_counts[0]) or words.is_number_like(at_counts[0])


def _is_bare_header(head: Grid, row: int, width: int) -> bool:
    """Say whether a commented line names every column, or a single word is R's header for one sample."""
    if head.commented[row]:
        return bool(head.used[row] == width and head.cell(row, 0) != "#" and (width > 2 or head.separator == "\t"))
    return width == 2 and not set(head.cell(row, 0)) & set(" :")
