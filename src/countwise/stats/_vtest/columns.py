"""Each group's features, shifted and scaled so that sums of their powers neither cancel nor overflow.

Distances ignore a shift. Only a column that is mostly nonzero can lie far from zero against its own spread, so
only such columns are shifted, and the number of stored entries at most doubles.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, Bools, Floats, Indices, Ints, frozen
from ..._core.checks import check_allocation
from ..._core.engine.block import Block, stack
from ..._core.engine.executor import assemble
from ..._core.engine.matrix import Matrix
from ..._core.numerics.jit import kernel

# Rows of a survey.
_COUNT, _SUM, _LOW, _HIGH = range(4)


@dataclass(frozen=True)
class Columns:
    """The columns that vary among a group's ``n`` rows; the arrays have one entry for each of them.

    ``scale`` is the widest range, and ``blocks`` are numbered from 0 without gaps.
    """

    n: int
    positions: Ints
    counts: Floats
    means: Floats
    scale: float
    blocks: Ints

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        return int(self.blocks.max(initial=-1)) + 1

    @property
    def crowded(self) -> Bools:
        """Which columns are nonzero in most rows."""
        return 2 * self.counts > self.n

    def standardise(self, block: Block, rows: Ints, shifts: Floats) -> sparse.csr_matrix:
        """Return ``(block[rows] - shifts) / scale`` for these columns."""
        places = np.full(block.n_columns, -1, np.int64)
        places[self.positions] = np.arange(len(self.positions))
        shifted = np.append(np.flatnonzero(shifts), len(shifts))
        stored = int(np.diff(block.indptr)[rows].sum())
        capacity = min(stored + len(rows) * (len(shifted) - 1), len(rows) * len(shifts))
        lengths = np.empty(len(rows), np.int64)
        indices = np.empty(capacity, np.int32)
        data = np.empty(capacity)
        end = _standardise(*block.arrays, rows, places, frozen(shifts), shifted, self.scale, lengths, indices, data)
        return assemble(lengths, indices[:end], data[:end], len(shifts))

    def whole(self, block: Block) -> sparse.csr_matrix:
        """Standardise all the group's rows. A column is shifted by one of its own values, which makes zeros."""
        # Aim just below the mean, so that rounding never decides between two values equally near it.
        targets = np.zeros(block.n_columns)
        targets[self.positions] = self.means - 1e-7 * self.scale
        nearest = np.where(np.bincount(block.indices, minlength=block.n_columns) < self.n, 0.0, np.inf)
        _find_nearest(block.indices, block.data, targets, nearest)
        return self.standardise(block, np.arange(self.n), np.where(self.crowded, nearest[self.positions], 0.0))


def survey(matrix: Matrix, codes: Ints, n_groups: int) -> Floats:
    """Return the count, sum, minimum and maximum of the nonzeros, (4, n_groups, n_columns), from one pass."""
    shape = (4, n_groups, matrix.shape[1])
    cure = "Use fewer groups, or fewer features."
    check_allocation(8.0 * np.prod(shape) * (matrix.n_jobs + 2), f"Describing {n_groups:,} groups", cure)
    return matrix.scan(partial(_empty_survey, shape), _survey_block, codes, merge=_merge_surveys)[0]


def survey_array(values: Floats) -> Floats:
    """Return the :func:`survey` of a dense array that is one group."""
    return np.array([np.count_nonzero(values, axis=0), values.sum(axis=0), values.min(axis=0), values.max(axis=0)])[
        :, None
    ]


def describe(summary: Floats, codes: Ints, blocks: Ints, place: str) -> list[Columns]:
    """Describe every group's columns from a survey of the matrix at ``place``."""
    sizes = np.bincount(codes + 1, minlength=summary.shape[1] + 1)[1:]
    found = []
    for n, (counts, sums, lows, highs) in zip(sizes.tolist(), summary.swapaxes(0, 1), strict=True):
        lows, highs = np.where(counts < n, (np.minimum(lows, 0.0), np.maximum(highs, 0.0)), (lows, highs))
        kept = np.flatnonzero(highs > lows)
        if max(highs.max(), -lows.min()) > 1e290:
            raise ValueError(f"{place} holds values too large to add up. Divide it by a constant.")
        scale = float((highs - lows)[kept].max(initial=0.0))
        numbered = np.unique(blocks[kept], return_inverse=True)[1]
        found.append(Columns(n, kept, counts[kept], sums[kept] / n, scale, numbered))
    return found


def deal_rows(groups: Sequence[int], block: Block, codes: Ints) -> list[Block]:
    """Split a block into the rows of each of ``groups``."""
    pieces = []
    for group in groups:
        rows = np.flatnonzero(codes == group)
        if len(rows) == block.n_rows:
            pieces.append(block)
        else:
            piece = block.to_csr()[rows]
            pieces.append(Block(piece.indptr.astype(np.int64), piece.indices, piece.data, block.n_columns))
    return pieces


