"""The kernels that go through features one at a time: find the dispersion, fit both models, measure the residuals."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Bools, Floats, Ints
from ..._core.jit import bare_kernel
from ..._core.lanes import lane_log
from .betabinomial import fill_chance_shares, fill_information, fill_scores, log_likelihood
from .model import Model
from .newton import Room, climb, fill_step, orthogonalise, start_flat

#: The logarithms of the dispersions phi = 1 / (a p q) on which the prior is fitted. Estimates stay in their range.
LOG_DISPERSIONS = np.linspace(-10.0, 7.0, 14)
_LOWEST = float(LOG_DISPERSIONS[0])
_HIGHEST = float(LOG_DISPERSIONS[-1])
_SEARCH_STEP = 1.0

#: The columns of the figures that `fit_features` leaves for each feature; `FeatureFits` in `fitting` describes them.
(
    CONCENTRATION,
    SCORE,
    RATIO,
    SCALE,
    DF,
    FULL_SCALE,
    TREND_INFORMATION,
    CHANCE_SHARE,
    SKEWNESS,
    COEFFICIENT,
    VARIANCE,
    TEMPERED,
    TEMPERED_VARIANCE,
    REPORTED,
    N_FIGURES,
) = range(15)

#: Rows of `Room.spare`. The first two are the room that `fill_information` needs.
_FULL_INFORMATION, _FULL_SCORE, _LEVERAGE, _OTHER = range(2, 6)
#: The gains in log-likelihood at which a fit stops: while dispersions are compared, and in the end.
_ROUGH, _EXACT = 0.3, 1e-4
#: Less information than this is that of samples which were fitted as all zero.
_NO_WEIGHT = 2e-3
#: The variance of a coefficient beyond which it is refitted under a normal prior of this variance.
_VAGUE = 9.0
#: See `_testing_concentration`: the samples with counts for each multiple of the concentration, and the most.
_SAMPLES_PER_FACTOR, _MOST_FACTOR = 4.0, 8.0
#: A concentration of this many times the largest total leaves the binomial.
_AS_BINOMIAL = 1e3


class Counts(NamedTuple):
    """What is regressed. Samples are in the order of the model."""

    #: (n_features, n_samples).
    counts: Floats
    #: What the counts are out of, (n_totals, n_samples), and which row that is for each feature.
    totals: Floats
    total_of: Ints
    #: Each sample's library size, on the scale of the totals; empty if the totals are to be used as they are.
    sizes: Floats
    #: If the sizes are weighted sums of the counts, each feature's weight, so that it can be left out; else empty.
    size_weights: Floats
    #: Counts added to the others' size and to their total, which pull the ratio of a shallow sample towards 1.
    size_prior: float

    def hits_and_misses(self) -> tuple[Floats, Floats]:
        """Return each feature's counts over all samples, and what its totals hold besides."""
        hits = self.counts.sum(axis=1)
        return hits, self.totals.sum(axis=1)[self.total_of] - hits

    def have_counts(self, fewest: int) -> Bools:
        """Say which features have this many counts, at least one, and as many beside them."""
        return np.minimum(*self.hits_and_misses()) >= max(fewest, 1)


@bare_kernel
def _load(data: Counts, feature: int, room: Room) -> float:
    """Copy a feature into ``room``, and return p q at its pooled share."""
    count = room.hits
    total = room.total
    sizes = data.sizes
    prior = data.size_prior
    n_samples = data.counts.shape[1]  # The padding keeps its total of 0, and so adds nothing to any sum.
    for i in range(n_samples):
        count[i], total[i] = data.counts[feature, i], data.totals[data.total_of[feature], i]
    # The other features' counts are replaced by their library size. That gives the mean which an offset on the logit
    # would, and unlike an offset it leaves alone the shape, on which the chance of a zero depends.
    if len(data.size_weights):
        own_weight = data.size_weights[feature]
        for i in range(n_samples):
            others = total[i] - count[i]
            size = max(sizes[i] - own_weight * count[i], 0.0)
            total[i] = count[i] + others * ((size + prior) / (others + prior))
    elif len(sizes):
        for i in range(n_samples):
            total[i] = count[i] + (total[i] - count[i]) * (sizes[i] / max(total[i], 1.0))
    hits = trials = 0.0
    for i in range(n_samples):
        hits += count[i]
        trials += total[i]
    return hits * (trials - hits) / (trials * trials)


