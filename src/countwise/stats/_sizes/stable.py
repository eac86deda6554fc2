"""Library sizes as a weighted sum of counts, in which features that vary between samples weigh little.

A sum needs no logarithm, so zeros are harmless, and halving a sample's depth halves its size on average. Trimmed
means of log ratios lack both properties when counts are low.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._core.arrays import Array, Bools, Floats, Ints
from ..._core.engine.block import Block
from ..._core.engine.matrix import Stack

#: Only this many features, those with the most counts, get a weight.
N_CANDIDATES = 3000
#: The first round measures variation against the totals, and each later one against the last sizes.
_ROUNDS = 3
#: The least keeps a size positive when a sample has no weighted feature. The other is beyond any depth.
LEAST_PRIOR, _HUGE_PRIOR = 0.5, 1e18


def candidates(n_counts: Floats) -> Ints:
    """Return the features that may get a weight, in rising order."""
    ranked = np.argsort(-n_counts, kind="stable")[:N_CANDIDATES]
    return np.sort(ranked[n_counts[ranked] > 0])


def stable_weights(stack: Stack, used: Bools) -> tuple[Floats, Floats]:
    """Return the features' weights, and their counts in the ``used`` rows, which have the same sum when weighted."""
    n_counts = _moments(stack, used, np.ones(stack.n_features))[0]
    chosen = candidates(n_counts)
    weights = np.zeros(stack.n_features)
    weights[chosen] = 1.0
    for _ in range(_ROUNDS if len(chosen) else 0):
        sums, squares = _moments(stack, used, weights)[:, chosen]
        sums = np.maximum(sums, 1.0)
        # The squared coefficient of variation of each feature's share, with samples weighted by their size.
        variation = np.maximum(squares * (weights @ n_counts) / sums**2 - 1.0, 0.0)
        # No feature is steadier than its counting noise, whatever few samples happen to show.
        variation = np.maximum(variation, (np.count_nonzero(used) - 1) / sums) + 1e-12
        influence = (variation + np.quantile(variation, 0.25)) ** -2.0
        weights[chosen] = influence / sums
        weights *= n_counts.sum() / (weights @ n_counts)
    return weights, n_counts


def size_prior(weights: Floats, n_counts: Floats, sizes: Floats, totals: Array) -> float:
    """Return the depth at which counting noise moves a ratio of size to total as much as samples truly differ.

    Adding it to both gives the ratio's posterior mean, so a shallow sample is sized mostly by its total.
    """
    noise = float(weights**2 @ n_counts / n_counts.sum()) - 1.0
    seen = float(((sizes - totals) ** 2 / np.maximum(totals, 1)).sum())
    true = (seen - noise * (len(totals) - 1)) / float(totals.sum())
    return min(max(noise / true, LEAST_PRIOR), _HUGE_PRIOR) if true > 0 else _HUGE_PRIOR


def shrunk_sizes(sizes: Floats, totals: Array, prior: float) -> Floats:
    """Pull the sizes towards the totals by a `size_prior`."""
    return totals * ((sizes + prior) / (totals + prior))


def weighted_sizes(stack: Stack, used: Bools, weights: Floats) -> Floats:
    """Return each used row's weighted sum of counts."""
    return stack.map_rows(partial(_weigh, weights), used)


def _weigh(weights: Floats, block: Block, used: Bools) -> Floats:
    return (block.to_csr() @ weights) * used


def _moments(stack: Stack, used: Bools, weights: Floats) -> Floats:
    """Return each feature's sum of counts, and of count^2 / size, over the used rows that have a size."""
    return stack.scan(partial(np.zeros, (2, stack.n_features)), partial(_add_moments, weights), used)[0]


def _add_moments(weights: Floats, moments: Floats, block: Block, used: Bools) -> None:
    sizes = np.repeat(_weigh(weights, block, used), np.diff(block.indptr))
    counts = np.where(sizes > 0, block.data, 0.0)
    moments[0] += np.bincount(block.indices, counts, block.n_columns)
    moments[1] += np.bincount(block.indices, counts * counts / np.where(sizes > 0, sizes, 1.0), block.n_columns)
