"""The matrix e = sqrt(W) (t - mean of t), which is dense, and so is only ever applied to vectors.

Each batch has its own mean, so e is sparse plus a rank for each batch. Where the counts are in memory and there is
room, t is kept as tiles between passes. Otherwise it is computed afresh from each block.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, ceil_div, frozen
from ..._core.engine.block import Block
from ..._core.engine.executor import add_into
from ..._core.engine.matrix import Matrix
from ..._core.engine.threads import run_threads
from ..._core.machine import memory
from ..._core.numerics.jit import kernel, simd_kernel
from ..._core.numerics.jit.vectors import WIDTH, add_to_row, allocate
from .products import BYTES_PER_ENTRY, TILE_ROWS, PlainRows, Tile, to_tile
from .values import SparsePart

#: Tiles are kept if they take no more than this share of the memory.
_KEPT_SHARE = 0.2
_PLAIN, _WEIGHTED, _WEIGHTED_SQUARE = range(3)


class Moments(NamedTuple):
    """The rows' totals and effective depths, and by batch the mean of t and the sums of W, W t and W t^2."""

    totals: Floats
    depths: Floats
    n_filled_rows: Ints
    means: Floats
    total_depth: Floats
    weighted: Floats
    weighted_squares: Floats

    def column_squares(self, means: Floats) -> Floats:
        """Return each column's sum of e^2, when the batches are centred at ``means``."""
        by_batch = self.weighted_squares - 2 * means * self.weighted + means**2 * self.total_depth[:, None]
        return np.maximum(by_batch.sum(axis=0), 0.0)


class _Rows(NamedTuple):
    """Some rows of t, with the batch and the effective depth of each."""

    values: PlainRows | Tile
    codes: Ints
    depths: Floats


class _Sums(NamedTuple):
    """t' W (t - mean) v by feature, and the sum of W (t - mean) v by batch."""

    by_feature: Array
    by_batch: Floats


@dataclass(frozen=True)
class Standardised:
    """The sparse part of e and its moments, as :func:`standardise` makes them."""

    counts: Matrix
    part: SparsePart
    codes: Ints
    moments: Moments
    tiles: list[_Rows] | None

    def gram_times(self, means: Floats, features: Ints, vectors: Array) -> Array:
        """Return e' e times up to ``WIDTH`` vectors, both on ``features`` alone, in one pass."""
        panel = allocate(self.counts.shape[1])
        panel[features, : vectors.shape[1]] = vectors
        means = means.astype(np.float32)
        offsets = means @ panel
        start = partial(_empty_sums, *means.shape)

        def add_tiles(tiles: Iterator[_Rows]) -> _Sums:
            sums = start()
            for rows in tiles:
                _add_gram_product(panel, offsets, sums, rows)
            return sums

        if self.tiles is None:
            sums, _ = self.counts.scan(start, partial(_add_block, self.part, panel, offsets), self.codes)
        else:
            n_threads = min(self.counts.n_jobs, len(self.tiles))
            shares = [self.tiles[first::n_threads] for first in range(n_threads)]
            sums = reduce(add_into, run_threads(add_tiles, shares, len(self.tiles), self.counts.origin.caller))
        product = sums.by_feature[features] - means[:, features].T @ sums.by_batch.astype(np.float32)
        return product[:, : vectors.shape[1]]


def standardise(counts: Matrix, part: SparsePart, codes: Ints) -> Standardised:
    """Take the moments in one pass. Rows with no counts are left out of the means."""
    n_batches, n_features = part.shape
    keep = (
        counts.in_memory
        and counts.n_nonzero is not None
        and BYTES_PER_ENTRY * counts.n_nonzero <= _KEPT_SHARE * memory().n_bytes
    )
    start = partial(np.zeros, (n_batches, n_features, 4))
    sums, by_block = counts.scan(start, partial(_measure_block, part, keep), codes)
    block_totals, block_depths, block_tiles = zip(*by_block, strict=True)
    depths = np.concatenate(block_depths)
    n_filled_rows = np.bincount(codes[depths > 0], minlength=n_batches)
    moments = Moments(
        totals=np.concatenate(block_totals),
        depths=depths,
        n_filled_rows=n_filled_rows,
        means=sums[..., _PLAIN] / np.maximum(n_filled_rows, 1)[:, None],
        total_depth=np.bincount(codes, depths, n_batches).astype(np.float64),
        weighted=sums[..., _WEIGHTED],
        weighted_squares=sums[..., _WEIGHTED_SQUARE],
    )
    return Standardised(counts, part, codes, moments, list(chain.from_iterable(block_tiles)) if keep else None)


def _measure_block(
    part: SparsePart, keep: bool, sums: Floats, block: Block, codes: Ints
) -> tuple[Floats, Floats, list[_Rows]]:
    values, totals, depths = part.of(block, codes)
    _add_moments(block.indptr, block.indices, values, frozen(codes), depths, sums)
    return totals, depths, list(_tiles(block, values, codes, depths)) if keep else []


def _tiles(block: Block, values: Array, codes: Ints, depths: Floats) -> Iterator[_Rows]:
    n_tiles = ceil_div(block.n_rows, TILE_ROWS)
    for first, last in pairwise(np.arange(n_tiles + 1) * block.n_rows // n_tiles):
        rows = PlainRows(block.indptr[first : last + 1], block.indices, values)
        yield _Rows(to_tile(rows, block.n_columns), codes[first:last], depths[first:last])


def _empty_sums(n_batches: int, n_features: int) -> _Sums:
    return _Sums(allocate(n_features), np.zeros((n_batches, WIDTH)))


def _add_block(part: SparsePart, panel: Array, offsets: Array, sums: _Sums, block: Block, codes: Ints) -> None:
    values, _, depths = part.of(block, codes)
    _add_gram_product(panel, offsets, sums, _Rows(PlainRows(block.indptr, block.indices, values), codes, depths))


def _add_gram_product(panel: Array, offsets: Array, sums: _Sums, rows: _Rows) -> None:
    by_row = allocate(len(rows.codes))
    rows.values.add_product(panel, by_row)
    _centre_and_weigh(frozen(rows.codes), rows.depths, frozen(offsets), by_row, sums.by_batch)
    rows.values.add_transposed_product(by_row, sums.by_feature)


@kernel
def _add_moments(indptr: Ints, indices: Indices, values: Array, codes: Ints, depths: Floats, sums: Floats) -> None:
    """Add t, W t and W t^2 to ``sums`` (n_batches, n_features, 4)."""
    for row in range(len(codes)):
        batch_sums = sums[codes[row]]
        depth = depths[row]
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            value = np.float64(values[k])
            add_to_row(batch_sums, indices[k], (value, depth * value, depth * value * value, 0.0))


@simd_kernel
def _centre_and_weigh(codes: Ints, depths: Floats, offsets: Array, by_row: Array, by_batch: Floats) -> None:
    """Turn each row of t v into W (t - mean) v, and add it to its batch's sum."""
    for row in range(len(codes)):
        batch = codes[row]
        for column in range(WIDTH):
            by_row[row, column] = depths[row] * (by_row[row, column] - offsets[batch, column])
            by_batch[batch, column] += by_row[row, column]
