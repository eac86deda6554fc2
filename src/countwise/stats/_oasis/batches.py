"""Cut a matrix into tables, and hand them in batches to threads or Dask workers.

A first pass counts each table's entries. The second deals each block of rows out to the batches, and a batch then
arranges its entries as tables.
"""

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
from ..._core.checks import check_allocation
from ..._core.design.labels import Labels
from ..._core.engine.block import Block, balanced_bounds
from ..._core.engine.matrix import Matrix
from ..._core.engine.threads import map_tasks
from ..._core.numerics.jit import kernel
from ..._core.numerics.random import State, branch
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


#: Columns of a tally, which has a row for each batch or table.
_RUNS, _ENTRIES = range(2)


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

    @classmethod
    def of_sets(cls, n_samples: int, groups: Labels | None, feature_sets: Ints, names: Sequence[str]) -> Layout:
        """Make a table of each named set of features, or with ``groups`` one of each group and set."""
        if groups is None:
            return cls(np.zeros(n_samples, np.int64), feature_sets, len(names), names)
        pairs = [f"{group}|{name}" for group in groups.names for name in names]
        return cls(groups.codes, feature_sets, len(names), pairs)

    @cached_property
    def set_starts(self) -> Ints:
        """Where each set begins in :attr:`members`."""
        return np.cumsum(np.bincount(self.feature_sets + 1, minlength=self.n_sets + 1))

    @cached_property
    def members(self) -> Ints:
        """The features, ordered by set."""
        return np.argsort(self.feature_sets, kind="stable")

    def places(self) -> Array:
        """Return each feature's place in its set. That of a feature in no set means nothing."""
        ranks = np.empty(len(self.feature_sets), np.int64)
        ranks[self.members] = np.arange(len(ranks))
        return (ranks - self.set_starts[self.feature_sets]).astype(np.uint32)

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


class _Routes(NamedTuple):
    """Where entries go. An entry's table is its row's offset plus its feature's set, unless either is negative."""

    set_of_feature: Indices
    place_of_feature: Array  #: uint32: the feature's place in its set.
    batch_of_table: Indices
    batch_starts: Ints  #: The first table of each batch, and one more.


class _Entries(NamedTuple):
    """Entries in row order, as runs that lie in one table and one sample."""

    run_tables: Indices
    run_samples: Indices
    run_lengths: Indices
    places: Array  #: uint32: each entry's feature, as its place in its set.
    values: Floats


