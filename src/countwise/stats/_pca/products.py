"""Products of sparse rows with panels, which are float32 matrices whose rows are single vector operands.

The solver multiplies each row by many panels, so the rows are first rearranged into tiles. That costs three products
with e' e, and makes each 1.3 times as fast as in CSR form, or nearly twice with AVX-512.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Indices, Ints, ceil_div, frozen
from ..._core.numerics.jit import bare_kernel, inlined_kernel, kernel
from ..._core.numerics.jit.vectors import WIDTH, allocate, load, prefetch, store, zero

#: The most rows of a tile: one byte numbers them, and their panel takes 16 kB.
TILE_ROWS = 256
#: Panels that lie side by side in a strip, so that an entry fetches its feature's loadings from one place. The sums
#: of more would not fit in the registers of a processor without AVX-512.
_PANELS = 2
_STRIP = _PANELS * WIDTH

#: A feature's row of the large panel is requested so many runs, or entries of a CSR row, before it is needed.
_AHEAD = np.uint64(24)
_ONE = np.uint64(1)


class PlainRows(NamedTuple):
    """Rows in CSR form, with float32 values. ``indptr`` need not start at 0."""

    indptr: Ints
    indices: Indices
    values: Array


class Tile(NamedTuple):
    """A few rows, stored feature by feature, so that their own panel stays in the fastest cache.

    The entries of a feature form a run. Runs are sorted by length, so that the processor foresees their ends.
    """

    #: How many runs have each length from 0 to ``TILE_ROWS``.
    n_runs: Ints
    #: The feature of each run.
    features: Array
    #: The row within the tile (uint8) and the value (float32) of each entry.
    rows: Array
    values: Array


def to_panels(columns: Array, rows: Ints | slice, n_rows: int) -> list[Array]:
    """Deal ``columns`` out to those ``rows`` of panels, which are otherwise 0."""
    panels = [allocate(n_rows) for _ in range(ceil_div(columns.shape[1], WIDTH))]
    for place, panel in enumerate(panels):
        part = columns[:, place * WIDTH : (place + 1) * WIDTH]
        panel[rows, : part.shape[1]] = part
    return panels


def to_tile(rows: PlainRows, n_features: int) -> Tile:
    """Rearrange up to ``TILE_ROWS`` rows."""
    indices = rows.indices[rows.indptr[0] : rows.indptr[-1]]
    lengths = np.zeros(n_features, np.uint32)
    n_runs = np.zeros(TILE_ROWS + 1, np.int64)
    _count_runs(indices, lengths, n_runs)
    features = np.empty(n_runs.sum(), np.uint32)
    tile = Tile(n_runs, features, np.empty(len(indices), np.uint8), np.empty(len(indices), np.float32))
    _fill_tile(rows, lengths, tile)
    return tile


def to_strips(axes: Array) -> list[Array]:
    """Lay out the columns of ``axes`` for :func:`two_products`, as (n_features * _PANELS, WIDTH) arrays."""
    strips = [allocate(len(axes) * _PANELS) for _ in range(ceil_div(axes.shape[1], _STRIP))]
    for place, strip in enumerate(strips):
        columns = axes[:, place * _STRIP : (place + 1) * _STRIP]
        strip.reshape(len(axes), _STRIP)[:, : columns.shape[1]] = columns
    return strips


def two_products(rows: PlainRows, other_values: Array, strips: list[Array], n_axes: int) -> tuple[Array, Array]:
    """Return the rows times the axes, and the same with ``other_values`` in place of theirs."""
    n_rows = len(rows.indptr) - 1
    products = np.empty((len(strips), 2, n_rows * _PANELS, WIDTH), np.float32)
    for strip, (own, other) in zip(strips, products, strict=True):
        _fill_products(rows, other_values, frozen(strip), own, other)
    own, other = np.concatenate(products.reshape(len(strips), 2, n_rows, _STRIP), axis=-1)
    return own[:, :n_axes].copy(), other[:, :n_axes].copy()


@inlined_kernel
def _upcoming(features: Array, place: np.uint64) -> np.int64:
    """Return the feature whose row of the large panel should be requested from memory, when at ``place``."""
    return np.int64(features[min(place + _AHEAD, np.uint64(len(features) - 1))])


@kernel
def _count_runs(indices: Indices, lengths: Array, n_runs: Ints) -> None:
    """Count each feature's entries, and the features that have each positive count."""
    for k in range(len(indices)):
        lengths[np.uint32(indices[k])] += 1
    for length in lengths:
        if length:
            n_runs[length] += 1


