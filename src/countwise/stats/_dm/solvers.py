"""Estimates of the concentration, and of the composition with it, from a histogram."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Ints
from ..._core.numerics.concentration import MAX_ALPHA0, MIN_ALPHA0, best_start, gain, gain_slopes, maximise_many
from ..._core.numerics.jit import kernel
from ..._core.numerics.special import excess_slopes
from .histogram import Histogram

_TOLERANCE = 1e-7


class Estimate(NamedTuple):
    """A concentration, a composition for each batch, and how the search went."""

    alpha0: float
    pi: Floats
    n_iterations: int = 0
    converged: bool = True
    #: The log-likelihood less the multinomial's, if the search has already computed it.
    gain: float | None = None


def log_likelihood(histogram: Histogram, alpha0: float, pi: Floats, known_gain: float | None = None) -> float:
    """Return the log-likelihood, with the multinomial coefficients."""
    reached = gain(*histogram.terms(pi), alpha0) if known_gain is None else known_gain
    return histogram.multinomial_log_likelihood(pi) + reached


def newton(histogram: Histogram, pi: Floats) -> Estimate:
    """Maximise over alpha0 by safeguarded Newton steps."""
    alpha0, reached, n_iterations = maximise_many(*histogram.terms(pi))
    return Estimate(alpha0, pi, n_iterations, gain=reached)


def fixed_point(histogram: Histogram, pi: Floats) -> Estimate:
    """Maximise over alpha0 by Minka's fixed-point map (the paper's A.4)."""
    terms = histogram.terms(pi)
    alpha0, n_iterations, converged = _iterate_map(terms, best_start(*terms))
    return Estimate(alpha0 if gain(*terms, alpha0) > 1e-9 else math.inf, pi, n_iterations, converged)


def _iterate_map(terms: tuple[Floats, Floats, Floats], alpha0: float) -> tuple[float, int, bool]:
    """Find the map's fixed point. The plain map needs thousands of steps at large alpha0, so extrapolate it."""
    share, count, weight = (np.ascontiguousarray(array[terms[2] < 0]) for array in terms)
    n_counts = -float(weight @ count)
    at = math.log(alpha0)
    low = -math.inf
    high = math.inf
    previous: tuple[float, float] | None = None
    for iteration in range(1, 501):
        alpha0 = math.exp(at)
        denominator = n_counts - gain_slopes(share, count, weight, alpha0)[0]
        move = math.log1p(gain_slopes(*terms, alpha0)[0] / denominator)
        if move == 0 or not MIN_ALPHA0 < alpha0 < MAX_ALPHA0:
            return (math.inf if alpha0 >= MAX_ALPHA0 else max(alpha0, MIN_ALPHA0)), iteration, True
        low, high = (at, high) if move > 0 else (low, at)
        rate = 0.0 if previous is None else (move - previous[1]) / (at - previous[0])
        step = -move / rate if rate < 0 else math.copysign(max(abs(move), 0.5), move)
        if abs(step) < _TOLERANCE or high - low < _TOLERANCE:
            return alpha0, iteration, True
        previous = (at, move)
        at = at + min(max(step, -2.0), 2.0)
        if not low < at < high:
            at = (low + high) / 2
    return alpha0, iteration, False


def moments(histogram: Histogram, pi: Floats) -> Estimate:
    """Match how much more often two counts share a feature within a row than across rows.

    That excess is pi (1 - pi) / (alpha0 + 1). Features are weighted by 1 / (pi + 1 / K), for the K that
    have counts: Pearson's weights, tempered so that features seen once or twice do not decide the estimate.
    """
    entries = histogram.entries
    totals = histogram.totals
    n_batches = len(histogram.feature_totals)
    sums = histogram.feature_totals
    depth = totals.totals(n_batches)[:, None]
    squares = np.bincount(entries.keys, entries.weights * entries.counts**2, sums.size)
    squares = squares.reshape(sums.shape)
    depth_squares = np.bincount(totals.keys, totals.weights * totals.counts**2, n_batches)[:, None]
    pairs_within = depth_squares - depth
    pairs_across = depth**2 - depth_squares
    across = (sums**2 - squares) / np.maximum(pairs_across, 1)
    weights = (pairs_across > 0) / (pi + 1 / np.count_nonzero(sums.any(axis=0)))
    excess = float((weights * (squares - sums - pairs_within * across)).sum())
    room = float((weights * pairs_within * (pi - across)).sum())
    return Estimate(max(room / excess - 1, MIN_ALPHA0) if excess > 1e-12 * room > 0 else math.inf, pi)


