"""Sweeps over a tree given as each node's parent. None recurses, so depth costs nothing.

Except in :func:`preorder`, node 0 is the root and every node follows its parent. The loops are plain Python: up to a
million nodes, a sweep takes less time than compiling it would.
"""

from __future__ import annotations

import numpy as np

from ..._core.arrays import Array, Bools, Ints


def preorder(parents: Ints, root: int) -> Ints:
    """List the nodes that hang from ``root``, each before its children, and siblings by their numbers."""
    by_parent = np.argsort(parents, kind="stable")
    starts = np.searchsorted(parents[by_parent], np.arange(len(parents) + 1)).tolist()
    children = by_parent.tolist()
    order = []
    waiting = [root]
    while waiting:
        node = waiting.pop()
        order.append(node)
        waiting += children[starts[node] : starts[node + 1]][::-1]
    return np.array(order, np.int64)


def count_below(parents: Ints, values: Array) -> Ints:
    """Sum whole numbers over each node's subtree, the node included."""
    above = parents.tolist()
    totals = values.astype(np.int64).tolist()
    for node in range(len(above) - 1, 0, -1):
        totals[above[node]] += totals[node]
    return np.array(totals, np.int64)


def largest_below(parents: Ints, values: Ints) -> Ints:
    """Return the largest value in each node's subtree."""
    above = parents.tolist()
    largest = values.tolist()
    for node in range(len(above) - 1, 0, -1):
        largest[above[node]] = max(largest[above[node]], largest[node])
    return np.array(largest, np.int64)


def sum_above(parents: Ints, values: Array) -> Array:
    """Sum, as floats, over the path from the root to each node, both included."""
    above = parents.tolist()
    totals = values.astype(np.float64).tolist()
    for node in range(1, len(above)):
        totals[node] += totals[above[node]]
    return np.array(totals)


def nearest_marked(parents: Ints, marked: Bools) -> Ints:
    """Return each node's closest marked ancestor, itself included, or -1."""
    above = parents.tolist()
    nearest = np.where(marked, np.arange(len(parents)), -1).tolist()
    for node in range(1, len(above)):
        if nearest[node] < 0:
            nearest[node] = nearest[above[node]]
    return np.array(nearest, np.int64)
