"""One design fitted to many features: their dispersions, their tests and their fold changes.

A feature's scale is how much more than the model says its scores vary. It is moderated by the other features'.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..._core.arrays import Bools, Floats, Ints, ceil_div, frozen
from ..._core.engine.threads import map_tasks
from ..._core.numerics.jit import bare_kernel
from ..._core.numerics.pvalues import log_f_tail, log_gamma_tail, rising_order
from ..._core.numerics.special import lane_log, lane_log_gamma
from .model import Restated
from .newton import TINY, Coefficients, Counts, Fits, Job, Residuals, Scores, Workspace, fit_features, score_features
from .subjects import BySubject, Subjects

#: The most counts that one task fits, and too few to repay a thread.
_TASK_ENTRIES, _FEW_ENTRIES = 1 << 16, 1 << 14
#: The dispersion's trend is fitted on this many features, in bins of at least this many, in this many rounds.
_TREND_FEATURES, _TREND_BIN, _TREND_ROUNDS = 600, 60, 3
_FIRST_DISPERSION, _LEAST_DISPERSION = 0.1, 1e-4
#: Beyond this, the score would ask little more than whether there is a count. The scale takes up the rest.
MOST_DISPERSION = 1.0
#: Some of a dispersion is always a replicate's own.
MOST_CORRELATION = 0.95
#: What each side of a contrast gains in the estimate of a fold change.
PSEUDOCOUNT = 0.5
#: Under this p-value, a fold change must have the sign of its test.
SIGNS_AGREE_BELOW = 0.2
#: A variance beyond this is that of a coefficient about which the counts say nothing.
_INESTIMABLE = 1e6
#: A feature's own dispersion is reported as at least this part of the trend's.
_LEAST_PART = 0.1
_Z_95 = 1.959963984540054

_MOST_BINS = 16
#: The fewest features in a bin of the prior, and the most that it is fitted on.
_SCALE_BIN, _SCALE_SAMPLE = 150, 700
#: The candidates for the prior's degrees of freedom.
_PRIOR_DFS = np.geomspace(1.0, 64.0, 10)
#: Less information than this is that of samples which were fitted as all zero.
_NO_INFORMATION = 2e-3
#: The prior adds degrees of freedom only up to this sum. A feature with so many of its own is better left alone.
ENOUGH_DF = 30.0
#: Keeps the logarithm of a scale that is next to 0 from deciding a slope.
_LEAST_RATIO = 0.02
#: See `lost_df_discount`.
_USUAL_DF = 2.0, 10.0
#: See `single_df_discount`.
_TRUST_WITH_ONE_DF = 0.5
#: Blocks of fewer samples than this on average are pairs, and the prior's degrees of freedom then count this much.
_PAIR_SIZE, _TRUST_AMONG_PAIRS = 2.5, 0.7


class Tests(NamedTuple):
    """Each feature's F test."""

    statistic: Floats
    df: Floats
    log_pvalue: Floats
    #: The tested coefficients after one Newton step from the null fit, and their standard errors.
    steps: Floats
    step_errors: Floats
    #: Of the score, on the side that was seen.
    skewness: Floats


class Changes(NamedTuple):
    """Each feature's change in the natural logarithm of its odds."""

    value: Floats
    standard_error: Floats
    #: Which of the model's tested columns the change is of, counted from the first of them.
    reported: Ints
    #: The feature's own dispersion.
    dispersion: Floats
    #: False if, for one side of the contrast, the feature's table or parent has no counts.
    is_estimable: Bools


