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

from ..._core.arrays import Array, Ints, frozen
from ..._core.checks import check_allocation
from ..._core.design.labels import Labels
from ..._core.engine.block import Block, balanced_bounds
from ..._core.engine.matrix import Matrix
from ..._core.engine.threads import map_tasks
from ..._core.numerics.jit import kernel
from ..._core.numerics.random import State, branch
from .entries import ENTRIES, Entries, Routes, add_to_tally, arrange, deal, empty_tally
from .tables import Tables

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
    tally, _ = matrix.scan(partial(empty_tally, n_tables), partial(add_to_tally, sets), offsets)
    sizes = tally[:, ENTRIES]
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
    routes = Routes(sets, layout.places(), batch_of_table, starts)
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


def _deal_block(routes: Routes, stop: Array, block: Block, offsets: Ints) -> list[Entries]:
    check_running(stop)
    return deal(routes, block, offsets)


def _process_batch(process: Callable[[Tables, Batch], R], batch: Batch, pieces: list[Entries]) -> R:
    check_running(batch.stop)
    streams = np.empty(len(batch.keys), np.uint64)
    _open_streams(batch.seed, frozen(batch.keys), streams)
    return process(arrange(pieces, batch.first, batch.width, streams), batch)


@kernel
def _open_streams(seed: State, keys: Ints, streams: Array) -> None:
    """Give each table the random stream that its key names."""
    for table in range(len(keys)):
        streams[table] = branch(seed, keys[table])
