"""SPLASH's text dumps: recognise their layouts, and read their rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._core.engine.threads import progress
from .._files.source import Source
from .._formats.base import InputFile
from .._formats.biom import is_json
from .._layout import words
from .._layout.counts import CountReader, require_names
from .._layout.long import Factor, assemble, find_rows
from .._layout.table import narrowed
from .._parsing.cells import open_cells
from .._parsing.grid import Grid, quote
from .counts import ALPHABET, AnchorCounts, Label, encode, number_pairs, sort_distinct

_BASES = re.compile("[ACGTN]+", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d[\d.,eE+-]*")
_LAYOUTS = {
    3: ("count", "sequence", "sample"),
    4: ("sample", "anchor", "target", "count"),
    5: ("sample", "barcode", "anchor", "target", "count"),
}


@dataclass(frozen=True)
class DumpLayout:
    """What each column of a dump holds, and the line on which its rows start."""

    columns: list[str]
    first_line: int


def find_dump_layout(head: Grid, *, sure: bool) -> DumpLayout | None:
    """Recognise a dump. Unless ``sure`` that it is one, a header must name anchors, and sequences must be long."""
    above: list[str] = []
    faulty: int | None = None
    for row in range(min(len(head), 20)):
        cells = head.row(row) if head.used[row] < 20 else []
        names = [_role(cell) for cell in cells]
        if {"sample", "anchor", "target", "count"} <= set(names):
            return DumpLayout(names, int(head.lines[row]) + 1)
        columns = _LAYOUTS.get(len(cells), ())
        found = dict(zip(columns, cells, strict=False))
        sequence = found.get("sequence") or found.get("anchor", "") + found.get("target", "")
        if columns and _NUMBER.fullmatch(found["count"]) and _BASES.fullmatch(sequence):
            if not sure and not _is_telling(sequence, above, len(cells), head.separator):
                return None
            return DumpLayout(list(columns), int(head.lines[row if faulty is None else faulty]))
        if head.commented[row]:
            continue
        # A row with sequences or as many cells as a row is no title, and must not be skipped for being faulty.
        is_row = any(_BASES.fullmatch(cell) and len(cell) > 1 for cell in cells[1:])
        if is_row or (columns and any(map(_NUMBER.fullmatch, cells))):
            faulty = row if faulty is None else faulty
        elif faulty is None:
            above = cells
    return None


def _is_telling(sequence: str, above: list[str], width: int, separator: str) -> bool:
    """Tell a dump from a table of guides or other sequences, by its first row and the line above."""
    if len(above) >= width - 1:
        return any("anchor" in cell.lower() for cell in above)
    return len(sequence) >= (32 if width == 3 and separator != " " else 4)


def are_dumps(files: Sequence[InputFile], anchor_length: int | None) -> bool:
    """Say whether files of unknown kind are dumps, by the user's word, their names or the first few's rows."""
    if any(file.source.name.lower().endswith(".mtx") for file in files):
        return False
    if anchor_length is not None or any(file.source.name.endswith(".dump") for file in files):
        return all(file.hdf5_keys is None for file in files[:3])
    return any(map(_looks_like_a_dump, files[:3]))


def _looks_like_a_dump(file: InputFile) -> bool:
    try:
        return (
            file.hdf5_keys is None and not is_json(file) and find_dump_layout(file.cells.head, sure=False) is not None
        )
    except MemoryError:
        raise
    except (ValueError, ImportError):  # The file's own reader reports it.
        return False


def _role(heading: str) -> str:
    word = words.plain(heading)
    if word in ("barcode", "cellbarcode", "cbc"):
        return "barcode"
    return "sample" if words.heads_samples(heading) else "count" if words.heads_counts(heading) else word


MAX_BASES = 1000
#: Rows in a chunk, about: as many entries as OASIS takes in a batch.
CHUNK_ROWS = 1 << 18

_ROLES = ("sample", "barcode", "anchor", "target")


@dataclass(frozen=True)
class DumpBin:
    """A dump, and what is needed to read it."""

    source: Source
    layout: DumpLayout
    anchor_length: int | None
    encoding: str | None

    def chunks(self, *, again: bool = False) -> Iterator[AnchorCounts]:
        """Yield the counts a few anchors at a time, with no warnings if ``again``. A run of one anchor is never cut."""
        rows = _Rows([self])
        for grid, counts in self.grids(warn=not again):
            cut = self._end_of_first_run(grid) if len(rows) >= CHUNK_ROWS else len(grid)
            rows.add(self, grid[:cut], counts[:cut])
            if cut < len(grid):
                yield rows.counts()
                rest = replace(self, layout=replace(self.layout, first_line=int(grid.lines[cut])))
                rows = _Rows([rest])
                rows.add(self, grid[cut:], counts[cut:])
        if len(rows):
            yield rows.counts()

    def _end_of_first_run(self, grid: Grid) -> int:
        """Return the first row whose anchor is not that of row 0, or else the number of rows."""
        anchors = Factor()
        anchors.add(*self.names(grid)["anchor"])
        return int(np.argmax(np.append(anchors.codes() != 0, True)))

    def grids(self, *, warn: bool) -> Iterator[tuple[Grid, Array]]:
        """Yield the rows with their counts. ``warn`` is for the first reading, so that a warning comes once."""
        columns = self.layout.columns
        cells = open_cells(self.source, encoding=self.encoding)
        reader = CountReader(cells, columns, [columns.index("count")])
        for grid, counts in reader.read(self.layout.first_line, mostly_names=True):
            if len(grid):
                yield grid, narrowed(counts[:, 0])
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
    rows = _Rows(bins)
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
    """Rows from the start of ``bins`` on: their counts, and their names."""

    def __init__(self, bins: Sequence[DumpBin]) -> None:
        self._bins = bins
        self._columns = bins[0].layout.columns
        self._names = {role: Factor() for role in _ROLES}
        self._counts: list[Array] = []

    def __len__(self) -> int:
        return sum(map(len, self._counts))

    def add(self, dump: DumpBin, grid: Grid, counts: Array) -> None:
        """Take in some rows."""
        self._counts.append(counts)
        for role, (names, places) in dump.names(grid).items():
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

    def _labels(self) -> tuple[list[Label], Array]:
        """Return the distinct samples or cells, and each row's place among them."""
        samples = self._names["sample"].names()
        rows = self._names["sample"].codes()
        if "barcode" not in self._columns:
            return [Label(sample) for sample in samples], rows
        barcodes = self._names["barcode"].names()
        rows, cells = pd.factorize(rows.astype(np.int64) * len(barcodes) + self._names["barcode"].codes())
        return [Label(samples[cell // len(barcodes)], barcodes[cell % len(barcodes)]) for cell in cells], rows

    def _sequences(self, role: str) -> tuple[Array, Array]:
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
        labels, rows = self._labels()
        anchors, anchor_codes = self._sequences("anchor")
        targets, target_codes = self._sequences("target")
        pairs, of_anchor, of_target = number_pairs(anchor_codes, target_codes, len(targets))
        matrix = assemble(rows, pairs, np.concatenate(self._counts), (len(labels), len(of_anchor)), self._again)
        return AnchorCounts(matrix, labels, anchors, targets, of_anchor, of_target)
