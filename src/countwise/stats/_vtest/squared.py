"""The spread of squared Euclidean distances, without an N x N matrix.

With Y the centred data, s_i = |y_i|^2, T their sum and S the sum of their centred squares, the centred distances
have the sum of squares N S + 2 (|Y'Y|^2 - T^2 / (N - 1)). Y itself would be dense, so everything is written in
the uncentred rows x and their mean m, through t_i = s_i - |m|^2 = |x_i|^2 - 2 x_i.m, which is 0 for an empty row.

A Gram matrix X'X is built in tiles and never whole. A tile holds its rows from ``first`` and its columns from
``first`` on, and only the entries on and above the diagonal count.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, Floats, Ints, frozen
from ..._core.engine.block import Block
from ..._core.engine.executor import ThreadEngine
from ..._core.engine.matrix import Matrix
from ..._core.engine.threads import map_tasks
from ..._core.numerics.jit import kernel, simd_kernel
from .columns import Columns, wide_arrays
from .cost import LONGEST_STEP, dense_operations, gram_operations, sparse_operations
from .null import Spread

#: Entries of a dense slab of rows, and of a tile in memory.
SLAB_ENTRIES = 1 << 22
#: The operations of one task of the sparse product.
TILE_OPERATIONS = 1e8

#: Entries of Gram tiles that the threads of one pass hold between them.
PASS_ENTRIES = 1 << 26

# Columns of the row sums: t, t^2, t^3 and (x.m)^2.
_T, _T_SQUARED, _T_CUBED, _PROJECTION = range(4)


def centred_squares(
    n: int, t: Floats, t_squares: Floats, projections: Floats, mean_squares: Floats, gram: Floats
) -> Floats:
    """Return the distances' centred sum of squares from the sums of t, t^2 and (x.m)^2, |m|^2 and |X'X|^2."""
    trace = t + n * mean_squares
    centred_gram = _centred_gram(n, projections, mean_squares, gram)
    return n * (t_squares - t * t / n) + 2 * (centred_gram - trace * trace / (n - 1))


def _centred_gram(n: int, projections: Floats, mean_squares: Floats, gram: Floats) -> Floats:
    return gram - 2 * n * projections + (n * mean_squares) ** 2


def central_sums(n: int, first: Floats, second: Floats, third: Floats) -> tuple[Floats, Floats]:
    """Turn the sums of the first three powers of ``n`` values into those of their centred squares and cubes."""
    mean = first / n
    return second - mean * first, third - 3 * mean * second + 2 * mean * mean * first


def _spread_of_sums(n: int, means: Floats, blocks: Ints, sums: Floats, grams: Floats) -> Spread:
    """Finish ``sums`` and ``grams``, which have a row for each block and a last one for the whole."""
    t, t_squares, t_cubes, projections = sums.T
    mean_squares = np.append(np.bincount(blocks, means * means), (means * means).sum())
    single = np.append(np.bincount(blocks) == 1, False)
    grams = np.where(single, (t + 2 * n * mean_squares) ** 2, grams)
    squares = centred_squares(n, t, t_squares, projections, mean_squares, grams)
    second, third = central_sums(n, t, t_squares, t_cubes)
    stretch = n * n / (n - 2)
    rows = stretch * second
    noise = 1e-13 * (n * t_squares + grams)
    spread = Spread.of(n, squares[-1], rows[:-1], (squares - rows)[:-1], stretch**1.5 * third[:-1], noise[:-1])
    centred = _centred_gram(n, projections, mean_squares, grams)
    traces = t + n * mean_squares
    by_chance = (traces[-1] ** 2 - (traces[:-1] ** 2).sum()) / (n - 1)
    between = centred[-1] - centred[:-1].sum()
    return replace(spread, decorrelated=bool(spread.n_blocks >= 5 and abs(between) < 1e-4 * by_chance))


def sample_spread(sample: sparse.csr_matrix, blocks: Ints, n_jobs: int) -> Spread:
    """Measure a group that is in memory."""
    means, sums = _sample_sums(sample, blocks)
    grams = np.zeros(len(sums))
    grams[-1] = _gram_squares(sample, n_jobs)
    if len(sums) - 1 < len(blocks):
        order = np.argsort(blocks, kind="stable")
        by_column = sample.tocsc()[:, order].T
        for block, (first, last) in enumerate(pairwise(np.searchsorted(blocks[order], np.arange(len(sums))))):
            if last - first > 1:
                grams[block] = _gram_squares(by_column[first:last], n_jobs)
    return _spread_of_sums(sample.shape[0], means, blocks, sums, grams)


def sample_total(sample: sparse.csr_matrix, n_jobs: int) -> float:
    """Return the centred sum of squares of the whole distances alone."""
    means, sums = _sample_sums(sample, np.zeros(sample.shape[1], np.int64))
    t, t_squares, _, projections = sums[-1]
    mean_squares = np.array((means * means).sum())
    gram = np.array(_gram_squares(sample, n_jobs))
    return float(centred_squares(sample.shape[0], t, t_squares, projections, mean_squares, gram))


def _sample_sums(sample: sparse.csr_matrix, blocks: Ints) -> tuple[Floats, Floats]:
    means = np.asarray(sample.sum(axis=0)).ravel() / sample.shape[0]
    sums = np.zeros((blocks.max() + 2, 4))
    _add_row_sums(*wide_arrays(sample), frozen(means), frozen(blocks), sums)
    return means, sums


@kernel
def _add_row_sums(indptr: Ints, indices: Array, data: Floats, means: Floats, blocks: Ints, sums: Floats) -> None:
    """Add t, t^2, t^3 and (x.m)^2 of every row to ``sums`` (n_blocks + 1, 4): for each block, then the whole."""
    squares = np.zeros(len(sums))
    dots = np.zeros(len(sums))
    whole = len(sums) - 1
    for row in range(len(indptr) - 1):
        columns = indices[indptr[row] : indptr[row + 1]]
        values = data[indptr[row] : indptr[row + 1]]
        row_square = row_dot = 0.0
        for k in range(len(columns)):
            square = values[k] * values[k]
            dot = values[k] * means[columns[k]]
            block = np.uint32(blocks[columns[k]])
            squares[block] += square
            dots[block] += dot
            row_square += square
            row_dot += dot
        squares[whole] = row_square
        dots[whole] = row_dot
        for k in range(len(columns) + 1):
            block = np.uint32(blocks[columns[k]] if k < len(columns) else whole)
            t = squares[block] - 2.0 * dots[block]
            sums[block, _T] += t
            sums[block, _T_SQUARED] += t * t
            sums[block, _T_CUBED] += t * t * t
            sums[block, _PROJECTION] += dots[block] * dots[block]
            squares[block] = dots[block] = 0.0


def small_array(matrix: Matrix, codes: Ints) -> Floats | None:
    """Return the values of a dense array if they are all one group, finite, and few enough for one matrix product.

    This is for a bulk study of a hundred samples, where packing the array into sparse blocks would take most of the
    time.
    """
    engine = matrix.engine
    if not (isinstance(engine, ThreadEngine) and isinstance(engine.stored, np.ndarray)):
        return None
    short, long = sorted(matrix.shape)
    if short * long > SLAB_ENTRIES or dense_operations(long, short) > LONGEST_STEP:
        return None
    if matrix.reader.column_map is not None or codes.any():
        return None
    values = np.ascontiguousarray(engine.stored, dtype=np.float64)
    return frozen(values) if np.isfinite(values).all() else None  # The blocks' reader names a bad value's place.


def suits_array(columns: Columns) -> bool:
    """Say whether each column is a block, and the nonzeros are so many that their pairs would cost more."""
    n = columns.n
    width = len(columns.counts)
    short, long = sorted((n, width))
    by_nonzeros = sparse_operations(np.broadcast_to(columns.counts.sum() / long, long))
    return columns.n_blocks == width and dense_operations(long, short) < by_nonzeros


def array_spread(values: Floats, columns: Columns) -> Spread:
    """Measure the group that a :func:`small_array` holds. It is dense anyway, so it is centred, and t is |y|^2."""
    n = columns.n
    width = len(columns.positions)
    centred = values.take(columns.positions, axis=1)
    centred -= columns.means
    centred -= centred.mean(axis=0)  # Far from zero, the first means carry a rounding error that matters.
    centred /= columns.scale
    side = centred.T if width <= n else centred
    gram = side @ side.T
    grams = np.append(np.zeros(width), np.vdot(gram, gram))

    by_column = np.square(centred, out=centred)
    whole = by_column.sum(axis=1, keepdims=True)
    sums = np.zeros((width + 1, 4))
    for t, target in ((by_column, sums[:-1]), (whole, sums[-1:])):
        target[:, _T] = t.sum(axis=0)
        target[:, _T_SQUARED] = np.einsum("ij,ij->j", t, t)
        target[:, _T_CUBED] = np.einsum("ij,ij,ij->j", t, t, t)
    return _spread_of_sums(n, np.zeros(width), np.arange(width), sums, grams)


class _Tile(NamedTuple):
    group: int
    first: int
    last: int


def streamed_spreads(matrix: Matrix, codes: Ints, groups: dict[int, Columns]) -> dict[int, Spread]:
    """Measure groups from row blocks, wherever they are stored, through the features' Gram matrices."""
    grams = {group: np.zeros(columns.n_blocks + 1) for group, columns in groups.items()}
    row_sums = {}
    for tiles in _plan_passes(groups, matrix.n_jobs):
        own = {group: groups[group] for group, _, _ in tiles}
        summary, _ = matrix.scan(partial(_start_pass, own, tiles), partial(_add_to_pass, own, tiles), codes)
        for (group, first, _), (tile, sums) in zip(tiles, summary, strict=True):
            columns = groups[group]
            grams[group][-1] += _tile_squares(tile)
            if columns.n_blocks < len(columns.blocks):
                blocks = columns.blocks[first:]
                for row, products in enumerate(tile):
                    within = products[row:][blocks[row:] == blocks[row]]
                    grams[group][blocks[row]] += 2 * within @ within - products[row] ** 2
            if first == 0:
                row_sums[group] = sums
    return {
        group: _spread_of_sums(columns.n, _means_left(columns), columns.blocks, row_sums[group], grams[group])
        for group, columns in groups.items()
    }


