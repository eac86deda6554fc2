"""What is done to each chunk of stored rows, and the threads that do it to a matrix in memory or in a file.

Jobs also travel to Dask workers, by pickle. Give them module-level functions, or ``functools.partial`` objects and
bound methods of those: a lambda that names a kernel is shipped by value and compiled again on every worker.
"""

from __future__ import annotations

import operator
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array, Ints, ceil_div
from .block import BLOCK_ENTRIES, Block, Reader, Rows, SparseRows, balanced_spans, stack
from .spill import Spill
from .threads import map_tasks, run_threads, stream_tasks

#: Stored entries that a thread takes, or reads from disk, at a time.
CHUNK_ENTRIES = 1 << 22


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


class ThreadEngine:
    """Rows in memory, or datasets of an open file that are read a chunk at a time.

    ``DaskEngine`` has the same ``scan``, ``transform`` and ``shuffle``. Each also reports the nonzeros that it saw, or
    ``None`` if it deferred the work.
    """

    lazy = False

    def __init__(self, stored: Any, shape: tuple[int, int], *, in_memory: bool, n_jobs: int, label: str) -> None:
        self.stored = stored
        self.n_rows = shape[0]
        self.in_memory = in_memory
        self.n_jobs = n_jobs
        self.label = label
        offsets = stored.indptr if isinstance(stored, SparseRows) else np.arange(shape[0] + 1) * shape[1]
        self.ranges = _equal_ranges(offsets, n_jobs, CHUNK_ENTRIES)
        # In memory a chunk costs nothing to take, and with short ones a thread that is held up delays the end less.
        self.short_ranges = _equal_ranges(offsets, n_jobs, CHUNK_ENTRIES // 4) if in_memory else self.ranges

    def chunk(self, span: tuple[int, int], per_row: Sequence[Array] = ()) -> Chunk:
        """Read a range of rows."""
        start, stop = span
        stored = self.stored
        rows = stored.cut(start, stop) if isinstance(stored, SparseRows) else np.asarray(stored[start:stop])
        return Chunk(rows, start, tuple(array[start:stop] for array in per_row))

    def _map(self, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return map_tasks(task, items, n_jobs=self.n_jobs, label=self.label)

    def scan(self, job: Scan, per_row: Sequence[Array]) -> Scanned:
        """Keep one summary a thread. Shares are fixed, so that a repeated call repeats its rounding."""

        def work(spans: Iterator[tuple[int, int]]) -> Scanned:
            return job.run(self.chunk(span, per_row) for span in spans)

        shares = [self.short_ranges[k :: self.n_jobs] for k in range(min(self.n_jobs, len(self.short_ranges)))]
        if job.merge is add_up:  # No task is ever redone here, so the first summary can take in the others.
            job = replace(job, merge=add_into)
        return job.combine(*run_threads(work, shares, len(self.short_ranges), self.label))

    def transform(self, job: Transform, per_row: Sequence[Array]) -> tuple[Any, int]:
        """Write straight into the output, then close the gaps that duplicates and zeros left."""
        if isinstance(self.stored, SparseRows):
            offsets = self.stored.indptr[[0, *(stop for _, stop in self.short_ranges)]]
        else:
            offsets = np.cumsum([0, *self._map(lambda span: self.chunk(span).capacity(), self.short_ranges)])
        lengths = np.empty(self.n_rows, np.int64)
        indices = np.empty(offsets[-1], np.int32 if offsets[-1] <= np.iinfo(np.int32).max else np.int64)
        data = np.empty(offsets[-1], job.dtype)

        def write(k: int) -> tuple[int, int]:
            span = self.short_ranges[k]
            entries = slice(offsets[k], offsets[k + 1])
            return job.write(self.chunk(span, per_row), lengths[slice(*span)], indices[entries], data[entries])

        sizes, seen = zip(*self._map(write, range(len(self.short_ranges))), strict=True)
        end = 0
        for offset, size in zip(offsets, sizes, strict=False):
            if offset != end:
                indices[end : end + size] = indices[offset : offset + size]
                data[end : end + size] = data[offset : offset + size]
            end += size
        if end < len(data):
            indices, data = indices[:end].copy(), data[:end].copy()
        return assemble(lengths, indices, data, job.n_columns), sum(seen)

    def stream(self, job: Transform, per_row: Sequence[Array]) -> Iterator[Any]:
        """Yield the transformed matrix a chunk at a time."""

        def transform(span: tuple[int, int]) -> Any:
            return job.run(self.chunk(span, per_row))

        return stream_tasks(transform, self.ranges, n_jobs=self.n_jobs, label=self.label)

    def shuffle(
        self,
        job: Split,
        process: Callable[[Any, list[Any]], Any],
        batches: Sequence[Any],
        per_row: Sequence[Array],
    ) -> tuple[list[Any], int]:
        """Read the matrix once. The pieces of a file wait on disk until their batch is due."""
        if self.in_memory:
            dealt = self._map(lambda span: job.run(self.chunk(span, per_row)), self.ranges)
            results = self._map(lambda k: process(batches[k], [pieces[k] for pieces, _ in dealt]), range(len(batches)))
            return results, sum(seen for _, seen in dealt)
        with tempfile.TemporaryDirectory(prefix="countwise-") as folder:
            spill = Spill[Any](Path(folder, "pieces"))

            def deal(span: tuple[int, int]) -> int:
                pieces, seen = job.run(self.chunk(span, per_row))
                for batch, piece in enumerate(pieces):
                    spill.put(batch, piece, rank=span[0])
                return seen

            def gather(batch: int) -> Any:
                return process(batches[batch], [spill.take(place) for place in spill.places(batch)])

            seen = self._map(deal, self.ranges)
            return self._map(gather, range(len(batches))), sum(seen)


def _equal_ranges(offsets: Ints, n_jobs: int, most_entries: int) -> list[tuple[int, int]]:
    """Cut rows into the same number of equal chunks for each thread, so that none ends on a small remainder.

    Less than a block is not worth starting a thread for.
    """
    work_per_thread = ceil_div(int(offsets[-1]) + len(offsets) - 1, n_jobs)
    chunks_per_thread = ceil_div(work_per_thread, most_entries)
    chunk_size = max(ceil_div(work_per_thread, chunks_per_thread), BLOCK_ENTRIES)
    return balanced_spans(offsets, chunk_size)
