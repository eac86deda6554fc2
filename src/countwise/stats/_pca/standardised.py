"""The standardised scores e = sqrt(W) (t - fit of t), and the passes over the counts that use them.

t is a feature's saturating rise in its count, over the row's effective depth
W = alpha0 (digamma(n + alpha0) - digamma(alpha0)). Its fit is its mean in the row's batch, plus its regression on the
covariates. So e is sparse plus low rank, and is only ever applied to vectors. One pass takes its moments, others
multiply by e' e, and the last projects the rows. The first can multiply too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, ceil_div, frozen
from ..._core.engine.block import Block
from ..._core.engine.executor import add_into, assemble
from ..._core.engine.matrix import Matrix
from ..._core.engine.sample import Sample
from ..._core.engine.threads import run_threads
from ..._core.numerics.jit import bare_kernel, kernel, simd_kernel
from ..._core.numerics.jit.vectors import WIDTH, add_to_row, allocate, load, store
from ..._core.numerics.special import scaled_digamma_rise
from .._dm.model import Score
from .covariates import sum_by_batch
from .outliers import Outliers
from .products import (
    TILE_ROWS,
    PlainRows,
    Tile,
    add_product,
    add_transposed_product,
    to_panels,
    to_strips,
    to_tile,
    two_products,
)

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
        self.pooled_pi = pi[-1]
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
    """What :func:`_measure` finds. Rows with no counts are left out.

    The terms of the fit are the batches and then the covariates.
    """

    #: Each batch's rows that have counts.
    n_filled_rows: Ints
    #: Each feature's coefficient of each term, (n_terms, n_features): its means in the batches, and its slopes.
    coefficients: Floats
    #: The products of the terms with W (t - fit of t), (n_terms, n_features).
    overlaps: Floats
    #: Each feature's sum of e^2.
    column_squares: Floats
    #: Each feature's sum of W t^2, by which rounding is judged.
    uncentred_squares: Floats


class _Rows(NamedTuple):
    """A tile of t, with the batch, the covariates and the effective depth of each row."""

    tile: Tile
    codes: Ints
    covariates: Array
    depths: Floats


class _Parts(NamedTuple):
    """A panel v, and the coefficients times v. Or, for a panel y, t' y and the terms' products with y."""

    by_feature: Array
    by_term: Array


def measure_and_keep(sample: Sample, part: SparsePart, codes: Ints, covariates: Array) -> tuple[Moments, list[_Rows]]:
    """Take the moments of a sample, and return its t as tiles."""
    moments, _, tiles = _measure(sample, part, codes, covariates, type(None), lambda _, block, values, tiles: tiles)
    return moments, list(chain.from_iterable(tiles))


def measure_and_multiply(
    counts: Matrix, of_sample: Standardised, codes: Ints, covariates: Array, features: Ints, axes: Array
) -> tuple[Moments, Array, Array]:
    """Take the moments of all rows, and in the same pass try a sample's weighted ``axes`` on them.

    Returns also e' e times those, and the rows of e that they explain least, as columns. Both are unweighted and on
    ``features`` alone. The fit of t is known only afterwards. So the pass takes the sample's means for it, and the
    difference is made up.
    """
    part = of_sample.part
    n_batches, n_features = part.shape
    centres = of_sample.moments.coefficients[:n_batches]
    rough = np.vstack([centres, np.zeros((covariates.shape[1], n_features))])
    factors = _factors(rough, features, axes)
    start = partial(_empty_trial, n_features, len(rough), len(factors))
    squared_weights = of_sample.weights**2
    add = partial(_try_axes, factors, centres, squared_weights, centres**2 @ squared_weights)
    moments, (sums, far), _ = _measure(counts, part, codes, covariates, start, add)

    shortfall = (moments.coefficients - rough)[:, features] @ axes
    made_up = (moments.overlaps[:, features].T @ shortfall).astype(np.float32)
    product = _less_fit(sums, moments.coefficients, features)[:, : axes.shape[1]] - made_up
    coefficients = moments.coefficients[:, features].astype(np.float32)
    outliers = far.values[:, features].toarray() - coefficients[codes[far.rows]]
    outliers -= covariates[far.rows] @ coefficients[n_batches:]
    return moments, product, outliers.T * np.sqrt(far.depths, dtype=np.float32)


def _empty_trial(n_features: int, n_terms: int, n_factors: int) -> tuple[Sequence[_Parts], Outliers]:
    return _empty_sums(n_features, n_terms, n_factors), Outliers.empty(n_features)


def _try_axes(
    factors: Sequence[_Parts],
    centres: Floats,
    squared_weights: Floats,
    centres_squares: Floats,
    summary: tuple[Sequence[_Parts], Outliers],
    block: Block,
    values: Values,
    tiles: list[_Rows],
) -> None:
    sums, outliers = summary
    along_axes = np.concatenate(_add_products(factors, sums, tiles))
    codes = np.concatenate([rows.codes for rows in tiles])
    changes = np.empty(block.n_rows)
    plain = PlainRows(block.indptr, block.indices, values.entries)
    unused = np.zeros(centres.shape)
    _add_sums(plain, values.entries, frozen(codes), frozen(centres), frozen(squared_weights), unused, changes)
    depths = values.depths
    left = depths * (centres_squares[codes] + changes) - along_axes / np.maximum(depths, 1.0)
    scores = assemble(np.diff(block.indptr), block.indices, values.entries, block.n_columns)
    outliers.take_in(Outliers(left, block.start + np.arange(block.n_rows), scores, depths))


def _measure(
    counts: Matrix | Sample,
    part: SparsePart,
    codes: Ints,
    covariates: Array,
    start: Callable[[], Any],
    add: Callable[[Any, Block, Values, list[_Rows]], Any],
) -> tuple[Moments, Any, Sequence[Any]]:
    """Take the moments in one pass, and make a further scan with ``start`` and ``add`` on the way.

    ``covariates`` are float32, orthonormal, at right angles to the batches, and 0 in the rows with no counts.
    """
    n_batches, n_features = part.shape
    n_covariates = covariates.shape[1]
    start_all = partial(_empty_moments, n_batches, n_features, n_covariates, start)
    (sums, panels, further), by_block = counts.scan(start_all, partial(_measure_block, part, add), codes, covariates)
    block_depths, returned = zip(*by_block, strict=True)
    depths = np.concatenate(block_depths)

    n_filled_rows = np.bincount(codes[depths > 0], minlength=n_batches)
    centres = with_pooled_mean(sums[..., _PLAIN] / np.maximum(n_filled_rows, 1)[:, None], n_filled_rows)
    by_covariate = np.hstack([np.empty((n_features, 0)), *panels]).T
    slopes = by_covariate[:n_covariates]
    coefficients = np.vstack([centres, slopes])

    # The terms' products with W t, and with W times the fit.
    of_scores = np.vstack([sums[..., _WEIGHTED], by_covariate[n_covariates : 2 * n_covariates]])
    weighted = covariates * depths[:, None]
    mixed = sum_by_batch(weighted, codes, n_batches)
    batch_depths = np.bincount(codes, depths, n_batches)[:, None]
    of_fit = np.vstack([batch_depths * centres + mixed @ slopes, mixed.T @ centres + weighted.T @ covariates @ slopes])
    overlaps = of_scores - of_fit
    uncentred_squares = sums[..., _WEIGHTED_SQUARE].sum(axis=0)
    squares = uncentred_squares - np.einsum("tj,tj->j", coefficients, of_scores + overlaps)
    moments = Moments(n_filled_rows, coefficients, overlaps, np.maximum(squares, 0.0), uncentred_squares)
    return moments, further, returned


def with_pooled_mean(means: Floats, n_rows: Ints) -> Floats:
    """Replace the last of the batches' means, which is for rows with no label, by that of all the others' rows."""
    if len(means) == 1:
        return means
    return np.vstack([means[:-1], n_rows[:-1] @ means[:-1] / max(int(n_rows[:-1].sum()), 1)])


def _empty_moments(n_batches: int, n_features: int, n_covariates: int, start: Callable[[], Any]) -> tuple[Any, ...]:
    """Make room for the sums of :func:`_add_moments`, for t' [covariates, W covariates], and for the further scan."""
    panels = tuple(allocate(n_features) for _ in range(ceil_div(2 * n_covariates, WIDTH)))
    return np.zeros((n_batches, n_features, 4)), panels, start()


