"""Weights that keep the features of one abundance from leading the components.

The model gives e about the same variance at every abundance. Deep counts disagree. Their features have about one
coefficient of variation, so the variance of e rises in proportion to abundance, and in the rarest features the step
from 0 to 1 count is large beside all other noise. The weights follow the typical feature, so a marker keeps its lead.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from ..._core.arrays import Floats

#: A trend needs so many features whose mass, alpha0 pi, is 1 or more.
_ENOUGH_FEATURES = 50
#: The rarer ones follow the medians of bins of about so many features.
_BIN_SIZE = 100


def feature_weights(alpha0: float, pi: Floats, squares: Floats, typical_total: float) -> Floats:
    """Return each feature's weight, given its share ``pi`` and its sum of e^2.

    With the trend of the squares over its baseline as ``excess``, it is 1 / sqrt(1 + rho (excess - 1)).
    rho = n / (n + alpha0) is the share of the model's variance that is overdispersion. The rest is sampling, which
    the model has right.
    """
    weights = np.ones(len(pi))
    varying = squares > 0
    masses = alpha0 * pi[varying]
    if np.isfinite(alpha0) and np.count_nonzero(masses >= 1) >= _ENOUGH_FEATURES:
        overdispersed_share = typical_total / (typical_total + alpha0)
        weights[varying] = 1 / np.sqrt(1 + overdispersed_share * (_excess(masses, squares[varying]) - 1))
    return weights


def _excess(masses: Floats, squares: Floats) -> Floats:
    """Return the typical squares at each of the ``masses``, over their baseline, and at least 1."""
    is_rare = masses < 1
    baseline, knee = _fit_trend(masses[~is_rare], squares[~is_rare])
    excess = 1 + masses / knee
    features = pd.DataFrame({"log_mass": np.log(masses), "squares": squares})
    n_bins = max(len(masses) // _BIN_SIZE, 1)
    # Features of one mass share a bin, so that their order does not matter.
    bins = (features["log_mass"].rank(method="min") - 1) * n_bins // len(masses)
    medians = features.groupby(bins).median()
    typical = np.interp(features["log_mass"], medians["log_mass"], medians["squares"])
    return np.where(is_rare, np.maximum(excess, typical / baseline), excess)


def _fit_trend(masses: Floats, squares: Floats) -> tuple[float, float]:
    """Fit squares = baseline (1 + mass / knee), a negative binomial's variance, by least absolute log ratios."""
    log_squares = np.log(squares)

    def log_baselines(log_knee: float) -> Floats:
        return log_squares - np.log1p(masses / np.exp(log_knee))

    def misfit(log_knee: float) -> float:
        levels = log_baselines(log_knee)
        return float(np.abs(levels - np.median(levels)).sum())

    # The masses start at 1, so a lower knee cannot be measured. One far above them does nothing.
    log_knee = minimize_scalar(misfit, bounds=(0.0, np.log(1e4 * masses.max())), method="bounded").x
    return float(np.exp(np.median(log_baselines(log_knee)))), float(np.exp(log_knee))
