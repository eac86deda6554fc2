"""Solve one feature's estimating equations by Newton's method.

A sample has x counts of the feature, its ``hits``, out of n ``trials``. Its mean share is p = 1 - q, and the design is
linear in the logit of p. With the dispersion phi, the share is Beta with the shapes b = 1 / (phi q), c = 1 / (phi p).
Neither x nor n need be whole. Loops over samples have no branches, so that they vectorise.

The design's columns are made orthogonal under the current weights, first to the blocks and then to one another.
A block (a donor, or all samples for a lone intercept) thus costs one mean, and nothing is solved for it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats
from ..._core.numerics.jit import bare_kernel, inlined_kernel
from ..._core.numerics.special import lane_exp, lane_log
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


class Workspace(NamedTuple):
    """A thread's arrays. Those up to ``basis`` have an entry for each sample."""

    hits: Floats
    trials: Floats
    logit: Floats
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


@inlined_kernel
def shares(logit: float) -> tuple[float, float]:
    """Return p and q."""
    odds = lane_exp(min(max(logit, -_LOGIT_LIMIT), _LOGIT_LIMIT))
    q = 1.0 / (1.0 + odds)
    return odds * q, q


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
    precision = 1.0 / dispersion
    for i in range(len(work.hits)):
        hits = work.hits[i]
        misses = work.trials[i] - hits
        p, q = shares(work.logit[i])
        b = precision / q
        c = precision / p
        logs = lane_log((b + hits + 1.5) * (c + 1.5) / ((b + 1.5) * (c + misses + 1.5)))
        rests = (_digamma_rest(b + hits) - _digamma_rest(b)) - (_digamma_rest(c + misses) - _digamma_rest(c))
        binomial = work.trials[i] * p * q
        work.score[i] = precision * (logs + rests) if binomial > 0.0 else 0.0
        work.weight[i] = binomial / (1.0 + dispersion * binomial)


@bare_kernel
def fill_linear_scores(work: Workspace, dispersion: float, observed: bool) -> None:
    """Set the scores that are linear in the counts, and their information or their ``observed`` curvature."""
    bend = dispersion if observed else 0.0
    for i in range(len(work.hits)):
        p, q = shares(work.logit[i])
        binomial = work.trials[i] * p * q
        damping = 1.0 / (1.0 + dispersion * binomial)
        score = (work.hits[i] - work.trials[i] * p) * damping
        work.score[i] = score
        work.weight[i] = binomial * damping * max(1.0 + bend * score * (q - p), _LEAST_CURVATURE)


@bare_kernel
def orthogonalise(model: Model, work: Workspace, n_columns: int) -> None:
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
def fill_step(model: Model, work: Workspace, n_columns: int, longest: float) -> float:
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
def restore_columns(work: Workspace, n_columns: int) -> None:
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
def start_flat(model: Model, work: Workspace) -> None:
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
def solve(model: Model, work: Workspace, n_columns: int, dispersion: float, linear: bool) -> None:
    """Fit the blocks and the first ``n_columns``, from the logits in ``work``, and leave the scores at that fit."""
    promised = 0.0
    for number in range(_MOST_STEPS + 1):
        is_done = 0.0 < promised < _TOLERANCE or number == _MOST_STEPS
        if linear:
            fill_linear_scores(work, dispersion, not is_done)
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
        orthogonalise(model, work, n_columns)
        promised = fill_step(model, work, n_columns, _LONGEST_STEP) + TINY
        restore_columns(work, n_columns)
        _move(work, n_columns, 1.0)
