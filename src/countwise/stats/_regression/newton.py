"""The kernels, which take one feature at a time: fit by Newton's method, measure residuals, score the contrast.

A sample has x counts of the feature, its ``hits``, out of n ``trials``. Its mean share is p = 1 - q, and the design is
linear in the logit of p. With the dispersion phi, the share is Beta with the shapes b = 1 / (phi q), c = 1 / (phi p).
Neither x nor n need be whole. Loops over samples have no branches, so that they vectorise. They are short, since in a
long one each step waits for the last.

The design's columns are made orthogonal under the current weights, first to the blocks and then to one another.
A block (a donor, or all samples for a lone intercept) thus costs one mean, and nothing is solved for it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Bools, Floats, Ints
from ..._core.numerics.jit import bare_kernel, inlined_kernel
from ..._core.numerics.special import lane_exp, lane_log, lane_log1p
from .model import Model

#: Logits are held inside this, where a share is as good as 0 or 1.
_LOGIT_LIMIT = 60.0
#: The curvature of the linear score is taken to be at least this part of its expectation.
_LEAST_CURVATURE = 0.2
#: No step moves a logit by more than this through its block, or through the columns.
_LONGEST_STEP = 3.0
_MOST_STEPS = 60
#: A fit ends with a step that promises less than this gain in twice the log-likelihood.
_TOLERANCE = 1e-3
#: A column that keeps less than this part of its weighted length says nothing new about this feature.
_DEPENDENT_BELOW = 1e-13
#: Keeps a sum of no weights from dividing by zero.
TINY = 1e-300

#: See `_jackknife`. At 1, one sample would hold all the counts of its group.
_MOST_PULL = 0.9


class Workspace(NamedTuple):
    """A thread's arrays. Those up to ``basis`` have an entry for each sample."""

    hits: Floats
    trials: Floats
    logit: Floats
    p: Floats
    q: Floats
    score: Floats
    #: The information about each logit, or during a fit the curvature.
    weight: Floats
    step: Floats
    #: The variance of what a fit leaves of each score.
    variance: Floats
    #: The orthogonal columns, (n_columns, n_samples).
    basis: Floats
    #: How much of each earlier column of the basis was taken from each later one, (n_columns, n_columns).
    overlaps: Floats
    #: The weighted squared length of each column of the basis; 0 for a dependent one.
    lengths: Floats
    block_weights: Floats
    #: Of the columns, as are the changes that the last step made to them.
    coefficients: Floats
    changes: Floats

    @classmethod
    def of(cls, model: Model) -> Workspace:
        """Allocate the arrays for a model."""
        n_columns, n_samples = model.columns.shape
        return cls._make(
            [
                *np.zeros((cls._fields.index("basis"), n_samples)),
                np.zeros((n_columns, n_samples)),
                np.zeros((n_columns, n_columns)),
                np.zeros(n_columns),
                np.zeros(len(model.block_starts) - 1),
                *np.zeros((2, n_columns)),
            ]
        )


@bare_kernel
def _fill_shares(work: Workspace) -> None:
    """Set p and q from the logits."""
    for i in range(len(work.logit)):
        odds = lane_exp(min(max(work.logit[i], -_LOGIT_LIMIT), _LOGIT_LIMIT))
        q = 1.0 / (1.0 + odds)
        work.p[i] = odds * q
        work.q[i] = q


@inlined_kernel
def _digamma_rest(y: float) -> float:
    """Return digamma(y) - log(y + 3 / 2), to 2e-6 from y = 1: two steps of the recurrence, then the series."""
    steps = y * (y + 1.0)
    square = (y + 1.5) * (y + 1.5)
    inverse = 1.0 / (steps * square)
    s = inverse * steps
    return s * (1 / 24 - s * (7 / 960 - s * (31 / 8064))) - (2.0 * y + 1.0) * inverse * square


@bare_kernel
def fill_dm_scores(work: Workspace, dispersion: float) -> None:
    """Set the Dirichlet-multinomial scores, which are log-like in a large count, and their information."""
    _fill_shares(work)
    hits, trials, p, q, score = work.hits, work.trials, work.p, work.q, work.score
    precision = 1.0 / dispersion
    concentration = work.weight
    for i in range(len(score)):
        concentration[i] = precision / (p[i] * q[i])
    for i in range(len(score)):
        b, c = concentration[i] * p[i] + 1.5, concentration[i] * q[i] + 1.5
        score[i] = (b + hits[i]) * c / (b * (c + (trials[i] - hits[i])))
    for i in range(len(score)):
        score[i] = lane_log(score[i])
    for i in range(len(score)):
        b = concentration[i] * p[i]
        score[i] += _digamma_rest(b + hits[i]) - _digamma_rest(b)
    for i in range(len(score)):
        c = concentration[i] * q[i]
        score[i] -= _digamma_rest(c + (trials[i] - hits[i])) - _digamma_rest(c)
    for i in range(len(score)):
        binomial = trials[i] * p[i] * q[i]
        score[i] = precision * score[i] if binomial > 0.0 else 0.0
        work.weight[i] = binomial / (1.0 + dispersion * binomial)


