"""The one form in which kernels see data, and how any run of rows is brought into it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ..arrays import Array, Indices, Ints, frozen
from ..numerics.jit import kernel, simd_kernel
from .damage import DamagedError, check_entries, check_offsets

#: What a matrix may hold: counts, any finite number, or finite numbers and NaN.
Domain: TypeAlias = Literal["counts", "real", "real_or_nan"]

#: Stored entries in a block, so that it stays in cache from validation to the last kernel.
BLOCK_ENTRIES = 1 << 18
#: The largest whole number that float64 tells from its neighbours.
MAX_COUNT = 1 << 53

_COMPILED_TYPES = tuple(map(np.dtype, ("float32", "float64", "int32", "int64")))


@dataclass(frozen=True)
class Block:
    """Consecutive validated rows in canonical CSR form: sorted, with no duplicate and no stored zero.

    The arrays are read-only and always of the same types: ``indptr`` int64 from 0, ``indices`` int32, and
    ``data`` int64 for counts or float64 for real values. ``start`` is the number of the first row.
    """

    indptr: Ints
    indices: Indices
    data: Array
    n_columns: int
    start: int = 0
    #: The rows' totals, once they are summed. Before Python 3.12, `cached_property` lets only one thread in at a time.
    _totals: list[Array] = field(default_factory=list, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        for name in ("indptr", "indices", "data"):
            object.__setattr__(self, name, frozen(getattr(self, name)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Block, (*self.arrays, self.n_columns, self.start)

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.indptr) - 1

    @property
    def arrays(self) -> tuple[Ints, Indices, Array]:
        """``indptr``, ``indices`` and ``data``, in the order that kernels take them."""
        return self.indptr, self.indices, self.data

    def row_totals(self) -> Array:
        """Sum each row: as int64 for widened counts, and otherwise as float64."""
        if not self._totals:
            totals = np.empty(self.n_rows, np.int64 if self.data.dtype == np.int64 else np.float64)
            _sum_rows(self.indptr, self.data, totals)
            self._totals.append(totals)
        return self._totals[0].copy()

    def batches(self, codes: Ints | None) -> Ints:
        """Return the batch of each row for a kernel: the ``codes``, or 0 for all if there are none."""
        return frozen(np.zeros(self.n_rows, np.int64) if codes is None else codes)

    def to_csr(self) -> sparse.csr_matrix:
        """Wrap the block for scipy; the result may share its read-only buffers."""
        matrix = sparse.csr_matrix(self.arrays[::-1], shape=(self.n_rows, self.n_columns))
        matrix.has_canonical_format = True
        return matrix


def stack(blocks: Sequence[Block]) -> Block:
    """Join blocks of the same width, top to bottom."""
    if len(blocks) == 1:
        return blocks[0]
    lengths = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)])
    indices = np.concatenate([block.indices for block in blocks])
    data = np.concatenate([block.data for block in blocks])
    return Block(np.cumsum(lengths, dtype=np.int64), indices, data, blocks[0].n_columns, blocks[0].start)


class SparseRows(NamedTuple):
    """Rows of a CSR matrix as they are stored: ``indptr`` (int64) counts from 0, and no entry is checked."""

    indptr: Ints
    indices: Array
    data: Array

    @classmethod
    def of(cls, indptr: Array, indices: Array, data: Array) -> SparseRows:
        """Read and check ``indptr``, by which the rows are cut. The entries may stay on disk."""
        offsets = indptr[...].astype(np.int64)
        check_offsets(offsets, indices)
        return cls(offsets, indices, data)

    @classmethod
    def from_scipy(cls, matrix: Any) -> SparseRows:
        """Take a scipy matrix of any format."""
        if matrix.format == "csc":
            check_compressed(matrix)
        # Converting COO adds its duplicates, which could overflow a narrow type.
        rows = (matrix.astype(np.float64) if matrix.format == "coo" else matrix).tocsr()
        return cls.of(rows.indptr, rows.indices, rows.data)

    def cut(self, start: int, stop: int) -> SparseRows:
        """Take a range of rows. The entries are views if they are in memory, and are read if on disk."""
        first, last = int(self.indptr[start]), int(self.indptr[stop])
        return SparseRows(self.indptr[start : stop + 1] - first, self.indices[first:last], self.data[first:last])


Rows: TypeAlias = SparseRows | Array


class InvalidValueError(ValueError):
    """An entry outside the domain; the arguments are its value, row and column."""


def balanced_bounds(indptr: Ints, entries: int) -> Ints:
    """Cut rows into runs of about ``entries`` stored entries; a row also counts as one."""
    n_rows = len(indptr) - 1
    if n_rows and indptr[-1] + n_rows <= entries:
        return np.array([0, n_rows])
    cost = indptr + np.arange(len(indptr))
    inner = np.searchsorted(cost, np.arange(entries, cost[-1], entries))
    return np.unique(np.concatenate([[0], inner, [n_rows]]))


def balanced_spans(indptr: Ints, entries: int) -> list[tuple[int, int]]:
    """Return the start and the stop of each run of :func:`balanced_bounds`."""
    return list(pairwise(balanced_bounds(indptr, entries).tolist()))


def check_compressed(matrix: Any) -> None:
    """Raise `DamagedError` for a damaged CSR or CSC matrix in memory, before scipy works on it and hides the signs."""
    stored = SparseRows.of(matrix.indptr, matrix.indices, matrix.data)
    for first, last in balanced_spans(stored.indptr, BLOCK_ENTRIES):
        check_entries(*stored.cut(first, last))


@dataclass(frozen=True)
class Reader:
    """Turns stored rows into blocks.

    ``column_map`` gives each stored column's new place, or -1. Without ``widen``, counts stored in four bytes keep
    their type. ``kept`` holds the blocks that are mere views, by first row and size, for data that stay in memory.
    """

    n_stored_columns: int
    domain: Domain
    column_map: Indices | None = None
    widen: bool = True
    kept: dict[tuple[int, int], Block] | None = None

    def blocks(self, rows: Rows, start: int) -> Iterator[tuple[Block, int]]:
        """Yield each block of ``rows`` with the number of nonzeros it had before columns were dropped."""
        offsets = rows.indptr if isinstance(rows, SparseRows) else np.arange(len(rows) + 1) * self.n_stored_columns
        # A block that is not widened has no buffer to keep in cache, and fewer blocks cost less in Python.
        entries = BLOCK_ENTRIES if self.widen else 4 * BLOCK_ENTRIES
        for first, last in balanced_spans(offsets, entries):
            if isinstance(rows, SparseRows):
                block = self._validate_once(rows.cut(first, last), start + first)
            else:
                block = self._validate(_compress(rows[first:last]), start + first)
            yield self._select(block), len(block.data)

    def _validate_once(self, rows: SparseRows, start: int) -> Block:
        """Do as :meth:`_validate`, and keep the block for later passes if it holds no copy of the entries."""
        if self.kept is None or self.widen:
            return self._validate(rows, start)
        run = (start, len(rows.indptr))
        if run in self.kept:
            return self.kept[run]
        block = self._validate(rows, start)
        if np.may_share_memory(block.data, rows.data) and np.may_share_memory(block.indices, rows.indices):
            self.kept[run] = block
        return block

    def _validate(self, rows: SparseRows, start: int) -> Block:
        """Return the rows as they are if they are canonical and in the domain, and else a repaired copy."""
        indices, is_ordered = self._checked_indices(rows, start)
        stored = rows.data if rows.data.dtype in _COMPILED_TYPES else rows.data.astype(np.float64)
        data, is_plain = self._widen(stored)
        if not (is_ordered and is_plain):
            return self._repaired(SparseRows(rows.indptr, indices, stored), start)
        return Block(rows.indptr, indices, data, self.n_stored_columns, start)

    def _checked_indices(self, rows: SparseRows, start: int) -> tuple[Indices, bool]:
        """Return the columns as int32, and whether they rise within each row. Refuse any out of range."""
        indices = rows.indices
        if indices.dtype != np.int32:
            indices = np.clip(indices.astype(np.int64), -1, self.n_stored_columns).astype(np.int32)
        indices = frozen(np.ascontiguousarray(indices))
        is_ordered, is_in_range = _inspect_pattern(frozen(rows.indptr), indices, self.n_stored_columns)
        if not is_in_range:
            raise DamagedError(f"its index arrays are out of range near row {start}")
        return indices, is_ordered

    def _repaired(self, rows: SparseRows, start: int) -> Block:
        """Sort a copy, add its duplicates and drop its zeros. Refuse damage, and a value outside the domain."""
        check_entries(*rows)
        shape = (len(rows.indptr) - 1, self.n_stored_columns)
        copy = sparse.csr_matrix((rows.data.astype(np.float64), rows.indices.copy(), rows.indptr.copy()), shape=shape)
        copy.sum_duplicates()
        copy.eliminate_zeros()
        data, is_plain = self._widen(copy.data)
        if not is_plain:
            is_bad = data != copy.data if self.domain == "counts" else self._bad(data)
            place = int(np.flatnonzero(is_bad)[0])
            row = start + int(np.searchsorted(copy.indptr, place, side="right")) - 1
            raise InvalidValueError(float(copy.data[place]), row, int(copy.indices[place]))
        return Block(copy.indptr.astype(np.int64), copy.indices.astype(np.int32), data, shape[1], start)

    def _bad(self, data: Array) -> Array:
        return np.isinf(data) if self.domain == "real_or_nan" else ~np.isfinite(data)

    def _widen(self, stored: Array) -> tuple[Array, bool]:
        """Convert to the block's type, and say whether every value is nonzero and in the domain."""
        if self.domain == "counts" and not self.widen and stored.itemsize == 4:
            data = frozen(np.ascontiguousarray(stored))
            return data, _are_counts(data)
        if self.domain == "counts":
            data = np.empty(len(stored), np.int64)
            return data, _widen_counts(frozen(np.ascontiguousarray(stored)), data)
        values = np.ascontiguousarray(stored, dtype=np.float64)
        return values, not ((values == 0).any() or self._bad(values).any())

    def _select(self, block: Block) -> Block:
        if self.column_map is None:
            return block
        indices = self.column_map[block.indices]
        kept = np.flatnonzero(indices >= 0)
        indptr = np.searchsorted(kept, block.indptr).astype(np.int64)
        return Block(indptr, indices[kept], block.data[kept], int(self.column_map.max()) + 1, block.start)


