"""Run jobs on threads, over a matrix in memory or in a file."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..arrays import Array, Ints, ceil_div
from .block import BLOCK_ENTRIES, SparseRows, balanced_bounds
from .jobs import Chunk, Scan, Scanned, Split, Transform, add_into, add_up, assemble
from .spill import Spill
from .threads import map_tasks, run_threads, stream_tasks

#: Stored entries that a thread takes, or reads from disk, at a time.
CHUNK_ENTRIES = 1 << 22


class Engine(Protocol):
    """Where jobs run. Every method also reports the nonzeros it saw, or ``None`` if it deferred the work."""

    in_memory: bool
    lazy: bool

    def scan(self, job: Scan, per_row: Sequence[Array]) -> Scanned:
        """Summarise the matrix."""

    def transform(self, job: Transform, per_row: Sequence[Array]) -> tuple[Any, int | None]:
        """Build the transformed matrix."""

    def shuffle(
        self,
        job: Split,
        process: Callable[[Any, list[Any]], Any],
        batches: Sequence[Any],
        per_row: Sequence[Array],
    ) -> tuple[list[Any], int]:
        """Regroup the entries into batches and process each."""


class ThreadEngine:
    """Rows in memory, or datasets of an open file that are read a chunk at a time."""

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
            span, room = self.short_ranges[k], slice(offsets[k], offsets[k + 1])
            return job.write(self.chunk(span, per_row), lengths[slice(*span)], indices[room], data[room])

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
    return list(pairwise(balanced_bounds(offsets, chunk_size).tolist()))
