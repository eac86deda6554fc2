"""Independent negative binomials with mean ``n_i pi_j`` and one size a feature.

The likelihood has a term for every zero, but those terms are smooth in log depth. Interpolating them between a
few dozen Chebyshev depths replaces the rows by weights on those depths, to about twelve digits, so that the fit
costs one pass over the nonzeros beyond their histogram, in memory or not.
"""

from __future__ import annotations

import math
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from ..._core.arrays import Array, Floats, Ints
from ..._core.checks import check_allocation
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from ..._core.numerics.concentration import MAX_STEPS, TOLERANCE, gain, gain_slopes, newton_step
from ..._core.numerics.jit import kernel
from .._dm.histogram import Histogram, Tally

MIN_SIZE = 1e-8

#: Features fitted by one kernel call, so that Ctrl-C is heard.
_FEATURES_A_CALL = 2048
#: The step of the coarse grid, in log size.
_GRID_STEP = 2.0
#: Damped steps towards the dispersions at the true depths. Each halves the error, unless two features hold most counts.
_DEPTH_STEPS = 40


def fit_sizes(counts: Matrix, histogram: Histogram, *codes: Ints) -> Floats:
    """Return each feature's maximum-likelihood size, which is infinite where the Poisson fits best.

    With ``codes``, as the ``histogram`` was made with, each batch has its own composition and all share the sizes.
    """
    n_batches, n_features = histogram.feature_totals.shape
    batches, totals, times = histogram.totals
    if not len(totals):
        raise ValueError("There are no counts to fit in the selected samples and features.")
    grid = _DepthGrid.spanning(totals)
    shape = (n_batches, n_features, len(grid.depths))
    check_allocation(8 * math.prod(shape) * (counts.n_jobs + 1), f"Fitting {n_batches:,} batches", "Use fewer batches.")
    counts_at, _ = counts.scan(partial(np.zeros, shape), partial(_add_counts_at, grid), *codes)
    rows_at = np.zeros((n_batches, len(grid.depths)))
    np.add.at(rows_at, batches, times[:, None] * grid.weights(totals))

    pi = _shares(histogram.feature_totals, axis=1)
    starts, values, repeats = _repeated_counts(histogram.entries, n_features)
    sizes = np.full(n_features, math.inf)
    step = max(_FEATURES_A_CALL // n_batches, 1)
    for first in range(0, n_features, step):
        part = slice(first, first + step)
        means = np.hstack(list(pi[:, part, None] * grid.depths))
        repeated = (starts[first : first + step + 1], values, repeats)
        _fit_features(repeated, means, rows_at.ravel(), np.hstack(list(counts_at[:, part])), sizes[part])
    return sizes


def sizes_at_true_depth(sizes: Floats, histogram: Histogram) -> Floats:
    """Correct fitted sizes for the noise of the row totals, which stood in for the samples' depths.

    A total follows its abundant features. That hides some of their dispersion, and lends it to the others. To first
    order, with dispersions phi = 1 / size and totals n, the fit finds for feature j

        (1 - pi_j)^2 phi_j + (sum over k != j of pi_k^2 phi_k) - 1 / n.

    These equations are solved for phi >= 0. Each batch counts by its share of the feature's counts.
    """
    pi = _shares(histogram.feature_totals, axis=1)
    weights = _shares(histogram.feature_totals, axis=0)
    mean_total = np.average(histogram.totals.counts, weights=histogram.totals.weights)
    found = np.where(np.isfinite(sizes), 1 / sizes + 1 / mean_total, 0.0)
    kept = np.sum(weights * (1 - pi) ** 2, axis=0)
    own = np.sum(weights * pi**2, axis=0)
    # The start is the solution for a Dirichlet-multinomial. It decides for two features, where many solutions fit.
    dispersions = np.divide(found, np.sqrt(kept), out=np.zeros_like(found), where=kept > 0)
    for _ in range(_DEPTH_STEPS):
        lent = (pi**2 @ dispersions) @ weights - own * dispersions
        solved = np.divide(found - lent, kept, out=np.zeros_like(found), where=(kept > 0) & (found > lent))
        dispersions = (dispersions + solved) / 2
    return np.maximum(np.divide(1, solved, out=np.full_like(found, math.inf), where=solved > 0), MIN_SIZE)


def check_theta(theta: object) -> float:
    """Return one size for all features."""
    if isinstance(theta, bool) or not isinstance(theta, Real) or not float(theta) >= MIN_SIZE:
        raise ValueError(f"theta must be a positive number, from {MIN_SIZE:g} up to inf, not {theta!r}.")
    return float(theta)


def log_likelihood(counts: Matrix, pi: Floats, sizes: Floats) -> float:
    """Return the log-probability of all entries, zeros included. ``pi`` must be positive."""
    totals = counts.map_rows(Block.row_totals)
    totals = totals[totals > 0]
    grid = _DepthGrid.spanning(totals)
    means = np.outer(pi, grid.depths)
    finite = np.isfinite(sizes)
    means[finite] = sizes[finite, None] * np.log1p(means[finite] / sizes[finite, None])
    all_zero = -float(means.sum(axis=0) @ grid.weights(totals).sum(axis=0))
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


class _DepthGrid(NamedTuple):
    """Chebyshev points in log depth, from ``middle - half`` to ``middle + half``."""

    middle: float
    half: float
    depths: Floats
    #: Turns the Chebyshev polynomials at a depth into weights on the points.
    to_weights: Floats

    @classmethod
    def spanning(cls, totals: Array) -> _DepthGrid:
        """Cover some positive row totals."""
        low, high = math.log(totals.min()), math.log(totals.max())
        middle, half = (low + high) / 2, max((high - low) / 2, 0.1)
        points = chebyshev.chebpts1(10 + int(6 * half))
        to_weights = np.linalg.inv(chebyshev.chebvander(points, len(points) - 1)).astype(np.float64)
        return cls(middle, half, np.exp(middle + half * points), to_weights)

    def weights(self, totals: Array) -> Floats:
        """Return the weights (totals, depths) that interpolate a function of depth at each positive total."""
        return chebyshev.chebvander((np.log(totals) - self.middle) / self.half, len(self.depths) - 1) @ self.to_weights


def _add_counts_at(grid: _DepthGrid, counts_at: Floats, block: Block, codes: Ints | None = None) -> None:
    """Spread a block's counts over the grid, into ``counts_at`` (batches, features, depths)."""
    rows, totals = block.to_csr(), block.row_totals()
    batches = np.where(totals > 0, block.batches(codes), -1)
    for batch in np.unique(batches[batches >= 0]):
        members = batches == batch
        counts_at[batch] += rows[members].T @ grid.weights(totals[members])


def _shares(totals: Floats, axis: int) -> Floats:
    return totals / np.maximum(totals.sum(axis=axis, keepdims=True), 1)


def _repeated_counts(entries: Tally, n_features: int) -> tuple[Ints, Floats, Floats]:
    """Return, in CSR form, each feature's counts above 1 and how often they occur."""
    repeated = np.flatnonzero(entries.counts > 1)
    features = entries.keys[repeated] % n_features
    order = repeated[np.argsort(features, kind="stable")]
    starts = np.append(0, np.cumsum(np.bincount(features, minlength=n_features))).astype(np.int64)
    return starts, entries.counts[order], entries.weights[order]


def _sum_excess(sizes: Floats, counts: Floats) -> float:
    """Sum ``log_rising_excess(size, count)``."""
    return gain(sizes, counts, np.ones(len(counts)), 1.0)


class _Feature(NamedTuple):
    """All that one feature's likelihood depends on."""

    #: Its counts above 1, how often each occurs, and as many ones.
    values: Floats
    times: Floats
    ones: Floats
    #: Its mean at each Chebyshev depth of each batch, with the rows and the counts that fall there.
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
        if means[j].max() > 0.0:  # With no counts the likelihood would rise all the way to size 0.
            own = slice(starts[j], starts[j + 1])
            ones = np.ones(starts[j + 1] - starts[j])
            sizes[j] = _best_size(_Feature(values[own], times[own], ones, means[j], rows_at, counts_at[j]))


@kernel
def _best_size(feature: _Feature) -> float:
    """Take the best size of a coarse grid, and refine it by Newton steps between its neighbours."""
    # Past 10,000 times the largest mean, the variance is the Poisson's to four digits.
    top = math.log(1e4 * max(feature.means.max(), 0.01))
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
