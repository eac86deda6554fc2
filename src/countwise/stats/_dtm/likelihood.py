"""The likelihood of a tree model, from how often each node has each count.

It is the multinomial's plus a gain for each node, whose terms are the counts of its children and, with a negative
weight, its own. Nodes that share a concentration pool their terms.

Counts near the root are large and seldom equal, so they are put in a bucket for each node. The flat model's
histogram would hold them in a list, which takes several times the memory.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Bools, Floats, Indices, Ints, frozen
from ..._core.checks import check_allocation
from ..._core.engine.block import BLOCK_ENTRIES, balanced_bounds
from ..._core.engine.threads import map_tasks
from ..._core.numerics.concentration import COUNT, SHARE, WEIGHT, gain, maximise
from ..._core.numerics.jit import kernel
from .._tree import walk
from .node_counts import NodeCounts

_TERMS_A_TASK = 1 << 16
_SLOTS = 1 << 15


class _Nodes(NamedTuple):
    """For each node: the nodes in its subtree, its share of its parent, and where its distinct counts lie."""

    sizes: Ints
    shares: Floats
    starts: Ints
    n_distinct: Ints
    counts: Floats
    weights: Indices


class Likelihood:
    """Each node's distinct counts above 1, with their weights. Single counts add nothing to a gain."""

    def __init__(self, nodes: NodeCounts) -> None:
        self.tree = nodes.tree
        self.n_jobs = nodes.n_jobs
        self.n_counts = nodes.totals()
        by_part = nodes.survey.n_repeated
        parents = nodes.tree.parents
        self.starts = np.r_[0, np.cumsum(by_part.sum(axis=0))]
        size = int(self.starts[-1])
        check_allocation(12 * size, f"Fitting {size:,} counts of nodes", "Use fewer samples or features.")
        self.counts = np.empty(size)
        self.weights = np.empty(size, np.int32)
        places = self.starts[:-1] + np.cumsum(by_part, axis=0) - by_part
        nodes.visit(lambda part, block: _deal(block.indices, block.data, places[part], self.counts))

        self.n_distinct = np.empty(len(parents), np.int64)
        self.coefficient = self._tally()
        #: Whether any sample has two counts or more at each node.
        self.repeated = self.n_distinct > 0
        self.sizes = walk.count_below(parents, np.ones(len(parents)))
        self.n_terms = self.n_distinct + np.bincount(parents[1:], self.n_distinct[1:], len(parents)).astype(np.int64)

    def _tally(self) -> float:
        """Merge equal counts in every bucket, and return the logarithm of the samples' multinomial coefficients."""
        # The coefficients of the other nodes cancel down the tree.
        outer, factorials = self.tree.is_leaf | (self.tree.parents < 0), np.zeros(self.tree.n_nodes)

        def task(span: tuple[int, int]) -> None:
            part = slice(*span)
            starts = self.starts[span[0] : span[1] + 1]
            buckets = starts, self.counts, self.weights, np.zeros(_SLOTS, np.int64)
            _merge_equal(*buckets, outer[part], self.n_distinct[part], factorials[part])

        spans = list(pairwise(balanced_bounds(self.starts, BLOCK_ENTRIES).tolist()))
        map_tasks(task, spans, n_jobs=self.n_jobs, label="tallying nodes")
        return float(factorials[0] - factorials[1:].sum())

    def multinomial(self, shares: Floats) -> float:
        """Return the log-likelihood with every concentration infinite."""
        seen = self.n_counts > 0
        return self.coefficient + float((self.n_counts[seen] * np.log(shares[seen])).sum())

    def log_likelihood(self, shares: Floats, alpha0: Floats) -> float:
        """Return the log-likelihood at each node's share of its parent and concentration."""
        members = np.flatnonzero(~self.tree.is_leaf & self.repeated)
        return self.multinomial(shares) + self.solve(shares, members, members, alpha0.copy())

    def solve(self, shares: Floats, members: Ints, groups: Ints, alpha0: Floats) -> float:
        """Estimate each ``alpha0[group]`` that is NaN from the group's member nodes; return the gain of all."""
        order = np.argsort(groups, kind="stable")
        members = members[order]
        present, firsts = np.unique(groups[order], return_index=True)
        bounds = np.append(firsts, len(members))
        costs = np.r_[0, np.cumsum(self.n_terms[members])][bounds]
        values, gains = alpha0[present], np.zeros(len(present))
        nodes = _Nodes(self.sizes, shares, self.starts, self.n_distinct, self.counts, self.weights)
        nodes = _Nodes._make(map(frozen, nodes))

        def task(span: tuple[int, int]) -> None:
            first, last = span
            terms = np.empty((3, np.diff(costs[first : last + 1]).max()))
            _solve_groups(
                bounds[first : last + 1], frozen(members), nodes, terms, values[first:last], gains[first:last]
            )

        spans = list(pairwise(balanced_bounds(costs, _TERMS_A_TASK).tolist()))
        map_tasks(task, spans, n_jobs=self.n_jobs, label="fitting nodes")
        alpha0[present] = values
        return float(gains.sum())