def joint(histogram: Histogram, start: Estimate, *, by_newton: bool, hold_alpha0: bool) -> Estimate:
    """Maximise over the composition too, from the fixed-composition estimate. The result is never less likely."""
    if hold_alpha0 and math.isinf(start.alpha0):
        return start
    totals = histogram.feature_totals
    pi = start.pi
    alpha0 = start.alpha0 if math.isfinite(start.alpha0) else best_start(*histogram.terms(pi))
    step = _newton_step if by_newton else _fixed_point_step
    converged = False
    n_iterations = 0
    while not converged and n_iterations < (200 if by_newton else 5000):
        new_alpha0, new_pi = step(histogram, totals, alpha0, pi, hold_alpha0)
        change = max(abs(math.log(new_alpha0 / alpha0)), np.abs(new_pi[totals > 0] / pi[totals > 0] - 1).max())
        alpha0 = new_alpha0
        pi = new_pi
        n_iterations = n_iterations + 1
        converged = bool(change < _TOLERANCE or alpha0 >= MAX_ALPHA0)
    if log_likelihood(histogram, alpha0, pi) - log_likelihood(histogram, start.alpha0, start.pi) <= 1e-9:
        return start
    return Estimate(alpha0, pi, start.n_iterations + n_iterations, converged)


def _feature_slopes(histogram: Histogram, totals: Floats, alpha0: float, pi: Floats) -> tuple[Floats, Floats]:
    """Return the derivative of the log-likelihood in each log pi_j, and that derivative's own in log alpha0."""
    slopes = np.zeros((2, pi.size))
    _add_slopes(*histogram.entries, alpha0 * pi.ravel(), slopes)
    return totals + slopes[0].reshape(pi.shape), slopes[1].reshape(pi.shape)


def _normalised(mass: Floats, fallback: Floats) -> Floats:
    """Scale each batch to sum to 1; a batch with no counts keeps its ``fallback``."""
    sums = mass.sum(axis=1, keepdims=True)
    return np.divide(mass, sums, out=fallback.copy(), where=sums > 0)


def _fixed_point_step(
    histogram: Histogram, totals: Floats, alpha0: float, pi: Floats, hold_alpha0: bool
) -> tuple[float, Floats]:
    """Apply the paper's A.6 to the composition, then bring alpha0 to its own fixed point."""
    pi = _normalised(_feature_slopes(histogram, totals, alpha0, pi)[0], pi)
    return (alpha0 if hold_alpha0 else min(_iterate_map(histogram.terms(pi), alpha0)[0], MAX_ALPHA0)), pi


def _newton_step(
    histogram: Histogram, totals: Floats, alpha0: float, pi: Floats, hold_alpha0: bool
) -> tuple[float, Floats]:
    """Take a damped Newton step in O(K): the Hessian is diagonal but for alpha0 and one constraint a batch."""
    slope, mixed = _feature_slopes(histogram, totals, alpha0, pi)
    compliance = np.divide(1.0, slope - mixed, out=np.zeros_like(pi), where=totals > 0)

    def respond(force: Floats) -> Floats:
        """Return the relative change of pi under ``force`` that keeps each batch's sum at 1."""
        stiffness = np.maximum((pi * pi * compliance).sum(axis=1, keepdims=True), 1e-300)
        return compliance * (force - pi * (pi * force * compliance).sum(axis=1, keepdims=True) / stiffness)

    move = 0.0
    if not hold_alpha0:
        first, second = gain_slopes(*histogram.terms(pi), alpha0)
        first, second = first + (mixed * respond(slope)).sum(), second + (mixed * respond(mixed)).sum()
        move = min(max(-first / second, -2.0), 2.0) if second < 0 else math.copysign(1.0, first)
    relative = respond(slope + move * mixed)
    reached = log_likelihood(histogram, alpha0, pi)
    for damping in 0.5 ** np.arange(20):
        growth = (1 + damping * np.abs(relative)) ** np.sign(relative)
        candidate = max(alpha0 * math.exp(damping * move), MIN_ALPHA0), _normalised(pi * growth, pi)
        if log_likelihood(histogram, *candidate) > reached:
            return candidate
    return alpha0, pi


@kernel
def _add_slopes(keys: Ints, counts: Floats, weights: Floats, mass: Floats, slopes: Floats) -> None:
    """Sum both derivatives of each entry's excess into ``slopes`` (2, keys)."""
    for k in range(len(keys)):
        first, second = excess_slopes(mass[keys[k]], counts[k])
        slopes[0, keys[k]] += weights[k] * first
        slopes[1, keys[k]] += weights[k] * second
