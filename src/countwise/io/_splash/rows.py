"""The rows of a set of dumps, held as numbered names."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._core.arrays import Array, Ints
from ..._core.jit import kernel
from .._files import Source
from .._table import narrowed
from .._text.cells import Cells
from .._text.counts import CountReader, require_names
from .._text.grid import Grid, quote
from .._text.long import find_rows
from .._text.vocabulary import Vocabulary
from .layout import Layout

MAX_BASES = 1000

_TWO_BITS = np.array([b"ACGT".find(byte) for byte in range(256)], np.int64)


@kernel
def _pack_bases(letters: Array, two_bits: Ints, keys: Ints) -> bool:
    """Turn each row but its last byte into a number that sorts alike, unless it holds other letters than ACGT."""
    for row in range(len(letters)):
        key = np.int64(0)
        for at in range(letters.shape[1] - 1):
            if two_bits[letters[row, at]] < 0:
                return False
            key = key * 4 + two_bits[letters[row, at]]
        keys[row] = key
    return True


class Rows:
    """The counts, and the sample, barcode, anchor and target of each."""

    def __init__(self, anchor_length: int | None, encoding: str | None) -> None:
        self.anchor_length, self.encoding = anchor_length, encoding
        self.names = {role: Vocabulary() for role in ("sample", "barcode", "anchor", "target")}
        self.counts: list[Array] = []
        self.read: list[tuple[Source, Layout]] = []

    def add(self, cells: Cells, layout: Layout) -> Iterator[int]:
        """Take in a dump, and yield the number of rows in each piece."""
        columns = layout.columns
        if self.read and (other := self.read[0])[1].columns != columns:
            raise ValueError(f"{cells.label} and {other[0].label} are dumps of different layouts. Read them apart.")
        if "sequence" in columns and self.anchor_length is None:
            raise ValueError(
                f"{cells.label} is a SPLASH dump that joins anchor and target, and does not record where they meet. "
                "Pass anchor_length= (SPLASH's --anchor_len, often 27)."
            )
        self.read.append((cells.source, layout))
        reader = CountReader([columns.index("count")], columns)
        for grid in cells.body(layout.first_line, columns):
            self.counts.append(narrowed(reader.read(grid)[:, 0]))
            for role, (starts, ends) in self._spans(grid, columns).items():
                self.names[role].add(grid.text, starts, ends)
            yield len(grid)
        reader.finish()
        cells.warn_if_cut_short()

    def _spans(self, grid: Grid, columns: list[str]) -> dict[str, tuple[Array, Array]]:
        spans = {}
        for role in [role for role in (*self.names, "sequence") if role in columns]:
            column = columns.index(role)
            starts, ends = spans[role] = grid.spans(column)
            lengths, fixed = ends - starts, self.anchor_length
            if not lengths.all():
                require_names(grid, column, columns)
            wrong, problem = lengths > MAX_BASES, f"is longer than the limit of {MAX_BASES} letters."
            if fixed is not None and role in ("anchor", "sequence") and not wrong.any():
                wrong = lengths != fixed if role == "anchor" else lengths <= fixed
                problem = f"does not fit anchor_length={fixed}."
            if wrong.any():
                row = int(wrong.argmax())
                raise grid.error(row, column, f"{quote(grid.cell(row, column))} {problem}", columns)
        if "sequence" in spans:
            starts, ends = spans.pop("sequence")
            middle = starts + np.int32(self.anchor_length or 0)
            spans |= {"anchor": (starts, middle), "target": (middle, ends)}
        return spans

    def again(self) -> Iterator[Grid]:
        """Read the rows once more, to place an error."""
        for source, layout in self.read:
            yield from Cells(source, encoding=self.encoding).body(layout.first_line, layout.columns)

    def sequences(self, role: str) -> tuple[Array, Array]:
        """Return the sorted anchors or targets as rows of bytes, and each row's place among them."""
        letters, codes = self.names[role].padded(), self.names[role].codes()
        keys = np.empty(len(letters), np.int64)
        is_packed = letters.shape[1] <= 32 and _pack_bases(letters, _TWO_BITS, keys)
        if not is_packed and letters.tobytes().translate(None, b"ACGTNacgtn\0"):
            code = np.isin(letters, list(b"ACGTNacgtn\0")).all(axis=1).argmin()
            grid, row = next(find_rows(self.again(), [int((codes == code).argmax())]))
            columns = self.read[0][1].columns
            column = columns.index(role if role in columns else "sequence")
            raise grid.error(row, column, f"{quote(grid.cell(row, column))} is not a DNA sequence.", columns)
        order = np.argsort(keys if is_packed else letters.view(f"S{letters.shape[1]}")[:, 0])
        ranks = np.empty(len(order), np.int32)
        ranks[order] = np.arange(len(order))
        return letters[order], ranks[codes]
