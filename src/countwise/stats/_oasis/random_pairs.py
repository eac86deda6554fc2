"""OASIS-rand: the best of many pairs of f and c that are drawn without looking at the counts."""

from __future__ import annotations

import numpy as np

from ..._core.arrays import Array, Floats, Ints, frozen
from ..._core.numerics.jit import kernel, simd_kernel
from ..._core.numerics.random import bits, branch
from .batches import check_running
from .products import Constraint, deviations
from .tables import Counts, Part, Tables, Weights

#: Contrasts tried with every f, as in the paper.
N_CONTRASTS = 50


def best_pair(tables: Tables, whole: Part, constraint: Constraint, n_f: int, stop: Array) -> tuple[Floats, Floats, int]:
    """Return each table's f and c with the smallest bound, and the number of pairs that were tried."""
    n_c = 1 if constraint.n_groups in (1, 2) else N_CONTRASTS
    counts = whole.counts
    f = np.zeros(counts.column_starts[-1])
    c = np.zeros(counts.row_starts[-1])
    height, width = (int(np.diff(starts).max()) for starts in (counts.row_starts, counts.column_starts))
    room = np.empty((n_f, width)), np.empty((n_f, height)), np.empty(height), np.empty(height, np.int64)
    _try_pairs(*whole, constraint, tables.samples, tables.streams, n_c, *room, frozen(stop), f, c)
    check_running(stop)
    return f, c, n_f * n_c


@kernel
def _try_pairs(
    counts: Counts,
    weights: Weights,
    constraint: Constraint,
    samples: Ints,
    streams: Array,
    n_c: int,
    trial_f: Floats,
    trial_deviations: Floats,
    trial_c: Floats,
    words: Ints,
    stop: Array,
    f: Floats,
    c: Floats,
) -> None:
    """Bit k of a sample's word is its sign in contrast k; the samples of a group share a word."""
    groups, loadings, n_groups, _, _basis = constraint
    for table in range(len(streams)):
        first, last = counts.row_starts[table], counts.row_starts[table + 1]
        start, end = counts.column_starts[table], counts.column_starts[table + 1]
        root = weights.root[first:last]
        spread = weights.spread[first:last]
        state = branch(streams[table], ~np.uint64(0))
        for k in range(len(trial_f)):
            if stop[0]:
                return
            for column in range(end - start):
                state, word = bits(state)
                trial_f[k, column] = word >> np.uint64(63)
            deviations(counts, weights, table, trial_f[k], trial_deviations[k])
        for row in range(first, last):
            drawn = branch(streams[table], groups[row] if n_groups > 0 else samples[row]) >> np.uint64(1)
            words[row - first] = groups[row] if n_c == 1 else np.int64(drawn)
        record = 0.0
        for bit in range(n_c):
            for row in range(last - first):
                sign = 2.0 * ((words[row] >> bit) & 1) - 1.0
                trial_c[row] = sign * root[row] * loadings[first + row] if n_groups > 0 else sign
            k, score = _best_f(trial_c, trial_deviations, root, spread)
            if score > record:
                record = score
                for column in range(end - start):
                    f[start + column] = trial_f[k, column]
                for row in range(last - first):
                    c[first + row] = trial_c[row]


@simd_kernel
def _best_f(c: Floats, trial_deviations: Floats, root: Floats, spread: Floats) -> tuple[int, float]:
    """Return the f that suits ``c`` best, and a score that rises as the bound falls."""
    along = depth = variance = 0.0
    for row in range(len(root)):
        along += c[row] * root[row]
        depth += root[row] * root[row]
    along /= max(depth, 1.0)
    for row in range(len(root)):
        variance += ((c[row] - along * root[row]) * root[row]) ** 2 * spread[row]
    winner = 0
    largest = 0.0
    for k in range(len(trial_deviations)):
        statistic = 0.0
        for row in range(len(root)):
            statistic += c[row] * trial_deviations[k, row]
        if abs(statistic) > largest:
            winner = k
            largest = abs(statistic)
    return winner, largest * largest / (variance + 1e-9)
