"""Regroup a matrix's entries: deal each block of rows out to batches, and arrange a batch's entries as tables."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.engine.block import Block
from ..._core.numerics.jit import kernel
from .tables import Counts, Tables


class Routes(NamedTuple):
    """Where entries go. An entry's table is its row's offset plus its feature's set, unless either is negative."""

    set_of_feature: Indices
    place_of_feature: Array  #: uint32: the feature's place in its set.
    batch_of_table: Indices
    batch_starts: Ints  #: The first table of each batch, and one more.


class Entries(NamedTuple):
    """Entries in row order, as runs that lie in one table and one sample."""

    run_tables: Indices
    run_samples: Indices
    run_lengths: Indices
    places: Array  #: uint32: each entry's feature, as its place in its set.
    values: Floats


#: Columns of a tally, which has a row for each batch or table.
RUNS, ENTRIES = range(2)


def empty_tally(n_tables: int) -> Ints:
    """Return room to count the runs and entries of each table."""
    return np.zeros((n_tables, 2), np.int64)


def add_to_tally(set_of_feature: Indices, tally: Ints, block: Block, offsets: Ints) -> None:
    """Count a block's runs and entries."""
    _count_runs(block.indptr, block.indices, frozen(offsets), frozen(set_of_feature), tally)


@kernel
def _run_end(features: Indices, set_of_feature: Indices, start: np.uint64, row_end: np.uint64) -> np.uint64:
    """Return the first entry after ``start`` whose feature is in another set, or ``row_end``."""
    own_set = set_of_feature[np.uint32(features[start])]
    end = start + np.uint64(1)
    while end < row_end and set_of_feature[np.uint32(features[end])] == own_set:
        end += np.uint64(1)
    return end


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
                tally[offsets[row] + own_set, RUNS] += 1
                tally[offsets[row] + own_set, ENTRIES] += np.int64(end - start)
            start = end


def deal(routes: Routes, block: Block, offsets: Ints) -> list[Entries]:
    """Return each batch's entries of a block."""
    tally = empty_tally(len(routes.batch_of_table))
    add_to_tally(routes.set_of_feature, tally, block, offsets)
    starts = np.zeros((len(routes.batch_starts), 2), np.int64)
    starts[1:] = np.add.reduceat(tally, routes.batch_starts[:-1]).cumsum(axis=0)
    n_runs, n_entries = starts[-1]
    dealt = Entries(
        run_tables=np.empty(n_runs, np.int32),
        run_samples=np.empty(n_runs, np.int32),
        run_lengths=np.empty(n_runs, np.int32),
        places=np.empty(n_entries, np.uint32),
        values=np.empty(n_entries),
    )
    _deal(block.arrays, block.start, frozen(offsets), Routes._make(map(frozen, routes)), starts.copy(), dealt)
    return [_between(dealt, start, end) for start, end in pairwise(starts.tolist())]


def _between(entries: Entries, start: Sequence[int], end: Sequence[int]) -> Entries:
    runs = slice(start[RUNS], end[RUNS])
    own = slice(start[ENTRIES], end[ENTRIES])
    return Entries(
        entries.run_tables[runs],
        entries.run_samples[runs],
        entries.run_lengths[runs],
        entries.places[own],
        entries.values[own],
    )


@kernel
def _deal(
    block: tuple[Ints, Indices, Ints], first_row: int, offsets: Ints, routes: Routes, cursors: Ints, dealt: Entries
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

                run = cursors[batch, RUNS]
                run_tables[run] = table
                run_samples[run] = first_row + row
                run_lengths[run] = end - start
                cursors[batch, RUNS] = run + 1

                slot = np.uint64(cursors[batch, ENTRIES])
                for k in range(start, end):
                    places[slot] = place_of_feature[np.uint32(features[k])]
                    values[slot] = counts[k]
                    slot += np.uint64(1)
                cursors[batch, ENTRIES] = slot
            start = end


class _Cursors(NamedTuple):
    """For each table of a batch, where its next entry and its next row go, and the sample of its latest row."""

    next_entry: Ints
    next_row: Ints
    latest_sample: Indices


def arrange(pieces: Sequence[Entries], first_table: int, width: int, streams: Array) -> Tables:
    """Make the tables from ``first_table`` on, one for each stream, from their entries in row order.

    ``width`` is the size of their largest set of features.
    """
    n_tables = len(streams)
    pieces = [Entries._make(map(frozen, piece)) for piece in pieces]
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
        _arrange(piece, first_table, cursors, counts, depths, samples)

    places = np.empty(min(n_entries, n_tables * width), np.int64)
    _drop_empty_columns(entry_starts, counts.columns, np.zeros(width, np.uint32), counts.column_starts, places)
    return Tables(counts, depths, samples, places[: counts.column_starts[-1]].copy(), streams)


@kernel
def _measure(entries: Entries, first_table: int, cursors: _Cursors) -> None:
    """Advance each table's cursors as :func:`_arrange` will, so that from 0 they count its entries and rows."""
    next_entry, next_row, latest_sample = cursors
    run_tables, run_samples, run_lengths, _, _ = entries
    for run in range(len(run_tables)):
        table = np.uint64(run_tables[run] - first_table)
        next_entry[table] += run_lengths[run]
        next_row[table] += latest_sample[table] != run_samples[run]
        latest_sample[table] = run_samples[run]


@kernel
def _arrange(
    entries: Entries, first_table: int, cursors: _Cursors, counts: Counts, depths: Floats, samples: Ints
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
                marks[place] = kept - column_starts[table]
                places[kept] = place
                kept += 1
        column_starts[table + 1] = kept
        if kept - column_starts[table] < width:
            for k in range(len(own)):
                own[k] = marks[own[k]]
        for place in range(width):
            marks[place] = 0