def gather(matrix: Matrix, codes: Ints, groups: dict[int, Columns], cure: str) -> dict[int, sparse.csr_matrix]:
    """Copy groups out of an in-memory matrix, standardised."""
    if not groups:
        return {}
    entries = sum(columns.counts.sum() for columns in groups.values())
    check_allocation(48 * entries, "A working copy of the data for this V test", cure)
    samples = matrix.shuffle(partial(deal_rows, list(groups)), join_rows, list(groups.values()), codes)
    return dict(zip(groups, samples, strict=True))


def join_rows(columns: Columns, pieces: list[Block]) -> sparse.csr_matrix:
    """Stack and standardise the pieces of one group."""
    return columns.whole(stack(pieces))


def is_binary(sample: sparse.csr_matrix) -> bool:
    """Say whether every standardised column has two values, 1 apart, so that the power makes no difference."""
    return bool((np.abs(sample.data) == 1.0).all())


def _empty_survey(shape: tuple[int, int, int]) -> Floats:
    """Return the survey of no rows."""
    summary = np.zeros(shape)
    summary[_LOW] = np.inf
    summary[_HIGH] = -np.inf
    return summary


def _survey_block(summary: Floats, block: Block, codes: Ints) -> None:
    _survey_rows(*block.arrays, frozen(codes), summary)


def _merge_surveys(left: Floats, right: Floats) -> Floats:
    counts_and_sums = left[:_LOW] + right[:_LOW]
    return np.stack([*counts_and_sums, np.minimum(left[_LOW], right[_LOW]), np.maximum(left[_HIGH], right[_HIGH])])


@kernel
def _survey_rows(indptr: Ints, indices: Indices, data: Floats, codes: Ints, summary: Floats) -> None:
    """Update the count, sum, minimum and maximum of the nonzeros: ``summary`` is (4, n_groups, n_columns)."""
    for row in range(len(codes)):
        group = codes[row]
        if group >= 0:
            counts = summary[_COUNT, group]
            sums = summary[_SUM, group]
            lows = summary[_LOW, group]
            highs = summary[_HIGH, group]
            columns = indices[indptr[row] : indptr[row + 1]]
            values = data[indptr[row] : indptr[row + 1]]
            for k in range(len(columns)):
                column = np.uint32(columns[k])
                value = values[k]
                counts[column] += 1.0
                sums[column] += value
                lows[column] = min(lows[column], value)
                highs[column] = max(highs[column], value)


@kernel
def _find_nearest(indices: Indices, data: Floats, targets: Floats, nearest: Floats) -> None:
    """Update each column's value that is ``nearest`` to its target."""
    for k in range(len(data)):
        column = indices[k]
        if abs(data[k] - targets[column]) < abs(nearest[column] - targets[column]):
            nearest[column] = data[k]


@kernel
def _standardise(
    indptr: Ints,
    indices: Indices,
    data: Floats,
    rows: Ints,
    places: Ints,
    shifts: Floats,
    shifted: Ints,
    scale: float,
    lengths: Ints,
    out_indices: Indices,
    out_data: Floats,
) -> int:
    """Merge each row with the ``shifted`` columns, a list that ends in a sentinel; return the entries written."""
    end = 0
    for r in range(len(rows)):
        start = end
        waiting = 0
        last = indptr[rows[r] + 1]
        for k in range(indptr[rows[r]], last + 1):
            column = places[indices[k]] if k < last else len(shifts)
            while shifted[waiting] < column:
                out_indices[end], out_data[end] = shifted[waiting], -shifts[shifted[waiting]] / scale
                end += 1
                waiting += 1
            if column >= 0 and k < last:
                waiting += shifted[waiting] == column
                if data[k] != shifts[column]:
                    out_indices[end], out_data[end] = column, (data[k] - shifts[column]) / scale
                    end += 1
        lengths[r] = end - start
    return end


@dataclass(frozen=True)
class Fragments:
    """A sample cut into fragments, each the nonzeros of one row in one block.

    ``matrix`` has a row for each fragment; those of block b run from ``starts[b]`` to ``starts[b + 1]``.
    """

    matrix: sparse.csr_matrix
    starts: Ints

    @classmethod
    def of(cls, sample: sparse.csr_matrix, blocks: Ints) -> Fragments:
        """Cut a sample along its blocks of columns."""
        n_blocks = int(blocks.max()) + 1
        # Transposing a matrix whose columns are the blocks sorts the entries by block, then row, in linear time.
        entries = (np.arange(sample.nnz), blocks[sample.indices], sample.indptr)
        by_block = sparse.csr_matrix(entries, shape=(sample.shape[0], n_blocks)).tocsc()
        opens = np.append(True, by_block.indices[1:] != by_block.indices[:-1])
        opens[by_block.indptr[:-1]] = True
        bounds = np.append(np.flatnonzero(opens), sample.nnz)
        order = by_block.data
        matrix = assemble(np.diff(bounds), sample.indices[order], sample.data[order], sample.shape[1])
        return cls(matrix, np.searchsorted(bounds, by_block.indptr).astype(np.int64))


def wide_arrays(matrix: sparse.csr_matrix | sparse.csc_matrix) -> tuple[Ints, Array, Floats]:
    """Return a compressed matrix's arrays in the types that kernels take. Unsigned indices need no wrapping."""
    indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return frozen(matrix.indptr.astype(np.int64)), frozen(indices), frozen(matrix.data)
