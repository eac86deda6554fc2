"""The standardised scores e = sqrt(W) (t - fit of t), and the passes over the counts that use them.

t is a feature's saturating rise in its count, over the row's effective depth
W = alpha0 (digamma(n + alpha0) - digamma(alpha0)). Its fit is its mean in the row's batch, plus its regression on the
covariates. So e is sparse plus low rank, and is only ever applied to vectors. One pass takes its moments, one for each
step of the solver multiplies by e' e, and the last projects the rows.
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
from ..._core.engine.executor import add_into
from ..._core.engine.matrix import Matrix
from ..._core.engine.threads import run_threads
from ..._core.numerics.jit import kernel, simd_kernel
from ..._core.numerics.jit.vectors import WIDTH, add_to_row, allocate
from ..._core.numerics.special import scaled_digamma_rise
from .._dm.model import Score
from .covariates import Basis, sum_by_batch, within_batches
from .products import TILE_ROWS, PlainRows, Tile, to_panel, to_strips, to_tile, two_products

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
        self.shape = (pi.shape[0], pi.shape[1])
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
    """What the first pass finds. Rows with no counts are left out."""

    #: Each row's total count.
    totals: Floats
    #: Each batch's rows that have counts, and the mean of t at which they are centred.
    n_filled_rows: Ints
    centres: Floats
    #: The covariates as orthonormal float32 columns, and each feature's slope on each (n_covariates, n_features).
    covariates: Array
    slopes: Floats
    #: Each feature's sum of e^2.
    column_squares: Floats
    #: Each feature's sum of W t^2, by which rounding is judged.
    uncentred_squares: Floats


class _Rows(NamedTuple):
    """Some rows of t, with the batch and the effective depth of each, and their place in the matrix."""

    values: PlainRows | Tile
    codes: Ints
    depths: Floats
    span: slice


def measure(
    counts: Matrix, part: SparsePart, codes: Ints, design: Floats, keep_tiles: bool
) -> tuple[Moments, list[_Rows]]:
    """Take the moments in one pass. With ``keep_tiles`` also return t, so that later passes need not compute it.

    ``design`` is summed against t in single precision, so its columns should be centred and of one length.
    """
    n_batches = part.shape[0]
    start = partial(_empty_moments, *part.shape, design.shape[1])
    add = partial(_measure_block, part, keep_tiles)
    (sums, *panels), by_block = counts.scan(start, add, codes, design.astype(np.float32))
    totals, block_depths, tiles = zip(*by_block, strict=True)
    depths = np.concatenate(block_depths)
    n_filled_rows = np.bincount(codes[depths > 0], minlength=n_batches)
    centres = with_pooled_mean(sums[..., _PLAIN] / np.maximum(n_filled_rows, 1)[:, None], n_filled_rows)
    batch_depths = np.bincount(codes, depths, n_batches)[:, None]
    squares = sums[..., _WEIGHTED_SQUARE] - 2 * centres * sums[..., _WEIGHTED] + centres**2 * batch_depths

    # Only now are the rows with no counts known.
    basis = within_batches(design, codes, n_batches, depths > 0)
    slopes, removed = _regress(basis, panels, sums, centres, codes, depths)
    moments = Moments(
        totals=np.concatenate(totals),
        n_filled_rows=n_filled_rows,
        centres=centres,
        covariates=basis.columns.astype(np.float32),
        slopes=slopes,
        column_squares=np.maximum(squares.sum(axis=0) - removed, 0.0),
        uncentred_squares=sums[..., _WEIGHTED_SQUARE].sum(axis=0),
    )
    return moments, list(chain.from_iterable(tiles))


def _regress(
    basis: Basis, panels: list[Array], sums: Floats, centres: Floats, codes: Ints, depths: Floats
) -> tuple[Floats, Floats]:
    """Return the features' slopes B on the basis Q, and what Q B takes from each one's sum of W (t - centre)^2."""
    n_columns = len(basis.rotation)
    by_design = np.hstack([np.empty((sums.shape[1], 0)), *panels]).T
    slopes = basis.sums(by_design[:n_columns], sums[..., _PLAIN])
    weighted = basis.columns * depths[:, None]
    overlaps = basis.sums(by_design[n_columns : 2 * n_columns], sums[..., _WEIGHTED])
    overlaps -= sum_by_batch(weighted, codes, len(centres)).T @ centres
    return slopes, (slopes * (2 * overlaps - weighted.T @ basis.columns @ slopes)).sum(axis=0)


def with_pooled_mean(means: Floats, n_rows: Ints) -> Floats:
    """Replace the last of the batches' means, which is for rows with no label, by that of all the others' rows."""
    if len(means) == 1:
        return means
    return np.vstack([means[:-1], np.average(means[:-1], axis=0, weights=n_rows[:-1])])


def _empty_moments(n_batches: int, n_features: int, n_columns: int) -> tuple[Array, ...]:
    """Make room for the sums of :func:`_add_moments`, and panels for t' [design, W design]."""
    panels = (allocate(n_features) for _ in range(ceil_div(2 * n_columns, WIDTH)))
    return np.zeros((n_batches, n_features, 4)), *panels


