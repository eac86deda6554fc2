"""Take counts from cells, and say what is wrong with a cell that holds none."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array
from .._parsing.grid import (
    COUNT,
    DECIMALS,
    DOUBTFUL,
    EMPTY,
    ESTIMATES_OR_NORMALISED,
    FRACTION,
    GROUPED,
    HUGE,
    NEGATIVE,
    RAW_COUNTS,
    CountColumns,
    Grid,
    quote,
)
from . import words

_THOUSANDS = "is ambiguous: the mark may separate thousands or decimals."
#: Among so many estimates, some are below 1 or above 999, and so show that the point marks decimals.
_MANY_IN_DOUBT = 200
_PLAIN = "Save the table with plain whole numbers."


@dataclass(frozen=True)
class Fractions:
    """What to do with a count that is not whole."""

    #: Whether to keep it, for rounding later; if not, the ``cure`` to name.
    keep: bool = False
    cure: str = RAW_COUNTS
    #: Whether the format rules out thousands separators, so that ``1.234`` is a fraction and ``1.000`` is one.
    certain: bool = False


class CountReader:
    """Reads the count columns of each grid of a table in turn. The ``doubtful`` columns may be annotations."""

    def __init__(
        self,
        columns: Sequence[int],
        names: Sequence[str],
        fractions: Fractions | None = None,
        doubtful: Collection[int] = (),
    ) -> None:
        self._columns = np.array(columns, np.int64)
        self._names = names
        self._fractions = fractions or Fractions()
        self._doubtful = doubtful
        #: For the point and the comma: the first cell where it may separate thousands, and whether one shows it not to.
        self._doubts: dict[str, ValueError] = {}
        self._decimal_marks = {"."} if self._fractions.certain else set()
        self._n_in_doubt = 0
        #: For the parser, which reads these columns much faster wherever it finds nothing to report in them.
        self.wanted = CountColumns(columns, self._fractions.keep and self._fractions.certain)

    def read(self, grid: Grid) -> Array:
        """Return the counts, rows x columns: integers, or floats if fractions are kept."""
        values = self._checked(grid) if grid.counts is None else grid.counts
        return values.astype(np.float64 if self._fractions.keep else np.int64, copy=False)

    def _checked(self, grid: Grid) -> Array:
        kinds, values = grid.reals(self._columns)
        if kinds.max(initial=COUNT) != COUNT:
            self._note_marks(grid, kinds)
            if (bad := kinds > (FRACTION if self._fractions.keep else DOUBTFUL)).any():
                raise self._error(grid, kinds, bad)
        return values

    def finish(self) -> None:
        """Refuse a cell such as ``1.000`` if no other showed that the table has three decimals."""
        for mark, doubt in self._doubts.items():
            # Asking for rounding says that there are decimals: after a point, unless the table has them after commas.
            is_expected = self._fractions.keep and mark == "." and not self._decimal_marks
            if mark not in self._decimal_marks and not (is_expected and self._n_in_doubt < _MANY_IN_DOUBT):
                raise doubt

    def _note_marks(self, grid: Grid, kinds: Array) -> None:
        telling = (kinds == DECIMALS) | (kinds == FRACTION)
        ambiguous = (kinds == DOUBTFUL) | (kinds == GROUPED)
        self._n_in_doubt += int(np.count_nonzero(ambiguous))
        for mark in sorted({".", ","} - self._decimal_marks):
            marked = grid.holds(mark, self._columns)
            if (telling & marked).any():
                self._decimal_marks.add(mark)
            elif mark not in self._doubts and (ambiguous & marked).any():
                self._doubts[mark] = self._error(grid, kinds, ambiguous & marked)
        self.wanted.fractions = self._fractions.keep and "." in self._decimal_marks

    def _error(self, grid: Grid, kinds: Array, bad: Array) -> ValueError:
        row, k = divmod(int(bad.argmax()), bad.shape[1])
        column = int(self._columns[k])
        cure = self._fractions.cure
        if column in self._doubtful:
            at_fault = self._columns[(kinds > DOUBTFUL).any(axis=0)].tolist()
            if set(at_fault) <= set(self._doubtful):
                return self._not_a_count(grid, row, column, at_fault)
        problem = self._problem(grid.cell(row, column), int(kinds[row, k]), cure)
        return grid.error(row, column, problem, self._names)

    def _not_a_count(self, grid: Grid, row: int, column: int, at_fault: list[int]) -> ValueError:
        headings = [self._names[k] for k in at_fault]
        problem = (
            f"{quote(grid.cell(row, column))} is not a count, unlike the values of the other columns. If this column "
            f"is an annotation, pass annotations={headings!r}."
        )
        return grid.error(row, column, problem, self._names)

    def _problem(self, cell: str, kind: int, cure: str) -> str:
        mark = "," if "," in cell else "."
        if kind == EMPTY:
            return "an empty cell. Write 0 if nothing was counted; if it is the last, the file may be truncated."
        if kind == FRACTION or (kind == GROUPED and mark in self._decimal_marks):
            return f"{quote(cell)} is not a whole number. {cure}"
        if kind == GROUPED and mark == "." and cure == ESTIMATES_OR_NORMALISED:
            return f"{quote(cell)} {_THOUSANDS} If thousands, save the table without the mark. {cure}"
        if kind in (DOUBTFUL, GROUPED):
            return f"{quote(cell)} {_THOUSANDS} {_PLAIN}"
        if kind == NEGATIVE:
            return f"{quote(cell)} is negative. {RAW_COUNTS}"
        if kind == HUGE:
            return f"{quote(cell)} is too large: counts must be below 2**53."
        if words.is_number_like(cell):
            return f"{quote(cell)} is not a plain count. Write it in the digits 0-9, with no thousands separator."
        return f"{quote(cell)} is not a count. Write a whole number, or remove the row."


def require_names(grid: Grid, column: int, names: Sequence[str]) -> None:
    """Refuse an empty cell in a column of names."""
    if (empty := ~grid.filled(column)).any():
        raise grid.error(int(empty.argmax()), column, "an empty cell where a name is needed.", names)
