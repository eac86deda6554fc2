"""The standardised scores e = sqrt(W) (t - mean of t), and the passes over the counts that use them.

t is a feature's saturating rise in its count, over the row's effective depth
W = alpha0 (digamma(n + alpha0) - digamma(alpha0)). It is sparse. e is dense, and so is only ever applied to vectors.
One pass takes its moments, one for each step of the solver multiplies by e' e, and the last projects the rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, ceil_div, frozen
from ..._core.engine.block import Block
from ..._core.engine.jobs import add_into
from ..._core.engine.matrix import Matrix
from ..._core.engine.threads import run_threads
from ..._core.numerics.jit import kernel, simd_kernel
from ..._core.numerics.jit.vectors import WIDTH, add_to_row, allocate
from ..._core.numerics.special import scaled_digamma_rise
from .._dm.transforms import Score
from .products import TILE_ROWS, PlainRows, Tile, to_strips, to_tile, two_products

#: Added to alpha0 pi in a feature's scale. It is below the 1 of the plain scores, so that rare markers count.
SCALE_FLOOR = 0.1
_PLAIN, _WEIGHTED, _WEIGHTED_SQUARE = range(3)


class Values(NamedTuple):
    """t for each entry of a block, and each row's total and effective depth."""

    entries: Array
    totals: Floats
    depths: Floats


class SparsePart:
    """Computes t, for a positive composition (n_batches, n_features)."""

    def __init__(self, alpha0: float, pi: Floats) -> None:
        self.alpha0 = alpha0
        self.shape = pi.shape
        self._score = Score(alpha0, pi, SCALE_FLOOR)
        # W t at a count of 1.
        self._first_steps = np.ascontiguousarray(1 / np.sqrt(pi + SCALE_FLOOR / alpha0), np.float32)
        self._per_mass = np.ascontiguousarray(1 / (alpha0 * pi), np.float32)

    def of(self, block: Block, codes: Ints) -> Values:
        """Return t for a block, at the rows' own depths."""
        entries = np.empty(len(block.data), np.float32)
        return Values(entries, *self._score.fill_and_measure(block, entries, codes))

    def moved(self, block: Block, codes: Ints, own: Values, common_total: float) -> Array:
        """Return what t would be if every row had ``common_total`` counts."""
        moved = np.empty_like(own.entries)
        # Frozen at each use, since arrays thaw on their way to a Dask worker.
        model = (self.alpha0, frozen(self._first_steps), frozen(self._per_mass))
        _fill_moved(block.arrays, frozen(codes), model, own, common_total, moved)
        return moved


@simd_kernel
def _fill_moved(
    rows: tuple[Ints, Indices, Array],
    codes: Ints,
    model: tuple[float, Array, Array],
    own: Values,
    common_total: float,
    moved: Array,
) -> None:
    """Move t along its slope in log depth, from each row's total to ``common_total``.

    Thinning a count x a little lowers the mean of any f(x) at the rate x (f(x) - f(x - 1)). That rate over f is the
    elasticity, and t's own is that of its rise less that of W.
    """
    indptr, indices, counts = rows
    alpha0, first_steps, per_mass = model
    values, totals, depths = own
    one = np.float32(1.0)
    nothing = np.float32(0.0)
    room = min(len(counts), per_mass.shape[1])
    steps = np.empty(room, np.float32)
    saturations = np.empty(room, np.float32)
    for row in range(len(codes)):
        first = indptr[row]
        last = indptr[row + 1]
        if first == last:
            continue
        depth = np.float32(depths[row])
        depth_elasticity = np.float32(totals[row] / (1.0 + (totals[row] - 1.0) / alpha0) / depths[row])
        distance = np.float32(math.log(common_total / totals[row]))
        # The features' terms are fetched first, which leaves a loop that vectorises.
        columns = indices[first:last]
        batch_steps = first_steps[codes[row]]
        batch_per_mass = per_mass[codes[row]]
        for k in range(len(columns)):
            steps[k] = batch_steps[np.uint32(columns[k])]
            saturations[k] = batch_per_mass[np.uint32(columns[k])]
        row_counts = counts[first:last]
        row_values = values[first:last]
        row_moved = moved[first:last]
        for k in range(len(columns)):
            count = np.float32(row_counts[k])
            elasticity = count * steps[k] / ((one + (count - one) * saturations[k]) * row_values[k] * depth)
            change = distance * (elasticity - depth_elasticity)
            # 1 + change and 1 / (1 - change) have the same slope. The first stays modest, and the second positive.
            row_moved[k] = row_values[k] * (one + max(change, nothing)) / (one - min(change, nothing))


