"""What the tests do when depth, or the number of cells in a replicate, follows the comparison.

No size factor makes a shallow sample like a deep one: it has more zeros and more noise. A sum of few cells is noisier
still. So each test measures the `Imbalance`, and beyond a limit applies a remedy:

============  ========================  ========================
test          unequal depth             unequal numbers of cells
============  ========================  ========================
Clipper       thin the counts           drop cells
regression    thin the counts           bound by counting noise
``dm_test``   bound by counting noise   bound by counting noise
============  ========================  ========================

``dm_test`` needs the bound for depth only between pairs: elsewhere the variance of its statistic allows for depth.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import betainc, rel_entr

from ..arrays import Array, Bools, Floats, Indices, Ints, frozen
from ..engine.block import BLOCK_ENTRIES, Block
from ..engine.matrix import Stack
from ..numerics.jit import kernel
from ..numerics.random import State, binomial, branch
from .replicates import Replicates, Sides

# The limits. Thinning removes a bias, which more replicates only make surer, so its limits are of `Imbalance.drift`.
#: Clipper scores a mean of logarithms, which follows depth at every count.
CLIPPER_DEPTH_DRIFT = 0.5
#: The regression models depth, and is biased only as far as real shares are not Beta.
REGRESSION_DEPTH_DRIFT = 2.0
#: A sum over features adds up their biases, while their noise cancels. This is for each tested column.
SUMMED_DEPTH_DRIFT = 0.5
# The other remedies answer a difference in noise, so their limits are of `Imbalance.gap`.
#: Of depth in pairs, and of cells. ``dm_test`` swaps replicates, which is exact only if they are alike.
DM_TEST_GAP = math.log(1.25)
#: The regression weighs replicates by their counts, which allows for most of the noise of few cells.
REGRESSION_CELL_GAP = math.log(2.0)
#: Clipper has thinned the sums to one depth, and dropping cells costs it more power than a bound costs the others.
CLIPPER_CELL_GAP = math.log(2.5)

#: The regression takes no ``rng``, and thins the same way in every call.
_FIXED_SEED = np.uint64(0)


class Imbalance(NamedTuple):
    """How far the log depths of the replicates, or their log numbers of cells, follow a comparison.

    Both fields describe the part of the logarithms that the comparison explains.
    """

    #: Its range. For two sides, the difference of their means.
    gap: float
    #: Its length. For two sides, the gap in standard errors of values with unit spread.
    drift: float

    @classmethod
    def along(cls, explained: Floats) -> Imbalance:
        """Measure what the tested columns of a design explain."""
        return cls(float(np.ptp(explained)), float(np.linalg.norm(explained)))

    @classmethod
    def between(cls, first: Array, second: Array) -> Imbalance:
        """Measure the depths or the numbers of cells of two sides."""
        gap = abs(float(_logs(first).mean() - _logs(second).mean()))
        return cls(gap, gap / math.sqrt(1 / len(first) + 1 / len(second)))


def _logs(sizes: Array) -> Floats:
    return np.log(np.where(sizes > 0, sizes, 1))


# How much to keep, of counts and of cells.


def depth_shares(depths: Array, conditions: Bools, paired: Bools) -> Floats | None:
    """Return the share of its counts that each row keeps for Clipper, or ``None`` if all may stay."""
    first, second = conditions.T
    if Imbalance.between(depths[first], depths[second]).drift <= CLIPPER_DEPTH_DRIFT:
        return None
    return _levelling_shares(depths, first, second, paired)


def cell_shares(n_cells: Ints, in_group: Bools, paired: Bools) -> Floats | None:
    """Return the share of its cells that each replicate keeps for Clipper, or ``None`` if all may stay."""
    if Imbalance.between(n_cells[in_group], n_cells[~in_group]).gap <= CLIPPER_CELL_GAP:
        return None
    return _levelling_shares(n_cells, in_group, ~in_group, paired)


def _levelling_shares(sizes: Array, first: Bools, second: Bools, paired: Bools) -> Floats:
    """Bring each pair down to its lesser member, and the other rows of the greater side down by one factor."""
    logs = _logs(sizes)
    excess = np.zeros(len(sizes))
    excess[first & paired] = logs[first & paired] - logs[second & paired]
    excess[second & paired] = -excess[first & paired]
    first, second = first & ~paired, second & ~paired
    if first.any() and second.any():
        gap = logs[first].mean() - logs[second].mean()
        excess[first], excess[second] = gap, -gap
    return np.exp(-np.maximum(excess, 0.0))


def depth_shares_along(explained: Floats, *, fully: bool = False, limit: float | None = None) -> Floats:
    """Return the share of its counts that each replicate keeps for the regression, given the ``explained`` log depths.

    Where the drift is beyond the ``limit``, they bring it down to the limit, or ``fully`` to nothing.
    """
    limit = REGRESSION_DEPTH_DRIFT if limit is None else limit
    drift = Imbalance.along(explained).drift
    if drift <= limit:
        return np.ones(len(explained))
    removed = 1.0 if fully else 1.0 - limit / drift
    return np.exp((explained.min() - explained) * removed)


# Thinning: discard counts at random, so that deep samples become exchangeable with shallow ones.


@dataclass(frozen=True)
class Thinned(Stack):
    """A stack in which each row keeps a count with its chance ``kept``, the same way in every pass."""

    kept: Floats
    keys: Ints
    seed: State

    def scan(self, start: Callable[[], Any], add: Callable[..., Any], *per_row: Array, **options: Any) -> Any:
        """Make one pass over the thinned rows."""
        return super().scan(start, partial(_add_thinned, add, self.seed), self.kept, self.keys, *per_row, **options)

    def map_rows(self, function: Callable[..., Array], *per_row: Array) -> Array:
        """Apply ``function`` to the thinned rows."""
        return super().map_rows(partial(_map_thinned, function, self.seed), self.kept, self.keys, *per_row)


def _add_thinned(
    add: Callable[..., Any], seed: State, summary: Any, block: Block, kept: Floats, keys: Ints, *per_row: Array
) -> Any:
    return add(summary, _thin(block, kept, keys, seed), *per_row)


def _map_thinned(
    function: Callable[..., Array], seed: State, block: Block, kept: Floats, keys: Ints, *per_row: Array
) -> Array:
    return function(_thin(block, kept, keys, seed), *per_row)


def row_keys(conditions: Bools) -> Ints:
    """Key each row by its place within its condition, so that draws do not depend on the other rows."""
    return (np.cumsum(conditions, axis=0) * conditions).sum(axis=1)


def thin_columns(counts: Floats, kept: Floats) -> Floats:
    """Thin ``counts`` (n_features, n_replicates). A replicate's draws are keyed by its counts, not by its place."""
    if (kept == 1.0).all():
        return counts
    n_features, n_replicates = counts.shape
    checksums = (np.arange(n_features) @ counts).astype(np.int64)
    keys = counts.sum(axis=0).astype(np.int64) ^ (checksums << 20)
    thinned = np.empty_like(counts)
    step = max(BLOCK_ENTRIES // n_features, 1)
    for first in range(0, n_replicates, step):
        some = slice(first, first + step)
        rows = sparse.csr_matrix(counts[:, some].T, dtype=np.int64)
        block = Block(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data, n_features)
        thinned[:, some] = _thin(block, kept[some], keys[some], _FIXED_SEED).to_csr().toarray().T
    return thinned


def _thin(block: Block, kept: Floats, keys: Ints, seed: State) -> Block:
    """Keep each count of a row with its chance ``kept``. The draws depend only on the seed and the row's key."""
    indptr = np.zeros(block.n_rows + 1, np.int64)
    indices = block.indices.copy()
    data = block.data.copy()
    _thin_rows(block.indptr, frozen(kept), frozen(keys), seed, indptr, indices, data)
    return Block(indptr, indices[: indptr[-1]], data[: indptr[-1]], block.n_columns, block.start)


@kernel
def _thin_rows(before: Ints, kept: Floats, keys: Ints, seed: State, after: Ints, indices: Indices, data: Ints) -> None:
    """Thin CSR rows in place and drop the zeros that result; ``before`` and ``after`` are the rows' bounds."""
    written = 0
    for row in range(len(kept)):
        state = branch(seed, keys[row])
        for k in range(before[row], before[row + 1]):
            count = data[k]
            if kept[row] < 1.0:
                state, count = binomial(state, count, kept[row])
            indices[written] = indices[k]
            data[written] = count
            written += count > 0
        after[row + 1] = written


# The bound by counting noise. Replicates vary at least as much as their counts would by chance, so no valid p-value is
# far below that of the counts alone. One whose variance comes from the replicates can be: a rare feature is absent from
# every shallow replicate, which looks like perfect agreement. Counts that come in bursts are counted in bursts.


def bursts_between(replicates: Replicates, sides: Sides) -> Floats | None:
    """Return the size of each feature's bursts if ``dm_test`` needs the bound for these sides, and else ``None``."""
    group, others = sides.in_group, ~sides.in_group
    cell_gap = Imbalance.between(sides.n_cells[group], sides.n_cells[others]).gap
    if cell_gap > DM_TEST_GAP:
        sums = _pearson_sums(np.ascontiguousarray(sides.totals), np.arange(len(group)), sides.depths, sides.n_cells)
        squares = replicates.cell_squares(np.flatnonzero(sides.of_replicates >= 0))
        return _burst_sizes(squares, sums, sides.depths, sides.n_cells, cell_gap)
    if sides.paired.any() and Imbalance.between(sides.depths[group], sides.depths[others]).gap > DM_TEST_GAP:
        return np.ones(sides.totals.shape[1])
    return None


def bursts_along(replicates: Replicates, members: Ints, explained: Floats) -> Floats | None:
    """Do as :func:`bursts_between` for the regression, given the ``explained`` log numbers of the members' cells."""
    cell_gap = Imbalance.along(explained).gap
    if cell_gap <= REGRESSION_CELL_GAP:
        return None
    depths, n_cells = replicates.depths[members], replicates.n_cells[members]
    sums = _pearson_sums(replicates.totals, members, depths, n_cells)
    return _burst_sizes(replicates.cell_squares(members), sums, depths, n_cells, cell_gap)


def _burst_sizes(
    cell_squares: Floats, pearson_sums: tuple[Floats, Floats], depths: Ints, n_cells: Ints, cell_gap: float
) -> Floats:
    """Return how many times more than Poisson counts each feature varies among the cells of a replicate.

    A sum of few cells is noisier than its counts suggest, by this factor. Replicates show the part of that noise which
    they all have, so only the excess of those with fewer cells is counted.
    """
    replicate_squares, expected = pearson_sums
    factors = np.divide(cell_squares - replicate_squares, expected, out=np.ones(len(expected)), where=expected > 0)
    # Bursts grow with a cell's depth. They are measured in the replicates of many cells, and matter in the others.
    has_few = np.log(n_cells) <= np.log(n_cells).mean()
    deeper_by = (depths[has_few].sum() / n_cells[has_few].sum()) / (depths.sum() / n_cells.sum())
    unshared = -np.expm1(-cell_gap)
    return 1.0 + unshared * max(deeper_by, 1.0) * np.maximum(factors - 1.0, 0.0)


@kernel
def _pearson_sums(totals: Ints, rows: Ints, depths: Ints, n_cells: Ints) -> tuple[Floats, Floats]:
    """Return each feature's sums over some ``rows`` of count^2 / depth and of (n_cells - 1) count / depth."""
    squares = np.zeros(totals.shape[1])
    expected = np.zeros(totals.shape[1])
    for k in range(len(rows)):
        counts = totals[rows[k]]
        per_count = 1.0 / depths[k]
        degrees = n_cells[k] - 1.0
        for feature in range(len(counts)):
            share = counts[feature] * per_count
            squares[feature] += share * counts[feature]
            expected[feature] += share * degrees
    return squares, expected


def log_counting_tail(observed: Floats, total: Floats, expected: Floats, raised: Bools) -> Floats:
    """Return the log of the binomial chance of ``observed`` or more of ``total`` where ``raised``, and else or fewer.

    Counts need not be whole. If the chance differs between the parts of a total, the tail is an upper bound.
    """
    chance = np.clip(expected / np.maximum(total, 1e-300), 1e-300, 1.0)
    hits = np.where(raised, observed, total - observed)
    chance = np.where(raised, chance, 1.0 - chance)
    misses = np.maximum(total - hits, 0.0)
    tail = np.where(hits > 0, betainc(np.maximum(hits, 1e-300), misses + 1.0, chance), 1.0)
    chernoff = -rel_entr(hits, total * chance) - rel_entr(misses, total * (1.0 - chance))
    return np.where(tail > 1e-290, np.log(np.maximum(tail, 1e-290)), np.clip(chernoff, -1e300, np.log(1e-290)))
