"""One design fitted to many features: their dispersions, their tests and their fold changes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..._core.arrays import Bools, Floats, Ints, frozen
from ..._core.engine.threads import map_tasks
from ..._core.numerics.pvalues import log_f_tail, log_gamma_tail
from .features import Coefficients, Counts, Fits, Job, Residuals, Scores, fit_features, score_features
from .model import Restated
from .moderation import Scales, abundance_bins, moderate, through_bins
from .newton import TINY, Workspace

#: Counts that one task fits.
_TASK_ENTRIES = 1 << 16
#: The dispersion's trend is fitted on this many features, in bins of at least this many, in this many rounds.
_TREND_FEATURES, _TREND_BIN, _TREND_ROUNDS = 600, 60, 3
_FIRST_DISPERSION, _LEAST_DISPERSION = 0.1, 1e-4
#: Beyond this, the score would ask little more than whether there is a count. The scale takes up the rest.
MOST_DISPERSION = 1.0
#: What each side of a contrast gains in the estimate of a fold change.
PSEUDOCOUNT = 0.5
#: Under this p-value, a fold change must have the sign of its test.
SIGNS_AGREE_BELOW = 0.2
#: A variance beyond this is that of a coefficient about which the counts say nothing.
_INESTIMABLE = 1e6
#: A feature's own dispersion is reported as at least this part of the trend's.
_LEAST_PART = 0.1
_Z_95 = 1.959963984540054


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

    @classmethod
    def of(cls, data: Counts, features: Ints, restated: Restated, n_jobs: int, label: str) -> Regression:
        """Give each feature the dispersion at which typical features of its abundance have a scale of 1."""
        hits, misses = (np.maximum(sums[features], 0.5) for sums in data.hits_and_misses())
        abundance = np.log(hits * misses / (hits + misses))
        whole = cls(data, features, abundance, np.full(len(features), _FIRST_DISPERSION), restated, n_jobs, label)
        sample = whole.sample(_TREND_FEATURES)
        bins = abundance_bins(sample.abundance, _TREND_BIN)

        def trend(log_dispersions: Floats, at: Floats) -> Floats:
            return np.exp(through_bins(bins, sample.abundance, log_dispersions, at))

        for _ in range(_TREND_ROUNDS):
            residuals = sample._fit().compared
            by_bin = np.log([_typical_dispersion(residuals, sample.dispersions, members) for members in bins])
            sample = replace(sample, dispersions=trend(by_bin, sample.abundance))
        return replace(whole, dispersions=trend(by_bin, abundance))

    def subset(self, chosen: Ints | Bools) -> Regression:
        """Keep some of the features."""
        parts = {name: getattr(self, name)[chosen] for name in ("features", "abundance", "dispersions")}
        return replace(self, **parts)

    def sample(self, most: int) -> Regression:
        """Keep at most so many features, spread evenly over the ranks of abundance."""
        ranks = np.linspace(0, len(self.features) - 1, min(most, len(self.features))).round().astype(np.int64)
        return self.subset(np.argsort(self.abundance, kind="stable")[ranks])

    def test(self) -> Tests:
        """Refer each feature's score statistic, over its moderated scale, to F."""
        fits = self._fit()
        scores = self._score()
        own = scales_under_the_null(fits.compared, scores)
        scale, df = moderate(own, Scales.of(fits.others), support_of(own, scores), self.abundance, self.restated)
        scale = at_least_counting_noise(scale, scores.counting_share)
        n_tested = self.restated.model.n_tested
        statistic = unskewed(scores, scale) / n_tested
        steps, variances = scores.coefficients
        errors = np.sqrt(variances * scale[:, None])
        log_pvalue = log_f_tail(statistic, n_tested, df)
        return Tests(statistic, df, log_pvalue, steps, errors, scores.skewness * np.sqrt(scale))

    def log_counting_pvalues(self, bursts: Floats) -> Floats:
        """Test the features against counting noise alone, with counts that come in ``bursts`` of these sizes."""
        chi_square = unskewed(replace(self, dispersions=np.zeros(len(bursts)))._score(), bursts)
        return log_gamma_tail(np.full(len(bursts), self.restated.model.n_tested / 2), chi_square / 2)

    def estimate(self, tests: Tests) -> Changes:
        """Fit the means by the linear score, which is unbiased whatever the counts' distribution."""
        influence = np.abs(self.restated.estimators)
        pseudocounts = 2 * PSEUDOCOUNT * (influence / influence.sum(axis=1, keepdims=True)).max(axis=0)
        fits = self._fit(pseudocounts)
        own = Scales.of(fits.compared)
        scale, df = moderate(own, Scales.of(fits.others), own.df, self.abundance, self.restated)
        information = fits.compared.typical_information
        own_dispersion = np.maximum(self.dispersions + (scale - 1.0) / information, _LEAST_PART * self.dispersions)
        scale = at_least_counting_noise(scale, 1.0 - self.dispersions * information)

        is_estimable = fits.coefficients.variances * self.restated.spans**2 < _INESTIMABLE
        reported = np.where(is_estimable, np.abs(fits.coefficients.values), -1.0).argmax(axis=1)
        value, variance = (np.take_along_axis(part, reported[:, None], axis=1)[:, 0] for part in fits.coefficients)
        error = np.sqrt(variance * scale)
        if self.restated.model.n_tested == 1:
            # An outlier can turn the means against the bulk of the samples, which the test follows.
            is_contrary = (value * tests.steps[:, 0] <= 0) & (np.exp(tests.log_pvalue) < SIGNS_AGREE_BELOW)
            value = np.where(is_contrary, tests.steps[:, 0], value)
            error = np.where(is_contrary, tests.step_errors[:, 0], error)
        return Changes(value, error * _t_over_normal(df), reported, own_dispersion, is_estimable.sum(axis=1) > 0)

    def _fit(self, pseudocounts: Floats | None = None) -> Fits:
        """Fit the full model: by the DM score, or with ``pseudocounts`` by the linear one."""
        compared, others = (Residuals(*sums) for sums in np.zeros((2, len(Residuals._fields), len(self.features))))
        fits = Fits(self._empty_coefficients(), compared, others)
        added = np.empty(0) if pseudocounts is None else np.pad(pseudocounts, (0, self._n_padding))
        self._on_threads(lambda job, *run: fit_features(job, added, *run, fits))
        return fits

    def _score(self) -> Scores:
        figures = np.zeros((len(Scores._fields) - 1, len(self.features)))
        scores = Scores._make([*figures, self._empty_coefficients()])
        self._on_threads(lambda job, *run: score_features(job, *run, scores))
        return scores

    def _empty_coefficients(self) -> Coefficients:
        return Coefficients(*np.zeros((2, len(self.features), self.restated.model.n_tested)))

    @property
    def _n_padding(self) -> int:
        return self.restated.model.columns.shape[1] - len(self.restated.order)

    def _on_threads(self, run: Callable[[Job, int, int, Workspace], None]) -> None:
        """Call a kernel on runs of the features."""
        model = self.restated.model
        is_compared = np.pad(self.restated.is_compared, (0, self._n_padding), constant_values=True)
        job = Job(self.data, frozen(self.features), frozen(self.dispersions), model, is_compared)
        n_features = len(self.features)
        step = max(_TASK_ENTRIES // len(is_compared), 1)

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
    dispersion = (dispersions[members] @ information + (capped - 1.0).sum()) / information.sum()
    return min(max(dispersion, _LEAST_DISPERSION), MOST_DISPERSION)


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
    """Return the scaled chi-square, pulled in on the long side of a skewed score by Wilson and Hilferty's cube root."""
    z = np.sqrt(scores.chi_square / scale)
    skewness = np.maximum(scores.skewness, 0.0) * np.sqrt(scale)
    root = np.cbrt(1.0 + 0.5 * skewness * z)
    return (3.0 * z / (root * root + root + 1.0)) ** 2


def _t_over_normal(df: Floats) -> Floats:
    """Return how much wider Student's 95% interval is than the normal's."""
    inverse = np.linspace(1e-6, 1.0, 100)
    return np.exp(np.interp(1.0 / df, inverse, np.log(stdtrit(1.0 / inverse, 0.975) / _Z_95)))
