"""Dirichlet-multinomial residuals beside another family's, by the size of the count."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..._core.arrays import Floats, Ints
from ..._core.design.choices import Family
from ..._core.design.labels import Labels
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from .._dm.model import DevianceTerms, DMFit, prepare
from .residuals import fit_dense

#: The name of each bin of counts, and its smallest count.
COUNT_BINS = {"1": 1, "2": 2, "3-5": 3, ">5": 6}
#: The percentiles that describe the spread in a bin.
PERCENTILES = (5, 25, 50, 75, 95)
#: The curves run from a hundredth of the fitted concentration to a hundred times it.
_ALPHA0_FACTORS = np.logspace(-2, 2, 13)

#: Given a block and its rows' batches, if any: the residual of each nonzero.
Residuals = Callable[..., Floats]


@dataclass(frozen=True)
class CountBin:
    """The nonzero entries whose counts lie in one bin."""

    name: str
    #: Their share of all nonzero entries.
    share: float
    #: Their mean |DM residual| over their mean |baseline residual|.
    ratio: float
    #: The `PERCENTILES` of the entries' own ratios.
    percentiles: Floats
    #: (|baseline residual|, |DM residual|) of a random sample of them.
    pairs: Floats


def shrinkage_by_count(
    counts: Matrix, fit: DMFit, batch: Labels | None, baseline: Family, n_pairs: int
) -> list[CountBin]:
    """Compare absolute residuals at the nonzeros, and keep ``n_pairs`` of each bin. Empty bins are left out."""
    _, pi, codes = prepare(fit, counts, batch, "shrinkage")
    families = [_baseline_residuals(counts, pi, baseline), _dm_residuals(fit.alpha0, pi)]
    by_block = counts.map_blocks(partial(_sizes_by_bin, families), *codes)
    n_entries = sum(len(part) for parts in by_block for part in parts)
    generator = np.random.default_rng(0)
    bins = []
    for name, *parts in zip(COUNT_BINS, *by_block, strict=True):
        pairs = np.concatenate(parts)
        if len(pairs):
            baseline_total, dm_total = pairs.sum(axis=0, dtype=np.float64)
            ratio = float(_ratio(dm_total, baseline_total))
            percentiles = np.percentile(_ratio(pairs[:, 1], pairs[:, 0]), PERCENTILES)
            sample = generator.choice(pairs, min(n_pairs, len(pairs)), replace=False)
            bins.append(CountBin(name, len(pairs) / n_entries, ratio, percentiles, sample))
    return bins


def shrinkage_by_alpha0(counts: Matrix, fit: DMFit, batch: Labels | None, baseline: Family) -> pd.DataFrame:
    """Return the `CountBin.ratio` of each bin (columns) at concentrations around the fitted one (rows)."""
    _, pi, codes = prepare(fit, counts, batch, "shrinkage")
    # Shrinkage sets in where alpha0 falls to about a sample's total.
    centre = fit.alpha0 if math.isfinite(fit.alpha0) else float(np.median(counts.map_rows(Block.row_totals))) + 1
    grid = centre * _ALPHA0_FACTORS
    families = [_baseline_residuals(counts, pi, baseline), *(_dm_residuals(alpha0, pi) for alpha0 in grid)]
    n_entries, baseline_totals, *dm_totals = np.sum(counts.map_blocks(partial(_bin_totals, families), *codes), axis=0)
    ratios = pd.DataFrame([_ratio(totals, baseline_totals) for totals in dm_totals], grid, list(COUNT_BINS))
    return ratios.loc[:, n_entries > 0]


def _ratio(dm: Floats, baseline: Floats) -> Floats:
    """Divide sizes of residuals. Where the baseline's is 0 there is nothing to shrink, and the ratio is 1."""
    return np.divide(dm, baseline, out=np.ones_like(dm), where=baseline > 0)


def _dm_residuals(alpha0: float, pi: Floats) -> Residuals:
    terms = DevianceTerms(alpha0, pi, root=True)

    def residuals(block: Block, *codes: Ints) -> Floats:
        out = np.empty(len(block.data))
        terms.fill(block, out, *codes)
        return out

    return residuals


def _baseline_residuals(counts: Matrix, pi: Floats, family: Family) -> Residuals:
    """Take the multinomial at the composition ``pi``; fit any other family to all samples together."""
    if family == "multinomial":
        return _dm_residuals(math.inf, pi)
    fit = fit_dense(counts, family)
    return lambda block, *_codes: fit.at_nonzeros(block)


def _bins_of(block: Block) -> Ints:
    return np.searchsorted(list(COUNT_BINS.values()), block.data, side="right") - 1


def _sizes_by_bin(families: list[Residuals], block: Block, *codes: Ints) -> list[Floats]:
    """Return for each bin the absolute residuals of its entries, with a column for each family."""
    sizes = np.abs(np.column_stack([residuals(block, *codes) for residuals in families]), dtype=np.float32)
    bins = _bins_of(block)
    return [sizes[bins == k] for k in range(len(COUNT_BINS))]


def _bin_totals(families: list[Residuals], block: Block, *codes: Ints) -> Floats:
    """Return a row of each bin's number of entries, then a row of its summed absolute residuals for each family."""
    total = partial(np.bincount, _bins_of(block), minlength=len(COUNT_BINS))
    return np.array([total(), *(total(np.abs(residuals(block, *codes))) for residuals in families)])
