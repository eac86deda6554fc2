"""Residuals of the branches of a tree, and of the stages of an order."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.block import Block
from ..._core.checks import check_fits
from ..._core.jit import kernel
from ..._core.jobs import assemble
from ..._core.matrix import Matrix
from ..._core.special import deviance_term, signed_root
from .model import TreeFit
from .node_counts import over_nodes


def branch_residuals(fit: TreeFit, matrix: Matrix, dtype: np.dtype[Any]) -> sparse.csr_matrix:
    """Return samples x branches, with an entry wherever counts pass. ``matrix`` must be in memory."""
    nodes, parents = over_nodes(matrix, fit.matched), fit.matched.tree.parents
    lengths = nodes.map_rows(_count_branches)
    offsets = np.r_[0, np.cumsum(lengths)]
    cure = "Use fewer samples or features, or a shallower tree."
    check_fits(offsets[-1] * (4.0 + dtype.itemsize), f"The residuals of {offsets[-1]:,} nonzero branches", cure)
    indices, data = np.empty(offsets[-1], np.int32), np.empty(offsets[-1], dtype)
    model = parents, frozen(fit.shares()), frozen(fit.alpha0)

    def fill(block: Block) -> None:
        room = slice(offsets[block.start], offsets[block.start + block.n_rows])
        _fill_branches(*block.arrays, *model, indices[room], data[room])

    nodes.map_blocks(fill)
    return assemble(lengths, indices, data, len(parents) - 1)


def stage_residuals(fit: TreeFit, matrix: Matrix, dtype: np.dtype[Any]) -> Array:
    """Return dense samples x stages, for a fit on a comb. ``matrix`` must be in memory."""
    residuals = np.zeros((matrix.shape[0], fit.matched.tree.n_leaves - 1), dtype)
    model = frozen(fit.shares()), frozen(fit.alpha0)

    def fill(block: Block) -> None:
        _fill_stages(*block.arrays, *model, residuals[block.start : block.start + block.n_rows])

    over_nodes(matrix, fit.matched).map_blocks(fill)
    return residuals


def _count_branches(block: Block) -> Ints:
    return np.maximum(np.diff(block.indptr) - 1, 0)


@kernel
def _fill_branches(
    indptr: Ints,
    nodes: Indices,
    counts: Ints,
    parents: Ints,
    shares: Floats,
    alpha0: Floats,
    indices: Indices,
    out: Array,
) -> None:
    """Write the column and residual of every entry of a block of node counts, except the root's."""
    reached, written = np.empty(len(parents)), 0
    for k in range(len(nodes)):
        node, count = nodes[k], float(counts[k])
        reached[node] = count
        if node > 0:
            parent = parents[node]
            indices[written] = node - 1
            out[written] = signed_root(deviance_term(count, count / reached[parent], shares[node], alpha0[parent]))
            written += 1


@kernel
def _fill_stages(indptr: Ints, nodes: Indices, counts: Ints, shares: Floats, alpha0: Floats, out: Array) -> None:
    """Fill ``out`` (n_rows, n_stages). In a comb, stage j is node 2 j, and its feature is node 2 j + 1."""
    for row in range(len(out)):
        for k in range(indptr[row], indptr[row + 1] - 1):
            node = nodes[k]
            if node % 2 == 0:
                total = float(counts[k])
                taken = float(counts[k + 1]) if nodes[k + 1] == node + 1 else 0.0
                contrast = 0.0
                if taken > 0.0:
                    contrast += deviance_term(taken, taken / total, shares[node + 1], alpha0[node])
                if taken < total:
                    contrast += deviance_term(total - taken, (total - taken) / total, shares[node + 2], alpha0[node])
                out[row, node // 2] = math.copysign(math.sqrt(abs(contrast)), taken - total * shares[node + 1])