@bare_kernel
def _fill_linear_scores(work: Workspace, dispersion: float, observed: bool) -> None:
    """Set the scores that are linear in the counts, and their information or their ``observed`` curvature."""
    _fill_shares(work)
    bend = dispersion if observed else 0.0
    for i in range(len(work.hits)):
        p, q = work.p[i], work.q[i]
        binomial = work.trials[i] * p * q
        damping = 1.0 / (1.0 + dispersion * binomial)
        score = (work.hits[i] - work.trials[i] * p) * damping
        work.score[i] = score
        work.weight[i] = binomial * damping * max(1.0 + bend * score * (q - p), _LEAST_CURVATURE)


@bare_kernel
def _orthogonalise(model: Model, work: Workspace, n_columns: int) -> None:
    """Set the first ``n_columns`` of the basis, their lengths and overlaps, and the blocks' weights."""
    columns = model.columns
    starts = model.block_starts
    basis = work.basis
    weight = work.weight
    lengths = work.lengths
    block_weights = work.block_weights
    for block in range(len(block_weights)):
        total = 0.0
        for i in range(starts[block], starts[block + 1]):
            total += weight[i]
        block_weights[block] = total
    for k in range(n_columns):
        before = 0.0
        for i in range(len(weight)):
            basis[k, i] = columns[k, i]
            before += weight[i] * columns[k, i] * columns[k, i]
        for block in range(len(block_weights)):
            total = 0.0
            for i in range(starts[block], starts[block + 1]):
                total += weight[i] * basis[k, i]
            mean = total / (block_weights[block] + TINY)
            for i in range(starts[block], starts[block + 1]):
                basis[k, i] -= mean
        for earlier in range(k):
            total = 0.0
            for i in range(len(weight)):
                total += weight[i] * basis[earlier, i] * basis[k, i]
            overlap = total / lengths[earlier] if lengths[earlier] > 0.0 else 0.0
            work.overlaps[earlier, k] = overlap
            for i in range(len(weight)):
                basis[k, i] -= overlap * basis[earlier, i]
        after = 0.0
        for i in range(len(weight)):
            after += weight[i] * basis[k, i] * basis[k, i]
        lengths[k] = after if after > _DEPENDENT_BELOW * before else 0.0


@bare_kernel
def _fill_step(model: Model, work: Workspace, n_columns: int, longest: float) -> float:
    """Set the least-squares step of the logits on the current basis, and return the gain that its slope promises.

    ``changes`` is left holding the step along each column of the basis.
    """
    starts = model.block_starts
    basis = work.basis
    score = work.score
    step = work.step
    changes = work.changes
    gain = 0.0
    for i in range(len(step)):
        step[i] = 0.0
    for k in range(n_columns):
        slope = 0.0
        for i in range(len(step)):
            slope += score[i] * basis[k, i]
        change = slope / work.lengths[k] if work.lengths[k] > 0.0 else 0.0
        changes[k] = change
        gain += change * slope
        for i in range(len(step)):
            step[i] += change * basis[k, i]
    largest = 0.0
    for i in range(len(step)):
        largest = max(largest, abs(step[i]))
    if largest > longest:
        gain *= longest / largest
        for i in range(len(step)):
            step[i] *= longest / largest
        for k in range(n_columns):
            changes[k] *= longest / largest
    for block in range(len(work.block_weights)):
        slope = 0.0
        for i in range(starts[block], starts[block + 1]):
            slope += score[i]
        change = min(max(slope / (work.block_weights[block] + TINY), -longest), longest)
        gain += change * slope
        for i in range(starts[block], starts[block + 1]):
            step[i] += change
    return gain


@bare_kernel
def _restore_columns(work: Workspace, n_columns: int) -> None:
    """Turn ``changes`` along the basis into changes of the design's own coefficients."""
    for k in range(n_columns - 1, -1, -1):
        for later in range(k + 1, n_columns):
            work.changes[k] -= work.overlaps[k, later] * work.changes[later]


@bare_kernel
def _move(work: Workspace, n_columns: int, part: float) -> None:
    """Take a part of the last step."""
    for i in range(len(work.step)):
        work.logit[i] += part * work.step[i]
    for k in range(n_columns):
        work.coefficients[k] += part * work.changes[k]


