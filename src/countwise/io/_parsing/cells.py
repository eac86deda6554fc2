"""A text file, worksheet or Parquet file as a stream of grids."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from ..._core.arrays import Bools
from .._files.archives import is_workbook, members
from .._files.source import Source
from .delimited import find_separator, split
from .grid import CountColumns, Grid
from .parquet import is_parquet, parquet_grids
from .text import MAX_LINE_BYTES, line_too_long, text_blocks, warn_of_no_line_end
from .workbook import worksheet_grids

#: The layout is worked out from this many rows at most.
HEAD_ROWS = 500
#: Cells that are looked at to tell numbers from text; of a wider table, fewer rows are, but no fewer than these.
HEAD_CELLS, _FEWEST_HEAD_ROWS = 1 << 22, 20
_HEAD_BYTES = 16 << 20
#: Of the comments that open a file, so many are looked at. The last may be the header.
_OPENING_COMMENTS = 50


def open_cells(source: Source, encoding: str | None = None, sheet: str | None = None) -> Cells:
    """Open a table, whichever way it is stored."""
    if is_workbook(members(source) or []):
        return _Stored(source, "a workbook", lambda _: worksheet_grids(source, sheet))
    if sheet is not None:
        raise ValueError(f"sheet={sheet!r} was given, but {source.label} is not an Excel workbook.")
    if is_parquet(source):
        return _Stored(source, "Parquet", lambda cells: parquet_grids(source, _n_head_rows, lambda: cells.wanted))
    return _Text(source, encoding)


class Cells(ABC):
    """The rows of a table. ``head`` holds the first of them, and :meth:`body` reads all."""

    #: What the log calls such a file.
    kind: str
    #: Whether numbers are stored as numbers.
    is_typed = False
    #: Whether rows end at their last value, so that a short one is not ragged.
    has_short_rows = False
    #: Marks the rows that :meth:`body` keeps.
    keep: Callable[[Grid], Bools] | None = None
    #: Blocks of text in a grid. Each distinct cell costs time once a grid, so names that recur far apart want more.
    blocks_at_once = 1
    #: The columns that the parser may read straight as counts, and the grids that :meth:`preview` has kept.
    wanted: CountColumns | None = None
    _previewed: Iterator[Grid] | None = None

    def __init__(self, source: Source, first_rows: Grid | None) -> None:
        if not first_rows:
            raise ValueError(f"{source.label} is empty.")
        self.source = source
        self.label = source.label
        head = first_rows[: _n_head_rows(int(first_rows.widths.max()))]
        self._margin = _find_margin(head)
        self.head = head.without_margin(self._margin)

    @abstractmethod
    def _grids(self, first_line: int) -> Iterator[Grid]:
        """Yield the rows that start on ``first_line`` or later."""

    def grids(self, first_line: int, wanted: CountColumns | None = None) -> Iterator[Grid]:
        """Yield the rows that start on ``first_line`` or later, as they are."""
        self.wanted = None if self._margin else wanted
        previewed, self._previewed = self._previewed, None
        return previewed or (grid.without_margin(self._margin) for grid in self._grids(first_line) if len(grid))

    def preview(self, first_line: int, names: Sequence[str]) -> Iterator[Grid]:
        """Yield the :meth:`body`, and keep as much as is taken, so that reading it afterwards parses nothing twice."""
        grids = self.grids(first_line)
        kept: list[Grid] = []
        self._previewed = chain(kept, grids)
        for grid in grids:
            kept.append(grid)
            yield from self._whole_rows([grid], names)

    def body(self, first_line: int, names: Sequence[str], wanted: CountColumns | None = None) -> Iterator[Grid]:
        """Yield the rows from ``first_line`` on, which must have a cell for each of ``names``, less comments."""
        return self._whole_rows(self.grids(first_line, wanted), names)

    def _whole_rows(self, grids: Iterable[Grid], names: Sequence[str]) -> Iterator[Grid]:
        width = len(names)
        for grid in grids:
            grid = grid if self.keep is None else grid[self.keep(grid)]
            if (grid.used == width).all():
                yield grid
                continue
            # A name may start with "#", so only a row that is not a row of the table is a comment.
            is_odd = (grid.used > width) | (grid.widths < width)
            kept = ~(grid.commented & (is_odd | (grid.used == 1)))
            grid = grid[kept]
            ragged = np.flatnonzero(grid.used > width if self.has_short_rows else is_odd[kept])
            if len(ragged):
                yield grid[: ragged[0]]
                raise _ragged(grid, int(ragged[0]), names)
            yield grid

    def warn_if_cut_short(self) -> None:  # noqa: B027  # Only text can be cut without a trace.
        """Say so if the rows that were read may lack their end."""


class _Stored(Cells):
    """A worksheet or a Parquet file, whose rows ``read`` yields."""

    is_typed = has_short_rows = True

    def __init__(self, source: Source, kind: str, read: Callable[[Cells], Iterator[Grid]]) -> None:
        self.kind = kind
        self._read = read
        grids = filter(len, read(self))
        first = list(islice(grids, 1))
        self._unread: Iterator[Grid] | None = chain(first, grids)
        super().__init__(source, first[0] if first else None)

    def _grids(self, first_line: int) -> Iterator[Grid]:
        grids = self._unread or self._read(self)
        self._unread = None
        return (grid[grid.lines >= first_line] for grid in grids)


class _Text(Cells):
    kind = "a text table"

    def __init__(self, source: Source, encoding: str | None) -> None:
        self.source = source
        self.label = source.label
        self._encoding = encoding
        self._has_last_line_end = True
        blocks = self._blocks()
        opening = _opening(blocks)
        self._unread: Iterator[str] | None = chain(opening, blocks)
        lines = "".join(opening).rstrip("\n").split("\n")
        declared = re.fullmatch(r'"?sep=([\t !#-~])"?[,;\t]*', lines[0], re.IGNORECASE)
        n_comments = next((k for k, line in enumerate(lines) if not line.startswith("#")), 0)
        n_skipped = 1 if declared else max(n_comments - _OPENING_COMMENTS, 0)
        self._first_line = n_skipped + 1
        filled = (k for k, line in enumerate(lines[n_skipped:], 1) if line.strip(" \t,;"))
        text = "\n".join([*lines[n_skipped : n_skipped + max(islice(filled, HEAD_ROWS), default=0)], ""])
        self._separator = declared[1] if declared else find_separator(text)
        head, n_lines, _ = split(self.label, text, self._separator, self._first_line)
        _refuse_swallowed_rows(head, self._first_line + n_lines)
        # No row is found after a long run of blank lines, or before an open quote, which reading on reports.
        super().__init__(source, head or next(filter(len, self._grids(1)), None))

    def _blocks(self) -> Iterator[str]:
        for block in text_blocks(self.source, self._encoding):
            self._has_last_line_end = block.endswith("\n")
            yield block if self._has_last_line_end else block + "\n"

    def _grids(self, first_line: int) -> Iterator[Grid]:
        blocks = self._unread or self._blocks()
        self._unread = None
        first_line = max(first_line, self._first_line)
        line = 1
        unfinished = ""
        for block in blocks:
            block += "".join(islice(blocks, self.blocks_at_once - 1))
            if line < first_line:
                *skipped, block = block.split("\n", first_line - line)
                line += len(skipped)
            text = unfinished + block
            if unfinished and '"' not in block:
                unfinished = text
            elif text.isspace():
                line += text.count("\n")
            else:
                filled = text if '"' in text else text.rstrip("\n") + "\n"  # csv is slow on millions of blank lines.
                grid, n_lines, unfinished = split(self.label, filled, self._separator, line, self.wanted)
                if n_lines > len(grid) and '"' in text:
                    _refuse_swallowed_rows(grid, line + n_lines)
                line += n_lines + len(text) - len(filled)
                yield grid
            if len(unfinished) > MAX_LINE_BYTES:
                raise line_too_long(self.label, line, MAX_LINE_BYTES)
        if unfinished:
            raise ValueError(f"{self.label}, line {line}: a quote is never closed. Close it, or the file is truncated.")

    def warn_if_cut_short(self) -> None:
        if not self._has_last_line_end:
            warn_of_no_line_end(self.label)


def _n_head_rows(width: int) -> int:
    return min(max(HEAD_CELLS // width, _FEWEST_HEAD_ROWS), HEAD_ROWS)


def _opening(blocks: Iterator[str]) -> list[str]:
    """Take the first blocks, until they hold enough lines to judge by."""
    taken = []
    n_lines = 0
    for block in blocks:
        taken.append(block)
        n_lines += block.count("\n") - block.count("\n#")
        if n_lines >= HEAD_ROWS or (sum(map(len, taken)) >= _HEAD_BYTES and len(taken) > 4):  # Each has a line.
            break
    return taken


def _find_margin(head: Grid) -> int:
    """Count the empty columns to the left of a table, as of one that starts in cell C3."""
    indents = head.indents()
    of_rows = indents[head.used - indents > 1]
    return int(of_rows.min()) if len(of_rows) else 0


def _refuse_swallowed_rows(grid: Grid, next_line: int) -> None:
    """Refuse a cell of several lines that holds a row or ends amiss: a stray quote would hide rows in it."""
    for row in np.flatnonzero(np.diff(grid.lines, append=next_line) > 1).tolist():
        for column, cell in enumerate(grid.row(row)):
            if "\n" not in cell:
                continue
            n_gaps = max(grid.widths[row] - 1, 1)
            first, *_, last = gaps = [line.count(grid.separator) for line in cell.split("\n")]
            # A note has commas too, but not just those that would end this row and lead up to this column in another.
            holds_a_row = sum(gaps) >= n_gaps if grid.separator == "\t" else (first, last) == (n_gaps - column, column)
            if holds_a_row or not grid[row : row + 1].quoted(column)[0]:
                raise grid.error(row, column, "a quote opens here and takes in the rows below. Close or remove it.")


def _ragged(grid: Grid, row: int, names: Sequence[str]) -> ValueError:
    width = len(names)
    if grid.used[row] > width:
        cure = "Quote a name that holds the separator, and write counts without thousands separators."
        found = grid.used[row]
        column = width
    else:
        cure = "Complete the row; if it is the last, the file may be truncated."
        found = column = grid.widths[row]
    problem = f"a ragged row, with {found} field{'s' * int(found > 1)} where the table has {width}. {cure}"
    return grid.error(row, int(column), problem, names)
