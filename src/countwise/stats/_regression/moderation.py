"""Each feature's scale: how much more than the model says its scores vary, moderated by the other features'."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._core.arrays import Floats, Ints
from .features import Residuals
from .model import Restated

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
    hint = 1.0 if restated.is_compared.all() else hint_of_other_samples(own, others, abundance)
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
    return np.array_split(np.argsort(abundance, kind="stable"), n_bins)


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
    samples = (known[members[:: len(members) // _SCALE_SAMPLE + 1]] for members in bins)
    logs = np.log([_fit_bin(own.scale[members], own.df[members]) for members in samples]).T
    scale, df = (np.exp(through_bins(bins, abundance[known], values, abundance)) for values in logs)
    return Scales(scale, np.minimum(df, most_prior_df(len(known))))


def _fit_bin(scales: Floats, df: Floats) -> tuple[float, float]:
    """Return the prior's scale and degrees of freedom, each averaged over the candidates by their likelihood."""
    squares = df * np.maximum(scales, 1e-12)
    prior_df = _PRIOR_DFS[:, None]
    scale = np.full((len(_PRIOR_DFS), 1), max(np.median(scales), 0.1 * scales.mean(), 1e-12))
    for _ in range(8):
        weights = (prior_df + df) / (prior_df * scale + squares)
        scale = (weights * squares).sum(axis=1, keepdims=True) / (weights * df).sum(axis=1, keepdims=True)
    half_prior = prior_df / 2
    half_both = (prior_df + df) / 2
    densities = gammaln(half_both) - gammaln(half_prior) + half_prior * np.log(prior_df * scale)
    likelihood = (densities - half_both * np.log(prior_df * scale + squares)).sum(axis=1)
    chances = np.exp(likelihood - likelihood.max())
    chances /= chances.sum()
    return float(np.exp(chances @ np.log(scale[:, 0]))), float(1.0 / (chances @ (1.0 / _PRIOR_DFS)))
