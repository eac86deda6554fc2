"""Take counts from cells, say what is wrong with a cell that holds none, and round estimated counts."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._core.arrays import Array
from .._parsing.cells import Cells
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
from .request import Request
from .table import Table, narrowed

logger = logging.getLogger("countwise")

_THOUSANDS = "is ambiguous: the mark may separate thousands or decimals. If thousands, save the table without the mark."
#: Among so many estimates, some are below 1 or above 999, and so show that the point marks decimals.
_MANY_IN_DOUBT = 200
_ROUND = "These are estimated counts: pass round_estimates=True to round them."


class CountReader:
    """Reads the count ``columns`` of a table, of which the ``doubtful`` may be annotations.

    Fractions are kept for rounding if the ``request`` asks for it. A tool may be known to write ``estimates``.
    """

    def __init__(
        self,
        cells: Cells,
        names: Sequence[str],
        columns: Sequence[int],
        request: Request | None = None,
        *,
        doubtful: Collection[int] = (),
        estimates: bool = False,
    ) -> None:
        self._cells = cells
        self._names = names
        self._columns = np.array(columns, np.int64)
        self._doubtful = doubtful
        self._keeps_fractions = request is not None and request.round_estimates
        never_rounded = request is None or normalisation_in(cells.source.name, (names[k] for k in columns))
        self._cure = _ROUND if estimates else RAW_COUNTS if never_rounded else ESTIMATES_OR_NORMALISED
        #: For the point and the comma: the first cell where it may separate thousands, and whether one shows it not to.
        self._doubts: dict[str, ValueError] = {}
        self._decimal_marks = {"."} if estimates or cells.is_typed else set()
        self._n_in_doubt = 0
        #: For the parser, which reads these columns much faster wherever it finds nothing to report in them.
        self._wanted = CountColumns(columns, self._keeps_fractions and "." in self._decimal_marks)

    def read(self, first_line: int, *, mostly_names: bool = False) -> Iterator[tuple[Grid, Array]]:
        """Yield the rows with their counts (rows x columns): integers, or floats if fractions are kept.

        Rows that are ``mostly_names`` are split fastest with their counts left as text.
        """
        if self._keeps_fractions:  # The first rows are parsed already, and mostly show the decimal mark.
            head = self._cells.head[self._cells.head.lines >= first_line]
            head = head[~head.commented]
            self._note_decimal_marks(head, head.reals(self._columns)[0])
        for grid in self._cells.body(first_line, self._names, None if mostly_names else self._wanted):
            values = self._checked(grid) if grid.counts is None else grid.counts
            yield grid, values.astype(np.float64 if self._keeps_fractions else np.int64, copy=False)
        self._refuse_doubts()

    def _checked(self, grid: Grid) -> Array:
        kinds, values = grid.reals(self._columns)
        if kinds.max(initial=COUNT) != COUNT:
            self._note_decimal_marks(grid, kinds)
            self._note_doubts(grid, kinds)
            if (bad := kinds > (FRACTION if self._keeps_fractions else DOUBTFUL)).any():
                raise self._error(grid, kinds, bad)
        return values

    def _refuse_doubts(self) -> None:
        """Refuse a cell such as ``1.000`` if no other showed that the table has three decimals."""
        for mark, doubt in self._doubts.items():
            # Asking for rounding says that there are decimals: after a point, unless the table has them after commas.
            is_expected = self._keeps_fractions and mark == "." and not self._decimal_marks
            if mark not in self._decimal_marks and not (is_expected and self._n_in_doubt < _MANY_IN_DOUBT):
                raise doubt

    def _note_decimal_marks(self, grid: Grid, kinds: Array) -> None:
        telling = (kinds == DECIMALS) | (kinds == FRACTION)
        for mark in {".", ","} - self._decimal_marks:
            if telling.any() and (telling & grid.holds(mark, self._columns)).any():
                self._decimal_marks.add(mark)
        self._wanted.fractions = self._keeps_fractions and "." in self._decimal_marks

    def _note_doubts(self, grid: Grid, kinds: Array) -> None:
        ambiguous = (kinds == DOUBTFUL) | (kinds == GROUPED)
        self._n_in_doubt += int(np.count_nonzero(ambiguous))
        for mark in sorted({".", ","} - self._decimal_marks - self._doubts.keys()):
            if ambiguous.any() and (marked := ambiguous & grid.holds(mark, self._columns)).any():
                self._doubts[mark] = self._error(grid, kinds, marked)

    def _error(self, grid: Grid, kinds: Array, bad: Array) -> ValueError:
        row, k = divmod(int(bad.argmax()), bad.shape[1])
        column = int(self._columns[k])
        cell = grid.cell(row, column)
        at_fault = self._columns[(kinds > DOUBTFUL).any(axis=0)].tolist()
        if {column, *at_fault} <= set(self._doubtful):
            problem = (
                f"{quote(cell)} is not a count, unlike the values of the other columns. If this column is an "
                f"annotation, pass annotations={[self._names[k] for k in at_fault]!r}."
            )
        else:
            problem = self._problem(cell, int(kinds[row, k]))
        return grid.error(row, column, problem, self._names)

    def _problem(self, cell: str, kind: int) -> str:
        mark = "," if "," in cell else "."
        if kind == EMPTY:
            return "an empty cell. Write 0 if nothing was counted; if it is the last, the file may be truncated."
        if kind == FRACTION or (kind == GROUPED and mark in self._decimal_marks):
            return f"{quote(cell)} is not a whole number. {self._cure}"
        if kind == GROUPED and self._keeps_fractions:
            return f"{quote(cell)} {_THOUSANDS} If decimals, save the table with two or four of them."
        if kind == GROUPED and mark == "." and self._cure == ESTIMATES_OR_NORMALISED:
            return f"{quote(cell)} {_THOUSANDS} {self._cure}"
        if kind in (DOUBTFUL, GROUPED):
            return f"{quote(cell)} {_THOUSANDS} If decimals, save it with plain whole numbers."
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


_NORMALISED = re.compile(
    r"(?<![a-z0-9])(tpms?|fpkms?|rpkms?|cpm|rpm|vst|rlog|log2?|logcpm|normali[sz]ed|normcounts)(?![a-z0-9])",
    re.IGNORECASE,
)
#: Fewer values than this say nothing by their spread.
_ENOUGH_VALUES = 200


def normalisation_in(file_name: str, headings: Iterable[str]) -> str | None:
    """Return the word by which a file's name, or every one of its headings, says that its values are normalised."""
    found = _NORMALISED.search(file_name)
    # "counts_and_tpm.tsv" holds both, but "normalized_counts.tsv" does not.
    if found and not ("count" in file_name.lower() and found[0].lower().startswith(("tpm", "fpkm", "rpkm"))):
        return found[0]
    found = None
    for heading in headings:
        if not (found := _NORMALISED.search(heading)):
            return None
    return found[0] if found else None


