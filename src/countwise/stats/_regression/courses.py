"""A design fitted to one feature, and followed along time in each group."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ..._core.arrays import Floats, Ints
from ..._core.design.formula import Formula
from .fitting import MOST_DISPERSION

#: Odds against this many times a library size are those of the count over the size.
_AS_OFFSET = 1e6
#: A curve is evaluated at this many times.
_N_TIMES = 40
_MOST_STEPS, _LONGEST_STEP, _TOLERANCE = 60, 3.0, 1e-6
#: Logits are held inside this, where a share is as good as 0 or 1.
_LOGIT_LIMIT = 35.0


class Observed(NamedTuple):
    """One feature's counts in each replicate, and what they are out of."""

    counts: Floats
    totals: Floats
    #: Whether the totals are library sizes, which may be smaller than a count, and no wholes that hold the counts.
    are_sizes: bool
    #: As the regression reports it; NaN if the feature was not tested.
    concentration: float


def fitted_courses(
    formula: Formula, table: pd.DataFrame, features: list[Observed], time: str, times: Floats, groups: Ints
) -> list[pd.DataFrame]:
    """Return each feature's fitted count over its total, with a row for each time and a column for each group.

    ``table`` holds the formula's variables for each replicate. Where the design takes ``time`` as a number, a group's
    course is the mean over its replicates, each moved to that time. Otherwise it is the mean over those seen then.
    """
    built = formula.evaluate(table)
    matrix = np.asarray(built, np.float64)
    coefficients = np.column_stack([_fit(matrix, observed) for observed in features])
    scales = np.array([_AS_OFFSET if observed.are_sizes else 1.0 for observed in features])

    def predict(rows: Floats) -> pd.DataFrame:
        return pd.DataFrame(expit(rows @ coefficients) * scales)

    if time not in formula.variables or formula.is_factor(time, table):
        means = predict(matrix).groupby([times, groups]).mean()
    else:
        spans = pd.Series(times).groupby(groups).agg(["min", "max"])
        by_time = {}
        for moment in np.union1d(np.linspace(times.min(), times.max(), _N_TIMES), spans):
            moved = formula.evaluate(table.assign(**{time: moment}), built.model_spec)
            is_followed = (spans["min"] <= moment) & (moment <= spans["max"])
            by_time[moment] = predict(np.asarray(moved, np.float64)).groupby(groups).mean()[is_followed]
        means = pd.concat(by_time)
    return [means[feature].unstack() for feature in means]


def _fit(matrix: Floats, observed: Observed) -> Floats:
    """Solve the linear score, by which the regression estimates its fold changes, for all coefficients."""
    seen = observed.totals > 0
    units = np.where(matrix.any(axis=0), np.abs(matrix).max(axis=0), 1.0)
    matrix, hits, totals = matrix[seen] / units, observed.counts[seen], observed.totals[seen]
    trials = totals * (_AS_OFFSET if observed.are_sizes else 1.0)
    share = (hits.sum() + 0.5) / (max(totals.sum(), hits.sum()) + 1.0)
    dispersion = np.fmin(1.0 / (observed.concentration * share * (1.0 - share)), MOST_DISPERSION)
    pooled = logit((hits.sum() + 0.5) / (trials.sum() + 1.0))
    coefficients = np.linalg.lstsq(matrix, np.full(len(hits), pooled))[0]
    for _ in range(_MOST_STEPS):
        shares = expit(np.clip(matrix @ coefficients, -_LOGIT_LIMIT, _LOGIT_LIMIT))
        binomial = trials * shares * (1.0 - shares)
        roots = np.sqrt(binomial / (1.0 + dispersion * binomial))
        step = np.linalg.lstsq(matrix * roots[:, None], roots * (hits - trials * shares) / binomial)[0]
        moves = np.abs(matrix @ step)
        coefficients += step * _LONGEST_STEP / moves.max(initial=_LONGEST_STEP)
        # A level with no counts falls without end, but soon weighs nothing.
        if (roots * moves) @ (roots * moves) < _TOLERANCE:
            break
    return coefficients / units
