"""The Gram matrix of a narrow table, with which the search for f need not pass over the counts again.

It is for many tables of some tens of features and a hundred samples or more, whose test it makes twice as fast.

With D the centred table, whose product with f is :func:`.tables.deviations`, the best free contrast is D f, and the
objective is f'G f for G = D'D. G is held in float32, in the corner of a square that suits the widest table.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from ..._core.arrays import Array, Floats
from ..._core.numerics.jit import inlined_kernel, kernel
from ..._core.numerics.jit.vectors import WIDTH, Value, allocate, if_positive, load, store, zero
from .tables import Counts, Weights

#: The widest table that has a G, which then stays in the fastest cache.
_MOST_COLUMNS = 6 * WIDTH
#: The side of the square. A block may reach past a table's last column.
_SIDE = _MOST_COLUMNS + WIDTH
#: Entries of G f that are summed in one pass over f: enough that no sum waits for its last addition.
#: `_plus_row` and `_product_from` spell out so many.
_BLOCK = 8
_Sums: TypeAlias = tuple[Value, ...]
#: Entries of G that take as long as one nonzero, or one row, of the table does.
_ENTRIES_A_NONZERO, _ENTRIES_A_ROW = 6, 30


class Gram(NamedTuple):
    """G, and one vector that is multiplied by it. ``*_lanes`` are views of the same memory."""

    matrix: Array
    matrix_lanes: Array
    product: Array
    product_lanes: Array
    uncentred: Floats  #: The lower triangle of G before centring, in full precision.

    @classmethod
    def allocate(cls) -> Gram:
        """Make arrays that suit the widest table."""
        matrix = allocate(_SIDE**2 // WIDTH)
        product = allocate(_SIDE // WIDTH)
        square = (_SIDE, _SIDE)
        return cls(matrix.reshape(square), matrix, product.reshape(-1), product, np.zeros(square))


@kernel
def is_faster(n_rows: int, n_columns: int, n_nonzero: int) -> bool:
    """Say whether a search with G takes less time than one with the table."""
    return n_columns <= _MOST_COLUMNS and n_columns**2 <= _ENTRIES_A_NONZERO * n_nonzero + _ENTRIES_A_ROW * n_rows


@kernel
def fill(gram: Gram, counts: Counts, weights: Weights, table: int, mass: Floats) -> None:
    """Compute G of one table, given the ``mass`` of its columns. ``gram.uncentred`` is zero before and after."""
    indptr, columns, values, row_starts, _ = counts
    inverse, root, _spread = weights
    matrix, _, _, _, uncentred = gram
    for row in range(np.uint64(row_starts[table]), np.uint64(row_starts[table + 1])):
        scale = (root[row] * inverse[row]) ** 2
        for k in range(indptr[row], indptr[row + 1]):
            column = columns[k]
            weight = values[k] * scale
            for other in range(indptr[row], k + np.uint64(1)):  # Columns rise along a row.
                uncentred[column, columns[other]] += weight * values[other]

    n_columns = np.uint64(len(mass))
    per_count = 1.0 / mass.sum()
    for column in range(n_columns):
        share = mass[column] * per_count
        for other in range(np.uint64(column) + np.uint64(1)):
            matrix[column, other] = matrix[other, column] = uncentred[column, other] - share * mass[other]
            uncentred[column, other] = 0.0


@inlined_kernel
def _plus_row(sums: _Sums, factor: Value, matrix: Array, row: int, start: int) -> _Sums:
    """Add a multiple of a row of G, from column ``start`` on. A tuple stays in registers, as an array would not."""
    own = np.uint64(row)
    return (
        sums[0] + factor * matrix[own, np.uint64(start)],
        sums[1] + factor * matrix[own, np.uint64(start + 1)],
        sums[2] + factor * matrix[own, np.uint64(start + 2)],
        sums[3] + factor * matrix[own, np.uint64(start + 3)],
        sums[4] + factor * matrix[own, np.uint64(start + 4)],
        sums[5] + factor * matrix[own, np.uint64(start + 5)],
        sums[6] + factor * matrix[own, np.uint64(start + 6)],
        sums[7] + factor * matrix[own, np.uint64(start + 7)],
    )


@inlined_kernel
def _product_from(matrix: Array, start: int, n_columns: int, f: Array) -> _Sums:
    """Return a block of the entries of G f. Those past the last column mean nothing."""
    none = zero(f)
    sums: _Sums = (none, none, none, none, none, none, none, none)
    for column in range(n_columns):
        sums = _plus_row(sums, load(f, column), matrix, column, start)
    return sums


@kernel
def objective(matrix: Array, n_columns: int, f: Array) -> Value:
    """Return f'G f."""
    total = zero(f)
    for start in range(0, n_columns, _BLOCK):
        products = _product_from(matrix, start, n_columns, f)
        for k in range(min(_BLOCK, n_columns - start)):
            total += load(f, start + k) * products[k]
    return total


@kernel
def sweep(matrix: Array, n_columns: int, f: Array) -> tuple[Value, Value]:
    """Give each column in turn its best sign for the others as they stand. A lane of zeros stays one.

    Return f'G f, and how much it rose. The first is exact in a lane that did not rise, and near it in the others.
    """
    value = gain = zero(f)
    for start in range(0, n_columns, _BLOCK):
        products = _product_from(matrix, start, n_columns, f)
        for column in range(start, min(start + _BLOCK, n_columns)):
            old = load(f, column)
            own = old * matrix[np.uint64(column), np.uint64(column)]
            pull = products[0] - own
            change = if_positive(pull * (old * -1.0), old * -2.0, 0.0)
            new = old + change
            store(f, column, new)
            value = value + new * pull + old * own
            gain = gain + change * pull * 2.0
            # The block's later entries of G f move up, and take in the change.
            products = _plus_row(products[1:] + products[:1], change, matrix, column, column + 1)
    return value, gain


@kernel
def round_eigenvector(gram: Gram, mass: Floats, n_steps: int, f: Array) -> None:
    """Take lane 0 of ``f`` through ``n_steps`` of power iteration, and then to the signs of its gradient."""
    _, matrix_lanes, product, product_lanes, _ = gram
    runs_a_row = _SIDE // WIDTH
    for step in range(n_steps + 1):
        for run in range((len(mass) + WIDTH - 1) // WIDTH):
            total = zero(product_lanes)
            for column in range(len(mass)):
                total += load(matrix_lanes, column * runs_a_row + run) * f[column, 0]
            store(product_lanes, run, total)
        for column in range(len(mass)):
            if step < n_steps:
                f[column, 0] = product[column] / (mass[column] + 1e-30)
            else:
                f[column, 0] = 1.0 if product[column] > 0.0 else -1.0
