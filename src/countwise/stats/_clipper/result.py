"""From scores to discoveries: cutoffs and q-values from one sort, and the result, which also scores regions."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..._core.arrays import Bools, Floats, Ints
from ..._core.design.choices import ClipperAnalysis, ClipperProcedure, ClipperScore
from ..._core.design.labels import Labels, LabelsLike
from ..._core.numerics.pvalues import adjust

#: Scores that differ by more than this share are never tied, however noisy one of them is.
_WIDEST_TIE = 1e-9


@dataclass(frozen=True, eq=False)
class ClipperResult:
    """The result of :func:`clipper`. Arrays have one entry a feature unless stated.

    Attributes
    ----------
    scores
        Contrast scores. Only a positive score can be discovered; in differential analysis the direction of
        the change is the sign of the fold change.
    threshold
        The cutoff: the discoveries are the scores at or above it. ``None`` if no cutoff holds ``fdr``, and for
        aBH, which cuts p-values instead.
    qvalues
        The lowest ``fdr`` at which the feature is discovered, at most 1.
    discoveries
        Whether the feature is discovered at ``fdr``.
    log2_fold_changes
        The ratio of the two means, as a logarithm. A mean of zero counts as half the smallest positive mean.
        If any value is negative, both means are first raised by the size of the lowest value.
    mean_experimental, mean_background
        The conditions' means: of the normalised counts before the logarithm, or of the values as given. NaN, as
        is the fold change, where a condition has only missing values.
    size_factors
        What each replicate's counts were divided by, the experimental rows first; 0 for a row left out because
        it has no counts. ``None`` without normalisation.
    fdr, analysis, procedure, score, n_permutations
        The variant that ran, with its defaults filled in. ``n_permutations`` is 0 for BC and aBH.
    n_experimental, n_background, n_pairs
        The numbers of replicates compared, and of pairs among them.
    note
        Why nothing was discovered, or an empty string.
    """

    scores: Floats
    threshold: float | None
    qvalues: Floats
    discoveries: Bools
    log2_fold_changes: Floats
    mean_experimental: Floats = field(repr=False)
    mean_background: Floats = field(repr=False)
    size_factors: Floats | None = field(repr=False)
    fdr: float
    analysis: ClipperAnalysis
    procedure: ClipperProcedure
    score: ClipperScore
    n_permutations: int
    n_experimental: int
    n_background: int
    n_pairs: int
    note: str
    _ladder: Ladder = field(repr=False)

    def score_regions(self, regions: LabelsLike) -> pd.DataFrame:
        """Score each region by the median score of its features, and call it if that reaches the cutoff.

        This is how the paper calls ChIP-seq peaks from base pairs. The cutoff holds the FDR among features; the
        rate among regions has no guarantee.

        Parameters
        ----------
        regions
            A label for each feature (missing for a feature in no region), or whole numbers of shape
            (regions, 2): each region's first feature and the one after its last. Such intervals may overlap.

        Returns
        -------
        pandas.DataFrame
            A row a region, indexed by label or in the order of the intervals: ``score``, ``qvalue`` (the lowest
            ``fdr`` whose cutoff the score reaches), ``discovery`` and ``n_features``.

        Examples
        --------
        >>> import numpy as np
        >>> import countwise as cw
        >>> control = np.tile([4, 6], 100)
        >>> chip = np.full(200, 5)
        >>> chip[50:90] = 30
        >>> cw.stats.clipper(chip, control, analysis="enrichment").score_regions([(45, 95), (120, 160)])
           score  qvalue  discovery  n_features
        0   24.0   0.025       True          50
        1    0.0   1.000      False          40
        """
        if not isinstance(regions, Labels) and np.ndim(regions) == 2:
            table = _medians_of_intervals(self.scores, regions)
        else:
            labels = regions if isinstance(regions, Labels) else Labels.of(regions, "regions")
            table = _medians_of_labels(self.scores, labels)
        # A median of two scores can round to just under a cutoff that it equals as a fraction.
        qvalues = self._ladder.qvalues(table["score"].to_numpy() * (1.0 + 1e-12))
        table.insert(1, "qvalue", qvalues)
        table.insert(2, "discovery", qvalues <= self.fdr)
        return table


def _medians_of_labels(scores: Floats, labels: Labels) -> pd.DataFrame:
    if len(labels.codes) != len(scores):
        raise ValueError(
            f"regions must hold a label for each of the {len(scores):,} features, but has {len(labels.codes):,}. "
            "For intervals, pass an array of shape (regions, 2)."
        )
    inside = labels.codes >= 0
    medians = pd.Series(scores[inside]).groupby(labels.codes[inside]).median()
    names = pd.Index([labels.names[code] for code in medians.index], dtype=object)
    return pd.DataFrame({"score": medians.to_numpy(), "n_features": labels.sizes[medians.index]}, index=names)


def _medians_of_intervals(scores: Floats, regions: LabelsLike) -> pd.DataFrame:
    bounds = np.asarray(regions)
    if bounds.shape[1] != 2 or bounds.dtype.kind not in "iu":
        raise ValueError(
            f"Intervals must be whole numbers of shape (regions, 2), but regions has dtype {bounds.dtype} and "
            f"shape {bounds.shape}."
        )
    starts, stops = bounds.astype(np.int64).T
    if len(wrong := np.flatnonzero((starts < 0) | (stops <= starts) | (stops > len(scores)))):
        raise ValueError(
            f"Each interval needs 0 <= start < stop <= {len(scores):,}, the number of features, but interval "
            f"{wrong[0]} is ({starts[wrong[0]]}, {stops[wrong[0]]})."
        )
    medians = np.array([np.median(scores[start:stop]) for start, stop in zip(starts, stops, strict=True)])
    index = regions.index if isinstance(regions, pd.DataFrame) else None
    return pd.DataFrame({"score": medians, "n_features": stops - starts}, index=index)


@dataclass(frozen=True)
class Ladder:
    """Candidate cutoffs in rising order, each with the lowest FDR at which a score that high is discovered."""

    cutoffs: Floats
    levels: Floats

    def cutoff(self, fdr: float) -> float | None:
        """Return the lowest cutoff that holds ``fdr``, if any does."""
        rung = int(np.count_nonzero(self.levels > fdr))
        return float(self.cutoffs[rung]) if rung < len(self.cutoffs) else None

    def qvalues(self, scores: Floats) -> Floats:
        """Return the lowest FDR whose cutoff each of ``scores`` reaches."""
        return np.append(1.0, self.levels)[np.searchsorted(self.cutoffs, scores, side="right")]


def rank_scores(scores: Floats, noise: Floats, n_permutations: int, *, approximate: bool) -> tuple[Ladder, Floats]:
    """Return the ladder and the features' q-values: of aBH if ``approximate``, or else of BC or GZ.

    Scores whose sizes differ by no more than their ``noise`` are first made equal, in place.
    """
    sizes = np.abs(scores)
    order = np.argsort(sizes)[len(scores) - np.count_nonzero(sizes) :]
    ranked = _merge_ties(scores, order, noise)
    if approximate:
        return _approximate_bh(scores, ranked, order)
    cutoffs = np.abs(ranked)
    is_positive = ranked > 0
    # The scores at or beyond each cutoff. Of equal cutoffs, only the first counts them all.
    n_positive = np.cumsum(is_positive[::-1])[::-1]
    n_negative = np.arange(len(ranked), 0, -1) - n_positive
    estimates = (1 + n_negative) / (max(n_permutations, 1) * np.maximum(n_positive, 1))
    estimates[1:][cutoffs[1:] == cutoffs[:-1]] = 1.0
    levels = np.minimum.accumulate(np.minimum(estimates, 1.0))
    qvalues = np.ones(len(scores))
    qvalues[order] = np.where(is_positive, levels, 1.0)
    return Ladder(cutoffs, levels), qvalues


def _approximate_bh(scores: Floats, ranked: Floats, order: Ints) -> tuple[Ladder, Floats]:
    """Take the negative scores and their mirror images as the null distribution, and correct by BH."""
    negative = ranked < 0
    mirror = -ranked[negative]
    above = len(mirror) - np.searchsorted(mirror, ranked, side="left")
    below = np.searchsorted(mirror, -ranked, side="right")
    # With no negative score the paper's p-value is 0 for every feature, even for a constant one.
    pvalues = np.full(len(scores), 0.5 if len(mirror) else 1.0)
    pvalues[order] = (above + below) / max(2 * len(mirror), 1)
    qvalues = adjust(pvalues, "bh")
    # BH's product of fractions can round to just above a level that it meets exactly.
    qvalues = np.round(qvalues, 14)
    return Ladder(ranked[~negative], qvalues[order[~negative]]), qvalues


def _merge_ties(scores: Floats, order: Ints, noise: Floats) -> Floats:
    """Give each run of tied sizes its smallest, in place, and return ``scores[order]``."""
    ranked = scores[order]
    sizes = np.abs(ranked)
    gaps = np.diff(sizes, prepend=0.0)
    near = np.flatnonzero(gaps <= _WIDEST_TIE * sizes)
    tied = near[gaps[near] <= noise[order[near]] + noise[order[near - 1]]]
    sizes[tied] = 0.0
    smallest = np.maximum.accumulate(sizes)
    scores[order[tied]] = ranked[tied] = np.copysign(smallest[tied], ranked[tied])
    return ranked
