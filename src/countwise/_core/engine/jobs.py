"""What an engine does to one chunk of stored rows, wherever that chunk lives.

Jobs travel to Dask workers by pickle. Give them module-level functions, or ``functools.partial`` objects and
bound methods of those: a lambda that names a kernel is shipped by value and compiled again on every worker.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array, Ints
from .block import Block, Reader, Rows, SparseRows, stack


class Chunk(NamedTuple):
    """Stored rows, the number of the first, and their part of each per-row array."""

    rows: Rows
    start: int
    per_row: tuple[Array, ...]

    def blocks(self, reader: Reader) -> Iterator[tuple[Block, list[Array], int]]:
        """Yield each block with its part of the per-row arrays and its stored nonzeros."""
        for block, n_nonzero in reader.blocks(self.rows, self.start):
            first = block.start - self.start
            yield block, [array[first : first + block.n_rows] for array in self.per_row], n_nonzero

    def capacity(self) -> int:
        """Return an upper bound on the nonzeros."""
        return len(self.rows.data) if isinstance(self.rows, SparseRows) else int(np.count_nonzero(self.rows))


class Scanned(NamedTuple):
    """A summary, what ``add`` returned for each block by first row, and the nonzeros seen."""

    summary: Any
    returned: list[tuple[int, Any]]
    n_nonzero: int


def add_up(left: Any, right: Any) -> Any:
    """Add two summaries: arrays or numbers, or tuples of them."""
    if not isinstance(left, tuple):
        return None if left is None else left + right
    return getattr(left, "_make", tuple)(map(add_up, left, right))


def add_into(left: Any, right: Any) -> Any:
    """Do as :func:`add_up`, but overwrite the arrays of ``left``."""
    if not isinstance(left, tuple):
        return None if left is None else operator.iadd(left, right)
    return getattr(left, "_make", tuple)(map(add_into, left, right))


@dataclass(frozen=True)
class Scan:
    """Summarise blocks, and merge the summaries."""

    reader: Reader
    start: Callable[[], Any]
    add: Callable[..., Any]
    finish: Callable[[Any], Any] | None
    merge: Callable[[Any, Any], Any]

    def run(self, chunks: Iterable[Chunk]) -> Scanned:
        """Add every block of ``chunks`` to one fresh summary."""
        summary = self.start()
        returned = []
        seen = 0
        for chunk in chunks:
            for block, per_row, n_nonzero in chunk.blocks(self.reader):
                if (value := self.add(summary, block, *per_row)) is not None:
                    returned.append((block.start, value))
                seen += n_nonzero
        return Scanned(summary if self.finish is None else self.finish(summary), returned, seen)

    def combine(self, *parts: Scanned) -> Scanned:
        """Merge summaries without changing them, so that a lost Dask task can be redone."""
        summary = parts[0].summary
        for part in parts[1:]:
            summary = self.merge(summary, part.summary)
        returned = [item for part in parts for item in part.returned]
        return Scanned(summary, returned, sum(part.n_nonzero for part in parts))


@dataclass(frozen=True)
class Transform:
    """Give each nonzero a new value."""

    reader: Reader
    fill: Callable[..., None]
    dtype: np.dtype[Any]
    n_columns: int
    drop_zeros: bool

    def write(self, chunk: Chunk, lengths: Ints, indices: Array, data: Array) -> tuple[int, int]:
        """Fill the chunk's row lengths and entries; return the entries written and the nonzeros seen."""
        written = seen = 0
        for block, per_row, n_nonzero in chunk.blocks(self.reader):
            indptr = block.indptr
            columns = block.indices
            out = data[written : written + len(block.data)]
            self.fill(block, out, *per_row)
            if self.drop_zeros:
                kept = np.flatnonzero(out)
                indptr = np.searchsorted(kept, indptr)
                columns = columns[kept]
                out[: len(kept)] = out[kept]
            first = block.start - chunk.start
            lengths[first : first + block.n_rows] = np.diff(indptr)
            indices[written : written + len(columns)] = columns
            written += len(columns)
            seen += n_nonzero
        return written, seen

    def run(self, chunk: Chunk) -> sparse.csr_matrix:
        """Return the chunk's rows of the result."""
        rows = chunk.rows
        lengths = np.empty(len(rows.indptr) - 1 if isinstance(rows, SparseRows) else len(rows), np.int64)
        indices = np.empty(chunk.capacity(), np.int32)
        data = np.empty(len(indices), self.dtype)
        written, _ = self.write(chunk, lengths, indices, data)
        return assemble(lengths, indices[:written], data[:written], self.n_columns)


def assemble(lengths: Ints, indices: Array, data: Array, n_columns: int) -> sparse.csr_matrix:
    """Wrap canonical CSR arrays, given each row's length, without the passes of scipy's constructor."""
    wide = indices.dtype == np.int64 or len(data) > np.iinfo(np.int32).max
    matrix = sparse.csr_matrix((len(lengths), n_columns), dtype=data.dtype)
    matrix.data = data
    matrix.indices = indices.astype(np.int64 if wide else np.int32, copy=False)
    matrix.indptr = np.concatenate([[0], np.cumsum(lengths)]).astype(matrix.indices.dtype)
    matrix.has_canonical_format = True
    return matrix


@dataclass(frozen=True)
class Split:
    """Deal a chunk's entries out to batches."""

    reader: Reader
    split: Callable[..., Sequence[Any]]

    def run(self, chunk: Chunk) -> tuple[Sequence[Any], int]:
        """Return one piece a batch, and the nonzeros seen."""
        blocks, _, seen = zip(*chunk.blocks(self.reader), strict=True)
        return self.split(stack(blocks), *chunk.per_row), sum(seen)
