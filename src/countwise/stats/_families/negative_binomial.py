"""Independent negative binomials with mean ``n_i pi_j`` and one size a feature.

The likelihood has a term for every zero, but those terms are smooth in log depth. Interpolating them between a
few dozen Chebyshev depths replaces the rows by weights on those depths, to about twelve digits, so that the fit
costs two passes over the nonzeros.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse, special

from ..._core.arrays import Floats, Ints
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from ..._core.numerics.concentration import MAX_STEPS, TOLERANCE, gain, gain_slopes, newton_step
from ..._core.numerics.jit import kernel

MIN_SIZE = 1e-8

#: Features fitted by one kernel call, so that Ctrl-C is heard.
_FEATURES_A_CALL = 2048
#: The step of the coarse grid, in log size.
_GRID_STEP = 2.0


def fit_sizes(counts: Matrix, pi: Floats) -> Floats:
    """Return each feature's maximum-likelihood size, which is infinite where the Poisson fits best."""
    whole = counts.load()
    nodes, basis = _depth_basis(whole.row_totals())
    by_feature = whole.to_csr().T
    rows_at = basis.sum(axis=0)
    counts_at = np.ascontiguousarray(by_feature @ basis)
    repeats = sparse.csr_matrix(by_feature)
    sizes = np.full(len(pi), math.inf)
    for first in range(0, len(pi), _FEATURES_A_CALL):
        part = slice(first, first + _FEATURES_A_CALL)
        _fit_features(_repeated_counts(repeats[part]), np.outer(pi[part], nodes), rows_at, counts_at[part], sizes[part])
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


def _repeated_counts(features: sparse.csr_matrix) -> tuple[Ints, Floats, Floats]:
    """Return, in CSR form, each feature's distinct counts above 1 and how often they occur."""
    repeated = np.flatnonzero(features.data > 1)
    owners = np.searchsorted(features.indptr, repeated, side="right") - 1
    values, codes = np.unique(features.data[repeated], return_inverse=True)
    pairs, times = np.unique(owners * len(values) + codes, return_counts=True)
    starts = np.searchsorted(pairs, np.arange(features.shape[0] + 1) * len(values)).astype(np.int64)
    return starts, values[pairs % max(len(values), 1)].astype(np.float64), times.astype(np.float64)


def _sum_excess(sizes: Floats, counts: Floats) -> float:
    """Sum ``log_rising_excess(size, count)``."""
    return gain(sizes, counts, np.ones(len(counts)), 1.0)


class _Feature(NamedTuple):
    """All that one feature's likelihood depends on."""

    #: Its distinct counts above 1, how often each occurs, and as many ones.
    values: Floats
    times: Floats
    ones: Floats
    #: Its mean at each Chebyshev depth, with the rows and the counts that fall to that depth.
    means: Floats
    rows_at: Floats
    counts_at: Floats


@kernel
def _fit_features(
    repeats: tuple[Ints, Floats, Floats], means: Floats, rows_at: Floats, counts_at: Floats, sizes: Floats
) -> None:
    """Set the size of each feature that has counts. ``means`` and ``counts_at`` are (features, depths)."""
    starts, values, times = repeats
    for j in range(len(sizes)):
        if means[j, 0] > 0.0:  # With no counts the likelihood would rise all the way to size 0.
            own = slice(starts[j], starts[j + 1])
            ones = np.ones(starts[j + 1] - starts[j])
            sizes[j] = _best_size(_Feature(values[own], times[own], ones, means[j], rows_at, counts_at[j]))


@kernel
def _best_size(feature: _Feature) -> float:
    """Take the best size of a coarse grid, and refine it by Newton steps between its neighbours."""
    # Past 10,000 times the largest mean, the variance is the Poisson's to four digits.
    top = math.log(1e4 * max(feature.means[-1], 0.01))
    at = trial = top
    best = -math.inf
    while trial > math.log(MIN_SIZE):
        value = _gain_over_poisson(feature, math.exp(trial))
        if value > best:
            at = trial
            best = value
        elif value < best - 20.0:
            break
        trial -= _GRID_STEP
    if at == top and best <= 0.0:
        return math.inf
    bracket = (at - _GRID_STEP, at + _GRID_STEP)
    for _ in range(MAX_STEPS):
        slope, curvature = _slopes(feature, math.exp(at))
        at, bracket, is_found = newton_step(at, slope, curvature, bracket, TOLERANCE)
        if is_found:
            break
    size = max(math.exp(at), MIN_SIZE)
    return size if size < math.inf and _gain_over_poisson(feature, size) > 0.0 else math.inf


@kernel
def _gain_over_poisson(feature: _Feature, size: float) -> float:
    """Return a feature's log-likelihood at ``size`` less the Poisson's."""
    values, times, ones, means, rows_at, counts_at = feature
    total = gain(ones, values, times, size)
    for k in range(len(means)):
        log_growth = math.log1p(means[k] / size)
        total += rows_at[k] * (means[k] - size * log_growth) - counts_at[k] * log_growth
    return total


@kernel
def _slopes(feature: _Feature, size: float) -> tuple[float, float]:
    """Return the first two derivatives of :func:`_gain_over_poisson` in log size."""
    values, times, ones, means, rows_at, counts_at = feature
    slope, curvature = gain_slopes(ones, values, times, size)
    for k in range(len(means)):
        share = means[k] / (size + means[k])
        bend = size * (share - math.log1p(means[k] / size))
        slope += rows_at[k] * bend + counts_at[k] * share
        curvature += rows_at[k] * (bend + size * share * share) - counts_at[k] * share * (1.0 - share)
    return slope, curvature
