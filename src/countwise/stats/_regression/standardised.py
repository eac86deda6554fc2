"""The null model's scores, put on one scale so that features can be added up."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats
from .fitting import Regression, Scales, scale_prior

TINY = 1e-30


class Standardised(NamedTuple):
    """Each feature's scores and their information, (n_features, n_replicates), times the feature's ``factors``."""

    scores: Floats
    information: Floats
    #: One over the standard deviation of a typical score.
    factors: Floats


def standardise(regression: Regression) -> Standardised:
    """Scale each feature by its moderated variance about the null model.

    That variance does not know the tested labels. One about the full model would favour the features that follow them
    by chance, which is liberal with few replicates.
    """
    scores, information = regression.null_scores()
    restated = regression.restated
    n_replicates = len(restated.order)
    left = (restated.residual_df + restated.model.n_tested) / n_replicates
    totals = information.sum(axis=1) + TINY
    n_informative = totals**2 / (np.einsum("fn,fn->f", information, information) + TINY)
    own = Scales(np.einsum("fn,fn->f", scores, scores) / (left * totals), left * n_informative)
    scale = own.mixed_with(scale_prior(own, regression.abundance)).scale
    factors = 1.0 / np.sqrt(scale * totals / n_replicates + TINY)
    scores *= factors[:, None]
    information *= factors[:, None]
    return Standardised(scores, information, factors)
