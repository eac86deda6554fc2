"""One pass over the nonzeros, reduced to all that the tests and the fold changes depend on.

With b = alpha0 pi_j, a count x has the score g = b (digamma(b + x) - digamma(b)), and a row of n counts has the
weight w = alpha0 (digamma(alpha0 + n) - digamma(alpha0)). Scaled so, they tend to x and n in the multinomial limit.

Under the null g / w has the mean pi_j at any depth, but for a feature that varies more or less than the null says,
that mean drifts with depth. The linear score, g / w = x / n with w a power of n, is less robust and does not drift.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._core.arrays import Floats, Indices, Ints, frozen
from ..._core.block import Block
from ..._core.jit import kernel
from ..._core.matrix import Matrix
from ..._core.special import scaled_digamma_rise

#: The scores of counts up to this are looked up.
_TABLE_DEPTH = 8
_AS_INFINITY = 1e305


_Null: TypeAlias = tuple[Ints, float, float, Floats, Floats]


@dataclass(frozen=True)
class Pool:
    """The samples that are compared with one another, and the null fitted to them.

    ``slots`` gives each group's place in the sums, or -1 if it is outside the pool. It ends in a further -1, which
    the code of a missing label selects.
    """

    slots: Ints
    alpha0: float
    pi: Floats
    mean_depth: float
    #: Whether the score is the linear one.
    linear: bool

    def tables(self) -> tuple[float, Floats, Floats]:
        """Return the power of the linear score's weights (else -1), b, and g for small counts, (depth, n_features)."""
        load = self.mean_depth / self.alpha0
        # The weights grow with depth as the model's do at the mean depth.
        power = load / ((1.0 + load) * math.log1p(load)) if load > 0 else 1.0
        b = np.full(len(self.pi), _AS_INFINITY) if load == 0 else self.alpha0 * self.pi
        steps = np.stack([np.ones_like(b), *(b / (b + m) for m in range(1, _TABLE_DEPTH))])
        return power if self.linear else -1.0, b, np.cumsum(steps, axis=0)


class Side(NamedTuple):
    """Sums over the samples on one side of a comparison: numbers first, then arrays over the features."""

    n_samples: float
    root_weight: float
    weight: float
    cubed_root_weight: float
    squared_weight: float
    weight_per_count: float
    squared_weight_per_count: float
    depth: float
    squared_depth: float
    #: Of alpha0 / (n + alpha0).
    prior_share: float
    score: Floats
    n_counts: Floats
    #: Of x / (n + alpha0).
    damped_count: Floats
    n_nonzero: Floats


class Sums(NamedTuple):
    """What a pass leaves of a pool. `gather` appends one more slot, the sum of the others."""

    #: The numbers of `Side`, (n_slots, 10).
    rows: Floats
    #: The arrays of `Side`, (n_slots, n_features, 4).
    entries: Floats
    #: With y = g / sqrt(w), the pool's sums of y, y w, y^2, y^2 sqrt(w) and y^3, (n_features, 5).
    powers: Floats

    def split(self, slot: int) -> tuple[Side, Side]:
        """Return one slot and the rest of the pool."""
        rows, entries = self.rows[slot], self.entries[slot]
        return Side(*rows, *entries.T), Side(*(self.rows[-1] - rows), *(self.entries[-1] - entries).T)


def gather(matrix: Matrix, codes: Ints, pools: Sequence[Pool]) -> tuple[Sums, ...]:
    """Read the matrix once for all of ``pools``. Rows without counts are left out."""
    nulls = [(pool.slots, pool.alpha0, *pool.tables()) for pool in pools]
    start = partial(_empty, [int(pool.slots.max()) + 1 for pool in pools], matrix.shape[1])
    gathered = matrix.scan(start, partial(_add, nulls), codes)[0]
    return tuple(Sums(_totalled(sums.rows), _totalled(sums.entries), sums.powers) for sums in gathered)


def _totalled(slots: Floats) -> Floats:
    return np.concatenate([slots, slots.sum(axis=0, keepdims=True)])


def _empty(sizes: list[int], n_features: int) -> tuple[Sums, ...]:
    return tuple(Sums(np.zeros((n, 10)), np.zeros((n, n_features, 4)), np.zeros((n_features, 5))) for n in sizes)


def _add(nulls: list[_Null], sums: tuple[Sums, ...], block: Block, codes: Ints) -> None:
    # Taking one group's rows after another keeps that group's sums in cache.
    depths, order = block.row_totals(), np.argsort(codes, kind="stable")
    for (slots, alpha0, power, b, scores), target in zip(nulls, sums, strict=True):
        _add_rows(*block.arrays, depths, order, slots[codes], alpha0, power, frozen(b), frozen(scores), *target)


@kernel
def _add_rows(
    indptr: Ints,
    indices: Indices,
    data: Ints,
    depths: Ints,
    order: Ints,
    slots: Ints,
    alpha0: float,
    power: float,
    b: Floats,
    scores: Floats,
    rows: Floats,
    entries: Floats,
    powers: Floats,
) -> None:
    """Add a block to the three arrays of `Sums`."""
    for row in order:
        slot, depth = slots[row], float(depths[row])
        if slot < 0 or depth == 0.0:
            continue
        weight = scaled_digamma_rise(alpha0, depth) if power < 0.0 else depth**power
        root, per_count = math.sqrt(weight), weight / depth
        inverse_root, damping = 1.0 / root, 1.0 / (depth + alpha0)
        rows[slot, 0] += 1.0
        rows[slot, 1] += root
        rows[slot, 2] += weight
        rows[slot, 3] += weight * root
        rows[slot, 4] += weight * weight
        rows[slot, 5] += per_count
        rows[slot, 6] += weight * per_count
        rows[slot, 7] += depth
        rows[slot, 8] += depth * depth
        rows[slot, 9] += 1.0 / (1.0 + depth / alpha0)
        own = entries[slot]
        columns, counts = indices[indptr[row] : indptr[row + 1]], data[indptr[row] : indptr[row + 1]]
        for k in range(len(counts)):
            j, count = np.uint64(columns[k]), counts[k]
            x = float(count)
            if power >= 0.0:
                score = x * per_count
            elif count <= _TABLE_DEPTH:
                score = scores[np.uint64(count - 1), j]
            else:
                score = scaled_digamma_rise(b[j], x)
            y = score * inverse_root
            own[j, 0] += score
            own[j, 1] += x
            own[j, 2] += x * damping
            own[j, 3] += 1.0
            powers[j, 0] += y
            powers[j, 1] += y * weight
            powers[j, 2] += y * y
            powers[j, 3] += y * score
            powers[j, 4] += y * y * y