def _named_as_normalised(table: Table, file_name: str) -> str | None:
    """Pipelines put the unit in the name of the file or of the columns."""
    word = normalisation_in(file_name, [table.measure] if table.measure else table.obs.index)
    return word and f"it is called {word!r}"


def _scaled_to_one_total(table: Table, _: str) -> str | None:
    """TPM and CPM add up to a million, proportions to 1 or 100; libraries never have one size."""
    totals = np.asarray(table.counts.sum(axis=1)).ravel()
    totals = totals[totals > 0]
    for scale in (1, 100, 1e4, 1e6):
        if np.allclose(totals, scale, rtol=2e-3 if len(totals) > 1 else 1e-4, atol=0):
            return f"each sample adds up to {scale:,.0f}"
    is_level = len(totals) > 2 and np.allclose(totals, totals[0], rtol=1e-4, atol=0)
    return f"each sample adds up to {totals[0]:,.0f}" if is_level else None


def _on_a_log_scale(table: Table, _: str) -> str | None:
    """Among hundreds of estimates some are large, and those of features with only their own reads are whole."""
    values = table.counts.data
    if len(values) >= _ENOUGH_VALUES and values.max() < 25 and np.mean(values % 1 > 0) > 0.9:
        return f"they are fractions no larger than {values.max():.3g}, as logarithms are"
    return None


#: Each returns the reason why a table is normalised, if it sees one.
SIGNS_OF_NORMALISATION: tuple[Callable[[Table, str], str | None], ...] = (
    _named_as_normalised,
    _scaled_to_one_total,
    _on_a_log_scale,
)


def rounded(table: Table, label: str, file_name: str) -> Table:
    """Round a table that was read with its fractions. A half goes to the even number, as in R and numpy."""
    values = table.counts.data
    if values.dtype.kind != "f":
        return table
    whole = np.rint(values)
    if n_rounded := np.count_nonzero(whole != values):
        for sign in () if table.holds_estimates else SIGNS_OF_NORMALISATION:
            if reason := sign(table, file_name):
                raise ValueError(
                    f"{label} holds no counts but normalised values (TPM or the like): {reason}. Rounding does not "
                    "undo that. Use the table of raw or estimated counts."
                )
        if not table.holds_estimates and len(values) >= _ENOUGH_VALUES and n_rounded > 0.98 * len(values):
            logger.warning("%s: hardly a value is whole. Check that they are estimated counts, not TPM or FPKM.", label)
        logger.info("%s: rounded %s estimated counts.", label, f"{n_rounded:,}")
    counts = table.counts.copy()
    counts.data = narrowed(whole.astype(np.int64))
    counts.eliminate_zeros()
    summary = None if table.summary is None else table.summary.round().astype(np.int64)
    return replace(table, counts=counts, summary=summary)