class Moments(NamedTuple):
    """What the first pass finds. Rows with no counts are left out of the means."""

    #: Each row's total count.
    totals: Floats
    #: Each batch's rows that have counts, and the mean of t at which they are centred.
    n_filled_rows: Ints
    centres: Floats
    #: Each feature's sum of e^2.
    column_squares: Floats
    #: The sum of W t^2, by which rounding is judged.
    uncentred_squares: float


class _Rows(NamedTuple):
    """Some rows of t, with the batch and the effective depth of each."""

    values: PlainRows | Tile
    codes: Ints
    depths: Floats


def measure(counts: Matrix, part: SparsePart, codes: Ints, keep_tiles: bool) -> tuple[Moments, list[_Rows]]:
    """Take the moments in one pass. With ``keep_tiles`` also return t, so that later passes need not compute it."""
    n_batches = part.shape[0]
    start = partial(np.zeros, (*part.shape, 4))
    sums, by_block = counts.scan(start, partial(_measure_block, part, keep_tiles), codes)
    totals, block_depths, tiles = zip(*by_block, strict=True)
    depths = np.concatenate(block_depths)
    n_filled_rows = np.bincount(codes[depths > 0], minlength=n_batches)
    centres = with_pooled_mean(sums[..., _PLAIN] / np.maximum(n_filled_rows, 1)[:, None], n_filled_rows)
    batch_depths = np.bincount(codes, depths, n_batches)[:, None]
    squares = sums[..., _WEIGHTED_SQUARE] - 2 * centres * sums[..., _WEIGHTED] + centres**2 * batch_depths
    moments = Moments(
        totals=np.concatenate(totals),
        n_filled_rows=n_filled_rows,
        centres=centres,
        column_squares=np.maximum(squares.sum(axis=0), 0.0),
        uncentred_squares=float(sums[..., _WEIGHTED_SQUARE].sum()),
    )
    return moments, list(chain.from_iterable(tiles))


def with_pooled_mean(means: Floats, n_rows: Ints) -> Floats:
    """Replace the last of the batches' means, which is for rows with no label, by that of all the others' rows."""
    if len(means) == 1:
        return means
    return np.vstack([means[:-1], np.average(means[:-1], axis=0, weights=n_rows[:-1])])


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


@kernel
def _add_moments(indptr: Ints, indices: Indices, values: Array, codes: Ints, depths: Floats, sums: Floats) -> None:
    """Add t, W t and W t^2 to ``sums`` (n_batches, n_features, 4)."""
    for row in range(len(codes)):
        batch_sums = sums[codes[row]]
        depth = depths[row]
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            value = np.float64(values[k])
            add_to_row(batch_sums, indices[k], (value, depth * value, depth * value * value, 0.0))


class _Sums(NamedTuple):
    """t' W (t - mean) v by feature, and the sum of W (t - mean) v by batch."""

    by_feature: Array
    by_batch: Floats


@dataclass(frozen=True)
class Standardised:
    """e, ready to be multiplied. Without ``tiles``, t is computed afresh from each block of the counts."""

    counts: Matrix
    part: SparsePart
    codes: Ints
    centres: Floats
    tiles: list[_Rows]

    def gram_times(self, features: Ints, vectors: Array) -> Array:
        """Return e' e times up to ``WIDTH`` vectors, both on ``features`` alone, in one pass."""
        panel = allocate(self.counts.shape[1])
        panel[features, : vectors.shape[1]] = vectors
        centres = self.centres.astype(np.float32)
        offsets = centres @ panel
        start = partial(_empty_sums, *centres.shape)

        def add_tiles(tiles: Iterator[_Rows]) -> _Sums:
            sums = start()
            for rows in tiles:
                _add_gram_product(panel, offsets, sums, rows)
            return sums

        if self.tiles:
            n_threads = min(self.counts.n_jobs, len(self.tiles))
            shares = [self.tiles[first::n_threads] for first in range(n_threads)]
            sums = reduce(add_into, run_threads(add_tiles, shares, len(self.tiles), self.counts.origin.caller))
        else:
            sums, _ = self.counts.scan(start, partial(_add_block, self.part, panel, offsets), self.codes)
        product = sums.by_feature[features] - centres[:, features].T @ sums.by_batch.astype(np.float32)
        return product[:, : vectors.shape[1]]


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