def _plan_passes(groups: dict[int, Columns], n_jobs: int) -> Iterator[list[_Tile]]:
    """Pack the groups' tiles into passes that fit in memory."""
    budget = PASS_ENTRIES // min(max(n_jobs, 2), 16)
    tiles: list[_Tile] = []
    used = 0
    for group, columns in groups.items():
        width = len(columns.positions)
        for first, last in _tile_bounds(width, budget):
            size = (last - first) * (width - first)
            if tiles and used + size > budget:
                yield tiles
                tiles = []
                used = 0
            tiles.append(_Tile(group, first, last))
            used += size
    if tiles:
        yield tiles


def _start_pass(groups: dict[int, Columns], tiles: list[_Tile]) -> tuple[tuple[Floats, Floats], ...]:
    """Return each tile empty, with empty row sums if it is its group's first."""
    return tuple(
        (
            np.zeros((last - first, len(groups[group].positions) - first)),
            np.zeros((groups[group].n_blocks + 1 if first == 0 else 0, 4)),
        )
        for group, first, last in tiles
    )


def _add_to_pass(
    groups: dict[int, Columns],
    tiles: list[_Tile],
    summary: tuple[tuple[Floats, Floats], ...],
    block: Block,
    codes: Ints,
) -> None:
    for (group, first, _), (tile, sums) in zip(tiles, summary, strict=True):
        if len(members := np.flatnonzero(codes == group)):
            columns = groups[group]
            rows = columns.standardise(block, members, np.where(columns.crowded, columns.means, 0.0))
            _add_to_tile(rows, first, tile)
            if first == 0:
                _add_row_sums(*wide_arrays(rows), frozen(_means_left(columns)), frozen(columns.blocks), sums)


