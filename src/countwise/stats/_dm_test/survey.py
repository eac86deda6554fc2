"""The first pass: depths, counts and the histogram, from which levels, fold changes and the fit follow."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from ..._core.numerics.jit import simd_kernel
from ..._core.numerics.jit.vectors import add_to_row, allocate, prefetch
from .._dm.histogram import Collector, Histogram

#: The columns of `Survey.features`: counts, samples with a count, and the sum of sqrt(depth / count) over those.
COUNTS, NONZERO, RARITY = range(3)


class Survey(NamedTuple):
    """What the first pass leaves."""

    #: (n_slots, n_features, 4); the last column is spare, so that a feature's sums are one vector.
    features: Floats
    histogram: Histogram
    depths: Ints


class _Tally(NamedTuple):
    features: Floats
    collector: Collector


def survey(matrix: Matrix, slots: Ints, n_slots: int, batches: Ints, n_batches: int) -> Survey:
    """Sum features by each row's slot, and tally counts by its batch. Rows with -1 are left out."""
    start = partial(_start, n_slots, n_batches, matrix.shape)
    tally, depths = matrix.unwidened().scan(start, _add, slots, batches, finish=_compact)
    return Survey(tally.features, tally.collector.histogram(matrix.n_jobs), np.concatenate(depths))


def _start(n_slots: int, n_batches: int, shape: tuple[int, int]) -> _Tally:
    n_rows, n_features = shape
    return _Tally(
        allocate(n_slots * n_features, 4, np.float64).reshape(n_slots, n_features, 4),
        Collector.empty((n_batches, n_features), n_rows),
    )


def _add(tally: _Tally, block: Block, slots: Ints, batches: Ints) -> Ints:
    depths = block.row_totals().astype(np.int64)
    # The rows of a slot are taken together, while its sums are in cache.
    _add_rows(block.arrays, frozen(slots), depths, np.argsort(slots, kind="stable"), tally.features)
    tally.collector.add(block, batches)
    return depths


def _compact(tally: _Tally) -> _Tally:
    return _Tally(tally.features, tally.collector.compact())


@simd_kernel
def _add_rows(block: tuple[Ints, Indices, Array], slots: Ints, depths: Ints, order: Ints, features: Floats) -> None:
    """Add each row to its slot of ``features``."""
    indptr, indices, data = block
    rarities = np.empty(min(len(data), features.shape[1]))
    for row in order:
        if slots[row] < 0:
            continue
        columns = indices[indptr[row] : indptr[row + 1]]
        counts = data[indptr[row] : indptr[row + 1]]
        own = features[slots[row]]
        depth = np.float32(depths[row])
        for k in range(len(counts)):
            prefetch(own, columns[k])
        for k in range(len(counts)):
            rarities[k] = math.sqrt(depth / np.float32(counts[k]))
        for k in range(len(counts)):
            add_to_row(own, columns[k], (np.float64(counts[k]), 1.0, rarities[k], 0.0))
