"""Rows of a regression that repeat another: where two features make a whole, one gains what the other loses."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._core.arrays import Bools

#: Two log2 fold changes that add up to less than this are each other's opposite.
_OPPOSITE = 1e-3


def mirrored(rows: pd.DataFrame) -> Bools:
    """Mark the larger of two tested rows that hold all counts of a table, of a node or of the whole matrix.

    The larger has more tips, or else more counts.
    """
    wholes = [name for name in ("table", "parent") if name in rows]
    keys = [name for name in ("within", "contrast") if name in rows] + wholes
    codes = rows.groupby(keys, observed=True, dropna=False).ngroup().to_numpy() if keys else np.zeros(len(rows), int)
    counts, tested = rows["n_counts"].to_numpy(), rows["tested"].to_numpy()
    is_pair = (np.bincount(codes, counts > 0) == 2) & (np.bincount(codes, tested) == 2)
    if not wholes:  # Against sizes that the user gave, two features change each on its own.
        is_pair &= np.abs(np.bincount(codes, rows["log2_fold_change"].fillna(0.0))) < _OPPOSITE
    paired = np.flatnonzero(is_pair[codes] & tested)
    sizes = rows["n_leaves"].to_numpy() if "n_leaves" in rows else counts
    in_pairs = paired[np.lexsort([counts[paired], sizes[paired], codes[paired]])]
    is_mirrored = np.zeros(len(rows), bool)
    is_mirrored[in_pairs[1::2]] = True
    return is_mirrored
