"""The rows of t along given axes, at their own depths and at a common one, in one pass."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Ints, ceil_div, frozen
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from ..._core.numerics.jit import bare_kernel, kernel
from ..._core.numerics.jit.vectors import WIDTH, allocate, load, prefetch, store, zero
from ..._core.numerics.special import scaled_digamma_rise
from .products import PlainRows, upcoming
from .values import SparsePart

#: Panels that lie side by side, so that an entry fetches its feature's loadings from one place. The sums of more
#: would not fit in the registers of a processor without AVX-512.
_PANELS = 2
_STRIP = _PANELS * WIDTH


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


class _Job(NamedTuple):
    """What every block needs; ``strips`` holds the loadings as (n_features * _PANELS, WIDTH) arrays."""

    part: SparsePart
    strips: list[Array]
    n_comps: int
    centres: Floats
    common_total: float | None


def project(
    counts: Matrix, part: SparsePart, codes: Ints, loadings: Array, centres: Floats, common_total: float | None
) -> Projection:
    """Multiply t by ``loadings``. ``centres`` has a row for each batch, and serves only ``squares``."""
    job = _Job(part, _to_strips(loadings), loadings.shape[1], centres, common_total)
    sums, by_block = counts.scan(partial(np.zeros, part.shape), partial(_project_block, job), codes)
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


def _to_strips(loadings: Array) -> list[Array]:
    strips = [allocate(len(loadings) * _PANELS) for _ in range(ceil_div(loadings.shape[1], _STRIP))]
    for place, strip in enumerate(strips):
        columns = loadings[:, place * _STRIP : (place + 1) * _STRIP]
        strip.reshape(len(loadings), _STRIP)[:, : columns.shape[1]] = columns
    return strips


def _project_block(job: _Job, sums: Floats, block: Block, codes: Ints) -> tuple[Array, Array, Floats, Floats]:
    own = job.part.of(block, codes)
    moved = own.entries if job.common_total is None else job.part.moved(block, codes, own, job.common_total)
    rows = PlainRows(block.indptr, block.indices, own.entries)
    products = np.empty((len(job.strips), 2, block.n_rows * _PANELS, WIDTH), np.float32)
    for strip, (own_product, moved_product) in zip(job.strips, products, strict=True):
        _fill_products(rows, moved, frozen(strip), own_product, moved_product)
    joined = np.concatenate(products.reshape(len(job.strips), 2, block.n_rows, _STRIP), axis=-1)
    changes = np.empty(block.n_rows)
    _add_sums(rows, moved, frozen(codes), frozen(job.centres), sums, changes)
    return joined[0, :, : job.n_comps].copy(), joined[1, :, : job.n_comps].copy(), own.depths, changes


@bare_kernel
def _fill_products(rows: PlainRows, moved: Array, strip: Array, own_out: Array, moved_out: Array) -> None:
    """Multiply the rows, with their own values and with ``moved``, by a strip. All sums stay in registers."""
    indptr, indices, values = rows
    for row in range(len(indptr) - 1):
        own_left = own_right = moved_left = moved_right = zero(strip)
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            ahead = _PANELS * upcoming(indices, k)
            prefetch(strip, ahead)
            prefetch(strip, ahead + 1)
            place = _PANELS * np.int64(indices[k])
            left = load(strip, place)
            right = load(strip, place + 1)
            own_left = own_left + left * values[k]
            own_right = own_right + right * values[k]
            moved_left = moved_left + left * moved[k]
            moved_right = moved_right + right * moved[k]
        store(own_out, _PANELS * row, own_left)
        store(own_out, _PANELS * row + 1, own_right)
        store(moved_out, _PANELS * row, moved_left)
        store(moved_out, _PANELS * row + 1, moved_right)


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
