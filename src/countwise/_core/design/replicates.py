"""Cells summed to replicates, and the replicates of a comparison laid out as pairs and singles."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ..arrays import Array, Bools, Floats, Indices, Ints
from ..checks import about, listing
from ..engine.block import Block
from ..engine.matrix import Matrix
from ..engine.totals import sum_groups, sum_groups_with
from ..numerics.jit import kernel
from .comparisons import Comparison, Design, UntestableError


@dataclass(frozen=True)
class Sides:
    """The replicates of one comparison: the group's, then the reference's, each in the order of the samples."""

    totals: Array
    #: The sum of each row of ``totals``.
    depths: Array
    in_group: Bools
    samples: Ints
    n_cells: Ints
    #: Whether a replicate has a partner on the other side. The k-th such replicates of the two sides are a pair.
    paired: Bools
    #: The row of ``totals`` that each of all `Replicates` went into, or -1.
    of_replicates: Ints


@dataclass(frozen=True)
class Replicates:
    """A row of ``totals`` for each stratum, group and sample that share a cell, in that order."""

    design: Design
    totals: Array
    strata: Ints
    groups: Ints
    samples: Ints
    n_cells: Ints
    #: The replicate of each row of the matrix, or -1.
    of_rows: Ints
    #: For counts, the sums over cells of count^2 / depth, with a row for each set of replicates that comparisons take
    #: or leave whole; and that row for each replicate.
    squares: Floats | None
    square_rows: Ints

    @cached_property
    def first_rows(self) -> Ints:
        """The first row of the matrix in each replicate."""
        codes, firsts = np.unique(self.of_rows, return_index=True)
        return firsts[codes >= 0]

    @cached_property
    def depths(self) -> Array:
        """The sum of each row of ``totals``."""
        return self.totals.sum(axis=1)

    @cached_property
    def _has_counts(self) -> Bools:
        # Real values can cancel in a sum.
        return np.asarray(self.totals.any(axis=1) if self.totals.dtype.kind == "f" else self.depths > 0)

    @cached_property
    def _by_sample(self) -> tuple[Array, Ints]:
        """The counts of each sample's groups together in each stratum, and the row of that for each replicate."""
        places = distinct(self.strata, self.samples)[1]
        labelled = np.flatnonzero(self.groups >= 0)
        return _join(self.totals, labelled, places[labelled], int(places.max()) + 1), places

    def rows(self, stratum: int, *, keep_empty: bool = False) -> Ints:
        """Return the replicates of a stratum that have counts."""
        first, last = np.searchsorted(self.strata, [stratum, stratum + 1])
        rows = np.arange(first, last)
        return rows if keep_empty else rows[self._has_counts[first:last]]

    def sides(self, comparison: Comparison, *, keep_empty: bool = False) -> Sides:
        """Gather a comparison's replicates. Against the rest, a sample's other groups are one replicate."""
        rows = self.rows(comparison.stratum, keep_empty=keep_empty)
        side = self.design.sides(comparison, self.strata[rows], self.groups[rows])
        self.design.require_members(comparison, np.count_nonzero(side == 0), np.count_nonzero(side == 1))
        rows = rows[side >= 0]
        side = side[side >= 0]
        (side, samples), places = distinct(side, self.samples[rows])
        on_both = np.bincount(samples)[samples] == 2
        if self.design.paired:
            self._require_pairs(comparison)
        paired = on_both & (self.design.paired is not False)
        of_replicates = np.full(len(self.totals), -1)
        of_replicates[rows] = places
        n_cells, depths = (_join(sizes, rows, places, len(side)) for sizes in (self.n_cells, self.depths))
        totals = self._joined_totals(rows, places, side, samples)
        return Sides(totals, depths, side == 0, samples, n_cells, paired, of_replicates)

    def _joined_totals(self, rows: Ints, places: Ints, side: Ints, samples: Ints) -> Array:
        """Sum ``rows`` by their ``places``. Whole numbers give the rest exactly as the sample less the group."""
        if self.design.reference is not None or self.totals.dtype.kind == "f" or len(rows) < 2 * len(side):
            return _join(self.totals, rows, places, len(side))
        whole, whole_rows = self._by_sample
        a_member = np.empty(len(side), np.int64)
        a_member[places] = rows
        n_own = np.count_nonzero(side == 0)
        _, own, rest = np.intersect1d(samples[:n_own], samples[n_own:], return_indices=True)
        joined = np.empty((len(side), self.totals.shape[1]), self.totals.dtype)
        np.take(self.totals, a_member[:n_own], axis=0, out=joined[:n_own], mode="clip")
        np.take(whole, whole_rows[a_member[n_own:]], axis=0, out=joined[n_own:], mode="clip")
        for target, source in zip(n_own + rest, own, strict=True):
            joined[target] -= joined[source]
        return joined

    @about("paired")
    def _require_pairs(self, comparison: Comparison) -> None:
        """Require every sample to be labelled on both sides, with counts or without."""
        labels, side = self.design.samples, self.design.sides(comparison, self.strata, self.groups)
        lone = np.setxor1d(self.samples[side == 0], self.samples[side == 1])
        if labels is not None and len(lone):
            raise UntestableError(
                f"paired=True needs every sample of {labels.source} in both conditions, but these are in one only: "
                f"{listing(labels.names[code] for code in lone)}. Drop them, or leave paired out."
            )

    def cell_squares(self, members: Ints) -> Floats:
        """Return each feature's sum of count^2 / depth over the cells of a comparison's replicates."""
        assert self.squares is not None  # Only counts are asked for it.
        return self.squares[np.unique(self.square_rows[members])].sum(axis=0)


