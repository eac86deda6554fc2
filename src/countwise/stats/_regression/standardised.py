"""The null model's scores, put on one scale so that features can be added up.

A sum over features adds up their small biases, while their noise cancels. So what follows the contrast without being a
change, as depth and the number of cells can, needs more care here than in the test of one feature.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.arrays import Floats
from ..._core.design.comparisons import UntestableError
from ..._core.design.depth import REGRESSION_CELL_GAP, SUMMED_DEPTH_DRIFT, Imbalance, depth_shares_along, thin_columns
from .analysis import Question
from .api import Study
from .fitting import Regression, Scales, scale_prior
from .references import Abundance, Library, steady_factors

TINY = 1e-30
#: Less information than this is that of replicates which were fitted as all zero.
_NO_INFORMATION = 2e-3


class Standardised(NamedTuple):
    """Each feature's scores and their information, (n_features, n_replicates), times the feature's ``factors``."""

    scores: Floats
    information: Floats
    #: One over the standard deviation of a typical score.
    factors: Floats


def levelled(study: Study, question: Question) -> tuple[Regression, Library | None]:
    """Drop cells and counts until neither follows the contrast. Return the regression, and its sizes if robust.

    The features are chosen again, since those that reach ``min_counts`` lean to the deeper side. Robust sizes are
    estimated again, since in sparse counts their error follows depth. They are not centred.
    """
    procedure, regression, reference = study.analysis.procedure, question.fitted.regression, question.fitted.reference
    restated = regression.restated
    counts = _of_as_many_cells(study, question)
    depths = np.maximum(counts.sum(axis=0), 1.0)
    limit = SUMMED_DEPTH_DRIFT * math.sqrt(restated.model.n_tested)
    thinned = thin_columns(counts, depth_shares_along(restated.explained_logs(depths), limit=limit))
    data = reference.counts(thinned)
    has_enough = data.have_counts(procedure.min_counts)[regression.features]
    if not has_enough.any():
        raise UntestableError(f"At equal depth, no feature has min_counts={procedure.min_counts} counts. Lower it.")
    regression, sizing = replace(regression, data=data).subset(has_enough), procedure.question
    if not (isinstance(sizing, Abundance) and sizing.method == "robust" and isinstance(reference, Library)):
        return regression, None
    has_counts = thinned.any(axis=0)
    factors = np.ones(len(depths))
    factors[has_counts] = steady_factors(thinned[:, has_counts])
    library = replace(reference, factors=factors)
    return replace(regression, data=library.counts(thinned)), library


def _of_as_many_cells(study: Study, question: Question) -> Floats:
    """Return the counts, (n_features, n_replicates), of fewer cells on a side that has many more of them.

    A sum of few cells is more skewed, so at the same mean its logarithm is lower, and so is its DM score.
    """
    replicates, members = question.replicates, question.members
    n_cells = replicates.n_cells[members]
    explained = question.fitted.regression.restated.explained_logs(n_cells)
    if Imbalance.along(explained).gap <= REGRESSION_CELL_GAP:
        return question.fitted.counts
    n_kept = np.maximum(np.round(n_cells * np.exp(explained.min() - explained)), 1).astype(np.int64)
    places = pd.Index(members).get_indexer(pd.Index(replicates.of_rows))
    ranks = pd.Series(places).groupby(places).cumcount().to_numpy()
    # Spread evenly over each replicate's rows, which may be sorted.
    is_kept = ranks * n_kept[places] % n_cells[places] < n_kept[places]
    return np.ascontiguousarray(study.sum_rows(np.where(is_kept, places, -1), len(members)).T, np.float64)


def standardise(regression: Regression) -> Standardised:
    """Scale each feature by its moderated variance about the null model.

    That variance does not know the tested labels, so it stays right when they are permuted.
    """
    scores, information = regression.null_scores()
    restated = regression.restated
    n_replicates = len(restated.order)
    left = (restated.residual_df + restated.model.n_tested) / n_replicates
    totals = information.sum(axis=1) + TINY
    n_informative = totals**2 / (np.einsum("fn,fn->f", information, information) + TINY)
    own = Scales(
        np.einsum("fn,fn->f", scores, scores) / (left * totals), left * n_informative * (totals > _NO_INFORMATION)
    )
    scale = own.mixed_with(scale_prior(own, regression.abundance)).scale
    factors = 1.0 / np.sqrt(scale * totals / n_replicates + TINY)
    scores *= factors[:, None]
    information *= factors[:, None]
    return Standardised(scores, information, factors)
