"""Fit every feature on threads, and turn the fits into tests."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, stdtrit

from ..._core.arrays import Floats, Ints, frozen
from ..._core.pvalues import log_f_tail, log_gamma_tail
from ..._core.threads import map_tasks
from . import features as kernels
from .betabinomial import information_table
from .features import Counts
from .model import Model, Restated
from .newton import Room
from .shrinkage import shrink
from .trends import ScalePrior, dispersion_priors, scale_prior

#: Counts that one task fits.
_TASK_ENTRIES = 1 << 15
#: The dispersion's prior is fitted on one feature in this many, but on no fewer or more features than these.
_PROFILED_ONE_IN, _FEWEST_PROFILED, _MOST_PROFILED = 30, 300, 1000
#: A feature gets all of the prior's degrees of freedom if it keeps half the design's, within these bounds.
_ENOUGH_DF = 2.0, 10.0
#: Blocks of fewer samples than this on average are pairs, and the prior's degrees of freedom then count this much.
_PAIR_SIZE, _TRUST_AMONG_PAIRS = 2.5, 0.45
#: A scale with less chance than this under the prior is an outlier's.
_OUTLYING = 0.02
#: See `_log_pvalues`.
_UNPREDICTABLE = 0.01
#: The statistic exceeds the smaller of the score and the likelihood ratio by at most this factor.
_SLACK = 1.1
#: The skewness of few residuals is mostly noise. With this many degrees of freedom, half of it is believed.
_SKEWNESS_DF = 4.0
#: A large change bends the null fit's scores and so inflates their scale. This multiple of the full fit's caps it.
_MOST_INFLATION = 1.5
_Z_95 = 1.959963984540054


class FeatureFits(NamedTuple):
    """The figures of `fit_features`, in the order of its columns."""

    concentration: Floats
    #: The score statistic and the likelihood ratio, both chi-square if the model holds.
    score: Floats
    ratio: Floats
    #: How much more than the model says the residual scores vary, and the degrees of freedom of that estimate.
    scale: Floats
    df: Floats
    #: The same scale at the full fit.
    full_scale: Floats
    #: The information at the trend's dispersion, over that at the feature's own.
    trend_information: Floats
    #: The part of the score's variance that no amount of agreement between replicates can remove.
    chance_share: Floats
    #: Of the score, from the residuals; positive if its long tail is on the side observed.
    skewness: Floats
    #: The tested coefficient, or the largest of several, and its variance if the model holds.
    coefficient: Floats
    variance: Floats
    #: The coefficient, refitted under a wide prior if it is vague, and then its posterior variance.
    tempered: Floats
    tempered_variance: Floats
    reported: Floats


class Tests(NamedTuple):
    """What is reported of each feature. Changes are natural logarithms of odds ratios."""

    change: Floats
    standard_error: Floats
    shrunk_change: Floats
    statistic: Floats
    df: Floats
    log_pvalue: Floats
    concentration: Floats
    #: Which of the model's tested columns the change is of, counted from the first of them.
    reported: Ints

    def no_surer_than(self, log_pvalues: Floats) -> Tests:
        """Raise the p-values to those of another test."""
        return self._replace(log_pvalue=np.maximum(self.log_pvalue, log_pvalues))


def assess_features(data: Counts, features: Ints, restated: Restated, n_jobs: int, label: str) -> Tests:
    """Test some features, each of which has a count and a count short of its total."""
    model = restated.model
    hits, misses = (sums[features] for sums in data.hits_and_misses())
    abundance = np.log(hits * misses / (hits + misses))
    fits = _fit(data, features, abundance, model, n_jobs, label)

    own_scale = np.minimum(fits.scale, _MOST_INFLATION * fits.full_scale)
    # Scales are compared as if every feature had the trend's dispersion, so that its own is not learnt twice.
    prior = scale_prior(own_scale * fits.trend_information, fits.df, abundance)
    df = np.maximum(fits.df + _likeness(fits, np.minimum(own_scale, fits.full_scale), prior, restated) * prior.df, 1.0)

    def moderated(scale: Floats) -> Floats:
        mixed = (fits.df * scale + (df - fits.df) * prior.scale / fits.trend_information) / df
        return np.maximum(mixed, fits.chance_share)

    scale = moderated(own_scale)

    # The score errs on the long side of a skewed count, and the likelihood ratio on the short side.
    skewness = np.maximum(fits.skewness, 0.0) * np.minimum(own_scale / scale, 1.0) ** 1.5
    skewness *= fits.df / (fits.df + _SKEWNESS_DF)
    score = _unskewed(np.sqrt(fits.score / scale), skewness) ** 2
    ratio = fits.ratio / scale
    chi_square = np.minimum(np.sqrt(score * ratio), _SLACK * np.minimum(score, ratio))
    statistic = chi_square / model.n_tested

    widening = _t_over_normal(df)
    error = np.sqrt(fits.variance * moderated(fits.full_scale))
    # A vague coefficient's variance means little. Its error is the posterior's, or less if the test is surer than that.
    is_vague = fits.tempered != fits.coefficient
    by_test = np.abs(fits.tempered) / np.sqrt(np.maximum(chi_square, 1e-3))
    implied_error = np.minimum(by_test, np.sqrt(fits.tempered_variance * np.maximum(moderated(fits.full_scale), 1.0)))
    # Zeros cost a feature its degrees of freedom. Widened for that too, one that vanished would be shrunk to 0.
    tempered_error = np.where(is_vague, implied_error * np.minimum(widening, np.median(widening)), error * widening)
    return Tests(
        change=fits.coefficient,
        standard_error=error * widening,
        shrunk_change=shrink(fits.tempered, np.maximum(tempered_error, 1e-12)),
        statistic=statistic,
        df=df,
        log_pvalue=_log_pvalues(statistic, model.n_tested, df, abundance),
        concentration=fits.concentration,
        reported=fits.reported.astype(np.int64),
    )


def log_counting_pvalues(data: Counts, features: Ints, model: Model, bursts: Floats, n_jobs: int, label: str) -> Floats:
    """Test some features against counting noise alone, with counts that come in ``bursts`` of these sizes."""
    figures, table = np.zeros((len(features), kernels.N_FIGURES)), information_table()

    def fit(part: slice) -> None:
        kernels.count_features(data, frozen(features[part]), model, Room.of(model), table, figures[part])

    map_tasks(fit, _parts(len(features), data.counts.shape[1]), n_jobs=n_jobs, label=label)
    chi_square = np.minimum(figures[:, kernels.SCORE], figures[:, kernels.RATIO]) / bursts
    return log_gamma_tail(np.full(len(features), model.n_tested / 2), chi_square / 2)


def _log_pvalues(statistic: Floats, n_tested: int, df: Floats, abundance: Floats) -> Floats:
    """Refer the statistics to F, allowing a small chance that a feature is as unpredictable as the abundant ones.

    Rare features get many degrees of freedom from the prior, since counting noise is known. Far out in the tail that
    alone would put them ahead of much stronger changes in common features.
    """
    cautious_df = np.minimum(df, np.median(df[abundance >= np.quantile(abundance, 0.9)]))
    cautious = np.log(_UNPREDICTABLE) + log_f_tail(statistic, n_tested, cautious_df)
    return np.maximum(log_f_tail(statistic, n_tested, df), cautious)


def _likeness(fits: FeatureFits, scale: Floats, prior: ScalePrior, restated: Restated) -> Floats:
    """Say, from 0 to 1, how far each feature is like those that the prior describes.

    One that rests on a single pair or outlier has lost its own degrees of freedom, and is not. Nor is one whose scale
    is far above the prior's. Pairs hide how variable a feature is, since that goes into their means, so there the
    prior is trusted less for all.
    """
    residual_df = restated.residual_df
    n_blocks = len(restated.model.block_starts) - 1
    trust = _TRUST_AMONG_PAIRS if n_blocks > 1 and len(restated.order) < _PAIR_SIZE * n_blocks else 1.0
    enough = min(float(np.clip(residual_df / 2, *_ENOUGH_DF)), residual_df)
    chance = fdtrc(np.maximum(fits.df, 0.1), prior.df, scale * fits.trend_information / prior.scale)
    return trust * np.minimum(fits.df / enough, 1.0) ** 2 * np.sqrt(np.minimum(chance / _OUTLYING, 1.0))


def _unskewed(z: Floats, skewness: Floats) -> Floats:
    """Pull in z on the long side of a gamma-like variable, by Wilson and Hilferty's cube root."""
    root = np.cbrt(1.0 + 0.5 * skewness * z)
    return 3.0 * z / (root * root + root + 1.0)


