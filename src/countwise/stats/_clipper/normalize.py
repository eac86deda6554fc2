"""Size factors that put replicates of different depth on one scale."""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Bools, Floats, Seed
from ..._core.design.choices import SizeMethod
from ..._core.design.comparisons import UntestableError
from ..._core.design.depth import Thinned, depth_shares, row_keys
from ..._core.engine.block import Block
from ..._core.engine.matrix import Stack, as_matrix
from ..._core.numerics.random import State, draw_seed
from .._sizes import library_sizes
from .scores import sum_sets

logger = logging.getLogger("countwise")


class Normalized(NamedTuple):
    """The counts to score and how. Rows with no counts are left out, and their partners if other pairs remain."""

    scored: Stack
    conditions: Bools
    paired: Bools
    #: Library sizes over their median, 0 for a row in no condition: of the counts scored, and of those given.
    scored_factors: Floats
    factors: Floats


def normalize(
    given: Stack, scored: Stack, conditions: Bools, paired: Bools, method: SizeMethod, rng: Seed
) -> Normalized:
    """Balance the depths of ``scored``, which is ``given`` or sums of fewer cells, and size the libraries."""
    n_rows = np.count_nonzero(conditions)
    totals, sizes = library_sizes(scored, conditions[:, 0] | conditions[:, 1], method)
    given_totals = totals if scored is given else given.map_rows(Block.row_totals)
    conditions, paired = _without_empty(conditions, paired, totals > 0)
    if n_empty := n_rows - np.count_nonzero(conditions):
        logger.warning("%d replicates have no counts and are left out of the comparison.", n_empty)
    kept = depth_shares(totals, conditions, paired)
    if method != "total" and (kept is not None or depth_shares(sizes, conditions, paired) is not None):
        kept = depth_shares(totals * _composition_factors(scored, conditions, draw_seed(rng)), conditions, paired)
    if kept is not None:
        logger.info("The conditions differ in depth, so the deeper is thinned at random before it is scored.")
        scored = Thinned(scored.matrices, kept, row_keys(conditions), draw_seed(rng))
        totals, sizes = library_sizes(scored, conditions[:, 0] | conditions[:, 1], method)
        conditions, paired = _without_empty(conditions, paired, totals > 0)
    used = conditions[:, 0] | conditions[:, 1]
    sizes = sizes * used
    given_sizes = sizes * (given_totals / np.maximum(totals, 1))
    return Normalized(scored, conditions, paired, *(part / np.median(part[used]) for part in (sizes, given_sizes)))


def _composition_factors(stack: Stack, conditions: Bools, seed: State) -> Floats:
    """Return, for each row, the depth of its condition's unchanged features as a part of the total.

    Those are the features that must be equally deep. TMM finds them in the conditions' sums, which are first thinned
    to one depth, since it is biased otherwise.
    """
    sums = sum_sets(stack, conditions, None).values
    depths = sums.sum(axis=1)
    matrix = as_matrix(sums, "clipper", n_jobs=1)
    equal = Thinned([matrix], depths.min() / depths, np.zeros(2, np.int64), seed)
    totals, sizes = library_sizes(equal, np.ones(2, bool), "tmm")
    return conditions.astype(float) @ np.divide(sizes, totals, out=np.ones(2), where=totals > 0)


def _without_empty(conditions: Bools, paired: Bools, filled: Bools) -> tuple[Bools, Bools]:
    conditions = conditions & filled[:, None]
    paired = paired.copy()
    for name, rows in zip(("experimental", "background"), conditions.T, strict=True):
        if not rows.any():
            raise UntestableError(
                f"The {name} condition has no counts in the features compared, so it cannot be normalised. Check "
                "the groups and any mask, or pass normalize=None."
            )
    whole = np.tile(filled[paired].reshape(2, -1).all(axis=0), 2)
    if whole.any():
        conditions[paired] &= whole[:, None]
    paired[paired] = whole
    return conditions, paired
