"""Cut a matrix into tables, and hand them in batches to threads or Dask workers."""

from __future__ import annotations

import operator
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.block import Block, balanced_bounds
from ..._core.checks import check_fits
from ..._core.jit import kernel
from ..._core.matrix import Matrix
from ..._core.random import State, branch
from ..._core.threads import map_tasks
from .tables import Counts, Tables

R = TypeVar("R")

#: Entries in a batch: few enough to stay in cache, or enough to be worth a Dask task or a file.
_IN_MEMORY, _OUT_OF_CORE = 1 << 18, 1 << 22
_SMALLEST_BATCH = 1 << 14
#: What a table costs beyond its entries, in entries.
_TABLE_COST = 32
#: Entries in a batch from which its splits are worth a thread each.
_WORTH_THREADS = 1 << 15
_BYTES_AN_ENTRY = 64


@dataclass(frozen=True)
class Layout:
    """Table ``g * n_sets + s`` holds the samples of group g and the features of set s. A code of -1 is in none."""

    sample_groups: Ints
    feature_sets: Ints
    n_sets: int
    names: Sequence[str]

    @classmethod
    def single(cls, shape: tuple[int, int]) -> Layout:
        """Take the whole matrix as one table."""
        return cls(np.zeros(shape[0], np.int64), np.zeros(shape[1], np.int64), 1, ["all"])

    @cached_property
    def set_starts(self) -> Ints:
        """Where each set begins in :attr:`members`."""
        return np.cumsum(np.bincount(self.feature_sets + 1, minlength=self.n_sets + 1))

    @cached_property
    def members(self) -> Ints:
        """The features, ordered by set."""
        return np.argsort(self.feature_sets, kind="stable")

    def features(self, tables: Ints, places: Ints) -> Ints:
        """Return the matrix's column for each place in a table."""
        return self.members[self.set_starts[tables % self.n_sets] + places]


class Batch(NamedTuple):
    """Consecutive tables, the threads that they may use, and a flag that is raised when the call is abandoned."""

    first: int
    keys: Ints
    width: int
    seed: State
    n_jobs: int
    stop: Array


class _Entries(NamedTuple):
    """Entries in row order; a column is still the feature's place in its set."""

    tables: Indices
    samples: Indices
    places: Array
    values: Floats


def check_running(stop: Array) -> None:
    """Leave a task whose call has been interrupted."""
    if stop[0]:
        raise CancelledError


def run_tasks(tasks: Sequence[Callable[[], Any]], tables: Tables, batch: Batch) -> list[Any]:
    """Run independent work on one batch, on the threads that other batches leave free."""
    if batch.n_jobs == 1 or len(tables.counts.values) < _WORTH_THREADS:
        return [task() for task in tasks]
    return map_tasks(operator.call, tasks, n_jobs=batch.n_jobs, label="splits")


