"""Size factors that put replicates of different depth on one scale."""

from __future__ import annotations

import logging

import numpy as np

from ..._core.arrays import Bools, Floats
from ..._core.block import Block
from .design import Normalization
from .pool import Pool
from .tmm import tmm_sizes

#: Below this mean count, the mean of a logarithm depends on depth however the counts are scaled.
_SHALLOW = 10.0
#: The ratio of the conditions' median depths from which that is worth a warning.
_UNEVEN = 1.2

logger = logging.getLogger("countwise")


def estimate_size_factors(pool: Pool, conditions: Bools, normalize: Normalization) -> Floats:
    """Return library sizes over their median, or 0 for a row that is in no condition or has no counts."""
    used = conditions[:, 0] | conditions[:, 1]
    if normalize == "tmm":
        totals, sizes = tmm_sizes(pool, used)
    else:
        totals = sizes = pool.map_rows(Block.row_totals) * used
    for name, rows in zip(("experimental", "background"), conditions.T, strict=True):
        if not totals[rows].any():
            raise ValueError(
                f"The {name} condition has no counts in the features compared, so it cannot be normalised. Check "
                "the groups and any mask, or pass normalize=None."
            )
    if n_empty := np.count_nonzero(totals[used] == 0):
        logger.warning("%d replicates have no counts and are left out of the comparison.", n_empty)
    low, high = sorted(np.median(totals[rows & (totals > 0)]) for rows in conditions.T)
    if high > _UNEVEN * low and low < _SHALLOW * pool.n_features:
        logger.warning(
            "The conditions differ in depth (median totals of %.0f and %.0f). With counts this low, normalising "
            "does not remove that, and Clipper can report it as differences between features. Thin the deeper "
            "condition, use countwise.tl.dm_test or, if the replicates are single cells, sum them with sample_key.",
            *(low, high),
        )
    return sizes / np.median(sizes[totals > 0])
