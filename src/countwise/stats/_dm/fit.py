"""Fit the Dirichlet-multinomial null: the concentration from a histogram, and the composition with it if asked."""

from __future__ import annotations

import logging
import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Ints, MatrixLike
from ..._core.checks import check_allocation, check_choice
from ..._core.design.choices import FitMethod
from ..._core.design.labels import Labels, LabelsLike
from ..._core.docstrings import documented
from ..._core.engine.matrix import Matrix, as_matrix
from ..._core.numerics.concentration import (
    COUNT,
    MAX_ALPHA0,
    MAX_STEPS,
    MIN_ALPHA0,
    TOLERANCE,
    WEIGHT,
    Terms,
    best_start,
    check_alpha0,
    gain,
    gain_slopes,
    maximise_many,
    newton_step,
)
from ..._core.numerics.jit import kernel
from ..._core.numerics.special import excess_slopes
from .histogram import Histogram, pooled_composition, pooled_terms, summarise
from .model import DMFit, batch_labels

logger = logging.getLogger("countwise")

#: The length in log alpha0 of the first secant of the fixed-point map.
_FIRST_SECANT = 0.1


@documented
def fit_dm(
    counts: MatrixLike,
    *,
    alpha0: float | None = None,
    method: FitMethod = "newton",
    joint: bool = False,
    batch: LabelsLike | None = None,
    n_jobs: int | None = None,
) -> DMFit:
    r"""Fit a Dirichlet-multinomial null in one pass over the counts.

    Given its total :math:`n_i`, row :math:`i` follows :math:`\mathrm{DM}(n_i, \alpha_0 \pi)`. The composition
    :math:`\pi` is the pooled one unless ``joint``.

    Parameters
    ----------
    method
        ``"newton"`` and ``"fixed_point"`` reach the same maximum of the likelihood; ``"moments"`` is in closed form.
    joint
        Maximise the likelihood over the composition as well.
    batch
        A label for each row. Each batch gets its own composition; all share the concentration. Rows with a
        missing label are left out.

    Examples
    --------
    >>> import countwise as cw
    >>> counts = cw.datasets.pbmc().X
    >>> fit = cw.stats.fit_dm(counts)
    >>> round(fit.alpha0)
    532
    >>> fit.residuals(counts).nnz == counts.nnz
    True
    """
    check_choice("method", method, FitMethod)
    if joint and method == "moments":
        raise ValueError("joint=True maximises the likelihood: use method='newton' or 'fixed_point', not 'moments'.")
    alpha0 = None if alpha0 is None else check_alpha0(alpha0)
    matrix = as_matrix(counts, "fit_dm", n_jobs=n_jobs)
    labels = None if batch is None else batch_labels(batch, matrix.shape[0])
    batches = None if labels is None else tuple(labels.names)
    return fit_histogram(summarise_batches(matrix, labels), alpha0=alpha0, method=method, joint=joint, batches=batches)


def summarise_batches(counts: Matrix, labels: Labels | None) -> Histogram:
    """Make the histogram of each batch, if there is room, or of all rows if there are no ``labels``."""
    if labels is None:
        return summarise(counts)
    n_batches = max(len(labels.names), 1)
    check_allocation(
        160 * n_batches * counts.shape[1], f"Fitting {n_batches:,} batches", f"Is {labels.source} a batch?"
    )
    return summarise(counts, labels.codes, n_batches)


def fit_histogram(
    histogram: Histogram,
    *,
    alpha0: float | None = None,
    method: FitMethod = "newton",
    joint: bool = False,
    batches: tuple[str, ...] | None = None,
) -> DMFit:
    """Do the part of :func:`fit_dm` that needs no more passes over the data."""
    pi = _pooled_shares(histogram)
    solver = {"newton": newton, "fixed_point": fixed_point, "moments": moments}[method]
    estimate = solver(histogram, pi) if alpha0 is None else Estimate(alpha0, pi)
    if joint:
        estimate = _maximise_jointly(histogram, estimate, by_newton=method == "newton", hold_alpha0=alpha0 is not None)
    if alpha0 is None and estimate.alpha0 <= 1.01 * MIN_ALPHA0:
        logger.warning("No sample holds two different features, so alpha0 has no estimate above %g.", MIN_ALPHA0)
        estimate = estimate._replace(converged=False)
    elif not estimate.converged:
        logger.warning("The fit did not converge in %d iterations. Try method='newton'.", estimate.n_iterations)
    elif alpha0 is None and math.isinf(estimate.alpha0):
        logger.info("The counts are not overdispersed: alpha0 is infinite, and the model is the multinomial.")
    return DMFit(
        alpha0=float(estimate.alpha0),
        pi=estimate.pi[0] if batches is None else estimate.pi,
        log_likelihood=log_likelihood(histogram, estimate.alpha0, estimate.pi, estimate.gain),
        converged=estimate.converged,
        n_iterations=estimate.n_iterations,
        n_counts=histogram.feature_totals.sum(axis=1),
        batches=batches,
    )


def fit_concentration(*histograms: Histogram) -> float:
    """Return the ``alpha0`` of :func:`fit_histogram` alone, for the rows of some histograms of one batch each."""
    return maximise_many(*pooled_terms(histograms, pooled_composition(histograms)))[0]


