"""The sparse part t of the standardised scores, at each row's own depth or moved to a common one.

t is a feature's saturating rise in its count, over the row's effective depth
W = alpha0 (digamma(n + alpha0) - digamma(alpha0)).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.engine.block import Block
from ..._core.numerics.jit import simd_kernel
from .._dm.model import Score

#: Added to alpha0 pi in a feature's scale. It is below the 1 of the plain scores, so that rare markers count.
SCALE_FLOOR = 0.1


class _Model(NamedTuple):
    """What moves t, by batch and feature: W t at a count of 1, and 1 / (alpha0 pi)."""

    alpha0: float
    first_steps: Array
    per_mass: Array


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
        model = _Model(self.alpha0, frozen(self._first_steps), frozen(self._per_mass))
        _fill_moved(block.arrays, frozen(codes), model, own, common_total, moved)
        return moved


@simd_kernel
def _fill_moved(
    rows: tuple[Ints, Indices, Array], codes: Ints, model: _Model, own: Values, common_total: float, moved: Array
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