@bare_kernel
def _adjusted_likelihood(model: Model, room: Room, table: Floats, a: float) -> float:
    """Refit the full model at the concentration ``a``, and return its likelihood with Cox and Reid's adjustment."""
    n_columns = len(room.lengths)
    climb(model, room, n_columns, a, 0.0, _ROUGH)
    fill_information(room.total, room.logit, a, table, room.spare, room.weight)
    orthogonalise(model, room, n_columns)
    # The constant keeps a block or a group with no counts, whose information only ever falls, out of the sum.
    log_determinant = 0.0
    for k in range(n_columns):
        log_determinant += lane_log(room.lengths[k] + 0.1)
    for block in range(len(room.block_weights)):
        log_determinant += lane_log(room.block_weights[block] + 0.1)
    return log_likelihood(room.hits, room.total, room.logit, a) - 0.5 * log_determinant


@bare_kernel
def profile_features(data: Counts, features: Ints, model: Model, room: Room, table: Floats, out: Floats) -> None:
    """Set ``out`` (len(features), 14) to the adjusted likelihoods at `LOG_DISPERSIONS`."""
    for row in range(len(features)):
        spread = _load(data, features[row], room)
        start_flat(model, room)
        for k in range(len(LOG_DISPERSIONS)):
            out[row, k] = _adjusted_likelihood(model, room, table, math.exp(-LOG_DISPERSIONS[k]) / spread)


@bare_kernel
def _posterior_mode(model: Model, room: Room, table: Floats, spread: float, trend: float, precision: float) -> float:
    """Walk from the ``trend`` until the posterior of the log dispersion falls, and return the top of a parabola."""
    here = trend
    heading = _SEARCH_STEP
    at_here = _adjusted_likelihood(model, room, table, math.exp(-here) / spread)
    behind = math.nan
    while _LOWEST <= here <= _HIGHEST:
        there = here + heading
        ahead = _adjusted_likelihood(model, room, table, math.exp(-there) / spread)
        ahead -= 0.5 * precision * (there - trend) ** 2
        if ahead > at_here:
            here, at_here, behind = there, ahead, at_here
        elif math.isnan(behind) and heading > 0.0:
            heading = -heading
            behind = ahead
        else:
            bend = 2.0 * at_here - ahead - behind
            return here + (0.5 * heading * (ahead - behind) / bend if bend > 0.0 else 0.0)
    return min(max(here, _LOWEST), _HIGHEST)


@bare_kernel
def _fit_full(model: Model, room: Room, table: Floats, a: float) -> float:
    """Fit the full model, keep the samples' scores, information and leverages, and return the log-likelihood."""
    n_columns = len(room.lengths)
    climb(model, room, n_columns, a, 0.0, _EXACT)
    fill_scores(room.hits, room.total, room.logit, a, room.spare[_FULL_SCORE], room.weight)
    fill_information(room.total, room.logit, a, table, room.spare, room.weight)
    orthogonalise(model, room, n_columns)
    _fill_leverages(model, room)
    for i in range(len(room.weight)):
        room.spare[_FULL_INFORMATION, i] = room.weight[i]
    return log_likelihood(room.hits, room.total, room.logit, a)


@bare_kernel
def _testing_concentration(room: Room, a: float, spread: float) -> float:
    """Return the concentration at which a feature is tested.

    With a shape below 1 the score asks little more than whether there is a count, as if a feature that is absent
    were merely rare. But an absent taxon stays absent when it doubles. A larger concentration also weighs how large
    the counts are, and is safe if enough samples have them to measure the variance that it understates.
    """
    n_mixed = 0
    for i in range(len(room.hits)):
        n_mixed += 0.0 < room.hits[i] < room.total[i]
    factor = min(n_mixed / _SAMPLES_PER_FACTOR, _MOST_FACTOR)
    return max(min(a * factor, 1.0 / spread), a)