def sum_replicates(matrix: Matrix, design: Design) -> Replicates:
    """Sum the rows in one pass. Without samples, every row is a replicate."""
    used = design.strata >= 0
    samples = np.arange(len(used)) if design.samples is None else design.samples.codes
    (strata, groups, samples), places = distinct(design.strata[used], design.groups.codes[used], samples[used])
    codes = np.full(len(used), -1, np.int64)
    codes[used] = places
    square_rows = strata if design.reference is None else distinct(strata, groups)[1]
    if matrix.reader.domain == "counts":
        start = partial(np.zeros, (square_rows.max(initial=0) + 1, matrix.shape[1]))
        add = partial(_add_block, square_rows)
        totals, squares = sum_groups_with(matrix, codes, len(strata), start, add)
    else:
        totals = sum_groups(matrix, codes, len(strata))
        squares = None
    return Replicates(design, totals, strata, groups, samples, np.bincount(places), codes, squares, square_rows)


def distinct(*codes: Ints) -> tuple[tuple[Ints, ...], Ints]:
    """Return the distinct combinations of several codes in rising order, and each member's place among them."""
    shape = [int(column.max(initial=0)) + 1 for column in codes]
    flat = np.ravel_multi_index(codes, shape)
    if math.prod(shape) <= len(flat):  # Counting is then faster than sorting.
        is_present = np.bincount(flat) > 0
        return np.unravel_index(np.flatnonzero(is_present), shape), (np.cumsum(is_present) - 1)[flat]
    keys, places = np.unique(flat, return_inverse=True)
    return np.unravel_index(keys, shape), places


def _join(values: Array, rows: Ints, places: Ints, n_places: int) -> Array:
    """Sum some rows of ``values`` by their places."""
    return sparse.csr_matrix((np.ones(len(rows), np.int64), (places, rows)), (n_places, len(values))) @ values


def _add_block(square_rows: Ints, squares: Floats, block: Block, codes: Ints) -> None:
    _add_squares(*block.arrays, block.row_totals(), np.append(square_rows, -1)[codes], squares)


@kernel
def _add_squares(indptr: Ints, indices: Indices, data: Ints, depths: Ints, places: Ints, squares: Floats) -> None:
    """Add count^2 / depth to the row of ``squares`` that is each row's place, unless that is -1."""
    for row in range(len(places)):
        if places[row] >= 0 and depths[row] > 0:
            target = squares[places[row]]
            scale = 1.0 / depths[row]
            for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                target[np.uint32(indices[k])] += data[k] * (data[k] * scale)