class _Cursors(NamedTuple):
    """For each table of a batch, where its next entry and its next row go, and the sample of its latest row."""

    next_entry: Ints
    next_row: Ints
    latest_sample: Indices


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
    sets = layout.feature_sets.astype(np.int32)
    n_tables = len(layout.names)
    offsets = np.where(layout.sample_groups < 0, -1, layout.sample_groups * layout.n_sets)
    tally, _ = matrix.scan(partial(np.zeros, (n_tables, 2), np.int64), partial(_add_to_tally, sets), offsets)
    sizes = tally[:, _ENTRIES]
    largest = int(sizes.sum() if together else sizes.max())
    cure = "A table is held in memory whole: use fewer features (mask_var), or fewer tables or samples at a time."
    check_allocation(_BYTES_AN_ENTRY * largest, f"An OASIS table with {largest:,} nonzeros", cure)

    starts = np.array([0, n_tables]) if together else _batch_starts(sizes, matrix.in_memory)
    n_batches = len(starts) - 1
    # Keyed by name, a table's splits do not change when other tables are dropped or reordered.
    keys = np.array([zlib.crc32(name.encode(errors="replace")) for name in layout.names], np.int64)
    widths = np.resize(np.diff(layout.set_starts), n_tables)
    threads = 1 if matrix.engine.lazy else max(1, matrix.n_jobs // n_batches)
    stop = np.zeros(1, np.uint8)
    batches = [
        Batch(first, keys[first:end], int(widths[first:end].max()), seed, threads, stop)
        for first, end in pairwise(starts.tolist())
    ]

    batch_of_table = np.repeat(np.arange(n_batches, dtype=np.int32), np.diff(starts))
    routes = _Routes(sets, layout.places(), batch_of_table, starts)
    run = partial(
        matrix.shuffle, partial(_deal_block, routes, stop), partial(_process_batch, process), batches, offsets
    )
    # A search of one huge table outlasts anyone's patience, so the caller's thread stays free to raise the flag.
    with ThreadPoolExecutor(1, thread_name_prefix="countwise") as executor:
        try:
            return run() if matrix.engine.lazy else executor.submit(run).result()
        finally:
            stop[0] = 1


def _batch_starts(sizes: Ints, in_memory: bool) -> Ints:
    """Cut the tables into batches of about equal cost: eight, if that leaves them neither tiny nor huge."""
    costs = np.append(0, np.cumsum(sizes + _TABLE_COST))
    largest = _IN_MEMORY if in_memory else _OUT_OF_CORE
    return balanced_bounds(costs, int(np.clip(costs[-1] // 8, _SMALLEST_BATCH, largest)))


def _add_to_tally(set_of_feature: Indices, tally: Ints, block: Block, offsets: Ints) -> None:
    """Count a block's runs and entries."""
    _count_runs(block.indptr, block.indices, frozen(offsets), frozen(set_of_feature), tally)


@kernel
def _count_runs(indptr: Ints, features: Indices, offsets: Ints, set_of_feature: Indices, tally: Ints) -> None:
    """Add a block's runs and entries to the ``tally`` of each table."""
    for row in range(len(offsets)):
        start = np.uint64(indptr[row])
        row_end = np.uint64(indptr[row + 1])
        while start < row_end and offsets[row] >= 0:
            end = _run_end(features, set_of_feature, start, row_end)
            own_set = set_of_feature[features[start]]
            if own_set >= 0:
                tally[offsets[row] + own_set, _RUNS] += 1
                tally[offsets[row] + own_set, _ENTRIES] += np.int64(end - start)
            start = end


@kernel
def _run_end(features: Indices, set_of_feature: Indices, start: np.uint64, row_end: np.uint64) -> np.uint64:
    """Return the first entry after ``start`` whose feature is in another set, or ``row_end``."""
    own_set = set_of_feature[np.uint32(features[start])]
    end = start + np.uint64(1)
    while end < row_end and set_of_feature[np.uint32(features[end])] == own_set:
        end += np.uint64(1)
    return end


def _deal_block(routes: _Routes, stop: Array, block: Block, offsets: Ints) -> list[_Entries]:
    """Return each batch's entries of a block."""
    check_running(stop)
    tally = np.zeros((len(routes.batch_of_table), 2), np.int64)
    _add_to_tally(routes.set_of_feature, tally, block, offsets)
    starts = np.zeros((len(routes.batch_starts), 2), np.int64)
    starts[1:] = np.add.reduceat(tally, routes.batch_starts[:-1]).cumsum(axis=0)
    n_runs, n_entries = starts[-1]
    dealt = _Entries(
        run_tables=np.empty(n_runs, np.int32),
        run_samples=np.empty(n_runs, np.int32),
        run_lengths=np.empty(n_runs, np.int32),
        places=np.empty(n_entries, np.uint32),
        values=np.empty(n_entries),
    )
    _deal(block.arrays, block.start, frozen(offsets), _Routes._make(map(frozen, routes)), starts.copy(), dealt)
    return [_between(dealt, start, end) for start, end in pairwise(starts.tolist())]


def _between(entries: _Entries, start: Sequence[int], end: Sequence[int]) -> _Entries:
    runs = slice(start[_RUNS], end[_RUNS])
    own = slice(start[_ENTRIES], end[_ENTRIES])
    return _Entries(
        entries.run_tables[runs],
        entries.run_samples[runs],
        entries.run_lengths[runs],
        entries.places[own],
        entries.values[own],
    )


@kernel
def _deal(
    block: tuple[Ints, Indices, Ints], first_row: int, offsets: Ints, routes: _Routes, cursors: Ints, dealt: _Entries
) -> None:
    """Copy each run of a block to its batch's part of ``dealt``, at that batch's row of ``cursors``."""
    indptr, features, counts = block
    set_of_feature, place_of_feature, batch_of_table, _ = routes
    run_tables, run_samples, run_lengths, places, values = dealt
    for row in range(len(offsets)):
        start = np.uint64(indptr[row])
        row_end = np.uint64(indptr[row + 1])
        while start < row_end and offsets[row] >= 0:
            end = _run_end(features, set_of_feature, start, row_end)
            own_set = set_of_feature[features[start]]
            if own_set >= 0:
                table = offsets[row] + own_set
                batch = batch_of_table[table]

                run = cursors[batch, _RUNS]
                run_tables[run] = table
                run_samples[run] = first_row + row
                run_lengths[run] = end - start
                cursors[batch, _RUNS] = run + 1

                slot = np.uint64(cursors[batch, _ENTRIES])
                for k in range(start, end):
                    places[slot] = place_of_feature[np.uint32(features[k])]
                    values[slot] = counts[k]
                    slot += np.uint64(1)
                cursors[batch, _ENTRIES] = slot
            start = end


def _process_batch(process: Callable[[Tables, Batch], R], batch: Batch, pieces: list[_Entries]) -> R:
    check_running(batch.stop)
    streams = np.empty(len(batch.keys), np.uint64)
    _open_streams(batch.seed, frozen(batch.keys), streams)
    return process(_arrange(pieces, batch.first, batch.width, streams), batch)


@kernel
def _open_streams(seed: State, keys: Ints, streams: Array) -> None:
    """Give each table the random stream that its key names."""
    for table in range(len(keys)):
        streams[table] = branch(seed, keys[table])


def _arrange(pieces: Sequence[_Entries], first_table: int, width: int, streams: Array) -> Tables:
    """Make the tables from ``first_table`` on, one for each stream, from their entries in row order.

    ``width`` is the size of their largest set of features.
    """
    n_tables = len(streams)
    pieces = [_Entries._make(map(frozen, piece)) for piece in pieces]
    sizes = _Cursors(np.zeros(n_tables, np.int64), np.zeros(n_tables, np.int64), np.full(n_tables, -1, np.int32))
    for piece in pieces:
        _measure(piece, first_table, sizes)
    entry_starts = np.append(0, np.cumsum(sizes.next_entry))
    row_starts = np.append(0, np.cumsum(sizes.next_row))
    n_entries = entry_starts[-1]
    n_rows = row_starts[-1]

    counts = Counts(
        indptr=np.full(n_rows + 1, n_entries, np.uint64),
        columns=np.empty(n_entries, np.uint32),
        values=np.empty(n_entries),
        row_starts=row_starts,
        column_starts=np.zeros(n_tables + 1, np.int64),
    )
    depths = np.zeros(n_rows)
    samples = np.empty(n_rows, np.int64)
    cursors = _Cursors(entry_starts[:-1].copy(), row_starts[:-1].copy(), np.full(n_tables, -1, np.int32))
    for piece in pieces:
        _append_runs(piece, first_table, cursors, counts, depths, samples)

    places = np.empty(min(n_entries, n_tables * width), np.int64)
    _drop_empty_columns(entry_starts, counts.columns, np.zeros(width, np.uint32), counts.column_starts, places)
    return Tables(counts, depths, samples, places[: counts.column_starts[-1]].copy(), streams)


@kernel
def _measure(entries: _Entries, first_table: int, cursors: _Cursors) -> None:
    """Advance each table's cursors as :func:`_append_runs` will, so that from 0 they count its entries and rows."""
    next_entry, next_row, latest_sample = cursors
    run_tables, run_samples, run_lengths, _, _ = entries
    for run in range(len(run_tables)):
        table = np.uint64(run_tables[run] - first_table)
        next_entry[table] += run_lengths[run]
        next_row[table] += latest_sample[table] != run_samples[run]
        latest_sample[table] = run_samples[run]


@kernel
def _append_runs(
    entries: _Entries, first_table: int, cursors: _Cursors, counts: Counts, depths: Floats, samples: Ints
) -> None:
    """Append each run to its table in ``counts``. A run opens a row unless its sample is the table's latest."""
    next_entry, next_row, latest_sample = cursors
    run_tables, run_samples, run_lengths, places, values = entries
    indptr, columns, arranged, _, _ = counts
    run_start = np.uint64(0)
    for run in range(len(run_tables)):
        table = np.uint64(run_tables[run] - first_table)
        slot = np.uint64(next_entry[table])
        if latest_sample[table] != run_samples[run]:
            latest_sample[table] = run_samples[run]
            samples[next_row[table]] = run_samples[run]
            indptr[next_row[table]] = slot
            next_row[table] += 1

        length = np.uint64(run_lengths[run])
        depth = 0.0
        for k in range(length):
            columns[slot + k] = places[run_start + k]
            arranged[slot + k] = values[run_start + k]
            depth += values[run_start + k]
        depths[next_row[table] - 1] += depth
        next_entry[table] += run_lengths[run]
        run_start += length


@kernel
def _drop_empty_columns(entry_starts: Ints, columns: Array, marks: Array, column_starts: Ints, places: Ints) -> None:
    """Renumber each table's columns without gaps, and note the places they had. ``marks`` is zero before and after."""
    kept = 0
    for table in range(len(entry_starts) - 1):
        own = columns[entry_starts[table] : entry_starts[table + 1]]
        width = 0
        for k in range(len(own)):
            marks[own[k]] = 1
            width = max(width, int(own[k]) + 1)
        for place in range(width):
            if marks[place]:
                marks[place] = kept - column_starts[table]
                places[kept] = place
                kept += 1
        column_starts[table + 1] = kept
        if kept - column_starts[table] < width:
            for k in range(len(own)):
                own[k] = marks[own[k]]
        for place in range(width):
            marks[place] = 0