@kernel
def _deal(nodes: Indices, counts: Ints, places: Ints, buckets: Floats) -> None:
    """Copy each count above 1 to the next free place of its node."""
    for k in range(len(nodes)):
        if counts[k] > 1:
            node = np.uint32(nodes[k])
            buckets[np.uint64(places[node])] = counts[k]
            places[node] += 1


@kernel
def _merge_equal(
    starts: Ints, counts: Floats, weights: Indices, slots: Ints, outer: Bools, n_distinct: Ints, factorials: Floats
) -> None:
    """Move each bucket's distinct counts to its front, and for ``outer`` nodes sum the log-factorials.

    ``slots`` remembers where a count was put, by its low bits. A collision leaves a count listed twice, which is
    harmless.
    """
    for node in range(len(n_distinct)):
        first = end = starts[node]
        for k in range(first, starts[node + 1]):
            count = counts[k]
            slot = np.int64(count) & (_SLOTS - 1)
            place = slots[slot]
            if first <= place < end and counts[place] == count:
                weights[place] += 1
            else:
                counts[end] = count
                weights[end] = 1
                slots[slot] = end
                end += 1
        n_distinct[node] = end - first
        if outer[node]:
            for k in range(first, end):
                factorials[node] += weights[k] * math.lgamma(counts[k] + 1.0)


@kernel
def _solve_groups(bounds: Ints, members: Ints, nodes: _Nodes, terms: Floats, alpha0: Floats, gains: Floats) -> None:
    """Set each group's gain, and its ``alpha0`` if that is NaN. ``terms`` (3, room) is room for the largest group."""
    for group in range(len(alpha0)):
        n_terms = 0
        for parent in members[bounds[group] : bounds[group + 1]]:
            n_terms = _append_terms(nodes, parent, 1.0, -1.0, terms, n_terms)
            child = parent + 1
            while child < parent + nodes.sizes[parent]:
                n_terms = _append_terms(nodes, child, nodes.shares[child], 1.0, terms, n_terms)
                child += nodes.sizes[child]  # In preorder, the next sibling follows the child's subtree.
        share = terms[SHARE, :n_terms]
        count = terms[COUNT, :n_terms]
        weight = terms[WEIGHT, :n_terms]
        if math.isnan(alpha0[group]):
            alpha0[group], gains[group], _ = maximise(share, count, weight)
        else:
            gains[group] = gain(share, count, weight, alpha0[group])


@kernel
def _append_terms(nodes: _Nodes, node: int, share: float, sign: float, terms: Floats, n_terms: int) -> int:
    """Append a term for each distinct count of a node, and return how many terms there are now."""
    for k in range(nodes.starts[node], nodes.starts[node] + nodes.n_distinct[node]):
        terms[SHARE, n_terms] = share
        terms[COUNT, n_terms] = nodes.counts[k]
        terms[WEIGHT, n_terms] = sign * nodes.weights[k]
        n_terms += 1
    return n_terms