@bare_kernel
def _describe_coefficient(model: Model, room: Room, figures: Floats) -> None:
    """Note the largest tested coefficient of the full fit, and its variance."""
    n_columns = len(room.lengths)
    chosen = n_columns - model.n_tested
    for k in range(chosen, n_columns):
        if abs(room.coefficients[k]) * model.per_unit[k] > abs(room.coefficients[chosen]) * model.per_unit[chosen]:
            chosen = k
    # The coefficient is a combination of the independent ones of the basis; ``parts`` is that row of the inverse.
    parts = room.changes
    variance = 0.0
    for k in range(chosen, n_columns):
        parts[k] = 1.0 if k == chosen else 0.0
        for earlier in range(chosen, k):
            parts[k] -= parts[earlier] * room.overlaps[earlier, k]
        variance += parts[k] * parts[k] / max(room.lengths[k], 1e-30)
    figures[COEFFICIENT] = figures[TEMPERED] = room.coefficients[chosen] * model.per_unit[chosen]
    figures[REPORTED] = chosen - (n_columns - model.n_tested)
    figures[VARIANCE] = variance * model.per_unit[chosen] ** 2


@bare_kernel
def _temper(model: Model, room: Room, a: float, figures: Floats) -> None:
    """Refit a coefficient that the counts leave vague, as when a group is all zero, under a wide prior."""
    last = len(room.lengths) - 1
    if model.n_tested > 1:
        figures[TEMPERED] = min(max(figures[COEFFICIENT], -math.sqrt(_VAGUE)), math.sqrt(_VAGUE))
        figures[TEMPERED_VARIANCE] = math.inf
        return
    precision = model.per_unit[last] ** 2 / _VAGUE
    climb(model, room, last + 1, a, precision, _EXACT)
    figures[TEMPERED_VARIANCE] = model.per_unit[last] ** 2 / (room.lengths[last] + precision)
    figures[TEMPERED] = room.coefficients[last] * model.per_unit[last]


@bare_kernel
def _fill_leverages(model: Model, room: Room) -> None:
    """Set each sample's leverage in the full model under the current weights."""
    starts = model.block_starts
    weight = room.weight
    leverage = room.spare[_LEVERAGE]
    for i in range(len(weight)):
        leverage[i] = 0.0
    for block in range(len(room.block_weights)):
        per_weight = 1.0 / (room.block_weights[block] + 1e-300)
        for i in range(starts[block], starts[block + 1]):
            leverage[i] = weight[i] * per_weight
    for k in range(len(room.lengths)):
        per_length = 1.0 / room.lengths[k] if room.lengths[k] > 0.0 else 0.0
        for i in range(len(weight)):
            leverage[i] += weight[i] * room.basis[k, i] ** 2 * per_length


@bare_kernel
def _score_test(model: Model, room: Room, table: Floats, a: float, figures: Floats) -> float:
    """At the null fit, find what the tested columns explain of the scores, and how lopsided their weights are."""
    n_columns = len(room.lengths)
    information = room.weight
    direction = room.step
    fill_scores(room.hits, room.total, room.logit, a, room.score, information)
    fill_information(room.total, room.logit, a, table, room.spare, information)
    orthogonalise(model, room, n_columns)
    fill_step(model, room, n_columns, 0.0, math.inf)
    for i in range(len(direction)):
        direction[i] = 0.0
    statistic = 0.0
    for k in range(n_columns - model.n_tested, n_columns):
        statistic += room.changes[k] ** 2 * room.lengths[k]
        for i in range(len(direction)):
            direction[i] += room.changes[k] * room.basis[k, i]
    chance_shares = room.spare[_OTHER]
    fill_chance_shares(room.total, room.logit, a, chance_shares)
    by_chance = lopsided = 0.0
    for i in range(len(direction)):
        part = direction[i] * math.sqrt(information[i])
        by_chance += part * part * chance_shares[i]
        lopsided += part * part * part
    figures[SCORE] = statistic
    figures[CHANCE_SHARE] = by_chance / statistic if statistic > 1e-100 else 1.0
    return lopsided / (statistic * math.sqrt(statistic)) if statistic > 1e-100 else 0.0


@bare_kernel
def _measure_full_residuals(room: Room, figures: Floats) -> float:
    """Set the scale of the full fit's standardised scores, and return their skewness."""
    at_null = room.weight
    at_full = room.spare[_FULL_INFORMATION]
    scores = room.spare[_FULL_SCORE]
    leverage = room.spare[_LEVERAGE]
    squares = cubes = freedom = freedom_of_cubes = 0.0
    for i in range(len(scores)):
        weight = min(at_null[i], 2.0 * at_full[i])
        residual = scores[i] / math.sqrt(at_full[i] + 1e-30)
        free = max(1.0 - leverage[i], 0.0)
        squares += weight * residual * residual
        cubes += weight * residual * residual * residual
        freedom += weight * free
        freedom_of_cubes += weight * free * free * free
    scale = figures[FULL_SCALE] = squares / freedom if freedom > _NO_WEIGHT else 0.0
    return cubes / (freedom_of_cubes * scale * math.sqrt(scale)) if scale > 1e-100 else 0.0


