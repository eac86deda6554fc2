"""A random sample of rows, drawn during a pass that is made anyway.

Each row gets a random rank, and the sample is the lowest ranks that fit a budget of entries. So it is the same for
any chunks, threads or storage, and is the whole matrix if that fits.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..arrays import Array, Bools, Floats, Ints, ceil_div
from .block import BLOCK_ENTRIES, Block, SparseRows, balanced_spans
from .executor import add_into, add_up
from .matrix import Matrix
from .threads import run_threads

R = TypeVar("R")

#: A reservoir is trimmed once it holds so many times its budget.
_SLACK = 1.25
_TURN = threading.Lock()


class _Piece(NamedTuple):
    """Rows of one block, with their numbers in the matrix and their ranks."""

    entries: SparseRows
    rows: Ints
    ranks: Array

    def only(self, is_kept: Bools) -> _Piece:
        """Copy some rows, in the narrowest types that hold them."""
        if is_kept.all():
            return self
        lengths = np.diff(self.entries.indptr)[is_kept]
        indptr = np.concatenate([[0], np.cumsum(lengths)])
        places = np.arange(indptr[-1]) + np.repeat(self.entries.indptr[:-1][is_kept] - indptr[:-1], lengths)
        indices, data = (_narrowed(array[places]) for array in self.entries[1:])
        return _Piece(SparseRows(indptr, indices, data), self.rows[is_kept], self.ranks[is_kept])


def _narrowed(whole_numbers: Array) -> Array:
    return whole_numbers.astype(np.min_scalar_type(int(whole_numbers.max(initial=0))), copy=False)


@dataclass
class _Reservoir:
    """The rows seen so far whose rank is below ``cutoff``, which falls to keep their entries within ``budget``."""

    budget: int
    cutoff: int
    pieces: list[_Piece] = field(default_factory=list)
    n_entries: int = 0

    def add(self, block: Block, ranks: Array) -> None:
        """Take a block's share. Threads may call this at once."""
        rows = block.start + np.arange(block.n_rows)
        piece = _Piece(SparseRows(*block.arrays), rows, ranks).only(ranks < self.cutoff)
        if len(piece.rows):
            with _TURN:
                self.pieces.append(piece)
                self.n_entries += len(piece.entries.data)
                if self.n_entries > _SLACK * self.budget:
                    self.trim()

    def trim(self) -> _Reservoir:
        """Drop the rows that come after the one that fills the budget."""
        if self.n_entries > self.budget:
            ranks = np.concatenate([piece.ranks for piece in self.pieces])
            lengths = np.concatenate([np.diff(piece.entries.indptr) for piece in self.pieces])
            order = np.argsort(ranks)
            last = order[np.searchsorted(np.cumsum(lengths[order]), self.budget, side="right")]
            self.cutoff = min(self.cutoff, int(ranks[last]) + 1)
        for place, piece in enumerate(self.pieces):  # One at a time, so that the copies never double the memory.
            self.pieces[place] = piece.only(piece.ranks < self.cutoff)
        self.pieces = [piece for piece in self.pieces if len(piece.rows)]
        self.n_entries = sum(len(piece.entries.data) for piece in self.pieces)
        return self

    def __add__(self, other: _Reservoir) -> _Reservoir:
        if other is self:
            return self
        cutoff = min(self.cutoff, other.cutoff)
        return _Reservoir(self.budget, cutoff, self.pieces + other.pieces, self.n_entries + other.n_entries).trim()


@dataclass
class Sample:
    """Some rows of a matrix of counts, in their order and in memory."""

    #: Their numbers in the matrix.
    rows: Ints
    n_columns: int
    n_jobs: int
    _label: str
    _dtype: np.dtype[Any]
    #: The pieces of each block.
    _blocks: list[list[_Piece]]

    def scan(self, start: Callable[[], Any], add: Callable[..., Any], *per_row: Array) -> tuple[Any, list[Any]]:
        """Do as :meth:`Matrix.scan`, but only once: each block is let go as it is used."""
        blocks, self._blocks = self._blocks, []
        returned: list[Any] = [None] * len(blocks)

        def work(places: Iterator[int]) -> Any:
            summary = start()
            for place in places:
                block = self._joined(blocks[place])
                blocks[place] = []
                own_part = (array[block.start : block.start + block.n_rows] for array in per_row)
                returned[place] = add(summary, block, *own_part)
            return summary

        shares = [range(first, len(blocks), self.n_jobs) for first in range(min(self.n_jobs, len(blocks)))]
        return reduce(add_into, run_threads(work, shares, len(blocks), self._label)), returned

    def _joined(self, pieces: Sequence[_Piece]) -> Block:
        indptr, indices, data = pieces[0].entries
        if len(pieces) > 1:
            indptr = np.cumsum(np.concatenate([[0], *(np.diff(piece.entries.indptr) for piece in pieces)]))
            indices = np.concatenate([piece.entries.indices for piece in pieces])
            data = np.concatenate([piece.entries.data for piece in pieces])
        entries = indices.astype(np.int32, copy=False), data.astype(self._dtype, copy=False)
        return Block(indptr, *entries, self.n_columns, int(np.searchsorted(self.rows, pieces[0].rows[0])))