@kernel
def _fill_tile(plain: PlainRows, cursors: Array, tile: Tile) -> None:
    """Deal the entries to their runs. ``cursors`` comes as each feature's length, and is used up."""
    indptr, indices, values = plain
    n_runs, features, rows, sorted_values = tile
    next_run = np.zeros(len(n_runs), np.int64)
    next_entry = np.zeros(len(n_runs), np.int64)
    for length in range(1, len(n_runs) - 1):
        next_run[length + 1] = next_run[length] + n_runs[length]
        next_entry[length + 1] = next_entry[length] + length * n_runs[length]
    for feature in range(len(cursors)):
        length = cursors[feature]
        if length:
            features[next_run[length]] = feature
            cursors[feature] = next_entry[length]
            next_run[length] += 1
            next_entry[length] += length
    for row in range(len(indptr) - 1):
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            column = np.uint32(indices[k])
            place = cursors[column]
            cursors[column] = place + 1
            rows[place] = row
            sorted_values[place] = values[k]


@bare_kernel
def add_product(tile: Tile, by_feature: Array, by_row: Array) -> None:
    """Add the tile times the panel ``by_feature`` to the panel ``by_row``, by scattering each feature to its rows."""
    n_runs, features, rows, values = tile
    run = np.uint64(0)
    first = np.uint64(0)
    for length in range(1, len(n_runs)):
        for _ in range(n_runs[length]):
            prefetch(by_feature, _upcoming(features, run))
            factor = load(by_feature, features[run])
            last = first + np.uint64(length)
            for k in range(first, last):
                store(by_row, rows[k], load(by_row, rows[k]) + factor * values[k])
            run += _ONE
            first = last


@bare_kernel
def add_transposed_product(tile: Tile, by_row: Array, by_feature: Array) -> None:
    """Add the tile's transpose times ``by_row`` to ``by_feature``, by gathering each feature's rows.

    Runs of one length go in pairs, so that an addition need not wait for the last.
    """
    n_runs, features, rows, values = tile
    run = np.uint64(0)
    first = np.uint64(0)
    for length in range(1, len(n_runs)):
        for n_left in range(n_runs[length], 0, -2):
            # A run that is left over is paired with itself.
            has_partner = np.uint64(n_left > 1)
            partner = run + has_partner
            gap = has_partner * np.uint64(length)
            prefetch(by_feature, _upcoming(features, run))
            prefetch(by_feature, _upcoming(features, partner))
            total = load(by_feature, features[run])
            partner_total = load(by_feature, features[partner])
            last = first + np.uint64(length)
            for k in range(first, last):
                total = total + load(by_row, rows[k]) * values[k]
                partner_total = partner_total + load(by_row, rows[k + gap]) * values[k + gap]
            store(by_feature, features[run], total)
            store(by_feature, features[partner], partner_total)
            run = partner + _ONE
            first = last + gap


@bare_kernel
def _fill_products(rows: PlainRows, other: Array, strip: Array, own_out: Array, other_out: Array) -> None:
    """Multiply the rows, with their own values and with ``other``, by a strip. All sums stay in registers."""
    indptr, indices, values = rows
    for row in range(len(indptr) - 1):
        own_left = own_right = other_left = other_right = zero(strip)
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            ahead = _PANELS * _upcoming(indices, k)
            prefetch(strip, ahead)
            prefetch(strip, ahead + 1)
            place = _PANELS * np.int64(indices[k])
            left = load(strip, place)
            right = load(strip, place + 1)
            own_left = own_left + left * values[k]
            own_right = own_right + right * values[k]
            other_left = other_left + left * other[k]
            other_right = other_right + right * other[k]
        store(own_out, _PANELS * row, own_left)
        store(own_out, _PANELS * row + 1, own_right)
        store(other_out, _PANELS * row, other_left)
        store(other_out, _PANELS * row + 1, other_right)