@bare_kernel
def _start_flat(model: Model, work: Workspace) -> None:
    """Start every block at its pooled share, with all coefficients 0."""
    starts = model.block_starts
    logit = work.logit
    for i in range(len(logit)):
        logit[i] = 0.0
    for k in range(len(work.coefficients)):
        work.coefficients[k] = 0.0
    for block in range(len(work.block_weights)):
        hits = trials = 0.0
        for i in range(starts[block], starts[block + 1]):
            hits += work.hits[i]
            trials += work.trials[i]
        level = math.log((hits + 1e-9) / (trials - hits + 1e-9))
        for i in range(starts[block], starts[block + 1]):
            logit[i] = level


@bare_kernel
def _solve(model: Model, work: Workspace, n_columns: int, dispersion: float, linear: bool) -> None:
    """Fit the blocks and the first ``n_columns``, from the logits in ``work``, and leave the scores at that fit."""
    promised = 0.0
    for number in range(_MOST_STEPS + 1):
        is_done = 0.0 < promised < _TOLERANCE or number == _MOST_STEPS
        if linear:
            _fill_linear_scores(work, dispersion, not is_done)
        else:
            fill_dm_scores(work, dispersion)
        if is_done:
            return
        remaining = 0.0
        for i in range(len(work.step)):
            remaining += work.score[i] * work.step[i]
        # A step that ends on a steep downhill slope overshot: go back to where the slopes suggest the top is.
        if promised > 0.0 and remaining < -0.5 * promised:
            _move(work, n_columns, max(remaining / (promised - remaining), -0.9))
            promised = 0.0
            continue
        _orthogonalise(model, work, n_columns)
        promised = _fill_step(model, work, n_columns, _LONGEST_STEP) + TINY
        _restore_columns(work, n_columns)
        _move(work, n_columns, 1.0)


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
    _fill_step(model, work, len(work.lengths), math.inf)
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
    pulls = work.step
    for i in range(len(pulls)):
        leverage_odds = min((work.weight[i] - work.variance[i]) / (work.variance[i] + TINY), 1.0)
        pull = min(dispersion * work.score[i] * (work.q[i] - work.p[i]) * leverage_odds, _MOST_PULL)
        pulls[i] = pull if abs(pull) > 1e-9 else 1e-9
    for i in range(len(pulls)):
        work.score[i] *= -lane_log1p(-pulls[i]) / pulls[i]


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
    _orthogonalise(model, work, len(work.lengths))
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
    #: A known part of each sample's logit.
    offsets: Floats
    #: Gets each fit's scores and their information, (2, n_features, n_samples), unless it is empty.
    kept: Floats


@bare_kernel
def _fit(job: Job, row: int, work: Workspace, n_columns: int, linear: bool) -> None:
    """Fit the blocks and the first ``n_columns`` to the feature in ``work``, and keep its scores if they are wanted."""
    _start_flat(job.model, work)
    for i in range(len(work.logit)):
        work.logit[i] += job.offsets[i]
    _solve(job.model, work, n_columns, job.dispersions[row], linear)
    for i in range(job.kept.shape[2]):
        job.kept[0, row, i] = work.score[i]
        job.kept[1, row, i] = work.weight[i]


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
        _fit(job, row, work, n_columns, linear)
        _orthogonalise(model, work, n_columns)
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
        _fit(job, row, work, first_tested, dispersion == 0.0)
        _orthogonalise(model, work, n_columns)
        _fill_step(model, work, n_columns, math.inf)
        for i in range(len(direction)):
            direction[i] = 0.0
        for k in range(first_tested, n_columns):
            for i in range(len(direction)):
                direction[i] += work.changes[k] * work.basis[k, i]
        chi_square = squared_parts = counting = third_cumulant = information = 0.0
        for i in range(len(direction)):
            part = direction[i] ** 2 * work.weight[i]
            part_counting = part * (1.0 - dispersion * work.weight[i])
            chi_square += part
            squared_parts += part * part
            counting += part_counting
            third_cumulant += part_counting * direction[i] * (work.q[i] - work.p[i])
            information += work.weight[i] * job.is_compared[i]
        out.chi_square[row] = chi_square
        out.skewness[row] = third_cumulant / (chi_square * math.sqrt(chi_square) + TINY)
        out.counting_share[row] = (counting + TINY) / (chi_square + TINY)
        out.n_samples[row] = chi_square * chi_square / (squared_parts + TINY)
        out.information[row] = information
        _restore_columns(work, n_columns)
        _store_coefficients(model, work, work.changes, out.coefficients, row)
