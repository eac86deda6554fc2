"""The spread of squared Euclidean distances, without an N x N matrix.

With Y the centred data, s_i = |y_i|^2, T their sum and S the sum of their centred squares, the centred distances
have the sum of squares N S + 2 (|Y'Y|^2 - T^2 / (N - 1)). Y itself would be dense, so everything is written in
the uncentred rows x and their mean m, through t_i = s_i - |m|^2 = |x_i|^2 - 2 x_i.m, which is 0 for an empty row.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, Floats, Ints, frozen
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from ..._core.numerics.jit import kernel
from .columns import Columns
from .gram import add_block_squares, add_to_tile, gram_squares, tile_bounds, tile_squares, wide_arrays
from .spread import Spread, central_sums

#: Entries of Gram tiles that the threads of one pass hold between them.
PASS_ENTRIES = 1 << 26


def centred_squares(
    n: int, t: Floats, t_squares: Floats, projections: Floats, mean_squares: Floats, gram: Floats
) -> Floats:
    """Return the distances' centred sum of squares from the sums of t, t^2 and (x.m)^2, |m|^2 and |X'X|^2."""
    trace = t + n * mean_squares
    centred_gram = _centred_gram(n, projections, mean_squares, gram)
    return n * (t_squares - t * t / n) + 2 * (centred_gram - trace * trace / (n - 1))


def _centred_gram(n: int, projections: Floats, mean_squares: Floats, gram: Floats) -> Floats:
    return gram - 2 * n * projections + (n * mean_squares) ** 2


def sample_spread(sample: sparse.csr_matrix, blocks: Ints, n_jobs: int) -> Spread:
    """Measure a group that is in memory."""
    means, sums = _sample_sums(sample, blocks)
    grams = np.zeros(len(sums))
    grams[-1] = gram_squares(sample, n_jobs)
    if len(sums) - 1 < len(blocks):
        order = np.argsort(blocks, kind="stable")
        by_column = sample.tocsc()[:, order].T
        for block, (first, last) in enumerate(pairwise(np.searchsorted(blocks[order], np.arange(len(sums))))):
            if last - first > 1:
                grams[block] = gram_squares(by_column[first:last], n_jobs)
    return spread_of_sums(sample.shape[0], means, blocks, sums, grams)


def sample_total(sample: sparse.csr_matrix, n_jobs: int) -> float:
    """Return the centred sum of squares of the whole distances alone."""
    means, sums = _sample_sums(sample, np.zeros(sample.shape[1], np.int64))
    t, t_squares, _, projections = sums[-1]
    mean_squares = np.array((means * means).sum())
    gram = np.array(gram_squares(sample, n_jobs))
    return float(centred_squares(sample.shape[0], t, t_squares, projections, mean_squares, gram))


def _sample_sums(sample: sparse.csr_matrix, blocks: Ints) -> tuple[Floats, Floats]:
    means = np.asarray(sample.sum(axis=0)).ravel() / sample.shape[0]
    sums = np.zeros((blocks.max() + 2, 4))
    _add_row_sums(*wide_arrays(sample), frozen(means), frozen(blocks), sums)
    return means, sums


def spread_of_sums(n: int, means: Floats, blocks: Ints, sums: Floats, grams: Floats) -> Spread:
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


class _Tile(NamedTuple):
    group: int
    first: int
    last: int


@dataclass(frozen=True)
class _Pass:
    """Fills some tiles, and the row sums of each group whose first tile is among them."""

    groups: dict[int, Columns]
    tiles: list[_Tile]

    def start(self) -> tuple[tuple[Floats, Floats], ...]:
        return tuple(
            (
                np.zeros((last - first, len(self.groups[group].positions) - first)),
                np.zeros((self.groups[group].n_blocks + 1 if first == 0 else 0, 4)),
            )
            for group, first, last in self.tiles
        )

    def add(self, summary: tuple[tuple[Floats, Floats], ...], block: Block, codes: Ints) -> None:
        for (group, first, _), (tile, sums) in zip(self.tiles, summary, strict=True):
            if len(members := np.flatnonzero(codes == group)):
                columns = self.groups[group]
                rows = columns.standardise(block, members, np.where(columns.crowded, columns.means, 0.0))
                add_to_tile(rows, first, tile)
                if first == 0:
                    _add_row_sums(*wide_arrays(rows), frozen(_means_left(columns)), frozen(columns.blocks), sums)


def _means_left(columns: Columns) -> Floats:
    return np.where(columns.crowded, 0.0, columns.means / columns.scale)


def plan_passes(groups: dict[int, Columns], n_jobs: int) -> Iterator[list[_Tile]]:
    """Pack the groups' tiles into passes that fit in memory."""
    budget = PASS_ENTRIES // min(max(n_jobs, 2), 16)
    tiles: list[_Tile] = []
    used = 0
    for group, columns in groups.items():
        width = len(columns.positions)
        for first, last in tile_bounds(width, budget):
            size = (last - first) * (width - first)
            if tiles and used + size > budget:
                yield tiles
                tiles = []
                used = 0
            tiles.append(_Tile(group, first, last))
            used += size
    if tiles:
        yield tiles


def streamed_spreads(matrix: Matrix, codes: Ints, groups: dict[int, Columns]) -> dict[int, Spread]:
    """Measure groups from row blocks, wherever they are stored, through the features' Gram matrices."""
    grams = {group: np.zeros(columns.n_blocks + 1) for group, columns in groups.items()}
    row_sums = {}
    for tiles in plan_passes(groups, matrix.n_jobs):
        job = _Pass({group: groups[group] for group, _, _ in tiles}, tiles)
        for (group, first, _), (tile, sums) in zip(tiles, matrix.scan(job.start, job.add, codes)[0], strict=True):
            columns = groups[group]
            grams[group][-1] += tile_squares(tile)
            if columns.n_blocks < len(columns.blocks):
                add_block_squares(tile, frozen(columns.blocks[first:]), grams[group])
            if first == 0:
                row_sums[group] = sums
    return {
        group: spread_of_sums(columns.n, _means_left(columns), columns.blocks, row_sums[group], grams[group])
        for group, columns in groups.items()
    }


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
            sums[block, 0] += t
            sums[block, 1] += t * t
            sums[block, 2] += t * t * t
            sums[block, 3] += dots[block] * dots[block]
            squares[block] = dots[block] = 0.0
