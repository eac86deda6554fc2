"""A batch of tables as one block-diagonal sparse matrix.

A row is a sample with counts in a table, and a column is a feature with counts in it. The sample contrasts
``c`` of a whole batch are then one vector over its rows, and the feature weights ``f`` one over its columns.

The centred table is sparse plus rank one, and is never formed. The kernels of its products work on one table of a
batch. Their ``f``, ``g`` and ``c`` begin at that table's first column and row, and are float64 vectors or float32
lanes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Ints
from ..._core.numerics.jit import kernel
from ..._core.numerics.jit.vectors import Value, add_to_row, if_positive, load, store, zero

# Columns of the sums behind `masses`.
_MASS, _ENERGY = range(2)


class Counts(NamedTuple):
    """The entries of a batch, or of one half of it. Unsigned indices spare the kernels a test for wrap-around."""

    indptr: Array  #: uint64, one a row and one more.
    columns: Array  #: uint32, from 0 in each table.
    values: Array
    row_starts: Ints  #: One a table and one more.
    column_starts: Ints


class Weights(NamedTuple):
    """How each row enters the statistic under the null. All are 0 for a row with no counts."""

    inverse: Floats  #: 1 / n, for the row's total n.
    root: Floats  #: The square root of the effective depth v, which is n under the multinomial.
    spread: Floats  #: Four times the sub-Gaussian variance of the row's mean of f.


class Part(NamedTuple):
    """Counts with their weights: a training half, a held-out half, or the whole."""

    counts: Counts
    weights: Weights


@dataclass(frozen=True)
class Tables:
    """A batch, with each row's total and sample, each column's place in its table, and each table's stream."""

    counts: Counts
    depths: Floats
    samples: Ints
    places: Ints
    streams: Array

    def __len__(self) -> int:
        return len(self.streams)

    def by_row(self, values: Array) -> Array:
        """Repeat each table's value for its rows."""
        return np.repeat(values, np.diff(self.counts.row_starts))

    def by_column(self, values: Array) -> Array:
        """Repeat each table's value for its columns."""
        return np.repeat(values, np.diff(self.counts.column_starts))

    def whole(self, alpha0: Floats) -> Part:
        """Weigh the unsplit tables, given the concentration of each."""
        return weigh(self.counts, self.depths, alpha0)


class Constraint(NamedTuple):
    """What a contrast must obey, row by row.

    With groups, ``c = root * loading * b[group]`` for some b: the loading is 1 for labels, and a covariate is
    the loading of a single group. With ``signs``, c need only agree in sign with such a contrast. Without
    groups, c is orthogonal to the rows of ``basis``, which are orthonormal.
    """

    groups: Ints
    loadings: Floats
    n_groups: int
    signs: bool
    basis: Floats

    @classmethod
    def orthogonal_to(cls, basis: Floats) -> Constraint:
        """Allow any contrast at right angles to ``basis``."""
        return cls(np.empty(0, np.int64), np.empty(0), 0, False, np.ascontiguousarray(basis))


FREE = Constraint.orthogonal_to(np.empty((0, 0)))


def weigh(counts: Counts, depths: Floats, alpha0: Floats) -> Part:
    """Attach the weights for these row totals and each table's concentration."""
    weights = Weights(*np.empty((3, len(depths))))
    _fill_weights(counts.row_starts, depths, alpha0, *weights)
    return Part(counts, weights)


@kernel
def _fill_weights(
    row_starts: Ints, depths: Floats, alpha0: Floats, inverse: Floats, root: Floats, spread: Floats
) -> None:
    """Write the three fields of :class:`Weights` for each row."""
    for table in range(len(alpha0)):
        excess = 1.0 / (alpha0[table] + 1.0)
        for row in range(np.uint64(row_starts[table]), np.uint64(row_starts[table + 1])):
            n = depths[row]
            inverse[row] = 1.0 / n if n > 0.0 else 0.0
            root[row] = math.sqrt(n / (1.0 + (n - 1.0) * excess)) if n > 0.0 else 0.0
            spread[row] = inverse[row] + excess if n > 0.0 else 0.0