def _t_over_normal(df: Floats) -> Floats:
    """Return how much wider Student's 95% interval is than the normal's."""
    inverse = np.linspace(1e-6, 1.0, 100)
    return np.exp(np.interp(1.0 / df, inverse, np.log(stdtrit(1.0 / inverse, 0.975) / _Z_95)))


def _fit(data: Counts, features: Ints, abundance: Floats, model: Model, n_jobs: int, label: str) -> FeatureFits:
    n_samples = data.counts.shape[1]
    table = information_table()
    n_profiled = min(max(len(features) // _PROFILED_ONE_IN, _FEWEST_PROFILED), _MOST_PROFILED, len(features))
    evenly = np.linspace(0, len(features) - 1, n_profiled).round().astype(np.int64)
    profiled = np.argsort(abundance, kind="stable")[evenly]
    profiles = np.empty((n_profiled, len(kernels.LOG_DISPERSIONS)))

    def profile(part: slice) -> None:
        kernels.profile_features(data, frozen(features[profiled[part]]), model, Room.of(model), table, profiles[part])

    map_tasks(profile, _parts(n_profiled, 4 * n_samples), n_jobs=n_jobs, label=label)
    priors = frozen(dispersion_priors(profiles, abundance[profiled], abundance))
    figures = np.zeros((len(features), kernels.N_FIGURES))

    def fit(part: slice) -> None:
        kernels.fit_features(data, frozen(features[part]), model, Room.of(model), table, priors[part], figures[part])

    map_tasks(fit, _parts(len(features), n_samples), n_jobs=n_jobs, label=label)
    return FeatureFits(*figures.T)


def _parts(n_features: int, entries_each: int) -> list[slice]:
    step = max(_TASK_ENTRIES // entries_each, 1)
    return [slice(first, first + step) for first in range(0, n_features, step)]
