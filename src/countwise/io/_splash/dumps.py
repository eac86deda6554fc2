"""SPLASH's text dumps: their rows, held as numbered names."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._core.engine.threads import progress
from .._files.source import Source
from .._layout.counts import CountReader, require_names
from .._layout.long import Vocabulary, assemble, find_rows
from .._layout.table import narrowed
from .._parsing.cells import open_cells
from .._parsing.grid import Grid, quote
from .counts import AnchorCounts, Label, number_pairs
from .layout import Layout
from .sequences import ALPHABET, encode, sort_distinct

MAX_BASES = 1000
#: Rows in a chunk, about: as many entries as OASIS takes in a batch.
CHUNK_ROWS = 1 << 18

_ROLES = ("sample", "barcode", "anchor", "target")


@dataclass(frozen=True)
class DumpBin:
    """A dump, and what is needed to read it."""

    source: Source
    layout: Layout
    anchor_length: int | None
    encoding: str | None

    def chunks(self, *, again: bool = False) -> Iterator[AnchorCounts]:
        """Yield the counts a few anchors at a time, with no warnings if ``again``. A run of one anchor is never cut."""
        for rows in self._runs(_ROLES, warn=not again):
            yield rows.counts()

    def outlines(self) -> Iterator[tuple[list[Label], Array]]:
        """Yield only the labels and the anchors of each of :meth:`chunks`."""
        for rows in self._runs(("sample", "barcode", "anchor"), warn=True):
            yield rows.labels()[0], rows.sequences("anchor")[0]

    def _runs(self, roles: Sequence[str], *, warn: bool) -> Iterator[_Rows]:
        rows = _Rows([self], roles)
        for grid, counts in self.grids(warn=warn):
            cut = self._end_of_first_run(grid) if len(rows) >= CHUNK_ROWS else len(grid)
            rows.add(self, grid[:cut], counts[:cut])
            if cut < len(grid):
                yield rows
                rest = replace(self, layout=replace(self.layout, first_line=int(grid.lines[cut])))
                rows = _Rows([rest], roles)
                rows.add(self, grid[cut:], counts[cut:])
        if len(rows):
            yield rows

    def _end_of_first_run(self, grid: Grid) -> int:
        """Return the first row whose anchor is not that of row 0, or else the number of rows."""
        anchors = Vocabulary()
        anchors.add(*self.names(grid)["anchor"])
        return int(np.argmax(np.append(anchors.codes() != 0, True)))

    def grids(self, *, warn: bool) -> Iterator[tuple[Grid, Array]]:
        """Yield the rows with their counts. ``warn`` is for the first reading, so that a warning comes once."""
        columns = self.layout.columns
        cells = open_cells(self.source, encoding=self.encoding)
        reader = CountReader([columns.index("count")], columns)
        for grid in cells.body(self.layout.first_line, columns):
            if len(grid):
                yield grid, narrowed(reader.read(grid)[:, 0])
        reader.finish()
        if warn:
            cells.warn_if_cut_short()

    def names(self, grid: Grid) -> dict[str, tuple[list[str], Array]]:
        """Return the samples, barcodes, anchors and targets of some rows, and each row's place among them."""
        columns = self.layout.columns
        found = {}
        for role in [role for role in (*_ROLES, "sequence") if role in columns]:
            column = columns.index(role)
            names, places = found[role] = grid.distinct(column)
            lengths = np.fromiter(map(len, names), np.int64, len(names))
            fixed = self.anchor_length
            if not lengths.all():
                require_names(grid, column, columns)
            wrong = lengths > MAX_BASES
            problem = f"is longer than the limit of {MAX_BASES} letters."
            if fixed is not None and role in ("anchor", "sequence") and not wrong.any():
                wrong = lengths != fixed if role == "anchor" else lengths <= fixed
                problem = f"does not fit anchor_length={fixed}."
            if wrong.any():
                row = int(wrong[places].argmax())
                raise grid.error(row, column, f"{quote(grid.cell(row, column))} {problem}", columns)
        if "sequence" in found:
            joined, places = found.pop("sequence")
            found["anchor"] = [sequence[: self.anchor_length] for sequence in joined], places
            found["target"] = [sequence[self.anchor_length :] for sequence in joined], places
        return found


