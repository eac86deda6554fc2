"""The kernels that go through features one at a time: fit the model, measure the residuals, score the contrast."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Bools, Floats, Ints
from ..._core.numerics.jit import bare_kernel
from ..._core.numerics.special import lane_log1p
from .model import Model
from .newton import TINY, Workspace, fill_step, orthogonalise, restore_columns, shares, solve, start_flat

#: See `_jackknife`. At 1, one sample would hold all the counts of its group.
_MOST_PULL = 0.9


class Counts(NamedTuple):
    """What is regressed. Samples are in the order of the model."""

    #: (n_features, n_samples).
    counts: Floats
    #: What the counts are set against, (n_references, n_samples), and which row that is for each feature.
    references: Floats
    reference_of: Ints
    #: How much of each feature's own count is in its reference, and has to be taken out.
    own_weights: Floats

    def hits_and_misses(self, samples: Bools | None = None) -> tuple[Floats, Floats]:
        """Return each feature's counts over some ``samples`` or all, and what its reference holds besides."""
        weights = np.ones(self.counts.shape[1]) if samples is None else samples.astype(np.float64)
        hits = self.counts @ weights
        return hits, (self.references @ weights)[self.reference_of] - self.own_weights * hits

    def have_counts(self, fewest: int, samples: Bools | None = None) -> Bools:
        """Say which features have this many counts, at least one, and as many beside them."""
        return np.minimum(*self.hits_and_misses(samples)) >= max(fewest, 1)


class Coefficients(NamedTuple):
    """The tested coefficients in the user's units, and their variances if the model holds: (n_features, n_tested)."""

    values: Floats
    variances: Floats


class Residuals(NamedTuple):
    """For each feature, sums over some samples with the scores s, the information w and the leverages h of a fit."""

    #: Of s^2, and of its expectation under the model, v = w (1 - h).
    squares: Floats
    expected: Floats
    #: Of w.
    information: Floats
    #: The information of a typical residual, sum(v^2) / sum(v^2 / w).
    typical_information: Floats


class Fits(NamedTuple):
    """The full model's fit to each feature."""

    coefficients: Coefficients
    compared: Residuals
    others: Residuals


class Scores(NamedTuple):
    """What the tested columns explain of each feature's scores at the null model's fit."""

    #: The score statistic, and the skewness of its signed root, which is positive if the long tail is the side seen.
    chi_square: Floats
    skewness: Floats
    #: The part of its variance that is counting noise.
    counting_share: Floats
    #: The effective number of samples that its variance comes from.
    n_samples: Floats
    #: The sum of w over the compared samples.
    information: Floats
    #: After one Newton step. Unlike the full fit's, they are finite and their variances do not depend on them.
    coefficients: Coefficients


@bare_kernel
def _load(data: Counts, feature: int, work: Workspace) -> None:
    """Copy a feature into ``work``. The padding keeps its 0 trials, and so adds nothing to any sum."""
    reference = data.reference_of[feature]
    for i in range(data.counts.shape[1]):
        hits = data.counts[feature, i]
        work.hits[i] = hits
        work.trials[i] = hits + max(data.references[reference, i] - data.own_weights[feature] * hits, 0.0)


@bare_kernel
def _add_pseudocounts(work: Workspace, pseudocounts: Floats) -> None:
    """Add to each sample's hits and misses its pseudocount, or less where the pooled share expects fewer."""
    hits = trials = 0.0
    for i in range(len(work.hits)):
        hits += work.hits[i]
        trials += work.trials[i]
    for i in range(len(work.hits)):
        most = pseudocounts[i]
        expected_hits = work.trials[i] * (hits / trials)
        expected_misses = work.trials[i] - expected_hits
        extra_hits = most * expected_hits / (most + expected_hits + TINY)
        work.hits[i] += extra_hits
        work.trials[i] += extra_hits + most * expected_misses / (most + expected_misses + TINY)


@bare_kernel
def _store_coefficients(model: Model, work: Workspace, values: Floats, out: Coefficients, row: int) -> None:
    """Store the tested ones of the columns' ``values``, with their variances under the current weights."""
    n_columns = len(work.lengths)
    first_tested = n_columns - model.n_tested
    for column in range(first_tested, n_columns):
        out.values[row, column - first_tested] = values[column] * model.per_unit[column]
    # A coefficient is a combination of the independent ones of the basis; ``parts`` is that row of the inverse.
    parts = work.changes
    for column in range(first_tested, n_columns):
        variance = 0.0
        for k in range(column, n_columns):
            parts[k] = 1.0 if k == column else 0.0
            for earlier in range(column, k):
                parts[k] -= parts[earlier] * work.overlaps[earlier, k]
            variance += parts[k] * parts[k] / max(work.lengths[k], 1e-30)
        out.variances[row, column - first_tested] = variance * model.per_unit[column] ** 2


@bare_kernel
def _leave_residuals(model: Model, work: Workspace) -> None:
    """Take from each score what the design explains, and set the variance of what is left."""
    starts = model.block_starts
    weight = work.weight
    leverage = work.variance
    fill_step(model, work, len(work.lengths), math.inf)
    for i in range(len(weight)):
        work.score[i] -= weight[i] * work.step[i]
        leverage[i] = 0.0
    for block in range(len(work.block_weights)):
        per_weight = 1.0 / (work.block_weights[block] + TINY)
        for i in range(starts[block], starts[block + 1]):
            leverage[i] = weight[i] * per_weight
    for k in range(len(work.lengths)):
        per_length = 1.0 / work.lengths[k] if work.lengths[k] > 0.0 else 0.0
        for i in range(len(weight)):
            leverage[i] += weight[i] * work.basis[k, i] ** 2 * per_length
    for i in range(len(weight)):
        work.variance[i] = weight[i] * max(1.0 - leverage[i], 0.0)