@dataclass(frozen=True)
class Regression:
    """Some ``features`` of some counts, each with its abundance and its dispersion, and a design."""

    data: Counts
    features: Ints
    #: The log of hits x misses / trials, which for a small share is that of the feature's counts.
    abundance: Floats
    dispersions: Floats
    restated: Restated
    n_jobs: int
    #: The caller's name, for the progress bar.
    label: str
    subjects: Subjects | None = None
    #: The value of the tested coefficient under the null.
    null_change: float = 0.0

    @classmethod
    def of(
        cls, data: Counts, features: Ints, restated: Restated, n_jobs: int, label: str, subjects: Subjects | None = None
    ) -> Regression:
        """Give each feature the dispersion at which typical features of its abundance have a scale of 1."""
        hits, misses = (np.maximum(sums[features], 0.5) for sums in data.hits_and_misses())
        abundance = np.log(hits * misses / (hits + misses))
        whole = cls(data, features, abundance, np.full(len(features), _FIRST_DISPERSION), restated, n_jobs, label)
        sample = whole.sample(_TREND_FEATURES)
        bins = abundance_bins(sample.abundance, _TREND_BIN)

        # Whether there is a count, asked of each of a subject's replicates, still tells much from little.
        most = MOST_DISPERSION * (1.0 if subjects is None else subjects.typical_size)

        def trend(log_dispersions: Floats, at: Floats) -> Floats:
            return np.exp(through_bins(bins, sample.abundance, log_dispersions, at))

        for _ in range(_TREND_ROUNDS):
            residuals = sample._fit().compared
            typical = [_typical_dispersion(residuals, sample.dispersions, members) for members in bins]
            by_bin = np.log(np.clip(typical, _LEAST_DISPERSION, most))
            sample = replace(sample, dispersions=trend(by_bin, sample.abundance))
        return replace(whole, dispersions=trend(by_bin, abundance), subjects=subjects)

    def subset(self, chosen: Ints | Bools) -> Regression:
        """Keep some of the features."""
        parts = {name: getattr(self, name)[chosen] for name in ("features", "abundance", "dispersions")}
        return replace(self, **parts)

    def sample(self, most: int) -> Regression:
        """Keep at most so many features, spread evenly over the ranks of abundance."""
        ranks = np.linspace(0, len(self.features) - 1, min(most, len(self.features))).round().astype(np.int64)
        return self.subset(rising_order(self.abundance)[ranks])

    def test(self) -> Tests:
        """Refer each feature's score statistic, over its moderated scale, to F."""
        kept = self._empty_scores(self.subjects is not None)
        scores = self._score(kept)
        sphericity: Floats | int = 1
        if self.subjects is None:
            fits = self._fit()
            own, others = scales_under_the_null(fits.compared, scores), Scales.of(fits.others)
            support = support_of(own, scores)
        else:
            found = self._by_subject(self.subjects, kept)
            own, others = Scales(found.scale, found.df), Scales(found.other_scale, found.other_df)
            support, sphericity = own.df, found.sphericity
            steps = Coefficients(found.steps, found.variances)
            scores = scores._replace(
                chi_square=found.chi_square, counting_share=found.counting_share, coefficients=steps
            )
        scale, df = moderate(own, others, support, self.abundance, self.restated)
        scale = at_least_counting_noise(scale, scores.counting_share)
        n_tested = self.restated.model.n_tested
        statistic = unskewed(scores, scale) / n_tested
        changes, variances = scores.coefficients
        errors = np.sqrt(variances * scale[:, None])
        log_pvalue = log_f_tail(statistic, n_tested * sphericity, df)
        return Tests(statistic, df, log_pvalue, changes, errors, scores.skewness * np.sqrt(scale))

    def test_beyond(self, threshold: float, at_zero: Tests) -> Tests:
        """Test the null that one coefficient is at most ``threshold`` in size (McCarthy and Smyth 2009).

        The p-value is the chance of a score as far out, on either side, if the coefficient is on that boundary.
        """
        is_up = at_zero.steps[:, 0] > 0
        at_upper, at_lower = (replace(self, null_change=change).test() for change in (threshold, -threshold))
        log_tails = []
        for tests in (at_upper, at_lower):
            log_half = tests.log_pvalue - np.log(2.0)
            log_tails.append(np.where((tests.steps[:, 0] > 0) == is_up, log_half, np.log1p(-np.exp(log_half))))
        beyond = np.where(
            is_up, at_upper.statistic * (at_upper.steps[:, 0] > 0), at_lower.statistic * (at_lower.steps[:, 0] < 0)
        )
        return at_zero._replace(statistic=beyond, log_pvalue=np.clip(np.logaddexp(*log_tails), at_zero.log_pvalue, 0.0))

    def null_scores(self) -> Floats:
        """Return the scores at the null model's fit and their information, (2, n_features, n_replicates)."""
        kept = self._empty_scores(True)
        self._score(kept)
        return kept

    def log_counting_pvalues(self, bursts: Floats) -> Floats:
        """Test the features against counting noise alone, with counts that come in ``bursts`` of these sizes."""
        chi_square = unskewed(replace(self, dispersions=np.zeros(len(bursts)))._score(), bursts)
        return log_gamma_tail(np.full(len(bursts), self.restated.model.n_tested / 2), chi_square / 2)

    def estimate(self, tests: Tests) -> Changes:
        """Fit the means by the linear score, which is unbiased whatever the counts' distribution."""
        influence = np.abs(self.restated.estimators)
        pseudocounts = 2 * PSEUDOCOUNT * (influence / influence.sum(axis=1, keepdims=True)).max(axis=0)
        kept = self._empty_scores(self.subjects is not None)
        fits = self._fit(pseudocounts, kept)
        own = Scales.of(fits.compared)
        scale, df = moderate(own, Scales.of(fits.others), own.df, self.abundance, self.restated)
        information = fits.compared.typical_information
        own_dispersion = np.maximum(self.dispersions + (scale - 1.0) / information, _LEAST_PART * self.dispersions)
        scale = at_least_counting_noise(scale, 1.0 - self.dispersions * information)

        spans = self.restated.spans
        coefficients = fits.coefficients
        is_estimable = coefficients.variances * spans**2 < _INESTIMABLE
        if self.subjects is not None:
            found = self._by_subject(self.subjects, kept)
            own, others = Scales(found.scale, found.df), Scales(found.other_scale, found.other_df)
            scale, df = moderate(own, others, own.df, self.abundance, self.restated)
            scale = at_least_counting_noise(scale, found.counting_share)
            # The step is in the means, and a coefficient in their logarithm.
            steps = np.sign(found.steps) * np.log1p(np.abs(found.steps) * spans) / spans
            coefficients = Coefficients(coefficients.values + steps, found.variances)

        reported = np.where(is_estimable, np.abs(coefficients.values), -1.0).argmax(axis=1)
        value, variance = (np.take_along_axis(part, reported[:, None], axis=1)[:, 0] for part in coefficients)
        error = np.sqrt(variance * scale)
        if self.restated.model.n_tested == 1:
            # An outlier can turn the means against the bulk of the samples, which the test follows.
            is_contrary = (value * tests.steps[:, 0] <= 0) & (np.exp(tests.log_pvalue) < SIGNS_AGREE_BELOW)
            value = np.where(is_contrary, tests.steps[:, 0], value)
            error = np.where(is_contrary, tests.step_errors[:, 0], error)
        return Changes(value, error * _t_over_normal(df), reported, own_dispersion, is_estimable.sum(axis=1) > 0)

    def _by_subject(self, subjects: Subjects, kept: Floats) -> BySubject:
        """Regress a fit's ``kept`` scores, under a correlation within subjects that follows abundance."""
        step = max(4 * _TASK_ENTRIES // (len(subjects.columns) * len(subjects.sizes) * subjects.n_tested), 1)
        runs = [slice(first, first + step) for first in range(0, len(self.features), step)]
        on_threads = partial(map_tasks, items=runs, n_jobs=self.n_jobs, label=self.label)
        shares, typical = np.concatenate(on_threads(lambda run: subjects.share_of_subjects(*kept[:, run])), axis=1)
        # Counting noise is never shared, so this is the share at a correlation of 1.
        most = self.dispersions * typical
        most[np.isnan(shares)] = 0.0
        bins = abundance_bins(self.abundance, _TREND_BIN)
        by_bin = [
            np.nansum(shares[members] * most[members]) / (most[members] @ most[members] + TINY) for members in bins
        ]
        correlations = through_bins(bins, self.abundance, np.clip(by_bin, 0.0, MOST_CORRELATION), self.abundance)
        scores, information = kept
        found = on_threads(
            lambda run: subjects.regress(scores[run], information[run], self.dispersions[run], correlations[run])
        )
        return BySubject._make(map(np.concatenate, zip(*found, strict=True)))

    def _empty_scores(self, are_wanted: bool) -> Floats:
        return np.empty((2, len(self.features), len(self.restated.order) * are_wanted))

    def _fit(self, pseudocounts: Floats | None = None, kept: Floats | None = None) -> Fits:
        """Fit the full model: by the DM score, or with ``pseudocounts`` by the linear one."""
        compared, others = (Residuals(*sums) for sums in np.zeros((2, len(Residuals._fields), len(self.features))))
        fits = Fits(self._empty_coefficients(), compared, others)
        added = np.empty(0) if pseudocounts is None else np.pad(pseudocounts, (0, self._n_padding))
        self._on_threads(lambda job, *run: fit_features(job, added, *run, fits), kept)
        return fits

    def _score(self, kept: Floats | None = None) -> Scores:
        figures = np.zeros((len(Scores._fields) - 1, len(self.features)))
        scores = Scores._make([*figures, self._empty_coefficients()])
        self._on_threads(lambda job, *run: score_features(job, *run, scores), kept)
        return scores

    def _empty_coefficients(self) -> Coefficients:
        return Coefficients(*np.zeros((2, len(self.features), self.restated.model.n_tested)))

    @property
    def _n_padding(self) -> int:
        return self.restated.model.columns.shape[1] - len(self.restated.order)

    def _on_threads(self, run: Callable[[Job, int, int, Workspace], None], kept: Floats | None) -> None:
        """Call a kernel on runs of the features. It leaves their scores in ``kept``, unless that is empty."""
        model = self.restated.model
        is_compared = np.pad(self.restated.is_compared, (0, self._n_padding), constant_values=True)
        offsets = self.null_change * model.columns[-1] / model.per_unit[-1]
        kept = self._empty_scores(False) if kept is None else kept
        job = Job(self.data, frozen(self.features), frozen(self.dispersions), model, is_compared, offsets, kept)
        n_features = len(self.features)
        n_entries = n_features * len(is_compared)
        # Equal tasks, as many for each thread, so that none waits for a remainder.
        n_tasks = self.n_jobs * ceil_div(n_entries, self.n_jobs * _TASK_ENTRIES) if n_entries > _FEW_ENTRIES else 1
        step = max(ceil_div(n_features, n_tasks), 1)

        def task(first: int) -> None:
            run(job, first, min(first + step, n_features), Workspace.of(model))

        map_tasks(task, range(0, n_features, step), n_jobs=self.n_jobs, label=self.label)


def _typical_dispersion(residuals: Residuals, dispersions: Floats, members: Ints) -> float:
    """Return the dispersion that would bring the mean scale of a bin's ``members`` to 1, its top tenth capped."""
    scale, df = Scales.of(Residuals._make(sums[members] for sums in residuals))
    members, scale = members[df > 0], scale[df > 0]
    if not len(members):
        return _FIRST_DISPERSION
    capped = np.minimum(scale, np.sort(scale)[int(0.9 * len(scale))])
    information = residuals.typical_information[members]
    return (dispersions[members] @ information + (capped - 1.0).sum()) / information.sum()


def scales_under_the_null(residuals: Residuals, scores: Scores) -> Scales:
    """Measure the full fit's residuals against the null fit's variance, which is the one that the statistic uses."""
    scale, df = Scales.of(residuals)
    return Scales(scale * residuals.information / np.maximum(scores.information, TINY), df)


def support_of(own: Scales, scores: Scores) -> Floats:
    """Count the pairs behind a feature that one side of every pair lacks, and which therefore leaves no residual."""
    return np.where(own.df > 0, own.df, np.maximum(scores.n_samples / 2 - 1, 0.0))


def at_least_counting_noise(scale: Floats, counting_share: Floats) -> Floats:
    """Keep replicates that happen to agree from making a difference surer than its counts allow."""
    return np.maximum(scale, counting_share)


def unskewed(scores: Scores, scale: Floats) -> Floats:
    """Return the scaled chi-square, allowing for the score's skewness."""
    return pulled_in(scores.chi_square / scale, scores.skewness * np.sqrt(scale))


def pulled_in(chi_square: Floats, skewness: Floats) -> Floats:
    """Pull a chi-square in on the long side of its skewed root, by Wilson and Hilferty's cube root."""
    z = np.sqrt(chi_square)
    root = np.cbrt(1.0 + 0.5 * np.maximum(skewness, 0.0) * z)
    return (3.0 * z / (root * root + root + 1.0)) ** 2


def _t_over_normal(df: Floats) -> Floats:
    """Return how much wider Student's 95% interval is than the normal's."""
    inverse = np.linspace(1e-6, 1.0, 100)
    return np.exp(np.interp(1.0 / df, inverse, np.log(stdtrit(1.0 / inverse, 0.975) / _Z_95)))


class Scales(NamedTuple):
    """A scale for each feature, and the degrees of freedom that it is worth."""

    scale: Floats
    df: Floats

    @classmethod
    def of(cls, residuals: Residuals) -> Scales:
        """Divide the squares by their expectation, and count the degrees of freedom that carry it.

        Samples count by their information, so a group that was fitted as all zero adds none.
        """
        squares, expected, _, typical_information = residuals
        is_known = expected > _NO_INFORMATION
        scale, df = np.zeros((2, len(squares)))
        np.divide(squares, expected, out=scale, where=is_known)
        np.divide(expected, typical_information, out=df, where=is_known)
        return cls(scale, df)

    def mixed_with(self, prior: Scales) -> Scales:
        """Return the posterior (Smyth 2004), with at least one degree of freedom."""
        df = np.maximum(self.df + prior.df, 1.0)
        return Scales((self.df * self.scale + (df - self.df) * prior.scale) / df, df)


def moderate(own: Scales, others: Scales, support: Floats, abundance: Floats, restated: Restated) -> Scales:
    """Moderate the scales of the compared samples. Those of the ``others`` inform the prior.

    ``support`` is the degrees of freedom of the samples that each feature's result rests on.
    """
    hint = hint_of_other_samples(own, others, abundance) if others.df.any() else 1.0
    prior = scale_prior(own._replace(scale=own.scale / hint), abundance)
    prior_df = prior.df * lost_df_discount(support) * pairs_discount(restated) * single_df_discount(restated)
    return own.mixed_with(Scales(prior.scale * hint, np.minimum(prior_df, np.maximum(ENOUGH_DF - own.df, 0.0))))


def hint_of_other_samples(own: Scales, others: Scales, abundance: Floats) -> Floats:
    """Predict, from the samples outside the contrast, how a feature's scale differs from that of its abundance.

    The prediction is a power, from 0 to 1, of that ratio in the other samples. It is fitted over the features, so
    groups that vary alike share their replicates and a group that does not is ignored.
    """
    prior = scale_prior(others, abundance)
    hints = np.log(others.mixed_with(prior).scale / prior.scale)
    is_known = own.df > 0
    if not is_known.any():
        return np.exp(hints)
    seen = np.log(np.maximum(own.scale / scale_prior(own, abundance).scale, _LEAST_RATIO))[is_known]
    centred = hints[is_known] - hints[is_known].mean()
    return np.exp(np.clip(centred @ seen / (centred @ centred + 1e-12), 0.0, 1.0) * hints)


def lost_df_discount(df: Floats) -> Floats:
    """Lend less to a feature with under half the usual degrees of freedom: it rests on one pair or outlier."""
    most = float(np.quantile(df, 0.9))
    usual = min(float(np.clip(most / 2, *_USUAL_DF)), most)
    return np.minimum(df / max(usual, 1e-12), 1.0) ** 2


def pairs_discount(restated: Restated) -> float:
    """Lend less in a design of pairs, whose means take up much of what would show that a feature is erratic."""
    blocks = restated.blocks[restated.is_compared]
    n_blocks = len(np.unique(blocks))
    return _TRUST_AMONG_PAIRS if n_blocks > 1 and len(blocks) < _PAIR_SIZE * n_blocks else 1.0


def single_df_discount(restated: Restated) -> float:
    """Lend less if the design has one residual degree of freedom, which hides how much the features' scales differ."""
    return _TRUST_WITH_ONE_DF if restated.residual_df == 1 else 1.0


def most_prior_df(n_features: int) -> float:
    """Allow a degree of freedom for each feature, less the one itself and the one that may be its mirror image."""
    return max(n_features - 2.0, 0.0)


def abundance_bins(abundance: Floats, fewest: int) -> list[Ints]:
    """Cut the features into bins of similar abundance."""
    n_bins = min(max(len(abundance) // fewest, 1), _MOST_BINS)
    return np.array_split(rising_order(abundance), n_bins)


def through_bins(bins: list[Ints], known: Floats, values: Floats, abundance: Floats) -> Floats:
    """Join the bins' values by straight lines, after averaging each with its neighbours."""
    if len(values) > 2:
        values = np.concatenate([values[:1], (values[:-2] + 2 * values[1:-1] + values[2:]) / 4, values[-1:]])
    return np.interp(abundance, [known[members[len(members) // 2]] for members in bins], values)


def scale_prior(own: Scales, abundance: Floats) -> Scales:
    """Fit a scaled inverse chi-square in bins of abundance."""
    known = np.flatnonzero(own.df > 0)
    if not len(known):
        return Scales(np.ones(len(abundance)), np.ones(len(abundance)))
    bins = abundance_bins(abundance[known], _SCALE_BIN)
    scales, likelihoods = np.empty((2, len(bins), len(_PRIOR_DFS)))
    for members, scale, likelihood in zip(bins, scales, likelihoods, strict=True):
        sample = known[members[:: len(members) // _SCALE_SAMPLE + 1]]
        seen, df = np.maximum(own.scale[sample], 1e-12), own.df[sample]
        first = max(np.partition(seen, len(seen) // 2)[len(seen) // 2], 0.1 * seen.sum() / len(seen))
        _fit_candidates(df * seen, df, first, scale, likelihood)

    # Average the candidates by their likelihood.
    chances = np.exp(likelihoods - likelihoods.max(axis=1, keepdims=True))
    chances /= chances.sum(axis=1, keepdims=True)
    logs = (chances * np.log(scales)).sum(axis=1), -np.log(chances @ (1.0 / _PRIOR_DFS))
    scale, df = (np.exp(through_bins(bins, abundance[known], values, abundance)) for values in logs)
    return Scales(scale, np.minimum(df, most_prior_df(len(known))))


@bare_kernel
def _fit_candidates(squares: Floats, df: Floats, first_scale: float, scales: Floats, likelihoods: Floats) -> None:
    """For each of `_PRIOR_DFS`, fit the prior's scale to sums of ``squares``, and set its log-likelihood."""
    for candidate in range(len(_PRIOR_DFS)):
        prior_df = _PRIOR_DFS[candidate]
        scale = first_scale
        for _ in range(8):
            weighted_squares = weighted_df = 0.0
            for i in range(len(df)):
                weight = (prior_df + df[i]) / (prior_df * scale + squares[i])
                weighted_squares += weight * squares[i]
                weighted_df += weight * df[i]
            scale = weighted_squares / weighted_df
        likelihood = len(df) * (prior_df / 2 * lane_log(prior_df * scale) - lane_log_gamma(prior_df / 2))
        for i in range(len(df)):
            likelihood += lane_log_gamma((prior_df + df[i]) / 2)
        for i in range(len(df)):
            likelihood -= (prior_df + df[i]) / 2 * lane_log(prior_df * scale + squares[i])
        scales[candidate] = scale
        likelihoods[candidate] = likelihood
