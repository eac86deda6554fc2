"""Independent negative binomials with mean ``n_i pi_j`` and one size a feature.

The likelihood has a term for every zero, but those terms are smooth in log depth. Interpolating them between a
few dozen Chebyshev depths replaces the rows by weights on those depths, to about twelve digits, so that the fit
costs two passes over the nonzeros.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse, special

from ..._core.arrays import Floats, Ints
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from ..._core.numerics.jit import kernel
from ..._core.numerics.special import excess_slopes, log_rising_excess

MIN_SIZE = 1e-8

#: Features fitted by one kernel call, so that Ctrl-C is heard.
_FEATURES_A_CALL = 2048


def fit_sizes(counts: Matrix, pi: Floats) -> Floats:
    """Return each feature's maximum-likelihood size, which is infinite where the Poisson fits best."""
    whole = counts.load()
    nodes, basis = _depth_basis(whole.row_totals())
    by_feature = whole.to_csr().T
    rows_at = basis.sum(axis=0)
    counts_at = np.ascontiguousarray(by_feature @ basis)
    repeats = sparse.csr_matrix(by_feature)
    sizes = np.empty(len(pi))
    for first in range(0, len(pi), _FEATURES_A_CALL):
        part = slice(first, first + _FEATURES_A_CALL)
        _fit_features(*_tally(repeats[part]), pi[part].copy(), nodes, rows_at, counts_at[part], sizes[part])
    return sizes


def log_likelihood(counts: Matrix, pi: Floats, sizes: Floats) -> float:
    """Return the log-probability of all entries, zeros included. ``pi`` must be positive."""
    nodes, basis = _depth_basis(counts.map_rows(Block.row_totals))
    means = np.outer(pi, nodes)
    finite = np.isfinite(sizes)
    means[finite] = sizes[finite, None] * np.log1p(means[finite] / sizes[finite, None])
    all_zero = -float(means.sum(axis=0) @ basis.sum(axis=0))
    return all_zero + math.fsum(counts.map_blocks(partial(_gain_over_zeros, pi, sizes)))


def log_probability_of_totals(counts: Matrix, pi: Floats, sizes: Floats) -> float:
    """Return the log-probability of the row totals, which the other nulls take as given.

    A total is taken as negative binomial with the right mean and variance. That is exact for Poisson features
    and for sizes proportional to ``pi``.
    """
    totals = counts.map_rows(Block.row_totals).astype(np.float64)
    spread = float(np.sum(pi**2 / sizes))
    if spread == 0:
        return float(np.sum(special.xlogy(totals, totals) - totals - special.gammaln(totals + 1.0)))
    size = np.full(len(totals), 1 / spread)
    rest = special.xlogy(totals, totals) - (size + totals) * np.log1p(totals / size) - special.gammaln(totals + 1.0)
    return _sum_excess(size, totals) + float(rest.sum())


def _gain_over_zeros(pi: Floats, sizes: Floats, block: Block) -> float:
    x = block.data.astype(np.float64)
    size = sizes[block.indices]
    mean = np.repeat(block.row_totals(), np.diff(block.indptr)) * pi[block.indices]
    return _sum_excess(size, x) + float(np.sum(x * np.log(mean / (1.0 + mean / size)) - special.gammaln(x + 1.0)))


def _depth_basis(totals: Ints) -> tuple[Floats, Floats]:
    """Return depths, and the weights (rows, depths) that interpolate a function of depth at each row."""
    present = totals > 0
    log_depth = np.log(totals[present])
    middle = (log_depth.max() + log_depth.min()) / 2
    half = max(np.ptp(log_depth) / 2, 0.1)
    points = chebyshev.chebpts1(10 + int(6 * half))
    to_nodes = np.linalg.inv(chebyshev.chebvander(points, len(points) - 1))
    basis = np.zeros((len(totals), len(points)))
    basis[present] = chebyshev.chebvander((log_depth - middle) / half, len(points) - 1) @ to_nodes
    return np.exp(middle + half * points), basis