@simd_kernel
def _centre_and_weigh(codes: Ints, depths: Floats, offsets: Array, by_row: Array, by_batch: Floats) -> None:
    """Turn each row of t v into W (t - mean) v, and add it to its batch's sum."""
    for row in range(len(codes)):
        batch = codes[row]
        for column in range(WIDTH):
            by_row[row, column] = depths[row] * (by_row[row, column] - offsets[batch, column])
            by_batch[batch, column] += by_row[row, column]


class Projection(NamedTuple):
    """What :func:`project` finds. The products are not yet centred."""

    #: t times the axes.
    own: Array
    #: The same at the common total; without one, ``own`` again.
    moved: Array
    #: Each batch's mean of the moved t, over the rows that have counts.
    means: Floats
    #: Each row's sum of e^2.
    squares: Floats
    #: The effective depth of each row, and that at which it is placed.
    depths: Floats
    placed_depths: Floats


def project(
    counts: Matrix, part: SparsePart, codes: Ints, loadings: Array, centres: Floats, common_total: float | None
) -> Projection:
    """Multiply t by ``loadings``. ``centres`` has a row for each batch, and serves only ``squares``."""
    add = partial(_project_block, part, to_strips(loadings), loadings.shape[1], centres, common_total)
    sums, by_block = counts.scan(partial(np.zeros, part.shape), add, codes)
    own, moved, depths, changes = (np.concatenate(pieces) for pieces in zip(*by_block, strict=True))
    is_filled = depths > 0
    means = sums / np.maximum(np.bincount(codes[is_filled], minlength=len(sums)), 1)[:, None]
    squares = depths * ((centres**2).sum(axis=1)[codes] + changes)
    placed_depths = depths if common_total is None else is_filled * scaled_digamma_rise(part.alpha0, common_total)
    return Projection(own, moved, means, squares, depths, placed_depths)


def to_scores(products: Array, offsets: Floats, codes: Ints, depths: Floats) -> Array:
    """Take each batch's ``offsets`` from its rows and weigh them by the root of ``depths``, in place."""
    products -= offsets.astype(np.float32)[codes]
    products *= np.sqrt(depths).astype(np.float32)[:, None]
    return products


def _project_block(
    part: SparsePart,
    strips: list[Array],
    n_axes: int,
    centres: Floats,
    common_total: float | None,
    sums: Floats,
    block: Block,
    codes: Ints,
) -> tuple[Array, Array, Floats, Floats]:
    own = part.of(block, codes)
    moved = own.entries if common_total is None else part.moved(block, codes, own, common_total)
    rows = PlainRows(block.indptr, block.indices, own.entries)
    changes = np.empty(block.n_rows)
    _add_sums(rows, moved, frozen(codes), frozen(centres), sums, changes)
    return *two_products(rows, moved, strips, n_axes), own.depths, changes


@kernel
def _add_sums(rows: PlainRows, moved: Array, codes: Ints, centres: Floats, sums: Floats, changes: Floats) -> None:
    """Add ``moved`` to its batch's ``sums``, and set what a row's entries change in its squared distance."""
    indptr, indices, values = rows
    for row in range(len(codes)):
        centre = centres[codes[row]]
        batch_sums = sums[codes[row]]
        change = 0.0
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            feature = np.uint32(indices[k])
            batch_sums[feature] += moved[k]
            change += values[k] * (values[k] - 2.0 * centre[feature])
        changes[row] = change