def read_whole(bins: Sequence[DumpBin], *, share_anchors: bool) -> AnchorCounts | None:
    """Read dumps as one, or return ``None`` if they have no rows.

    Unless they may ``share_anchors``, an anchor in two of them shows that the anchor length is too short.
    """
    rows = _Rows(bins, _ROLES)
    ends = []
    with progress(None, "Reading SPLASH dumps", "rows") as advance:
        for dump in bins:
            for grid, counts in dump.grids(warn=True):
                rows.add(dump, grid, counts)
                advance(len(grid))
            ends.append(len(rows))
    if not len(rows):
        return None
    if not share_anchors:
        rows.refuse_shared_anchors(ends)
    return rows.counts()


class _Rows:
    """Rows from the start of ``bins`` on: their counts, and their names in some roles."""

    def __init__(self, bins: Sequence[DumpBin], roles: Sequence[str]) -> None:
        self._bins = bins
        self._columns = bins[0].layout.columns
        self._names = {role: Vocabulary() for role in roles}
        self._counts: list[Array] = []

    def __len__(self) -> int:
        return sum(map(len, self._counts))

    def add(self, dump: DumpBin, grid: Grid, counts: Array) -> None:
        """Take in some rows."""
        self._counts.append(counts)
        for role, (names, places) in dump.names(grid).items():
            if role in self._names:
                self._names[role].add(names, places)

    def _again(self) -> Iterator[Grid]:
        """Read the rows once more, to place an error."""
        for dump in self._bins:
            yield from open_cells(dump.source, encoding=dump.encoding).body(dump.layout.first_line, self._columns)

    def refuse_shared_anchors(self, ends: Sequence[int]) -> None:
        """Require that no anchor lies in two dumps, whose rows end at ``ends``."""
        anchors = self._names["anchor"]
        n_earlier = 0  # Anchors are numbered as they first appear.
        for dump, codes in zip(self._bins, np.split(anchors.codes(), ends), strict=False):
            if codes.min(initial=n_earlier) < n_earlier:
                anchor = anchors.names()[codes.min()]
                raise ValueError(
                    f"With anchor_length={dump.anchor_length}, the anchor {anchor} lies in {dump.source.label} and in "
                    "an earlier bin, but SPLASH puts each anchor in one. Pass the run's --anchor_len (31 by default)."
                )
            n_earlier = codes.max(initial=n_earlier - 1) + 1

    def labels(self) -> tuple[list[Label], Array]:
        """Return the distinct samples or cells, and each row's place among them."""
        samples = self._names["sample"].names()
        rows = self._names["sample"].codes()
        if "barcode" not in self._columns:
            return [Label(sample) for sample in samples], rows
        barcodes = self._names["barcode"].names()
        rows, cells = pd.factorize(rows.astype(np.int64) * len(barcodes) + self._names["barcode"].codes())
        return [Label(samples[cell // len(barcodes)], barcodes[cell % len(barcodes)]) for cell in cells], rows

    def sequences(self, role: str) -> tuple[Array, Array]:
        """Return the sorted anchors or targets as letters, and each row's place among them. Ask only once."""
        names = self._names.pop(role)  # They take several times the room of their letters.
        letters, codes = encode(names.names()), names.codes()
        if letters.tobytes().translate(None, ALPHABET):
            code = np.isin(letters, list(ALPHABET)).all(axis=1).argmin()
            grid, row = next(find_rows(self._again(), [int((codes == code).argmax())]))
            column = self._columns.index(role if role in self._columns else "sequence")
            raise grid.error(row, column, f"{quote(grid.cell(row, column))} is not a DNA sequence.", self._columns)
        letters, places = sort_distinct(letters)
        return letters, places[codes]

    def counts(self) -> AnchorCounts:
        """Arrange the rows as a matrix."""
        labels, rows = self.labels()
        anchors, anchor_codes = self.sequences("anchor")
        targets, target_codes = self.sequences("target")
        pairs, of_anchor, of_target = number_pairs(anchor_codes, target_codes, len(targets))
        matrix = assemble(rows, pairs, np.concatenate(self._counts), (len(labels), len(of_anchor)), self._again)
        return AnchorCounts(matrix, labels, anchors, targets, of_anchor, of_target)