def _measure_block(
    part: SparsePart, add: Callable[..., Any], summary: tuple[Any, ...], block: Block, codes: Ints, covariates: Array
) -> tuple[Floats, Any]:
    sums, panels, further = summary
    values = part.of(block, codes)
    _add_moments(block.indptr, block.indices, values.entries, frozen(codes), values.depths, sums)
    tiles = list(_tiles(block, values, codes, covariates))
    for rows in tiles if panels else ():
        columns = np.hstack([rows.covariates, rows.covariates * rows.depths[:, None]])
        for by_row, panel in zip(to_panels(columns, slice(None), len(columns)), panels, strict=True):
            add_transposed_product(rows.tile, by_row, panel)
    return values.depths, add(further, block, values, tiles)


def _tiles(block: Block, values: Values, codes: Ints, covariates: Array) -> Iterator[_Rows]:
    n_tiles = ceil_div(block.n_rows, TILE_ROWS)
    codes, covariates = frozen(codes), frozen(np.ascontiguousarray(covariates))
    for first, last in pairwise(np.arange(n_tiles + 1) * block.n_rows // n_tiles):
        tile = to_tile(PlainRows(block.indptr[first : last + 1], block.indices, values.entries), block.n_columns)
        yield _Rows(tile, codes[first:last], covariates[first:last], values.depths[first:last])


@kernel
def _add_moments(indptr: Ints, indices: Indices, values: Array, codes: Ints, depths: Floats, sums: Floats) -> None:
    """Add t, W t and W t^2 to ``sums`` (n_batches, n_features, 4)."""
    for row in range(len(codes)):
        batch_sums = sums[codes[row]]
        depth = depths[row]
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            value = np.float64(values[k])
            add_to_row(batch_sums, indices[k], (value, depth * value, depth * value * value, 0.0))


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
    covariates: Array
    moments: Moments
    weights: Floats
    tiles: Sequence[_Rows] = ()

    def gram_times(self, features: Ints, vectors: Array) -> Array:
        """Return e' e times ``vectors``, both on ``features`` alone, in one pass."""
        weights = self.weights[features, None].astype(np.float32)
        coefficients = self.moments.coefficients
        factors = _factors(coefficients, features, weights * vectors)
        start = partial(_empty_sums, self.part.shape[1], len(coefficients), len(factors))
        if self.tiles:
            n_threads = min(self.counts.n_jobs, len(self.tiles))
            shares = [self.tiles[first::n_threads] for first in range(n_threads)]

            def add_tiles(tiles: Iterator[_Rows]) -> Sequence[_Parts]:
                own_sums = start()
                _add_products(factors, own_sums, tiles)
                return own_sums

            sums = reduce(add_into, run_threads(add_tiles, shares, len(self.tiles), self.counts.origin.caller))
        else:
            sums, _ = self.counts.scan(start, partial(_add_block, self.part, factors), self.codes, self.covariates)
        return weights * _less_fit(sums, coefficients, features)[:, : vectors.shape[1]]

    def coordinates(self, loadings: Array, common_total: float | None) -> Coordinates:
        """Place the rows along ``loadings``, in one pass."""
        moments, codes, weights = self.moments, self.codes, self.weights[:, None]
        n_comps = loadings.shape[1]
        centres, slopes = np.split(moments.coefficients, [self.part.shape[0]])
        slopes = weights * slopes.T
        # The rows' products with the slopes say what the covariates take from their sums of squares.
        axes = np.hstack([weights * loadings, weights * slopes], dtype=np.float32)
        found = project(self.counts, self.part, codes, axes, common_total, centres, self.weights)
        own = found.own
        own -= (centres @ axes).astype(np.float32)[codes]
        overlaps = 2 * own[:, n_comps:] - self.covariates @ (slopes.T @ slopes)
        row_squares = found.depths * (found.squares - (self.covariates * overlaps).sum(axis=1))

        means = with_pooled_mean(found.means, moments.n_filled_rows)
        placed = np.ascontiguousarray(found.moved[:, :n_comps])
        placed -= (means @ axes[:, :n_comps]).astype(np.float32)[codes]
        return Coordinates(
            to_scores(own[:, :n_comps], self.covariates, found.depths),
            row_squares,
            to_scores(placed, self.covariates, found.placed_depths),
            means,
        )


def _factors(coefficients: Floats, features: Ints, vectors: Array) -> list[_Parts]:
    """Lay out vectors on ``features`` for :func:`_add_products`."""
    single = coefficients.astype(np.float32)
    return [_Parts(panel, single @ panel) for panel in to_panels(vectors, features, coefficients.shape[1])]


def _empty_sums(n_features: int, n_terms: int, n_factors: int) -> tuple[_Parts, ...]:
    return tuple(_Parts(allocate(n_features), np.zeros((n_terms, WIDTH))) for _ in range(n_factors))


def _less_fit(sums: Sequence[_Parts], coefficients: Floats, features: Ints) -> Array:
    """Return (t - fit of t)' y on ``features``, given the sums of :func:`_add_products`."""
    by_term = np.hstack([part.by_term for part in sums], dtype=np.float32)
    of_fit = coefficients.take(features, axis=1).astype(np.float32).T @ by_term
    return np.hstack([part.by_feature.take(features, axis=0) for part in sums]) - of_fit


def _add_block(
    part: SparsePart, factors: Sequence[_Parts], sums: Sequence[_Parts], block: Block, codes: Ints, covariates: Array
) -> None:
    _add_products(factors, sums, _tiles(block, part.of(block, codes), codes, covariates))


def _add_products(factors: Sequence[_Parts], sums: Sequence[_Parts], tiles: Iterable[_Rows]) -> list[Array]:
    """Add each factor's products to its sums. Return, tile by tile, each row's sum of y^2 over all factors."""
    by_row = allocate(TILE_ROWS)
    # Frozen here, since arrays thaw on their way to a Dask worker.
    factors = [_Parts(*map(frozen, factor)) for factor in factors]
    squares = []
    for rows in tiles:
        squares.append(np.zeros(len(rows.codes)))
        for factor, own_sums in zip(factors, sums, strict=True):
            _add_gram_product(rows, factor, by_row, own_sums, squares[-1])
    return squares


@bare_kernel
def _add_gram_product(rows: _Rows, factor: _Parts, by_row: Array, sums: _Parts, squares: Floats) -> None:
    """Set ``by_row`` to y = W (t - fit of t) v. Add its products with t and the terms to ``sums``, and its squares."""
    tile, codes, covariates, depths = rows
    n_batches = len(factor.by_term) - covariates.shape[1]
    for row in range(len(codes)):
        fitted = load(factor.by_term, codes[row])
        for covariate in range(covariates.shape[1]):
            fitted = fitted + load(factor.by_term, n_batches + covariate) * covariates[row, covariate]
        store(by_row, row, 0.0 - fitted)
    add_product(tile, factor.by_feature, by_row)
    for row in range(len(codes)):
        store(by_row, row, load(by_row, row) * depths[row])
        for lane in range(WIDTH):
            sums.by_term[codes[row], lane] += by_row[row, lane]
            squares[row] += np.float64(by_row[row, lane]) ** 2
        for covariate in range(covariates.shape[1]):
            for lane in range(WIDTH):
                sums.by_term[n_batches + covariate, lane] += by_row[row, lane] * covariates[row, covariate]
    add_transposed_product(tile, by_row, sums.by_feature)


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
