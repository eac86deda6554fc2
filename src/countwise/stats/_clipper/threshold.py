"""Cutoffs and q-values for contrast scores, from one sort."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Floats, Ints, frozen
from ..._core.numerics.jit import kernel
from ..._core.numerics.pvalues import adjust

#: Scores that differ by more than this share are never tied, however noisy one of them is.
_WIDEST_TIE = 1e-9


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
    ranked = scores[order]
    _merge_ties(ranked, frozen(order), frozen(noise), scores)
    if approximate:
        return _approximate_bh(scores, ranked, order)
    levels = sizes[: len(order)]
    qvalues = np.ones(len(scores))
    _estimate_fdr(frozen(ranked), frozen(order), max(n_permutations, 1), levels, qvalues)
    return Ladder(np.abs(ranked, out=ranked), levels), qvalues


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


@kernel
def _merge_ties(ranked: Floats, order: Ints, noise: Floats, scores: Floats) -> None:
    """Give each run of tied sizes its smallest, in ``ranked`` (which is ``scores[order]``) and in ``scores``."""
    previous = smallest = 0.0
    for k in range(len(ranked)):
        size = abs(ranked[k])
        gap = size - previous
        previous = size
        if gap > _WIDEST_TIE * size or (gap > 0.0 and gap > noise[order[k]] + noise[order[k - 1]]):
            smallest = size
        elif size > smallest:
            ranked[k] = scores[order[k]] = smallest if ranked[k] > 0.0 else -smallest


@kernel
def _estimate_fdr(ranked: Floats, order: Ints, h: int, levels: Floats, qvalues: Floats) -> None:
    """Take the running minimum of (1 + negatives) / (h positives), counting the scores at or beyond each size."""
    positives = 0
    for k in range(len(ranked)):
        positives += ranked[k] > 0.0
    level = 1.0
    previous = 0.0
    for k in range(len(ranked)):
        if abs(ranked[k]) > previous:
            previous = abs(ranked[k])
            level = min(level, (1 + len(ranked) - k - positives) / (h * max(positives, 1)))
        levels[k] = level
        qvalues[order[k]] = level if ranked[k] > 0.0 else 1.0
        positives -= ranked[k] > 0.0