@bare_kernel
def _jackknife(work: Workspace, dispersion: float) -> None:
    """Stretch each linear residual to the change of the logit that leaving its sample out would make.

    A large count pulls the mean up to itself, so its plain residual understates how much the estimate hangs on it.
    A leverage counts as at most 1/2, at which the residual becomes the log ratio within a pair.
    """
    for i in range(len(work.score)):
        p, q = shares(work.logit[i])
        leverage_odds = min((work.weight[i] - work.variance[i]) / (work.variance[i] + TINY), 1.0)
        pull = min(dispersion * work.score[i] * (q - p) * leverage_odds, _MOST_PULL)
        work.score[i] *= -lane_log1p(-pull) / pull if abs(pull) > 1e-9 else 1.0


@bare_kernel
def _store_residuals(work: Workspace, out: Residuals, row: int) -> None:
    """Sum the residuals that `_leave_residuals` left."""
    squares = expected = information = variance_squares = per_information = 0.0
    for i in range(len(work.score)):
        squares += work.score[i] ** 2
        expected += work.variance[i]
        information += work.weight[i]
        variance_squares += work.variance[i] ** 2
        per_information += work.variance[i] ** 2 / (work.weight[i] + TINY)
    out.squares[row] = squares
    out.expected[row] = expected
    out.information[row] = information
    out.typical_information[row] = (variance_squares + TINY) / (per_information + TINY)


@bare_kernel
def _split_residuals(model: Model, work: Workspace, is_compared: Bools, out: Fits, row: int) -> None:
    """Store what a fit to the compared samples alone would leave, and the rest of the residuals. It spoils the fit."""
    all_scores, all_variances, all_weights = work.hits, work.trials, work.logit
    for i in range(len(is_compared)):
        all_scores[i] = work.score[i]
        all_variances[i] = work.variance[i]
        all_weights[i] = work.weight[i]
        work.score[i] *= is_compared[i]
        work.weight[i] *= is_compared[i]
    orthogonalise(model, work, len(work.lengths))
    _leave_residuals(model, work)
    _store_residuals(work, out.compared, row)
    for i in range(len(is_compared)):
        work.score[i] = all_scores[i] - work.score[i]
        work.variance[i] = max(all_variances[i] - work.variance[i], 0.0)
        work.weight[i] = all_weights[i]
    _store_residuals(work, out.others, row)


class Job(NamedTuple):
    """Some features of some counts, and the model for them. Results go to each feature's place in ``features``."""

    data: Counts
    features: Ints
    dispersions: Floats
    model: Model
    #: For each sample, padding included.
    is_compared: Bools


@bare_kernel
def fit_features(job: Job, pseudocounts: Floats, first: int, last: int, work: Workspace, out: Fits) -> None:
    """Fit the full model to a run of the job's features: by the linear score if there are ``pseudocounts``."""
    model = job.model
    n_columns = len(work.lengths)
    linear = len(pseudocounts) > 0
    has_others = False
    for is_compared in job.is_compared:
        has_others |= not is_compared
    for row in range(first, last):
        _load(job.data, job.features[row], work)
        if linear:
            _add_pseudocounts(work, pseudocounts)
        start_flat(model, work)
        solve(model, work, n_columns, job.dispersions[row], linear)
        orthogonalise(model, work, n_columns)
        _store_coefficients(model, work, work.coefficients, out.coefficients, row)
        _leave_residuals(model, work)
        if linear:
            _jackknife(work, job.dispersions[row])
        if has_others:
            _split_residuals(model, work, job.is_compared, out, row)
        else:
            _store_residuals(work, out.compared, row)


@bare_kernel
def score_features(job: Job, first: int, last: int, work: Workspace, out: Scores) -> None:
    """Fit the null model to a run of the job's features, and score the tested columns. Dispersion 0 is binomial."""
    model = job.model
    n_columns = len(work.lengths)
    first_tested = n_columns - model.n_tested
    direction = work.step
    for row in range(first, last):
        dispersion = job.dispersions[row]
        _load(job.data, job.features[row], work)
        start_flat(model, work)
        solve(model, work, first_tested, dispersion, dispersion == 0.0)
        orthogonalise(model, work, n_columns)
        fill_step(model, work, n_columns, math.inf)
        for i in range(len(direction)):
            direction[i] = 0.0
        for k in range(first_tested, n_columns):
            for i in range(len(direction)):
                direction[i] += work.changes[k] * work.basis[k, i]
        chi_square = squared_parts = counting = third_cumulant = information = 0.0
        for i in range(len(direction)):
            p, q = shares(work.logit[i])
            part = direction[i] ** 2 * work.weight[i]
            part_counting = part * (1.0 - dispersion * work.weight[i])
            chi_square += part
            squared_parts += part * part
            counting += part_counting
            third_cumulant += part_counting * direction[i] * (q - p)
            information += work.weight[i] * job.is_compared[i]
        out.chi_square[row] = chi_square
        out.skewness[row] = third_cumulant / (chi_square * math.sqrt(chi_square) + TINY)
        out.counting_share[row] = (counting + TINY) / (chi_square + TINY)
        out.n_samples[row] = chi_square * chi_square / (squared_parts + TINY)
        out.information[row] = information
        restore_columns(work, n_columns)
        _store_coefficients(model, work, work.changes, out.coefficients, row)