def _pooled_shares(histogram: Histogram) -> Floats:
    """Return each batch's composition. A batch with no counts takes that of all."""
    totals = histogram.feature_totals
    has_counts = totals.sum(axis=1) > 0
    if not has_counts.any():
        raise ValueError("There are no counts to fit in the selected samples and features.")
    pi = np.where(has_counts[:, None], totals, totals.sum(axis=0))
    return pi / pi.sum(axis=1, keepdims=True)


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


def _iterate_map(terms: Terms, alpha0: float) -> tuple[float, int, bool]:
    """Find the map's fixed point. The plain map needs thousands of steps at large alpha0, so follow its secants."""
    is_total = terms[WEIGHT] < 0
    of_totals = [array[is_total] for array in terms]
    n_counts = -float(of_totals[WEIGHT] @ of_totals[COUNT])

    def move_from(at: float) -> float:
        """Return what the map adds to log alpha0."""
        denominator = n_counts - gain_slopes(*of_totals, math.exp(at))[0]
        return math.log1p(gain_slopes(*terms, math.exp(at))[0] / denominator)

    at = math.log(alpha0)
    bracket = (-math.inf, math.inf)
    last_at = at - _FIRST_SECANT
    last_move = move_from(last_at)
    n_steps = 0
    is_found = False
    while not is_found and n_steps < MAX_STEPS:
        move = move_from(at)
        secant = (move - last_move) / (at - last_at)
        last_at, last_move = at, move
        at, bracket, is_found = newton_step(at, move, secant, bracket, TOLERANCE)
        n_steps += 1
    return max(math.exp(at), MIN_ALPHA0), n_steps, is_found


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
    most_excess = float((weights * pairs_within * (pi - across)).sum())
    return Estimate(max(most_excess / excess - 1, MIN_ALPHA0) if excess > 1e-12 * most_excess > 0 else math.inf, pi)


def _maximise_jointly(histogram: Histogram, start: Estimate, *, by_newton: bool, hold_alpha0: bool) -> Estimate:
    """Maximise over the composition too, from the fixed-composition estimate. The result is never less likely."""
    if hold_alpha0 and math.isinf(start.alpha0):
        return start
    seen = histogram.feature_totals > 0
    pi = start.pi
    alpha0 = start.alpha0 if math.isfinite(start.alpha0) else best_start(*histogram.terms(pi))
    step = _joint_newton_step if by_newton else _joint_fixed_point_step
    converged = False
    n_iterations = 0
    while not converged and n_iterations < (200 if by_newton else 5000):
        new_alpha0, new_pi = step(histogram, alpha0, pi, hold_alpha0)
        change = max(abs(math.log(new_alpha0 / alpha0)), np.abs(new_pi[seen] / pi[seen] - 1).max())
        alpha0 = new_alpha0
        pi = new_pi
        n_iterations = n_iterations + 1
        converged = bool(change < TOLERANCE or alpha0 >= MAX_ALPHA0)
    if log_likelihood(histogram, alpha0, pi) - log_likelihood(histogram, start.alpha0, start.pi) <= 1e-9:
        return start
    return Estimate(alpha0, pi, start.n_iterations + n_iterations, converged)


def _feature_slopes(histogram: Histogram, alpha0: float, pi: Floats) -> tuple[Floats, Floats]:
    """Return the derivative of the log-likelihood in each log pi_j, and that derivative's own in log alpha0."""
    slopes, curvatures = np.zeros((2, pi.size))
    _add_slopes(*histogram.entries, alpha0 * pi.ravel(), slopes, curvatures)
    return histogram.feature_totals + slopes.reshape(pi.shape), curvatures.reshape(pi.shape)


def _normalised(mass: Floats, fallback: Floats) -> Floats:
    """Scale each batch to sum to 1; a batch with no counts keeps its ``fallback``."""
    sums = mass.sum(axis=1, keepdims=True)
    return np.divide(mass, sums, out=fallback.copy(), where=sums > 0)


def _joint_fixed_point_step(histogram: Histogram, alpha0: float, pi: Floats, hold_alpha0: bool) -> tuple[float, Floats]:
    """Apply the paper's A.6 to the composition, then bring alpha0 to its own fixed point."""
    pi = _normalised(_feature_slopes(histogram, alpha0, pi)[0], pi)
    return (alpha0 if hold_alpha0 else min(_iterate_map(histogram.terms(pi), alpha0)[0], MAX_ALPHA0)), pi


def _joint_newton_step(histogram: Histogram, alpha0: float, pi: Floats, hold_alpha0: bool) -> tuple[float, Floats]:
    """Take a damped Newton step in O(K): the Hessian is diagonal but for alpha0 and one constraint a batch."""
    slope, mixed = _feature_slopes(histogram, alpha0, pi)
    compliance = np.divide(1.0, slope - mixed, out=np.zeros_like(pi), where=histogram.feature_totals > 0)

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
def _add_slopes(keys: Ints, counts: Floats, weights: Floats, mass: Floats, slopes: Floats, curvatures: Floats) -> None:
    """Sum both derivatives of each entry's excess by key."""
    for k in range(len(keys)):
        first, second = excess_slopes(mass[keys[k]], counts[k])
        slopes[keys[k]] += weights[k] * first
        curvatures[keys[k]] += weights[k] * second
