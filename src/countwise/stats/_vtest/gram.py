"""The sum of squares of a Gram matrix X'X, which is built in tiles and never whole.

A tile holds the rows from ``first`` of X'X and the columns from ``first`` on. Only its entries on and above the
diagonal count.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, Floats, Ints, frozen
from ..._core.engine.threads import map_tasks
from ..._core.numerics.jit import kernel, simd_kernel
from .cost import dense_operations, gram_operations, sparse_operations

#: Entries of a dense slab of rows, and of a tile in memory.
SLAB_ENTRIES = 1 << 22
#: The operations of one task of the sparse product.
TILE_OPERATIONS = 1e8


def tile_bounds(width: int, entries: int) -> list[tuple[int, int]]:
    """Cut the rows of a ``width`` x ``width`` Gram matrix into tiles of at most about ``entries``."""
    bounds = [0]
    while bounds[-1] < width:
        bounds.append(min(width, bounds[-1] + max(1, entries // (width - bounds[-1]))))
    return list(pairwise(bounds))


def add_to_tile(rows: sparse.csr_matrix, first: int, tile: Floats, columns: sparse.csc_matrix | None = None) -> None:
    """Add the products of ``rows`` to a tile; ``columns`` is the same matrix as CSC, if that is at hand."""
    if not _suits_blas(rows):
        columns = rows.tocsc() if columns is None else columns
        _scatter_products(*wide_arrays(rows), *wide_arrays(columns)[:2], first, tile)
        return
    step = max(1, SLAB_ENTRIES // rows.shape[1])
    for start in range(0, rows.shape[0], step):
        slab = (rows if step >= rows.shape[0] else rows[start : start + step]).toarray()[:, first:]
        tile += slab[:, : len(tile)].T @ slab


def gram_squares(rows: sparse.csr_matrix, n_jobs: int) -> float:
    """Return the sum of squares of X'X, which is also that of XX', from the cheaper of the two."""
    columns = rows.tocsc()
    costs = [
        gram_operations(np.diff(side.indptr), len(other.indptr) - 1)
        for side, other in ((rows, columns), (columns, rows))
    ]
    if costs[1] < costs[0]:
        rows, columns = columns.T, rows.T
    width = rows.shape[1]
    if _suits_blas(rows):
        entries, n_jobs = 4 * SLAB_ENTRIES, 1  # BLAS has its own threads.
    else:
        entries = min(SLAB_ENTRIES, width**2 // math.ceil(min(costs) / TILE_OPERATIONS))

    def task(bounds: tuple[int, int]) -> float:
        first, last = bounds
        tile = np.zeros((last - first, width - first))
        add_to_tile(rows, first, tile, columns)
        return tile_squares(tile)

    return sum(map_tasks(task, tile_bounds(width, entries), n_jobs=n_jobs, label="V test"))


def wide_arrays(matrix: sparse.csr_matrix | sparse.csc_matrix) -> tuple[Ints, Array, Floats]:
    """Return a compressed matrix's arrays in the types that kernels take. Unsigned indices need no wrapping."""
    indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return frozen(matrix.indptr.astype(np.int64)), frozen(indices), frozen(matrix.data)


def _suits_blas(rows: sparse.csr_matrix) -> bool:
    return dense_operations(*rows.shape) < sparse_operations(np.diff(rows.indptr))


@kernel
def _scatter_products(
    indptr: Ints, indices: Array, data: Floats, column_starts: Ints, column_rows: Array, first: int, tile: Floats
) -> None:
    """Fill one row of the tile at a time, so that the scattered writes stay in the nearest cache."""
    cursors = indptr[:-1].copy()
    for row in range(len(cursors)):
        while cursors[row] < indptr[row + 1] and indices[cursors[row]] < first:
            cursors[row] += 1
    for offset in range(len(tile)):
        target = tile[offset]
        for row in column_rows[column_starts[first + offset] : column_starts[first + offset + 1]]:
            later = indices[cursors[row] : indptr[row + 1]]
            values = data[cursors[row] : indptr[row + 1]]
            cursors[row] += 1
            value = values[0]
            for k in range(len(later)):
                target[np.uint32(later[k] - first)] += value * values[k]


@simd_kernel
def tile_squares(tile: Floats) -> float:
    """Return a tile's share of the sum of squares."""
    total = 0.0
    for row in range(len(tile)):
        above = tile[row, row + 1 :]
        squares = 0.0
        for k in range(len(above)):
            squares += above[k] * above[k]
        total += 2.0 * squares + tile[row, row] ** 2
    return total


@kernel
def add_block_squares(tile: Floats, blocks: Ints, squares: Floats) -> None:
    """Add to ``squares`` the tile's share for each block; ``blocks`` labels the tile's columns."""
    for row in range(len(tile)):
        within = 0.0
        for k in range(row + 1, len(blocks)):
            if blocks[k] == blocks[row]:
                within += tile[row, k] ** 2
        squares[blocks[row]] += 2.0 * within + tile[row, row] ** 2
