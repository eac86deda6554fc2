"""A sample cut into fragments, each the nonzeros of one row in one block, and random ways to deal them out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, Ints
from ..._core.engine.executor import assemble
from ..._core.numerics.jit import kernel
from ..._core.numerics.random import State, below, binomial, branch


@dataclass(frozen=True)
class Fragments:
    """``matrix`` has a row for each fragment; those of block b run from ``starts[b]`` to ``starts[b + 1]``."""

    matrix: sparse.csr_matrix
    starts: Ints

    @classmethod
    def of(cls, sample: sparse.csr_matrix, blocks: Ints) -> Fragments:
        """Cut a sample along its blocks of columns."""
        n_blocks = int(blocks.max()) + 1
        # Transposing a matrix whose columns are the blocks sorts the entries by block, then row, in linear time.
        entries = (np.arange(sample.nnz), blocks[sample.indices], sample.indptr)
        by_block = sparse.csr_matrix(entries, shape=(sample.shape[0], n_blocks)).tocsc()
        opens = np.append(True, by_block.indices[1:] != by_block.indices[:-1])
        opens[by_block.indptr[:-1]] = True
        bounds = np.append(np.flatnonzero(opens), sample.nnz)
        order = by_block.data
        matrix = assemble(np.diff(bounds), sample.indices[order], sample.data[order], sample.shape[1])
        return cls(matrix, np.searchsorted(bounds, by_block.indptr).astype(np.int64))


@kernel
def deal(stream: State, draw: int, starts: Ints, n: int, replace: bool) -> tuple[Array, Array]:
    """Return which fragments make up resample number ``draw``, and the row that each lands in.

    Each block is permuted over the ``n`` rows or, with ``replace``, drawn with replacement. The work is
    proportional to the fragments, since rows that are empty in a block need not be placed.
    """
    state = branch(stream, draw)
    counts = np.empty(len(starts) - 1, np.int64)
    total = 0
    for block in range(len(counts)):
        count = starts[block + 1] - starts[block]
        if replace:
            state, count = binomial(state, n, count / n)
        counts[block] = count
        total += count
    sources = np.empty(total, np.uint64)
    targets = np.empty(total, np.uint32)
    order = np.empty(n, np.uint32)
    for row in range(n):
        order[row] = row
    end = 0
    for block in range(len(counts)):
        first = starts[block]
        size = starts[block + 1] - starts[block]
        chosen = sources[end : end + counts[block]]
        rows = targets[end : end + counts[block]]
        end += counts[block]
        for k in range(len(rows)):
            state, step = below(state, n - k)
            other = np.uint32(k + step)
            rows[k] = order[other]
            order[other] = order[k]
            order[k] = rows[k]
            source = k
            if replace:
                state, source = below(state, size)
            chosen[k] = first + source
    return sources, targets
