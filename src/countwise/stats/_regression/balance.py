"""Thin the deeper replicates, where depth follows the contrast.

The DM score is unbiased at every depth only if shares really follow a Beta, and TMM only if counts are large. When the
contrast sets shallow replicates against deep ones, either bias shows as an effect.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._core.arrays import Floats
from ..._core.design.thinning import thin
from ..._core.engine.block import Block
from .model import Restated

#: The gap in log depth, times the root of the replicates that it rests on, that needs no thinning.
HARMLESS_DRIFT = 2.0
_SEED = np.uint64(0)


def parts_to_keep(sizes: Floats, restated: Restated, *, fully: bool = False) -> Floats:
    """Return the part of each replicate that leaves its size a harmless drift along the contrast, or ``fully`` none."""
    explained = restated.association(np.log(sizes))
    drift = np.linalg.norm(explained)
    if drift <= HARMLESS_DRIFT:
        return np.ones(len(sizes))
    return np.exp((explained.min() - explained) * (1.0 if fully else 1.0 - HARMLESS_DRIFT / drift))


def thinned(counts: Floats, kept: Floats) -> Floats:
    """Thin ``counts`` (n_features, n_replicates). A replicate's draws are keyed by its counts, not by its place."""
    if (kept == 1.0).all():
        return counts
    rows = sparse.csr_matrix(counts.T)
    block = Block(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data.astype(np.int64), len(counts))
    keys = counts.sum(axis=0).astype(np.int64) ^ (np.arange(len(counts)) @ counts).astype(np.int64) << 20
    return np.ascontiguousarray(thin(block, kept, keys, _SEED).to_csr().toarray().T, np.float64)
