"""Sweeps over a tree given as each node's parent. None recurses, so depth costs nothing.

Except in :func:`preorder`, node 0 is the root and every node follows its parent.
"""

from __future__ import annotations

import numpy as np

from ..._core.arrays import Array, Bools, Ints, frozen
from ..._core.numerics.jit import kernel


def preorder(parents: Ints, root: int) -> Ints:
    """List the nodes that hang from ``root``, each before its children, and siblings by their numbers."""
    order = np.empty(len(parents), np.int64)
    links = np.full((2, len(parents)), -1, np.int64)
    return order[: _descend(frozen(parents), root, links[0], links[1], order)]


def count_below(parents: Ints, values: Array) -> Ints:
    """Sum whole numbers over each node's subtree, the node included."""
    totals = values.astype(np.int64)
    _add_upwards(frozen(parents), totals)
    return totals


def sum_above(parents: Ints, values: Array) -> Array:
    """Sum, as floats, over the path from the root to each node, both included."""
    totals = values.astype(np.float64)
    _add_downwards(frozen(parents), totals)
    return totals


def largest_below(parents: Ints, values: Ints) -> Ints:
    """Return the largest value in each node's subtree."""
    largest = values.astype(np.int64)
    _raise_upwards(frozen(parents), largest)
    return largest


def nearest_marked(parents: Ints, marked: Bools) -> Ints:
    """Return each node's closest marked ancestor, itself included, or -1."""
    nearest = np.where(marked, np.arange(len(parents), dtype=np.int64), -1)
    _inherit(frozen(parents), nearest)
    return nearest


@kernel
def _descend(parents: Ints, root: int, first_child: Ints, next_sibling: Ints, order: Ints) -> int:
    for node in range(len(parents) - 1, -1, -1):
        if node != root:
            next_sibling[node] = first_child[parents[node]]
            first_child[parents[node]] = node
    node = root
    visited = 0
    while node >= 0:
        order[visited] = node
        visited += 1
        if first_child[node] >= 0:
            node = first_child[node]
        else:
            while node != root and next_sibling[node] < 0:
                node = parents[node]
            node = next_sibling[node]
    return visited


@kernel
def _add_upwards(parents: Ints, values: Ints) -> None:
    for node in range(len(parents) - 1, 0, -1):
        values[parents[node]] += values[node]


@kernel
def _raise_upwards(parents: Ints, values: Ints) -> None:
    for node in range(len(parents) - 1, 0, -1):
        values[parents[node]] = max(values[parents[node]], values[node])


@kernel
def _add_downwards(parents: Ints, values: Array) -> None:
    for node in range(1, len(parents)):
        values[node] += values[parents[node]]


@kernel
def _inherit(parents: Ints, values: Ints) -> None:
    for node in range(1, len(parents)):
        if values[node] < 0:
            values[node] = values[parents[node]]
