"""Residuals of the branches of a tree, and of the stages of an order."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.checks import check_allocation
from ..._core.engine.block import Block
from ..._core.engine.jobs import assemble
from ..._core.numerics.jit import kernel
from ..._core.numerics.rising import STRIP, Strip, evaluate_contrasts, set_contrast
from ..._core.numerics.special import signed_root
from .model import TreeModel
from .node_counts import NodeCounts


def check_branch_allocation(nodes: NodeCounts, dtype: np.dtype[Any]) -> None:
    """Refuse residuals that would not fit in memory. The fit needs the same survey, so asking first costs nothing."""
    n_entries = int(nodes.survey.row_lengths.sum())
    cure = "Use fewer samples or features, or a shallower tree."
    check_allocation(n_entries * (4.0 + dtype.itemsize), f"The residuals of {n_entries:,} nonzero branches", cure)


def branch_residuals(
    fit: TreeModel, nodes: NodeCounts, dtype: np.dtype[Any], largest: Floats | None = None
) -> sparse.csr_matrix:
    """Return samples x branches, with an entry wherever counts pass.

    For samples that may be new to the fit, ``largest`` is each column's largest among the fitted: see `_restrain`.
    """
    parents = nodes.tree.parents
    lengths = nodes.survey.row_lengths
    offsets = np.r_[0, np.cumsum(lengths)]
    check_branch_allocation(nodes, dtype)
    indices, data = np.empty(offsets[-1], np.int32), np.empty(offsets[-1], dtype)
    shares = frozen(fit.shares())

    def write(block: Block, alpha0: Floats, columns: Indices, out: Array) -> None:
        _write_branches(block.indptr, block.indices, _contrasts(block, parents, shares, frozen(alpha0)), columns, out)

    def fill(_: int, block: Block) -> None:
        room = slice(offsets[block.start], offsets[block.start + block.n_rows])
        write(block, fit.alpha0, indices[room], data[room])
        if largest is not None:
            cautious = np.empty_like(data[room])
            write(block, fit.alpha0_cautious, indices[room], cautious)
            _restrain(data[room], cautious, largest[indices[room]])

    nodes.visit(fill)
    return assemble(lengths, indices, data, len(parents) - 1)


def stage_residuals(fit: TreeModel, nodes: NodeCounts, dtype: np.dtype[Any], largest: Floats | None = None) -> Array:
    """Return dense samples x stages, for a fit on a comb. ``largest`` is as in :func:`branch_residuals`."""
    residuals = np.zeros((nodes.n_rows, fit.matched.tree.n_leaves - 1), dtype)
    parents = fit.matched.tree.parents
    shares = frozen(fit.shares())

    def write(block: Block, alpha0: Floats, out: Array) -> None:
        _write_stages(block.indptr, block.indices, _contrasts(block, parents, shares, frozen(alpha0)), out)

    def fill(_: int, block: Block) -> None:
        rows = residuals[block.start : block.start + block.n_rows]
        write(block, fit.alpha0, rows)
        if largest is not None:
            cautious = np.zeros_like(rows)
            write(block, fit.alpha0_cautious, cautious)
            _restrain(rows, cautious, largest)

    nodes.visit(fill)
    return residuals


def largest_residuals(residuals: Any) -> Floats:
    """Return the largest absolute value in each column, sparse or dense."""
    if not sparse.issparse(residuals):
        values = np.asarray(residuals)
        return np.maximum(values.max(axis=0, initial=0), -values.min(axis=0, initial=0)).astype(np.float64)
    rows = residuals.tocsr()
    largest = np.zeros(rows.shape[1])
    _raise_to_largest(rows.indices, rows.data, largest)
    return largest


def _restrain(residuals: Array, cautious: Array, largest: Floats) -> None:
    """Let a residual pass the ``largest`` of the fitted samples only as far as the cautious concentration does.

    So a fitted sample gets its own residuals again, and new samples stay on the same scale.
    """
    bound = np.maximum(np.abs(cautious), largest)
    np.clip(residuals, -bound, bound, out=residuals)


@kernel
def _raise_to_largest(columns: Indices, values: Array, largest: Floats) -> None:
    """Raise each entry of ``largest`` (n_columns,) to the size of any value in its column."""
    for k in range(len(values)):
        column = np.uint32(columns[k])
        largest[column] = max(largest[column], abs(values[k]))


def _contrasts(block: Block, parents: Ints, shares: Floats, alpha0: Floats) -> Floats:
    """Return the contrast c of every entry of a block of node counts; the root's means nothing."""
    contrasts = np.empty(len(block.data))
    _fill_contrasts(block.indices, block.data, parents, shares, alpha0, Strip.empty(np.float64), contrasts)
    return contrasts


@kernel
def _fill_contrasts(
    nodes: Indices, counts: Ints, parents: Ints, shares: Floats, alpha0: Floats, strip: Strip, out: Floats
) -> None:
    """Set ``out`` to each entry's contrast within its parent, a strip at a time."""
    # Each node's latest count, which its children need.
    reached = np.ones(len(parents))
    for start in range(0, len(nodes), STRIP):
        some_nodes = nodes[start : start + STRIP]
        values = counts[start : start + STRIP]
        for k in range(len(values)):
            node = np.uint32(some_nodes[k])
            parent = np.uint64(max(parents[node], 0))
            reached[node] = count = float(values[k])
            set_contrast(strip.entries, k, count, count / reached[parent], shares[node], alpha0[parent])
        evaluate_contrasts(strip, False, out[start : start + STRIP])


@kernel
def _write_branches(indptr: Ints, nodes: Indices, contrasts: Floats, indices: Indices, out: Array) -> None:
    """Write the column and residual of every entry but the root's, which is the first of its row."""
    written = 0
    for row in range(len(indptr) - 1):
        reached = nodes[indptr[row] + 1 : indptr[row + 1]]
        values = contrasts[indptr[row] + 1 : indptr[row + 1]]
        columns = indices[written:]
        target = out[written:]
        for k in range(len(values)):
            columns[k], target[k] = reached[k] - 1, signed_root(values[k])
        written += len(values)


@kernel
def _write_stages(indptr: Ints, nodes: Indices, contrasts: Floats, out: Array) -> None:
    """Fill ``out`` (n_rows, n_stages). In a comb, stage j sends counts to node 2 j + 1 and the rest to 2 j + 2."""
    for row in range(len(out)):
        k = indptr[row] + 1
        while k < indptr[row + 1]:
            stage = (nodes[k] - 1) // 2
            taken = 0.0
            passed = 0.0
            if nodes[k] == 2 * stage + 1:
                taken = contrasts[k]
                k = k + 1
            if k < indptr[row + 1] and nodes[k] == 2 * stage + 2:
                passed = contrasts[k]
                k = k + 1
            # A branch's contrast has the sign of its surplus, and one's surplus is the other's deficit.
            out[row, stage] = math.copysign(math.sqrt(abs(taken + passed)), taken - passed)
