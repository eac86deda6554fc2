"""Discard counts at random, so that deep samples become exchangeable with shallow ones."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Indices, Ints, frozen
from ..engine.block import Block
from ..numerics.jit import kernel
from ..numerics.random import State, binomial, branch


def thin(block: Block, kept: Floats, keys: Ints, seed: State) -> Block:
    """Keep each count of a row with its chance ``kept``. The draws depend only on the seed and the row's key."""
    indptr = np.zeros(block.n_rows + 1, np.int64)
    indices = block.indices.copy()
    data = block.data.copy()
    _thin_rows(block.indptr, frozen(kept), frozen(keys), seed, indptr, indices, data)
    return Block(indptr, indices[: indptr[-1]], data[: indptr[-1]], block.n_columns, block.start)


@kernel
def _thin_rows(before: Ints, kept: Floats, keys: Ints, seed: State, after: Ints, indices: Indices, data: Ints) -> None:
    """Thin CSR rows in place and drop the zeros that result; ``before`` and ``after`` are the rows' bounds."""
    written = 0
    for row in range(len(kept)):
        state = branch(seed, keys[row])
        for k in range(before[row], before[row + 1]):
            count = data[k]
            if kept[row] < 1.0:
                state, count = binomial(state, count, kept[row])
            indices[written] = indices[k]
            data[written] = count
            written += count > 0
        after[row + 1] = written