def while_sampling(
    job: Callable[[Matrix], R], counts: Matrix, most_rows: int, most_entries: int, generator: np.random.Generator
) -> tuple[R, Sample, Floats]:
    """Run a ``job`` that scans the counts once. Return its result, a sample, and the total of every row.

    The sample exceeds ``most_entries`` by less than a row. If it cannot be all rows, it is at most half of them: one
    that is nearly all would save too little work.
    """
    n_rows = counts.shape[0]
    n_ranked = min(most_rows, n_rows)
    ranks = np.full(n_rows, n_ranked, np.int32)
    ranks[generator.choice(n_rows, n_ranked, replace=False)] = np.arange(n_ranked)
    tap = _Tap(ranks, _Reservoir(most_entries, n_ranked))
    result = job(_Tapped(**vars(counts), tap=tap))

    reservoir = tap.reservoir.trim()
    if reservoir.cutoff < n_rows:
        reservoir.cutoff = min(reservoir.cutoff, ceil_div(n_rows, 2))
    pieces = sorted(reservoir.trim().pieces, key=lambda piece: piece.rows[0])
    rows = np.concatenate([piece.rows for piece in pieces])
    blocks = [[piece] for piece in pieces]
    if len(rows) < n_rows:
        offsets = np.cumsum([0, *(len(piece.entries.data) for piece in pieces)])
        blocks = [pieces[first:last] for first, last in balanced_spans(offsets, 4 * BLOCK_ENTRIES)]
    dtype = np.result_type(*{dtype for _, dtype in tap.by_block})
    sample = Sample(rows, counts.shape[1], counts.n_jobs, counts.origin.caller, dtype, blocks)
    totals = np.concatenate([totals for totals, _ in tap.by_block], dtype=np.float64)
    reservoir.pieces = []
    return result, sample, totals


@dataclass
class _Tap:
    """The ranks of the rows, and what a scan leaves: the reservoir, and each block's row totals and type."""

    ranks: Array
    reservoir: _Reservoir
    by_block: Sequence[tuple[Array, np.dtype[Any]]] = ()


@dataclass(kw_only=True)
class _Tapped(Matrix):
    """A matrix whose scan also fills its tap."""

    tap: _Tap

    def scan(
        self,
        start: Callable[[], Any],
        add: Callable[..., Any],
        *per_row: Array,
        finish: Callable[[Any], Any] | None = None,
        merge: Callable[[Any, Any], Any] = add_up,
    ) -> tuple[Any, list[Any]]:
        """Threads fill one reservoir, so that its budget holds for any number of them. Dask tasks have their own."""
        tap = self.tap
        empty = partial(_Reservoir, tap.reservoir.budget, tap.reservoir.cutoff)
        (summary, tap.reservoir), by_block = super().scan(
            partial(_start_both, start, empty if self.engine.lazy else lambda: tap.reservoir),
            partial(_add_both, add),
            tap.ranks,
            *per_row,
            finish=None if finish is None else partial(_finish_first, finish),
            merge=add_up if merge is add_up else partial(_merge_both, merge),
        )
        tap.by_block = [noted for _, noted in by_block]
        return summary, [value for value, _ in by_block if value is not None]


def _start_both(start: Callable[[], Any], reservoir: Callable[[], _Reservoir]) -> tuple[Any, _Reservoir]:
    return start(), reservoir()


def _add_both(
    add: Callable[..., Any], both: tuple[Any, _Reservoir], block: Block, ranks: Array, *per_row: Array
) -> tuple[Any, tuple[Array, np.dtype[Any]]]:
    both[1].add(block, ranks)
    return add(both[0], block, *per_row), (block.row_totals(), block.data.dtype)


def _finish_first(finish: Callable[[Any], Any], both: tuple[Any, _Reservoir]) -> tuple[Any, _Reservoir]:
    return finish(both[0]), both[1]


def _merge_both(
    merge: Callable[[Any, Any], Any], left: tuple[Any, _Reservoir], right: tuple[Any, _Reservoir]
) -> tuple[Any, _Reservoir]:
    return merge(left[0], right[0]), left[1] + right[1]