def map_tables(
    matrix: Matrix, layout: Layout, seed: State, process: Callable[[Tables, Batch], R], *, together: bool = False
) -> list[R]:
    """Return ``process(tables, batch)`` for each batch, in two passes. ``together`` makes a single batch."""
    sets, n_tables = layout.feature_sets.astype(np.int32), len(layout.names)
    offsets = np.where(layout.sample_groups < 0, -1, layout.sample_groups * layout.n_sets)
    sizes, _ = matrix.scan(partial(np.zeros, n_tables, np.int64), partial(_count_block, sets), offsets)
    largest = int(sizes.sum() if together else sizes.max())
    cure = "A table is held in memory whole: use fewer features (mask_var), or fewer tables or samples at a time."
    check_fits(_BYTES_AN_ENTRY * largest, f"An OASIS table with {largest:,} nonzeros", cure)

    ends = np.concatenate([[0], np.cumsum(sizes + _TABLE_COST)])
    entries = np.clip(ends[-1] // 8, _SMALLEST_BATCH, _IN_MEMORY if matrix.in_memory else _OUT_OF_CORE)
    bounds = np.array([0, n_tables]) if together else balanced_bounds(ends, int(entries))
    # Keyed by name, a table's splits do not change when other tables are dropped or reordered.
    keys = np.array([zlib.crc32(name.encode(errors="replace")) for name in layout.names], np.int64)
    widths = np.resize(np.diff(layout.set_starts), n_tables)
    threads = 1 if matrix.engine.lazy else max(1, matrix.n_jobs // (len(bounds) - 1))
    stop = np.zeros(1, np.uint8)
    batches = [Batch(a, keys[a:b], int(widths[a:b].max()), seed, threads, stop) for a, b in pairwise(bounds.tolist())]

    places = np.empty(len(sets), np.uint32)
    places[layout.members] = np.arange(len(sets)) - np.append(layout.set_starts, 0)[sets[layout.members]]
    batch_of = np.repeat(np.arange(len(batches), dtype=np.int32), np.diff(bounds))
    deal = partial(_deal_block, sets, places, batch_of, bounds, stop)
    run = partial(matrix.shuffle, deal, partial(_process_batch, process), batches, offsets)
    # A search of one huge table outlasts anyone's patience, so the caller's thread stays free to raise the flag.
    with ThreadPoolExecutor(1, thread_name_prefix="countwise") as pool:
        try:
            return run() if matrix.engine.lazy else pool.submit(run).result()
        finally:
            stop[0] = 1


def _count_block(sets: Indices, sizes: Ints, block: Block, offsets: Ints) -> None:
    _count_entries(block.indptr, block.indices, frozen(offsets), frozen(sets), sizes)


@kernel
def _count_entries(indptr: Ints, indices: Indices, offsets: Ints, sets: Indices, sizes: Ints) -> None:
    for row in range(len(offsets)):
        if offsets[row] < 0:
            continue
        # Neighbouring features mostly share a table, and a run is cheaper to count in a register.
        current, run = -1, 0
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            code = sets[np.uint32(indices[k])]
            if code != current:
                if current >= 0:
                    sizes[offsets[row] + current] += run
                current, run = code, 0
            run += 1
        if current >= 0:
            sizes[offsets[row] + current] += run


def _deal_block(
    sets: Indices, places: Array, batch_of: Indices, bounds: Ints, stop: Array, block: Block, offsets: Ints
) -> list[_Entries]:
    check_running(stop)
    sizes = np.zeros(len(batch_of), np.int64)
    _count_block(sets, sizes, block, offsets)
    starts = np.concatenate([[0], np.cumsum(sizes)])[bounds]
    dealt = _Entries(*(np.empty(starts[-1], dtype) for dtype in (np.int32, np.int32, np.uint32, np.float64)))
    maps = frozen(offsets), frozen(sets), frozen(places), frozen(batch_of)
    _deal(*block.arrays, block.start, *maps, starts.copy(), *dealt)
    return [_Entries._make(array[a:b] for array in dealt) for a, b in pairwise(starts.tolist())]


@kernel
def _deal(
    indptr: Ints,
    indices: Indices,
    data: Ints,
    first_row: int,
    offsets: Ints,
    sets: Indices,
    places: Array,
    batch_of: Indices,
    cursors: Ints,
    out_tables: Indices,
    out_samples: Indices,
    out_places: Array,
    out_values: Floats,
) -> None:
    batch, at = 0, cursors[0]
    for row in range(len(offsets)):
        if offsets[row] < 0:
            continue
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            feature = np.uint32(indices[k])
            if sets[feature] < 0:
                continue
            table = np.uint64(offsets[row] + sets[feature])
            if batch_of[table] != batch:
                cursors[batch] = at
                batch = batch_of[table]
                at = cursors[batch]
            slot = np.uint64(at)
            out_tables[slot], out_samples[slot] = table, first_row + row
            out_places[slot], out_values[slot] = places[feature], data[k]
            at += 1


def _process_batch(process: Callable[[Tables, Batch], R], batch: Batch, pieces: list[_Entries]) -> R:
    check_running(batch.stop)
    entries = _Entries(*map(np.concatenate, zip(*pieces, strict=True)))
    n_tables, n_entries = len(batch.keys), len(entries.values)
    entry_starts, row_starts, column_starts = np.zeros((3, n_tables + 1), np.int64)
    _measure(entries.tables, entries.samples, batch.first, entry_starts, row_starts)
    indptr = np.full(row_starts[-1] + 1, n_entries, np.uint64)
    counts = Counts(indptr, np.empty(n_entries, np.uint32), np.empty(n_entries), row_starts, column_starts)
    depths, samples = np.zeros(row_starts[-1]), np.empty(row_starts[-1], np.int64)
    _arrange(*entries, batch.first, entry_starts.copy(), row_starts.copy(), *counts[:3], depths, samples)
    del entries
    places = np.empty(min(n_entries, n_tables * batch.width), np.int64)
    _drop_empty_columns(entry_starts, counts.columns, np.zeros(batch.width, np.uint32), column_starts, places)
    streams = np.empty(n_tables, np.uint64)
    _open_streams(batch.seed, frozen(batch.keys), streams)
    return process(Tables(counts, depths, samples, places[: column_starts[-1]].copy(), streams), batch)


@kernel
def _measure(tables: Indices, samples: Indices, first: int, entry_starts: Ints, row_starts: Ints) -> None:
    """Find where each table's entries and rows will begin."""
    last_sample = np.full(len(row_starts), -1, np.int32)
    for k in range(len(tables)):
        following = np.uint64(tables[k] - first + 1)
        entry_starts[following] += 1
        row_starts[following] += last_sample[following] != samples[k]
        last_sample[following] = samples[k]
    for table in range(1, len(row_starts)):
        entry_starts[table] += entry_starts[table - 1]
        row_starts[table] += row_starts[table - 1]


@kernel
def _arrange(
    tables: Indices,
    samples: Indices,
    places: Array,
    values: Floats,
    first: int,
    next_entry: Ints,
    next_row: Ints,
    indptr: Array,
    columns: Array,
    out_values: Floats,
    depths: Floats,
    row_samples: Ints,
) -> None:
    """Sort entries by table, a run of one sample in one table at a time."""
    last_sample = np.full(len(next_row), -1, np.int32)
    k, end, one = np.uint64(0), np.uint64(len(tables)), np.uint64(1)
    while k < end:
        code, sample = tables[k], samples[k]
        table = code - first
        at, total = np.uint64(next_entry[table]), 0.0
        if last_sample[table] != sample:
            indptr[next_row[table]], row_samples[next_row[table]] = at, sample
            last_sample[table] = sample
            next_row[table] += 1
        while k < end and tables[k] == code and samples[k] == sample:
            columns[at], out_values[at] = places[k], values[k]
            total += values[k]
            at, k = at + one, k + one
        next_entry[table] = at
        depths[next_row[table] - 1] += total


@kernel
def _drop_empty_columns(entry_starts: Ints, columns: Array, marks: Array, column_starts: Ints, places: Ints) -> None:
    """Renumber each table's columns without gaps, and note the places they had. ``marks`` is zeroed room."""
    kept = 0
    for table in range(len(entry_starts) - 1):
        own = columns[entry_starts[table] : entry_starts[table + 1]]
        width = 0
        for k in range(len(own)):
            marks[own[k]] = 1
            width = max(width, int(own[k]) + 1)
        for place in range(width):
            if marks[place]:
                marks[place], places[kept] = kept - column_starts[table], place
                kept += 1
        column_starts[table + 1] = kept
        if kept - column_starts[table] < width:
            for k in range(len(own)):
                own[k] = marks[own[k]]
        for place in range(width):
            marks[place] = 0


@kernel
def _open_streams(seed: State, keys: Ints, streams: Array) -> None:
    for table in range(len(keys)):
        streams[table] = branch(seed, keys[table])