def dense_blocks(counts: Ints) -> Iterator[Block]:
    """Yield the blocks of a dense int64 array that is known to hold counts."""
    step = max(BLOCK_ENTRIES // counts.shape[1], 1)
    for start in range(0, len(counts), step):
        yield Block(*_compress(counts[start : start + step]), counts.shape[1], start)


def _compress(dense: Array) -> SparseRows:
    dense = np.ascontiguousarray(dense, dense.dtype if dense.dtype in _COMPILED_TYPES else np.float64)
    capacity = dense.size + 1  # Counting the nonzeros would take as long as listing them.
    indptr = np.zeros(len(dense) + 1, np.int64)
    indices = np.empty(capacity, np.int32)
    data = np.empty(capacity, dense.dtype)
    _list_nonzeros(frozen(dense), indptr, indices, data)
    n_nonzero = indptr[-1]
    if 2 * n_nonzero < capacity:  # A view would hold the whole buffer for as long as the block is kept.
        return SparseRows(indptr, indices[:n_nonzero].copy(), data[:n_nonzero].copy())
    return SparseRows(indptr, indices[:n_nonzero], data[:n_nonzero])


@kernel
def _list_nonzeros(dense: Array, indptr: Ints, indices: Indices, data: Array) -> None:
    """Fill CSR arrays, which need one spare entry, without a branch: a zero is written and then overwritten."""
    end = np.uint64(0)
    for row in range(len(dense)):
        values = dense[row]
        for column in range(len(values)):
            indices[end] = column
            data[end] = values[column]
            end += np.uint64(values[column] != 0)
        indptr[row + 1] = end


@kernel
def _inspect_pattern(indptr: Ints, indices: Indices, n_columns: int) -> tuple[bool, bool]:
    """Say whether columns rise strictly within each row, and whether every index is in range."""
    if len(indices) != indptr[-1]:
        return False, False
    # Read without its sign, a negative index is the largest.
    highest = np.uint32(indices[0] if len(indices) else 0)
    descents = 0
    following = indices[1:]
    for k in range(len(following)):
        highest = max(highest, np.uint32(following[k]))
        descents += following[k] <= indices[k]
    for row in range(len(indptr) - 1):
        first, last = indptr[row], indptr[row + 1]
        if last < first or last > len(indices):
            return False, False
        if 0 < first < last:
            descents -= indices[first] <= indices[first - 1]
    return descents == 0, bool(highest < n_columns)


@kernel
def _widen_counts(stored: Array, counts: Ints) -> bool:
    """Copy ``stored`` into ``counts`` and say whether all are positive whole numbers."""
    faults = 0
    for k in range(len(stored)):
        value = stored[k]
        count = np.int64(value) if (value > 0) & (value < MAX_COUNT) else np.int64(0)
        counts[k] = count
        faults += (count == 0) | (count != value)
    return faults == 0


@kernel
def _are_counts(stored: Array) -> bool:
    """Say whether all are positive whole numbers."""
    faults = False
    for k in range(len(stored)):
        value = stored[k]
        faults |= not ((value > 0) & (value < MAX_COUNT) & (np.floor(value) == value))
    return not faults


@simd_kernel
def _sum_rows(indptr: Ints, data: Array, totals: Array) -> None:
    """Set ``totals`` to the sums of CSR rows, taken in 64 bits."""
    for row in range(len(totals)):
        values = data[indptr[row] : indptr[row + 1]]
        total = totals.dtype.type(0)
        for k in range(len(values)):
            total += values[k]
        totals[row] = total