def segment_sums(values: Array, starts: Ints) -> Array:
    """Sum the last axis over each table's rows or columns; a table with none gets 0."""
    sums = np.zeros((*values.shape[:-1], len(starts) - 1))
    filled = np.flatnonzero(np.diff(starts))
    sums[..., filled] = np.add.reduceat(values, starts[filled], axis=-1)
    return sums


def reciprocal(values: Array) -> Floats:
    """Return 1 / values, and 0 where they are not positive."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


def unit_length(values: Floats, starts: Ints) -> Floats:
    """Scale each table's part of a vector to length 1, unless it is 0."""
    return values * np.repeat(reciprocal(np.sqrt(segment_sums(values * values, starts))), np.diff(starts))


def composition(tables: Tables) -> Floats:
    """Return each column's share of its table's counts."""
    totals = np.zeros(tables.counts.column_starts[-1])
    _add_columns(tables.counts, totals)
    return totals / tables.by_column(segment_sums(tables.depths, tables.counts.row_starts))


@kernel
def _add_columns(counts: Counts, totals: Floats) -> None:
    """Add each entry to its column of ``totals``."""
    indptr, columns, values, row_starts, column_starts = counts
    for table in range(len(row_starts) - 1):
        own = totals[column_starts[table] :]
        for k in range(indptr[row_starts[table]], indptr[row_starts[table + 1]]):
            own[columns[k]] += values[k]


@kernel
def deviations(counts: Counts, weights: Weights, table: int, f: Array, c: Array) -> None:
    """Set ``c`` to each row's mean of f less the pooled mean, times the root of its depth."""
    indptr, columns, values, row_starts, _ = counts
    inverse, root, _spread = weights
    first, last = np.uint64(row_starts[table]), np.uint64(row_starts[table + 1])
    pooled = zero(f)
    depth = 0.0
    for row in range(first, last):
        mean = zero(f)
        for k in range(indptr[row], indptr[row + 1]):
            mean += load(f, columns[k]) * values[k]
        mean = mean * inverse[row]
        store(c, row - first, mean)
        pooled += mean * (root[row] * root[row])
        depth += root[row] * root[row]
    pooled = pooled * (1.0 / depth if depth > 0.0 else 0.0)
    for row in range(first, last):
        store(c, row - first, (load(c, row - first) - pooled) * root[row])


@kernel
def gradient(counts: Counts, weights: Weights, table: int, c: Array, g: Array) -> None:
    """Set ``g`` to the derivative of the statistic in f: the transpose of :func:`deviations`."""
    indptr, columns, values, row_starts, column_starts = counts
    inverse, root, _spread = weights
    first, last = np.uint64(row_starts[table]), np.uint64(row_starts[table + 1])
    along = zero(c)
    depth = 0.0
    for row in range(first, last):
        along += load(c, row - first) * root[row]
        depth += root[row] * root[row]
    along = along * (1.0 / depth if depth > 0.0 else 0.0)
    for column in range(column_starts[table + 1] - column_starts[table]):
        store(g, column, zero(g))
    for row in range(first, last):
        pull = (load(c, row - first) - along * root[row]) * (root[row] * inverse[row])
        for k in range(indptr[row], indptr[row + 1]):
            store(g, columns[k], load(g, columns[k]) + pull * values[k])


@kernel
def constrain(
    constraint: Constraint, first: int, last: int, root: Floats, new_root: Floats, c: Array, sums: Array, norms: Floats
) -> Value:
    """Replace deviations by the best contrast that is allowed, and return its squared length.

    A contrast of groups is written for the depths ``new_root``. ``sums`` and ``norms`` have an entry for each group.
    """
    groups, loadings, n_groups, signs, basis = constraint
    for k in range(len(basis)):
        overlap = zero(c)
        for row in range(first, last):
            overlap += load(c, row - first) * basis[k, row]
        for row in range(first, last):
            store(c, row - first, load(c, row - first) - overlap * basis[k, row])
    if n_groups > 0:
        for group in range(n_groups):
            store(sums, group, zero(c))
            norms[group] = 1e-30
        for row in range(first, last):
            direction = root[row] * loadings[row]
            store(sums, groups[row], load(sums, groups[row]) + load(c, row - first) * direction)
            norms[groups[row]] += direction * direction
        for row in range(first, last):
            fitted = load(sums, groups[row]) * (new_root[row] * loadings[row] / norms[groups[row]])
            free = load(c, row - first)
            store(c, row - first, if_positive(fitted * free, free, 0.0) if signs else fitted)
    length = zero(c)
    for row in range(last - first):
        length += load(c, row) * load(c, row)
    return length