@bare_kernel
def _measure_null_residuals(model: Model, room: Room, figures: Floats) -> None:
    """Set the scale of what the full design leaves of the null fit's scores, and its degrees of freedom.

    A sample counts by its information, as it does in the statistic, and not at all in a group fitted as all zero.
    """
    fill_step(model, room, len(room.lengths), 0.0, math.inf)
    _fill_leverages(model, room)
    information = room.weight
    at_full = room.spare[_FULL_INFORMATION]
    leverage = room.spare[_LEVERAGE]
    squares = freedom = freedom_of_squares = 0.0
    for i in range(len(information)):
        counts = 1.0 if at_full[i] > _NO_WEIGHT else 0.0
        residual = room.score[i] - information[i] * room.step[i]
        free = counts * max(1.0 - leverage[i], 0.0)
        squares += counts * residual * residual
        freedom += information[i] * free
        freedom_of_squares += information[i] ** 2 * free
    if freedom > _NO_WEIGHT:
        figures[SCALE] = squares / freedom
        figures[DF] = freedom * freedom / freedom_of_squares


@bare_kernel
def _information_ratio(room: Room, table: Floats, a: float) -> float:
    """Return the information at the concentration ``a``, over that in the weights."""
    other = room.spare[_OTHER]
    fill_information(room.total, room.logit, a, table, room.spare, other)
    above = below = 0.0
    for i in range(len(other)):
        above += other[i]
        below += room.weight[i]
    return above / below


@bare_kernel
def fit_features(
    data: Counts, features: Ints, model: Model, room: Room, table: Floats, priors: Floats, out: Floats
) -> None:
    """Fill ``out`` (len(features), N_FIGURES), which is zero. ``priors`` has each one's trend and precision."""
    n_columns = len(room.lengths)
    for row in range(len(features)):
        figures = out[row]
        trend = priors[row, 0]
        spread = _load(data, features[row], room)
        start_flat(model, room)
        fitted = math.exp(-_posterior_mode(model, room, table, spread, trend, priors[row, 1])) / spread
        figures[CONCENTRATION] = fitted
        full = _fit_full(model, room, table, fitted)
        _describe_coefficient(model, room, figures)
        is_vague = figures[VARIANCE] > _VAGUE

        a = _testing_concentration(room, fitted, spread)
        fitted_scale = 0.0
        if a > fitted:
            _measure_full_residuals(room, figures)
            fitted_scale = figures[FULL_SCALE]
            full = _fit_full(model, room, table, a)
        start_flat(model, room)
        climb(model, room, n_columns - model.n_tested, a, 0.0, _EXACT)
        figures[RATIO] = max(2.0 * (full - log_likelihood(room.hits, room.total, room.logit, a)), 0.0)
        lopsidedness = _score_test(model, room, table, a, figures)
        figures[SKEWNESS] = lopsidedness * _measure_full_residuals(room, figures)
        _measure_null_residuals(model, room, figures)
        figures[TREND_INFORMATION] = _information_ratio(room, table, math.exp(-trend) / spread)

        # The variance will be multiplied by the scale at the test's concentration, and needs that at its own.
        if fitted_scale > 0.0 and figures[FULL_SCALE] > 0.0:
            figures[VARIANCE] *= fitted_scale / figures[FULL_SCALE]
        if is_vague:
            _temper(model, room, fitted, figures)


@bare_kernel
def count_features(data: Counts, features: Ints, model: Model, room: Room, table: Floats, out: Floats) -> None:
    """Fill the score and the likelihood ratio of ``out`` as `fit_features` does, but allowing only counting noise."""
    n_columns = len(room.lengths)
    for row in range(len(features)):
        _load(data, features[row], room)
        a = 1.0
        for total in room.total:
            a = max(a, _AS_BINOMIAL * total)
        start_flat(model, room)
        climb(model, room, n_columns - model.n_tested, a, 0.0, _EXACT)
        null = log_likelihood(room.hits, room.total, room.logit, a)
        _score_test(model, room, table, a, out[row])
        climb(model, room, n_columns, a, 0.0, _EXACT)
        out[row, RATIO] = max(2.0 * (log_likelihood(room.hits, room.total, room.logit, a) - null), 0.0)