def _means_left(columns: Columns) -> Floats:
    return np.where(columns.crowded, 0.0, columns.means / columns.scale)


def _gram_squares(rows: sparse.csr_matrix, n_jobs: int) -> float:
    """Return the sum of squares of X'X, which is also that of XX', from the cheaper of the two."""
    by_rows = gram_operations(np.diff(rows.indptr), rows.shape[1])
    by_columns = gram_operations(np.bincount(rows.indices, minlength=rows.shape[1]), rows.shape[0])
    columns = None
    if by_columns < by_rows:
        rows, columns = rows.tocsc().T, rows.T
    width = rows.shape[1]
    if _suits_blas(rows):
        entries = 4 * SLAB_ENTRIES
        n_jobs = 1  # BLAS has its own threads.
    else:
        n_tasks = math.ceil(min(by_rows, by_columns) / TILE_OPERATIONS)
        entries = min(SLAB_ENTRIES, width**2 // n_tasks)
        columns = rows.tocsc() if columns is None else columns

    def task(bounds: tuple[int, int]) -> float:
        first, last = bounds
        tile = np.zeros((last - first, width - first))
        _add_to_tile(rows, first, tile, columns)
        return _tile_squares(tile)

    return sum(map_tasks(task, _tile_bounds(width, entries), n_jobs=n_jobs, label="V test"))


def _tile_bounds(width: int, entries: int) -> list[tuple[int, int]]:
    """Cut the rows of a ``width`` x ``width`` Gram matrix into tiles of at most about ``entries``."""
    bounds = [0]
    while bounds[-1] < width:
        bounds.append(min(width, bounds[-1] + max(1, entries // (width - bounds[-1]))))
    return list(pairwise(bounds))


def _add_to_tile(rows: sparse.csr_matrix, first: int, tile: Floats, columns: sparse.csc_matrix | None = None) -> None:
    """Add the products of ``rows`` to a tile; ``columns`` is the same matrix as CSC, if that is at hand.

    Sparse data such as single cells go by their nonzeros, and dense data such as genotypes through BLAS.
    """
    if not _suits_blas(rows):
        columns = rows.tocsc() if columns is None else columns
        _scatter_products(*wide_arrays(rows), *wide_arrays(columns)[:2], first, tile)
        return
    step = max(1, SLAB_ENTRIES // rows.shape[1])
    for start in range(0, rows.shape[0], step):
        slab = (rows if step >= rows.shape[0] else rows[start : start + step]).toarray()[:, first:]
        tile += slab[:, : len(tile)].T @ slab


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
def _tile_squares(tile: Floats) -> float:
    """Return a tile's share of the sum of squares."""
    total = 0.0
    for row in range(len(tile)):
        above = tile[row, row + 1 :]
        squares = 0.0
        for k in range(len(above)):
            squares += above[k] * above[k]
        total += 2.0 * squares + tile[row, row] ** 2
    return total
