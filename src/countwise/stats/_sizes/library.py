"""The one entry to the ways of sizing libraries."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Bools, Floats, Ints
from ..._core.design.choices import SizeMethod
from ..._core.engine.block import Block
from ..._core.engine.matrix import Stack
from .stable import shrunk_sizes, size_prior, stable_weights, weighted_sizes
from .tmm import tmm_sizes


class LibrarySizes(NamedTuple):
    """Each row's total and its effective size on the same scale; both are 0 for a row that is not used or is empty."""

    totals: Ints
    sizes: Floats


def library_sizes(stack: Stack, used: Bools, method: SizeMethod) -> LibrarySizes:
    """Size the ``used`` rows."""
    if method == "tmm":
        return LibrarySizes(*tmm_sizes(stack, used))
    totals = stack.map_rows(Block.row_totals) * used
    if method == "total":
        return LibrarySizes(totals, totals.astype(np.float64))
    weights, n_counts = stable_weights(stack, totals > 0)
    sizes = weighted_sizes(stack, used, weights)
    prior = size_prior(weights, n_counts, sizes[totals > 0], totals[totals > 0]) if totals.any() else 1.0
    return LibrarySizes(totals, shrunk_sizes(sizes, totals, prior))