def _tally(features: sparse.csr_matrix) -> tuple[Ints, Floats, Floats]:
    """Return, in CSR form, each feature's distinct counts above 1 and how often they occur."""
    repeated = np.flatnonzero(features.data > 1)
    owners = np.searchsorted(features.indptr, repeated, side="right") - 1
    values, codes = np.unique(features.data[repeated], return_inverse=True)
    pairs, times = np.unique(owners * len(values) + codes, return_counts=True)
    starts = np.searchsorted(pairs, np.arange(features.shape[0] + 1) * len(values)).astype(np.int64)
    return starts, values[pairs % max(len(values), 1)].astype(np.float64), times.astype(np.float64)


@kernel
def _sum_excess(size: Floats, x: Floats) -> float:
    total = 0.0
    for k in range(len(x)):
        total += log_rising_excess(size[k], x[k])
    return total


@kernel
def _gain(values: Floats, times: Floats, means: Floats, rows_at: Floats, counts_at: Floats, size: float) -> float:
    """Return one feature's log-likelihood at ``size`` less the Poisson's."""
    total = 0.0
    for k in range(len(values)):
        total += times[k] * log_rising_excess(size, values[k])
    for k in range(len(means)):
        log_growth = math.log1p(means[k] / size)
        total += rows_at[k] * (means[k] - size * log_growth) - counts_at[k] * log_growth
    return total


@kernel
def _slopes(
    values: Floats, times: Floats, means: Floats, rows_at: Floats, counts_at: Floats, size: float
) -> tuple[float, float]:
    """Return the first two derivatives of :func:`_gain` in log size."""
    slope = curvature = 0.0
    for k in range(len(values)):
        first, second = excess_slopes(size, values[k])
        slope += times[k] * first
        curvature += times[k] * second
    for k in range(len(means)):
        share = means[k] / (size + means[k])
        bend = size * (share - math.log1p(means[k] / size))
        slope += rows_at[k] * bend + counts_at[k] * share
        curvature += rows_at[k] * (bend + size * share * share) - counts_at[k] * share * (1.0 - share)
    return slope, curvature


@kernel
def _fit_feature(values: Floats, times: Floats, means: Floats, rows_at: Floats, counts_at: Floats) -> float:
    """Take the best size of a coarse grid, and refine it by Newton steps between its neighbours."""
    # Past 10,000 times the largest mean, the variance is the Poisson's to four digits.
    at = 0.0
    best = -math.inf
    trial = math.log(1e4 * max(means[-1], 0.01))
    step = 2.0
    top = trial
    while trial > math.log(MIN_SIZE):
        value = _gain(values, times, means, rows_at, counts_at, math.exp(trial))
        if value > best:
            at = trial
            best = value
        elif value < best - 20.0:
            break
        trial -= step
    if at == top and best <= 0.0:
        return math.inf
    low, high = at - step, at + step
    for _ in range(60):
        slope, curvature = _slopes(values, times, means, rows_at, counts_at, math.exp(at))
        low, high = (at, high) if slope > 0.0 else (low, at)
        previous = at
        newton = at - slope / curvature if curvature < 0.0 else math.inf
        at = newton if low <= newton <= high else 0.5 * (low + high)
        if abs(at - previous) < 1e-7:
            break
    size = math.exp(at)
    return size if _gain(values, times, means, rows_at, counts_at, size) > 0.0 else math.inf


@kernel
def _fit_features(
    starts: Ints,
    values: Floats,
    times: Floats,
    pi: Floats,
    nodes: Floats,
    rows_at: Floats,
    counts_at: Floats,
    sizes: Floats,
) -> None:
    means = np.empty(len(nodes))
    for j in range(len(pi)):
        first, last = starts[j], starts[j + 1]
        if counts_at[j].sum() < 0.5:  # With no counts the likelihood would rise all the way to size 0.
            sizes[j] = math.inf
            continue
        for k in range(len(nodes)):
            means[k] = pi[j] * nodes[k]
        sizes[j] = _fit_feature(values[first:last], times[first:last], means, rows_at, counts_at[j])
