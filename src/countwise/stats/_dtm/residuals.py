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
from ..._core.lanes import deviance_terms
from ..._core.special import signed_root
from .model import TreeFit
from .node_counts import NodeCounts

_STRIP = 512


def branch_residuals(fit: TreeFit, nodes: NodeCounts, dtype: np.dtype[Any]) -> sparse.csr_matrix:
    """Return samples x branches, with an entry wherever counts pass."""
    parents, lengths = nodes.tree.parents, nodes.survey.row_lengths
    offsets = np.r_[0, np.cumsum(lengths)]
    cure = "Use fewer samples or features, or a shallower tree."
    check_fits(offsets[-1] * (4.0 + dtype.itemsize), f"The residuals of {offsets[-1]:,} nonzero branches", cure)
    indices, data = np.empty(offsets[-1], np.int32), np.empty(offsets[-1], dtype)
    model = parents, frozen(fit.shares()), frozen(fit.alpha0)

    def fill(_: int, block: Block) -> None:
        room = slice(offsets[block.start], offsets[block.start + block.n_rows])
        _write_branches(block.indptr, block.indices, _contrasts(block, *model), indices[room], data[room])

    nodes.visit(fill)
    return assemble(lengths, indices, data, len(parents) - 1)


def stage_residuals(fit: TreeFit, nodes: NodeCounts, dtype: np.dtype[Any]) -> Array:
    """Return dense samples x stages, for a fit on a comb."""
    residuals = np.zeros((nodes.n_rows, fit.matched.tree.n_leaves - 1), dtype)
    model = fit.matched.tree.parents, frozen(fit.shares()), frozen(fit.alpha0)

    def fill(_: int, block: Block) -> None:
        rows = residuals[block.start : block.start + block.n_rows]
        _write_stages(block.indptr, block.indices, _contrasts(block, *model), rows)

    nodes.visit(fill)
    return residuals


def _contrasts(block: Block, parents: Ints, shares: Floats, alpha0: Floats) -> Floats:
    """Return the contrast c of every entry of a block of node counts; the root's means nothing."""
    contrasts = np.empty(len(block.data))
    _fill_contrasts(block.indices, block.data, parents, shares, alpha0, np.ones(len(parents)), contrasts)
    return contrasts


@kernel
def _fill_contrasts(
    nodes: Indices, counts: Ints, parents: Ints, shares: Floats, alpha0: Floats, reached: Floats, out: Floats
) -> None:
    """Gather a strip of entries at a time. ``reached`` keeps each node's latest count, which its children need."""
    count, observed, expected, scale = np.empty(_STRIP), np.empty(_STRIP), np.empty(_STRIP), np.empty(_STRIP)
    for start in range(0, len(nodes), _STRIP):
        strip, values = nodes[start : start + _STRIP], counts[start : start + _STRIP]
        for k in range(len(strip)):
            node = np.uint32(strip[k])
            parent = np.uint64(max(parents[node], 0))
            reached[node] = count[k] = values[k]
            observed[k], expected[k], scale[k] = count[k] / reached[parent], shares[node], alpha0[parent]
        deviance_terms(count[: len(strip)], observed, expected, scale, out[start : start + _STRIP])


@kernel
def _write_branches(indptr: Ints, nodes: Indices, contrasts: Floats, indices: Indices, out: Array) -> None:
    """Write the column and residual of every entry but the root's, which is the first of its row."""
    written = 0
    for row in range(len(indptr) - 1):
        reached, values = nodes[indptr[row] + 1 : indptr[row + 1]], contrasts[indptr[row] + 1 : indptr[row + 1]]
        columns, target = indices[written:], out[written:]
        for k in range(len(values)):
            columns[k], target[k] = reached[k] - 1, signed_root(values[k])
        written += len(values)


@kernel
def _write_stages(indptr: Ints, nodes: Indices, contrasts: Floats, out: Array) -> None:
    """Fill ``out`` (n_rows, n_stages). In a comb, stage j sends counts to node 2 j + 1 and the rest to 2 j + 2."""
    for row in range(len(out)):
        k = indptr[row] + 1
        while k < indptr[row + 1]:
            stage, taken, passed = (nodes[k] - 1) // 2, 0.0, 0.0
            if nodes[k] == 2 * stage + 1:
                taken, k = contrasts[k], k + 1
            if k < indptr[row + 1] and nodes[k] == 2 * stage + 2:
                passed, k = contrasts[k], k + 1
            # A branch's contrast has the sign of its surplus, and one's surplus is the other's deficit.
            out[row, stage] = math.copysign(math.sqrt(abs(taken + passed)), taken - passed)
