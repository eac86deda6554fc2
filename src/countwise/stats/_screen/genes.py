"""From guides to genes: choose the pool, rank against it, and correct each direction."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.arrays import Bools, Floats, Ints
from ..._core.numerics.pvalues import Correction, adjust
from .ranks import rank_test
from .scaling import scaled

#: The fewest guides to rank a gene against.
FEWEST_IN_POOL = 20
#: The false discovery rate at which a gene can be set aside from the pool.
_CLEARLY_CHANGED = 0.05


@dataclass(frozen=True)
class Guides:
    """The guides that have a fold change. ``genes`` counts from 0 without a gap, and is -1 for a control."""

    changes: Floats
    genes: Ints
    abundance: Floats | None


class Genes(NamedTuple):
    """An entry for each gene; and the pool, as a mask of the guides."""

    log2_fold_change: Floats
    statistic: Floats
    log_pvalues: Floats
    pvalue_adj: Floats
    pool: Bools


def against_controls(guides: Guides, correction: Correction) -> Genes:
    """Rank each gene among the controls."""
    everything = np.ones(len(guides.genes), bool)
    return _against(guides, guides.genes < 0, everything, correction)


def against_other_genes(guides: Guides, correction: Correction) -> Genes:
    """Rank each gene among all guides, and then again without the genes that clearly changed.

    Left in the pool, many depleted genes would hide each other and make unchanged ones look enriched.
    """
    everything = np.ones(len(guides.genes), bool)
    first = _against(guides, everything, everything, "bh")
    # With many guides, an unchanged gene can be a discovery for that very reason. Its fold change stays small.
    usual_change = np.median(np.abs(guides.changes - np.median(guides.changes)))
    is_changed = (first.pvalue_adj <= _CLEARLY_CHANGED) & (np.abs(first.log2_fold_change) > usual_change)
    pool = ~is_changed[guides.genes]
    if n_beside_largest(guides.genes[pool]) < FEWEST_IN_POOL:
        pool = everything
    return _against(guides, pool, pool, correction)


def n_beside_largest(genes: Ints) -> int:
    """Count the guides that the gene with the most would be ranked against."""
    return len(genes) - int(np.bincount(genes).max(initial=0))


def _against(guides: Guides, pool: Bools, typical: Bools, correction: Correction) -> Genes:
    statistic, log_pvalues = rank_test(scaled(guides.changes, guides.abundance, typical), guides.genes, pool)
    medians = pd.Series(guides.changes).groupby(guides.genes).median().loc[0:].to_numpy()
    change = medians - np.median(guides.changes[pool])
    # A few extreme guides can pull the ranks one way while most lean the other. That is no clear change.
    log_pvalues = np.where(statistic * change > 0, log_pvalues, 0.0)
    return Genes(change, statistic, log_pvalues, _adjust_each_way(np.exp(log_pvalues), change < 0, correction), pool)


def _adjust_each_way(pvalues: Floats, is_depleted: Bools, correction: Correction) -> Floats:
    """Correct each direction apart, so that a long list of depleted genes lets no enriched gene in more easily."""
    depleted = adjust(np.where(is_depleted, pvalues, 1.0), correction)
    enriched = adjust(np.where(is_depleted, 1.0, pvalues), correction)
    return np.where(is_depleted, depleted, enriched)