def centre_covariate(constraint: Constraint, part: Part) -> Constraint:
    """Centre a covariate in each table by depth, and scale it so that its units do not matter."""
    if constraint.n_groups != 1:
        return constraint
    starts = part.counts.row_starts
    depth = part.weights.root**2
    sizes = np.diff(starts)
    share = reciprocal(segment_sums(depth, starts))
    centred = constraint.loadings - np.repeat(segment_sums(depth * constraint.loadings, starts) * share, sizes)
    spread = np.sqrt(segment_sums(depth * centred**2, starts) * share)
    # Covariates arrive scaled to a range of 1, so less than this is the rounding of a constant.
    return constraint._replace(loadings=centred * np.repeat(reciprocal(spread * (spread > 1e-13)), sizes))


def contrasts(part: Part, constraint: Constraint, f: Floats, held_out: Part | None = None) -> Floats:
    """Return the best c for ``f`` in every table, unscaled. A contrast of groups suits the ``held_out`` depths."""
    c = np.empty(len(part.weights.root))
    new_root = (part if held_out is None else held_out).weights.root
    _contrast_each(*part, constraint, new_root, f, c, *np.empty((2, constraint.n_groups)))
    return c


@kernel
def _contrast_each(
    counts: Counts,
    weights: Weights,
    constraint: Constraint,
    new_root: Floats,
    f: Floats,
    c: Floats,
    sums: Floats,
    norms: Floats,
) -> None:
    """Write each table's best contrast for ``f`` into ``c``."""
    for table in range(len(counts.row_starts) - 1):
        first, last = counts.row_starts[table], counts.row_starts[table + 1]
        own = c[first:last]
        deviations(counts, weights, table, f[counts.column_starts[table] :], own)
        depth = 0.0
        for row in range(first, last):
            depth += weights.root[row] * weights.root[row]
        # What is left of a table with no deviation is rounding, which must not be scaled up into a contrast.
        if constrain(constraint, first, last, weights.root, new_root, own, sums, norms) < 1e-26 * depth:
            for row in range(last - first):
                own[row] = 0.0


def gradients(part: Part, c: Floats) -> Floats:
    """Return :func:`gradient` for every table."""
    g = np.empty(part.counts.column_starts[-1])
    _gradient_each(*part, np.ascontiguousarray(c), g)
    return g


@kernel
def _gradient_each(counts: Counts, weights: Weights, c: Floats, g: Floats) -> None:
    """Write each table's gradient into ``g``."""
    for table in range(len(counts.row_starts) - 1):
        gradient(counts, weights, table, c[counts.row_starts[table] :], g[counts.column_starts[table] :])


def masses(part: Part) -> tuple[Floats, Floats]:
    """Return each column's counts weighted to effective depth, and the squared length of the centred column."""
    sums = np.zeros((part.counts.column_starts[-1], 2))
    _add_masses(*part, sums)
    return sums[:, _MASS].copy(), sums[:, _ENERGY].copy()


@kernel
def _add_masses(counts: Counts, weights: Weights, sums: Floats) -> None:
    """Fill the ``sums`` of :func:`masses`, which has a row for each column of the batch."""
    indptr, columns, values, row_starts, column_starts = counts
    inverse, root, _spread = weights
    for table in range(len(row_starts) - 1):
        own = sums[column_starts[table] : column_starts[table + 1]]
        depth = 0.0
        for row in range(np.uint64(row_starts[table]), np.uint64(row_starts[table + 1])):
            weight = root[row]
            scale = inverse[row] * weight
            depth += weight * weight
            for k in range(indptr[row], indptr[row + np.uint64(1)]):
                scaled = values[k] * scale
                add_to_row(own, columns[k], (scaled * weight, scaled * scaled))
        for column in range(len(own)):
            mass = own[column, _MASS]
            if mass > 0.0:
                own[column, _ENERGY] -= mass * mass / depth
