"""A run of rows as cells, what each cell holds, and the messages that point at one."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import chain, count
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._core.arrays import Array, Bools, Floats, Ints
from ..._core.engine.block import MAX_COUNT

#: Text, or a number that a workbook or Parquet stores as one.
Cell: TypeAlias = str | int | float

#: What a cell holds. The first three are counts: ``1.000`` is DOUBTFUL, since it may mean a thousand, unless the
#: table also has a cell such as ``0.000`` or ``1234.000``, whose three zeros can only be DECIMALS. ``1.234`` may be
#: GROUPED in thousands too.
COUNT, DECIMALS, DOUBTFUL, GROUPED, FRACTION, NEGATIVE, HUGE, EMPTY, TEXT, _UNREAD = range(10)

RAW_COUNTS = (
    "Counts are whole numbers from 0 up: use the table as it was before normalisation (not TPM, CPM, logarithms or "
    "relative abundances)."
)
ESTIMATES_OR_NORMALISED = (
    "If these are estimated counts, as from salmon, kallisto or RSEM, pass round_estimates=True. TPM, CPM, logarithms "
    "and relative abundances cannot be used: take the table as it was before normalisation."
)

#: From here on, a float may have lost the second decimal of a cell.
_MAX_FLOAT = 1 << 45

BLANKS = " \t\n\xa0"
#: QIIME 2's directives only look like comments.
_COMMENT = re.compile("#(?!q2:)|```")
_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)(?P<units>\d*)(?:[.,](?P<decimals>\d*))?(?P<exponent>[eE][-+]?\d+)?", re.ASCII)


def _read_number(cell: Cell) -> tuple[int, float]:
    """Return what a cell holds, and its value if that is a count or a fraction."""
    kind = COUNT
    if not isinstance(cell, str) or (cell.isascii() and cell.isdigit()):
        value = float(cell)
        is_whole = value.is_integer()
    elif parts := _NUMBER.fullmatch(cell):
        units, decimals, exponent = parts.groups("")
        spelling = cell.replace(",", ".")
        value = float(spelling)
        is_whole = value.is_integer()
        if is_whole and decimals.strip("0") + exponent:  # The last digits may be beyond a float's precision.
            is_whole = Decimal(spelling) == Decimal.from_float(value) if value else not (units + decimals).strip("0")
        if len(decimals) == 3 and not exponent:
            kind = DOUBTFUL if 1 <= len(units) <= 3 and units[0] != "0" else DECIMALS
    else:
        return (TEXT if cell else EMPTY), 0.0
    if not 0 <= value < MAX_COUNT:
        return (NEGATIVE if value < 0 else HUGE), 0.0
    return (kind if is_whole else GROUPED if kind == DOUBTFUL else FRACTION), value


class Spellings:
    """The distinct cells of some rows. A table has few, so each is read as a number only once, when it is asked for.

    The last two stand for a cell that a row lacks, and for one that was read straight into :attr:`Grid.counts`.
    """

    ABSENT, COUNTED = -2, -1

    def __init__(self, cells: Sequence[Cell], quoted: Sequence[bool] | None = None) -> None:
        self._cells = np.array([*cells, "", "0"], object)
        self.is_filled: Bools = self._cells != ""
        self.quoted: Bools = np.zeros(len(self._cells), bool) if quoted is None else np.array([*quoted, False, False])
        self._kinds = np.full(len(self._cells), _UNREAD, np.uint8)
        self._values = np.zeros(len(self._cells))

    def texts(self, codes: Ints) -> list[str]:
        """Return some cells as text."""
        return self._cells[codes].tolist()

    def numbers(self, codes: Ints) -> tuple[Array, Floats]:
        """Return the kinds and values of some cells."""
        kinds = self._kinds[codes]
        if len(unread := pd.unique(codes[kinds == _UNREAD])):
            self._kinds[unread], self._values[unread] = zip(*map(_read_number, self._cells[unread]), strict=True)
            kinds = self._kinds[codes]
        return kinds, self._values[codes]


class StoredValues(Spellings):
    """The distinct cells of a workbook or Parquet file, whose numbers are no text."""

    def __init__(self, cells: Sequence[Cell]) -> None:
        super().__init__([cell.strip(BLANKS) if isinstance(cell, str) else cell for cell in cells])

    def texts(self, codes: Ints) -> list[str]:
        """Return some cells as text, with a whole number spelled as one."""
        return [str(cell) if isinstance(cell, str) or cell % 1 else str(int(cell)) for cell in self._cells[codes]]


def number_cells(cells: Iterable[Cell], widths: Ints) -> tuple[list[Any], Array, Ints]:
    """Return the distinct cells of rows that have these ``widths``, each cell's place among them, and the widths."""
    places = defaultdict[Cell, int](count().__next__)  # On text, this is faster than pandas' factorize.
    codes = np.fromiter(map(places.__getitem__, cells), np.int64, widths.sum())
    return list(places), codes, widths