def _measure_block(
    part: SparsePart, keep: bool, summary: tuple[Array, ...], block: Block, codes: Ints, design: Array
) -> tuple[Floats, Floats, list[_Rows]]:
    sums, *panels = summary
    values, totals, depths = part.of(block, codes)
    _add_moments(block.indptr, block.indices, values, frozen(codes), depths, sums)
    columns = np.hstack([design, design * depths[:, None]])
    for place, panel in enumerate(panels):
        by_row = to_panel(columns[:, place * WIDTH : (place + 1) * WIDTH])
        PlainRows(block.indptr, block.indices, values).add_transposed_product(by_row, panel)
    return totals, depths, list(_tiles(block, values, codes, depths)) if keep else []


def _tiles(block: Block, values: Array, codes: Ints, depths: Floats) -> Iterator[_Rows]:
    n_tiles = ceil_div(block.n_rows, TILE_ROWS)
    for first, last in pairwise(np.arange(n_tiles + 1) * block.n_rows // n_tiles):
        rows = PlainRows(block.indptr[first : last + 1], block.indices, values)
        span = slice(block.start + first, block.start + last)
        yield _Rows(to_tile(rows, block.n_columns), codes[first:last], depths[first:last], span)


@kernel
def _add_moments(indptr: Ints, indices: Indices, values: Array, codes: Ints, depths: Floats, sums: Floats) -> None:
    """Add t, W t and W t^2 to ``sums`` (n_batches, n_features, 4)."""
    for row in range(len(codes)):
        batch_sums = sums[codes[row]]
        depth = depths[row]
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            value = np.float64(values[k])
            add_to_row(batch_sums, indices[k], (value, depth * value, depth * value * value, 0.0))


class _Terms(NamedTuple):
    """e times vectors, or e' times them, in its three terms: of t, of the centres and of the slopes."""

    by_feature: Array
    by_batch: Array
    by_covariate: Array


class Coordinates(NamedTuple):
    """What :meth:`Standardised.coordinates` finds."""

    #: e times the axes, and each row's sum of e^2.
    own: Array
    row_squares: Floats
    #: The coordinates at the common total, and each batch's mean of t there.
    placed: Array
    means: Floats


@dataclass(frozen=True)
class Standardised:
    """e with a weight for each feature. Without ``tiles``, t is computed afresh from each block of the counts."""

    counts: Matrix
    part: SparsePart
    codes: Ints
    moments: Moments
    weights: Floats
    tiles: list[_Rows]

    def gram_times(self, features: Ints, vectors: Array) -> Array:
        """Return e' e times up to ``WIDTH`` vectors, both on ``features`` alone, in one pass."""
        weights = self.weights[features, None].astype(np.float32)
        panel = allocate(self.counts.shape[1])
        panel[features, : vectors.shape[1]] = weights * vectors
        centres = self.moments.centres.astype(np.float32)
        slopes = self.moments.slopes.astype(np.float32)
        covariates = self.moments.covariates
        factors = _Terms(panel, centres @ panel, slopes @ panel)
        start = partial(_empty_sums, *self.part.shape, len(slopes))

        def add_tiles(tiles: Iterator[_Rows]) -> _Terms:
            sums = start()
            for rows in tiles:
                _add_gram_product(factors, sums, rows, covariates[rows.span])
            return sums

        if self.tiles:
            n_threads = min(self.counts.n_jobs, len(self.tiles))
            shares = [self.tiles[first::n_threads] for first in range(n_threads)]
            sums = reduce(add_into, run_threads(add_tiles, shares, len(self.tiles), self.counts.origin.caller))
        else:
            sums, _ = self.counts.scan(start, partial(_add_block, self.part, factors), self.codes, covariates)
        of_fit = np.vstack([centres, slopes]).T @ np.vstack([sums.by_batch, sums.by_covariate], dtype=np.float32)
        return weights * (sums.by_feature - of_fit)[features, : vectors.shape[1]]

    def coordinates(self, loadings: Array, common_total: float | None) -> Coordinates:
        """Place the rows along ``loadings``, in one pass."""
        moments, codes, weights = self.moments, self.codes, self.weights[:, None]
        n_comps = loadings.shape[1]
        slopes = weights * moments.slopes.T
        # The rows' products with the slopes say what the covariates take from their sums of squares.
        axes = np.hstack([weights * loadings, weights * slopes], dtype=np.float32)
        found = project(self.counts, self.part, codes, axes, common_total, moments.centres, self.weights)
        own = found.own
        own -= (moments.centres @ axes).astype(np.float32)[codes]
        overlaps = 2 * own[:, n_comps:] - moments.covariates @ (slopes.T @ slopes)
        row_squares = found.depths * (found.squares - (moments.covariates * overlaps).sum(axis=1))

        means = with_pooled_mean(found.means, moments.n_filled_rows)
        placed = np.ascontiguousarray(found.moved[:, :n_comps])
        placed -= (means @ axes[:, :n_comps]).astype(np.float32)[codes]
        return Coordinates(
            to_scores(own[:, :n_comps], moments.covariates, found.depths),
            row_squares,
            to_scores(placed, moments.covariates, found.placed_depths),
            means,
        )


def _empty_sums(n_batches: int, n_features: int, n_covariates: int) -> _Terms:
    return _Terms(allocate(n_features), np.zeros((n_batches, WIDTH)), np.zeros((n_covariates, WIDTH)))


def _add_block(part: SparsePart, factors: _Terms, sums: _Terms, block: Block, codes: Ints, covariates: Array) -> None:
    values, _, depths = part.of(block, codes)
    rows = _Rows(PlainRows(block.indptr, block.indices, values), codes, depths, slice(None))
    _add_gram_product(factors, sums, rows, covariates)


def _add_gram_product(factors: _Terms, sums: _Terms, rows: _Rows, covariates: Array) -> None:
    """Find W (t - fit) v for some rows, and add its products with t, the batches and the covariates to ``sums``."""
    by_row = to_panel(-covariates @ factors.by_covariate)
    rows.values.add_product(factors.by_feature, by_row)
    _centre_and_weigh(frozen(rows.codes), rows.depths, frozen(factors.by_batch), by_row, sums.by_batch)
    rows.values.add_transposed_product(by_row, sums.by_feature)
    sums.by_covariate[:] += covariates.T @ by_row


@simd_kernel
def _centre_and_weigh(codes: Ints, depths: Floats, offsets: Array, by_row: Array, by_batch: Floats) -> None:
    """Take its batch's offsets from each row, multiply it by W, and add it to its batch's sum."""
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
    #: Each row's weighted sum of (t - centre)^2.
    squares: Floats
    #: The effective depth of each row, and that at which it is placed.
    depths: Floats
    placed_depths: Floats


def project(
    counts: Matrix,
    part: SparsePart,
    codes: Ints,
    axes: Array,
    common_total: float | None,
    centres: Floats,
    weights: Floats,
) -> Projection:
    """Multiply t by ``axes``. The batches' ``centres`` and the features' ``weights`` serve only ``squares``."""
    add = partial(_project_block, part, to_strips(axes), axes.shape[1], common_total, centres, weights**2)
    sums, by_block = counts.scan(partial(np.zeros, part.shape), add, codes)
    own, moved, depths, changes = (np.concatenate(pieces) for pieces in zip(*by_block, strict=True))
    is_filled = depths > 0
    means = sums / np.maximum(np.bincount(codes[is_filled], minlength=len(sums)), 1)[:, None]
    squares = (centres**2 @ weights**2)[codes] + changes
    placed_depths = depths if common_total is None else is_filled * scaled_digamma_rise(part.alpha0, common_total)
    return Projection(own, moved, means, squares, depths, placed_depths)


def to_scores(centred: Array, covariates: Array, depths: Floats) -> Array:
    """Regress the orthonormal ``covariates`` out of the rows, and weigh those by the root of ``depths``, in place."""
    if covariates.shape[1]:
        centred -= covariates @ (covariates.T @ centred)
    centred *= np.sqrt(depths).astype(np.float32)[:, None]
    return centred


def _project_block(
    part: SparsePart,
    strips: list[Array],
    n_axes: int,
    common_total: float | None,
    centres: Floats,
    squared_weights: Floats,
    sums: Floats,
    block: Block,
    codes: Ints,
) -> tuple[Array, Array, Floats, Floats]:
    own = part.of(block, codes)
    moved = own.entries if common_total is None else part.moved(block, codes, own, common_total)
    rows = PlainRows(block.indptr, block.indices, own.entries)
    changes = np.empty(block.n_rows)
    _add_sums(rows, moved, frozen(codes), frozen(centres), frozen(squared_weights), sums, changes)
    return *two_products(rows, moved, strips, n_axes), own.depths, changes


@kernel
def _add_sums(
    rows: PlainRows, moved: Array, codes: Ints, centres: Floats, squared_weights: Floats, sums: Floats, changes: Floats
) -> None:
    """Add ``moved`` to its batch's ``sums``, and set what a row's entries change in its squared distance."""
    indptr, indices, values = rows
    for row in range(len(codes)):
        centre = centres[codes[row]]
        batch_sums = sums[codes[row]]
        change = 0.0
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            feature = np.uint32(indices[k])
            batch_sums[feature] += moved[k]
            change += squared_weights[feature] * values[k] * (values[k] - 2.0 * centre[feature])
        changes[row] = change
