"""Dirichlet-multinomial residuals beside another family's, by the size of the count."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._core.arrays import Floats, Ints
from ..._core.design.choices import Family
from ..._core.design.labels import Labels
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from .._dm.model import DevianceTerms, DMFit, prepare
from .residuals import fit_dense

#: The name of each bin of counts, and its smallest count.
COUNT_BINS = {"1": 1, "2": 2, "3-5": 3, ">5": 6}


@dataclass(frozen=True)
class CountBin:
    """The entries in a bin, the ratio of their mean absolute residuals, and some (baseline, DM) pairs."""

    name: str
    n_entries: int
    ratio: float
    pairs: Floats


def shrinkage_by_count(
    counts: Matrix, fit: DMFit, batch: Labels | None, baseline: Family, n_pairs: int
) -> list[CountBin]:
    """Compare absolute residuals at the nonzeros; about ``n_pairs`` of each bin are kept. Empty bins are left out."""
    _, pi, codes = prepare(fit, counts, batch, "shrinkage")
    if baseline == "multinomial":
        other = partial(_contrast_roots, DevianceTerms(math.inf, pi, root=True))
    else:
        other = partial(_ignoring_batches, fit_dense(counts, baseline).at_nonzeros)
    ours = partial(_contrast_roots, DevianceTerms(fit.alpha0, pi, root=True))
    add = partial(_add_block, (other, ours), n_pairs / counts.shape[0])
    sums, kept = counts.scan(partial(np.zeros, (len(COUNT_BINS), 3)), add, *codes)
    return [
        CountBin(name, int(n_entries), dm / base if base > 0 else 1.0, np.concatenate(pairs))
        for name, (n_entries, base, dm), *pairs in zip(COUNT_BINS, sums, *kept, strict=True)
        if n_entries
    ]


def _contrast_roots(contrast: DevianceTerms, block: Block, *codes: Ints) -> Floats:
    out = np.empty(len(block.data))
    contrast.fill(block, out, *codes)
    return out


def _ignoring_batches(residuals: Callable[[Block], Floats], block: Block, *codes: Ints) -> Floats:
    return residuals(block)


def _add_block(
    families: tuple[Callable[..., Floats], ...], pairs_a_row: float, sums: Floats, block: Block, *codes: Ints
) -> list[Floats]:
    pairs = np.abs(np.column_stack([residuals(block, *codes) for residuals in families]))
    bins = np.searchsorted(list(COUNT_BINS.values()), block.data, side="right") - 1
    generator = np.random.default_rng(block.start)
    kept = []
    for k in range(len(COUNT_BINS)):
        members = pairs[bins == k]
        sums[k] += len(members), *members.sum(axis=0)
        kept.append(generator.choice(members, min(len(members), math.ceil(pairs_a_row * block.n_rows)), replace=False))
    return kept