def number_rows(rows: Sequence[Sequence[Cell]]) -> tuple[list[Any], Array, Ints]:
    """Do as :func:`number_cells` for rows of any widths."""
    return number_cells(chain.from_iterable(rows), np.fromiter(map(len, rows), np.int64, len(rows)))


def number_columns(columns: Mapping[int, Array], shape: tuple[int, int]) -> tuple[list[Any], Array, Ints]:
    """Do as :func:`number_cells` for the columns of a rectangle. Those that are not given have been read as counts."""
    codes = np.full(shape, Spellings.COUNTED, np.int32)
    cells: list[Cell] = []
    for place, column in columns.items():
        distinct, own_codes, _ = number_cells(column.tolist(), np.array([len(column)]))
        codes[:, place] = own_codes + len(cells)
        cells += distinct
    return cells, codes.ravel(), np.full(shape[0], shape[1])


@dataclass(frozen=True)
class Grid:
    """Rows that are not blank. Row ``k`` has the cells ``codes[starts[k] : starts[k] + widths[k]]``."""

    label: str
    spellings: Spellings
    codes: Ints
    starts: Ints
    widths: Ints
    #: Each row's number of cells without the empty ones at its end, and the line on which it starts.
    used: Ints
    lines: Ints
    #: The columns that were asked for as counts (rows x columns), if their cells are all beyond doubt.
    counts: Array | None = None
    separator: str = "\t"
    #: The number of empty columns to the left of the table, which are not counted except in messages.
    margin: int = 0

    @classmethod
    def of(
        cls, label: str, spellings: Spellings, codes: Ints, widths: Ints, lines: Ints, counts: Array | None = None
    ) -> Grid:
        """Arrange cells in rows, and leave out the blank ones."""
        ends = np.cumsum(widths)
        starts = ends - widths
        used = widths
        if not (widths.all() and spellings.is_filled[codes[ends - 1]].all()):
            filled_ends = np.append(0, np.flatnonzero(spellings.is_filled[codes]) + 1)
            last_filled_ends = filled_ends[np.searchsorted(filled_ends, ends, side="right") - 1]
            used = np.maximum(last_filled_ends - starts, 0)
        grid = cls(label, spellings, codes, starts, widths, used, lines, counts)
        return grid if used.all() else grid[used > 0]

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | Array) -> Grid:
        return replace(
            self,
            starts=self.starts[rows],
            widths=self.widths[rows],
            used=self.used[rows],
            lines=self.lines[rows],
            counts=None if self.counts is None else self.counts[rows],
        )

    @property
    def commented(self) -> Bools:
        """Which rows start with ``#``, or are the fence of a table that was pasted from Markdown."""
        return np.array([_COMMENT.match(lead) is not None for lead in self.column(0)], bool)

    def indents(self) -> Ints:
        """Count the empty cells at the start of each row."""
        indents = np.zeros(len(self), np.int64)
        rows = np.arange(len(self))
        while len(rows):
            rows = rows[~self.spellings.is_filled[self.codes[self.starts[rows] + indents[rows]]]]
            indents[rows] += 1
        return indents

    def without_margin(self, margin: int) -> Grid:
        """Drop the first columns of the rows in which they are empty."""
        if not margin:
            return self
        shift = margin * (self.indents() >= margin)
        widths, used = self.widths - shift, self.used - shift
        return replace(self, starts=self.starts + shift, widths=widths, used=used, margin=margin)

    def _codes(self, columns: Sequence[int] | Ints) -> Ints:
        """Return the codes (rows x columns) of some columns; a cell that a row lacks is empty."""
        places = np.asarray(columns, np.int64)
        codes = self.codes.take(self.starts[:, None] + places, mode="clip")
        if self.widths.min(initial=MAX_COUNT) > places.max(initial=0):
            return codes
        return np.where(self.widths[:, None] > places, codes, Spellings.ABSENT)

    def reals(self, columns: Sequence[int] | Ints) -> tuple[Array, Floats]:
        """Return the kinds and values (rows x columns) of some columns."""
        return self.spellings.numbers(self._codes(columns))

    def numbers(self, columns: Sequence[int] | Ints) -> tuple[Array, Ints]:
        """Return the kinds and counts (rows x columns) of some columns. What is no count is 0."""
        kinds, values = self.reals(columns)
        return kinds, np.where(kinds <= DOUBTFUL, values, 0).astype(np.int64)

    def holds(self, sign: str, columns: Sequence[int] | Ints) -> Bools:
        """Say which cells (rows x columns) have a sign in their text."""
        codes = self._codes(columns)
        places, distinct = pd.factorize(codes.ravel())
        return np.array([sign in text for text in self.spellings.texts(distinct)], bool)[places].reshape(codes.shape)

    def filled(self, column: int) -> Bools:
        """Say which cells of a column are not empty."""
        return self.spellings.is_filled[self._codes([column])[:, 0]]

    def quoted(self, column: int) -> Bools:
        """Say which cells of a column of text were in quotes."""
        return self.spellings.quoted[self._codes([column])[:, 0]]

    def column(self, column: int) -> list[str]:
        """Return a column's cells as typed."""
        return self.spellings.texts(self._codes([column])[:, 0])

    def distinct(self, column: int) -> tuple[list[str], Ints]:
        """Return a column's cells with few repeats, in the order of their rows, and each row's place among them."""
        places, codes = pd.factorize(self._codes([column])[:, 0])
        return self.spellings.texts(codes), places

    def row(self, row: int) -> list[str]:
        """Return a row's cells as typed, without the empty ones at its end."""
        return self.spellings.texts(self.codes[self.starts[row] : self.starts[row] + self.used[row]])

    def cell(self, row: int, column: int) -> str:
        """Return one cell as typed."""
        return self[row : row + 1].column(column)[0]

    def error(self, row: int, column: int | None, problem: str, names: Sequence[str] = ()) -> ValueError:
        """Describe a problem at a row, or at a cell; ``names`` are those of the columns."""
        place = f"{self.label}, line {self.lines[row]}"
        if column is not None:
            place += f", column {self.margin + column + 1}"
            if column < len(names) and names[column]:
                place += f" ({quote(names[column])})"
        return ValueError(f"{place}: {problem}")


@dataclass
class CountColumns:
    """The columns that a parser may read straight into :attr:`Grid.counts`."""

    places: Sequence[int]
    #: Whether fractions are wanted, and the table has shown that its point marks decimals.
    fractions: bool = False

    def admit(self, values: Array) -> bool:
        """Say whether there is nothing to report about some values."""
        are_floats = values.dtype.kind == "f"
        limit = _MAX_FLOAT if are_floats else MAX_COUNT
        if not (values.min(initial=0) >= 0 and values.max(initial=0).item() < limit):
            return False
        return self.fractions or not are_floats or bool((values == np.floor(values)).all())


def quote(cell: str) -> str:
    """Quote a cell for a message, cut to a readable length."""
    return repr(cell if len(cell) <= 80 else cell[:77] + "...")


def repeated_entry(rows: Array, columns: Array) -> tuple[int, int]:
    """Return the earlier and the later of the first two entries of a matrix that have one place."""
    keys = rows.astype(np.int64) * (int(columns.max()) + 1) + columns
    later = int(pd.Index(keys).duplicated().argmax())
    return int((keys == keys[later]).argmax()), later
