"""Genes from the guides of a pooled screen: choose a pool of guides, rank each gene against it, and correct."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression
from scipy.special import gammaln, log_ndtr, ndtri

from .._core.arrays import Array, Bools, Floats, Ints
from .._core.checks import check_choice
from .._core.design.labels import Labels
from .._core.design.results import Findings, feature_table, significance, spread
from .._core.numerics.pvalues import Correction, adjust

#: The fewest guides to rank a gene against.
_FEWEST_IN_POOL = 20
#: The false discovery rate at which a gene can be set aside from the pool.
_CLEARLY_CHANGED = 0.05

#: Controls are suspect if this share of the other guides lies on one side of their median.
_LOPSIDED = 0.7
#: The other genes are no stand-in for controls if this share of the guides had to be set aside.
_MANY_CHANGED = 0.15

#: A bin of abundance holds at least this many guides, so that its spread is steady.
_GUIDES_PER_BIN = 200
_MOST_BINS = 20
#: No bin is taken to be quieter than this share of the noisiest. One full of ties would have no spread at all.
_LEAST_SPREAD = 0.05

#: Past this many ranks, the variance of their normal scores is taken as 1, which is under 0.4% too large.
_MANY_RANKS = 5000


logger = logging.getLogger("countwise")


@dataclass(frozen=True, eq=False)
class ScreenTestResult:
    """The result of :func:`screen_test`. :func:`countwise.tl.screen_test` describes the columns."""

    #: A row for each gene that is not made of controls, named in the column ``feature``.
    results: pd.DataFrame
    #: The number of guides that the genes were ranked against.
    n_pool: int
    #: Their median log2 fold change, from which the genes' are measured.
    baseline: float


class _Guides(NamedTuple):
    """The guides that have a fold change. ``genes`` counts from 0 without a gap, and is -1 for a control."""

    changes: Floats
    genes: Ints
    abundance: Floats | None


class _Genes(NamedTuple):
    """An entry for each gene; and the pool, as a mask of the guides."""

    log2_fold_change: Floats
    statistic: Floats
    log_pvalues: Floats
    pvalue_adj: Floats
    pool: Bools


def screen_test(
    log2_fold_changes: ArrayLike,
    genes: ArrayLike | Labels,
    *,
    controls: ArrayLike | None = None,
    abundance: ArrayLike | None = None,
    correction: Correction = "bh",
) -> ScreenTestResult:
    """Find the genes whose guides are depleted or enriched, from a fold change for each guide.

    This is :func:`countwise.tl.screen_test` for arrays; the method is described there. All arrays list the guides in
    the same order.

    Parameters
    ----------
    log2_fold_changes
        One for each guide. A guide with NaN is left out.
    genes
        Each guide's gene. A guide with no label is left out, unless it is a control.
    controls
        True for the control guides, of which at least 20 are needed. By default the other genes' guides stand in.
    abundance
        Anything that rises with a guide's counts, such as their total. The fold changes of scarce guides are then
        scaled down to the noise of the others.
    correction
        Benjamini-Hochberg, Benjamini-Yekutieli or Bonferroni, over the tested genes, for each direction apart.

    Examples
    --------
    >>> import numpy as np
    >>> import countwise as cw
    >>> changes = np.random.default_rng(0).normal(0, 0.5, 2000)
    >>> changes[:12] -= 3
    >>> genes = cw.stats.screen_test(changes, np.arange(2000) // 4).results
    >>> genes["feature"][genes["pvalue_adj"] <= 0.05].tolist()
    ['0', '1', '2']
    """
    check_choice("correction", correction, Correction)
    labels = genes if isinstance(genes, Labels) else Labels.of(genes, "genes")
    changes = _numbers(log2_fold_changes, "log2_fold_changes", labels)
    is_control = _controls(controls, labels)
    is_targeting = (labels.codes >= 0) & ~is_control
    used = ~np.isnan(changes) & (is_targeting | is_control)
    n_guides = np.bincount(labels.codes[used & is_targeting], minlength=len(labels.names))
    tested = n_guides > 0
    if not tested.any():
        raise ValueError(f"No gene of {labels.source} has a guide that has a fold change and is not a control.")
    numbers = np.cumsum(tested) - 1
    guides = _Guides(
        changes[used],
        np.where(is_targeting, numbers[labels.codes], -1)[used],
        None if abundance is None else _abundance(abundance, labels, used),
    )

    if controls is None:
        found = _against_other_genes(guides, correction)
    else:
        _check_controls(guides)
        found = _against(guides, guides.genes < 0, np.ones(len(guides.genes), bool), correction)

    columns = {
        "log2_fold_change": spread(found.log2_fold_change, tested, np.nan),
        "statistic": spread(found.statistic, tested, 0.0),
        **significance(found.log_pvalues, tested, correction),
        "pvalue_adj": spread(found.pvalue_adj, tested, 1.0),
        "n_guides": n_guides,
    }
    is_listed = np.bincount(labels.codes[is_targeting], minlength=len(labels.names)) > 0
    listed = Findings({}, {name: values[is_listed] for name, values in columns.items()}, {})
    results = feature_table([listed], pd.Index(labels.names)[is_listed])
    return ScreenTestResult(results, int(found.pool.sum()), float(np.median(guides.changes[found.pool])))


def _check_length(values: Array, name: str, genes: Labels) -> None:
    if values.shape != genes.codes.shape:
        raise ValueError(
            f"{name} must have one value for each of the {len(genes.codes):,} guides, but has shape {values.shape}."
        )


def _numbers(values: ArrayLike, name: str, genes: Labels) -> Floats:
    try:
        numbers = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}.") from None
    _check_length(numbers, name, genes)
    if np.isinf(numbers).any():
        raise ValueError(
            f"{name} is infinite for guide {np.isinf(numbers).argmax()}. Add a pseudocount before the log."
        )
    return numbers


def _abundance(values: ArrayLike, genes: Labels, used: Bools) -> Floats:
    abundance = _numbers(values, "abundance", genes)
    if (missing := np.isnan(abundance) & used).any():
        raise ValueError(f"abundance is missing for guide {missing.argmax()}, which has a fold change.")
    return abundance[used]


def _controls(controls: ArrayLike | None, genes: Labels) -> Bools:
    if controls is None:
        return np.zeros(len(genes.codes), bool)
    mask = np.asarray(controls)
    if mask.dtype != bool:
        raise ValueError(f"controls must be True for the control guides and else False, but has dtype {mask.dtype}.")
    _check_length(mask, "controls", genes)
    return mask


def _check_controls(guides: _Guides) -> None:
    is_control = guides.genes < 0
    if is_control.sum() < _FEWEST_IN_POOL:
        raise ValueError(
            f"Only {is_control.sum()} control guides have a fold change, and at least {_FEWEST_IN_POOL} are needed. "
            "Leave controls out to rank each gene against the others."
        )
    sides = np.sign(guides.changes[~is_control] - np.median(guides.changes[is_control]))
    for side, word in ((-1, "below"), (1, "above")):
        if (share := np.mean(sides == side)) > _LOPSIDED:
            logger.warning(
                "%.0f%% of the targeting guides are %s the controls' median. Unless most genes do have an effect, "
                "the controls are unlike the other guides, as those that cut nowhere can be, and genes are called "
                "for that alone. Use controls that cut, or pass controls=None.",
                100 * share,
                word,
            )


def _against_other_genes(guides: _Guides, correction: Correction) -> _Genes:
    """Rank each gene among all guides, and then again without the genes that clearly changed.

    Left in the pool, many depleted genes would hide each other and make unchanged ones look enriched.
    """
    if (n_others := _n_beside_largest(guides.genes)) < _FEWEST_IN_POOL:
        raise ValueError(
            f"A gene is ranked against the guides of other genes, and needs at least {_FEWEST_IN_POOL} of them. "
            f"The largest gene has only {n_others} beside it."
        )
    everything = np.ones(len(guides.genes), bool)
    first = _against(guides, everything, everything, "bh")
    # With many guides, an unchanged gene can be a discovery for that very reason. Its fold change stays small.
    usual_change = np.median(np.abs(guides.changes - np.median(guides.changes)))
    is_changed = (first.pvalue_adj <= _CLEARLY_CHANGED) & (np.abs(first.log2_fold_change) > usual_change)
    pool = ~is_changed[guides.genes]
    if _n_beside_largest(guides.genes[pool]) < _FEWEST_IN_POOL:
        pool = everything
    if (share := np.mean(~pool)) > _MANY_CHANGED:
        logger.warning(
            "%.0f%% of the guides belong to genes that clearly changed. Ranking a gene against the others assumes "
            "that most did not, or unchanged genes are called in the opposite direction. Name some controls.",
            100 * share,
        )
    return _against(guides, pool, pool, correction)


def _n_beside_largest(genes: Ints) -> int:
    """Count the guides that the gene with the most would be ranked against."""
    return len(genes) - int(np.bincount(genes).max(initial=0))


def _against(guides: _Guides, pool: Bools, typical: Bools, correction: Correction) -> _Genes:
    """Rank each gene among the guides of ``pool``, on the scale that the ``typical`` guides set."""
    statistic, log_pvalues = _rank_test(_scaled(guides.changes, guides.abundance, typical), guides.genes, pool)
    medians = pd.Series(guides.changes).groupby(guides.genes).median().loc[0:].to_numpy()
    change = medians - np.median(guides.changes[pool])
    # A few extreme guides can pull the ranks one way while most lean the other. That is no clear change.
    log_pvalues = np.where(statistic * change > 0, log_pvalues, 0.0)
    # Each direction is corrected apart, so that a long list of depleted genes lets no enriched gene in more easily.
    pvalues = np.exp(log_pvalues)
    is_depleted = change < 0
    depleted = adjust(np.where(is_depleted, pvalues, 1.0), correction)
    enriched = adjust(np.where(is_depleted, 1.0, pvalues), correction)
    return _Genes(change, statistic, log_pvalues, np.where(is_depleted, depleted, enriched), pool)


def _scaled(changes: Floats, abundance: Floats | None, typical: Bools) -> Floats:
    """Divide each change from the ``typical`` guides' median by their spread at its abundance.

    Scarce guides are noisier. Without this, a gene whose guides are all scarce would reach the ends of the ranking
    more often than others.
    """
    n_bins = min(int(typical.sum()) // _GUIDES_PER_BIN, _MOST_BINS)
    if abundance is None or n_bins < 2:
        return changes
    deviations = changes - np.median(changes[typical])
    levels, level_of_guide = np.unique(abundance, return_inverse=True)
    # Equal abundances share a bin and a spread, so the guides' order plays no part.
    per_level = np.bincount(level_of_guide[typical], minlength=len(levels))
    shares = ((np.cumsum(per_level) - per_level / 2) / per_level.sum())[level_of_guide]
    bins = np.where(typical, (shares * n_bins).astype(np.int64), -1)
    members = [bins == number for number in np.unique(bins[typical])]
    middles = [shares[chosen].mean() for chosen in members]
    spreads = np.array([np.median(np.abs(deviations[chosen])) for chosen in members])
    # Counting noise only falls with abundance. A spread that rises with it is that of the enriched guides, which
    # their own effect has made abundant.
    spreads = isotonic_regression(spreads, increasing=False).x
    if not spreads.any():
        return changes
    return deviations / np.interp(shares, middles, np.maximum(spreads, _LEAST_SPREAD * spreads.max()))


def _rank_test(values: Floats, genes: Ints, pool: Bools) -> tuple[Floats, Floats]:
    """Return van der Waerden's statistic of each gene, in standard deviations, and its two-sided log p-value.

    A gene's guides are ranked together with the ``pool``, and the normal quantiles of their ranks are added up.
    ``genes`` numbers the genes from 0 without a gap, and is -1 for a guide of none. A gene is wholly inside the pool
    or wholly outside it, and is never the whole pool.
    """
    pooled = np.sort(values[pool])
    of_gene = genes >= 0
    values = values[of_gene]
    genes = genes[of_gene]
    is_outside = ~pool[of_gene]
    n_guides = np.bincount(genes)
    n_ranked = len(pooled) + np.bincount(genes[is_outside], minlength=len(n_guides))

    # Tied guides hold the ranks from first to last.
    first = np.searchsorted(pooled, values, "left").astype(float) + 1
    last = np.searchsorted(pooled, values, "right").astype(float)
    if is_outside.any():
        among_own = pd.Series(values[is_outside]).groupby(genes[is_outside])
        first[is_outside] += among_own.rank(method="min").to_numpy() - 1
        last[is_outside] += among_own.rank(method="max").to_numpy()
    scores = ndtri((first + last) / 2 / (n_ranked[genes] + 1))

    variance = _score_variance(n_ranked) * n_guides * (n_ranked - n_guides) / (n_ranked - 1)
    statistic = np.bincount(genes, scores) / np.sqrt(variance)
    log_tails = np.maximum(log_ndtr(-np.abs(statistic)), -_log_choose(n_ranked, n_guides))

    # A single guide's rank is uniform, which the normal curve fits badly.
    alone = n_guides[genes] == 1
    n_with_it = n_ranked[genes[alone]]
    n_as_extreme = np.minimum(last[alone], n_with_it + 1 - first[alone])
    log_tails[genes[alone]] = np.log(n_as_extreme / n_with_it)
    return statistic, np.minimum(log_tails + np.log(2.0), 0.0)


def _score_variance(n_ranked: Ints) -> Floats:
    sizes, places = np.unique(n_ranked, return_inverse=True)
    variances = [1.0 if n > _MANY_RANKS else np.mean(ndtri(np.arange(1, n + 1) / (n + 1)) ** 2) for n in sizes]
    return np.array(variances)[places]


def _log_choose(n: Ints, k: Ints) -> Floats:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
