"""The likelihood of a tree model, from how often each node has each count.

A sample reaches only the nodes above its nonzero features, so its counts of nodes are sparse. They are made again for
each pass, a block at a time, which costs no more than keeping them would.

The likelihood is the multinomial's plus a gain for each node, whose terms are the counts of its children and, with a
negative weight, its own. Nodes that share a concentration pool their terms. Counts near the root are large and seldom
equal, so they are put in a bucket for each node: the flat model's histogram would take several times the memory.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Bools, Floats, Indices, Ints, ceil_div, frozen
from ..._core.checks import check_allocation
from ..._core.engine.block import BLOCK_ENTRIES, Block, balanced_spans
from ..._core.engine.matrix import Matrix
from ..._core.engine.threads import map_tasks, run_threads
from ..._core.numerics.concentration import COUNT, SHARE, WEIGHT, gain, maximise
from ..._core.numerics.jit import kernel
from ..._core.numerics.jit.vectors import count_bits
from .._tree import walk
from .._tree.match import Matched

#: The fewest nonzero features that are worth a thread.
_PART_ENTRIES = 1 << 14
_TERMS_A_TASK = 1 << 16
_SLOTS = 1 << 15


class Survey(NamedTuple):
    """The branches that each row reaches, and the counts above 1 that each part has at each node."""

    row_lengths: Ints
    n_repeated: Ints


class NodeCounts:
    """Samples x nodes for an in-memory matrix: each entry sums the leaves below, and column 0 is the root."""

    def __init__(self, matrix: Matrix, matched: Matched) -> None:
        self.matched = matched
        self.tree = matched.tree
        self.n_jobs = matrix.n_jobs
        self.label = matrix.origin.caller
        self.leaf_counts = matrix.load()
        self.n_rows = self.leaf_counts.n_rows
        indptr = self.leaf_counts.indptr
        # Each part holds a few arrays over the nodes, so it must have at least as many entries.
        entries = max(ceil_div(int(indptr[-1]) + self.n_rows, self.n_jobs), _PART_ENTRIES, self.tree.n_nodes)
        self.spans = balanced_spans(indptr, entries)

    def visit(self, function: Callable[[int, Block], object]) -> None:
        """Call ``function(part, block)`` for every block. A part is a run of rows, taken in order by one thread."""

        def run(blocks: Iterator[tuple[int, Block]]) -> None:
            for part, block in blocks:
                function(part, block)

        # The number of blocks is not known beforehand; with a total of 0 the progress bar only counts.
        run_threads(run, [self._blocks(part) for part in range(len(self.spans))], 0, self.label)

    def _blocks(self, part: int) -> Iterator[tuple[int, Block]]:
        """Yield blocks that are valid until the next one is made."""
        first, last = self.spans[part]
        n_nodes = self.tree.n_nodes
        indptr, indices, data = self.leaf_counts.arrays
        links = [frozen(nodes.astype(np.uint32)) for nodes in (self.matched.leaves, self.tree.parents)]
        scratch = np.zeros(n_nodes, np.int64), np.zeros(n_nodes // 64 + 1, np.uint64)
        offsets = np.zeros(last - first + 1, np.int64)
        capacity = BLOCK_ENTRIES + n_nodes
        nodes = np.empty(capacity, np.int32)
        counts = np.empty(capacity, np.int64)
        while first < last:
            n_rows = _sum_up(indptr[first : last + 1], indices, data, *links, *scratch, offsets, nodes, counts)
            end = offsets[n_rows]
            yield part, Block(offsets[: n_rows + 1], nodes[:end], counts[:end], n_nodes, first)
            first += n_rows

    @cached_property
    def survey(self) -> Survey:
        """What later passes need in order to write straight into arrays of the right size."""
        survey = Survey(np.empty(self.n_rows, np.int64), np.zeros((len(self.spans), self.tree.n_nodes), np.int64))

        def add(part: int, block: Block) -> None:
            survey.row_lengths[block.start : block.start + block.n_rows] = np.maximum(np.diff(block.indptr) - 1, 0)
            _count_repeated(block.indices, block.data, survey.n_repeated[part])

        self.visit(add)
        return survey

    def totals(self) -> Floats:
        """Sum each node's counts over the samples."""
        totals = np.zeros(self.tree.n_nodes, np.int64)
        totals[self.matched.leaves] = np.bincount(
            self.leaf_counts.indices, self.leaf_counts.data, len(self.matched.leaves)
        )
        return walk.count_below(self.tree.parents, totals).astype(np.float64)


@kernel
def _count_repeated(nodes: Indices, counts: Ints, n_repeated: Ints) -> None:
    """Add 1 to a node for each of its counts above 1."""
    for k in range(len(nodes)):
        n_repeated[np.uint32(nodes[k])] += counts[k] > 1


@kernel
def _sum_up(
    indptr: Ints,
    indices: Indices,
    data: Ints,
    leaves: Array,
    parents: Array,
    totals: Ints,
    marks: Array,
    node_indptr: Ints,
    nodes: Indices,
    counts: Ints,
) -> int:
    """Write the nodes that each row reaches, with their counts, while there is room; return the rows done.

    ``totals`` (n_nodes,) and the bit set ``marks`` are all zero before and after.
    """
    one = np.uint64(1)
    written = np.int64(0)
    for row in range(len(indptr) - 1):
        if written + len(parents) > len(nodes):
            return row
        columns = indices[indptr[row] : indptr[row + 1]]
        values = data[indptr[row] : indptr[row + 1]]
        if len(values):
            marks[0] = one
            for k in range(len(values)):
                node = np.uint64(leaves[np.uint32(columns[k])])
                totals[node] = values[k]
                while not (marks[node >> np.uint64(6)] >> (node & np.uint64(63))) & one:
                    marks[node >> np.uint64(6)] |= one << (node & np.uint64(63))
                    node = np.uint64(parents[node])
            # Reading the marks in order sorts the nodes, which puts each after its parent.
            reached = nodes[written:]
            sums = counts[written:]
            n = np.uint64(0)
            for place in range(len(marks)):
                word = marks[place]
                marks[place] = 0
                while word:
                    below_lowest = (word - one) & ~word
                    reached[n] = 64 * place + count_bits(below_lowest)
                    word &= word - one
                    n = n + one
            written += np.int64(n)
            while n > one:
                n -= one
                node = np.uint64(np.uint32(reached[n]))
                total = totals[node]
                totals[node] = 0
                sums[n] = total
                totals[parents[node]] += total
            sums[0] = totals[0]
            totals[0] = 0
        node_indptr[row + 1] = written
    return len(indptr) - 1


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
        outer = self.tree.is_leaf | (self.tree.parents < 0)
        factorials = np.zeros(self.tree.n_nodes)

        def task(span: tuple[int, int]) -> None:
            part = slice(*span)
            starts = self.starts[span[0] : span[1] + 1]
            buckets = starts, self.counts, self.weights, np.zeros(_SLOTS, np.int64)
            _merge_equal(*buckets, outer[part], self.n_distinct[part], factorials[part])

        spans = balanced_spans(self.starts, BLOCK_ENTRIES)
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
        values = alpha0[present]
        gains = np.zeros(len(present))
        nodes = _Nodes(self.sizes, shares, self.starts, self.n_distinct, self.counts, self.weights)
        nodes = _Nodes._make(map(frozen, nodes))

        def task(span: tuple[int, int]) -> None:
            first, last = span
            terms = np.empty((3, np.diff(costs[first : last + 1]).max()))
            _solve_groups(
                bounds[first : last + 1], frozen(members), nodes, terms, values[first:last], gains[first:last]
            )

        spans = balanced_spans(costs, _TERMS_A_TASK)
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
    """Set each group's gain, and its ``alpha0`` if that is NaN. ``terms`` (3, n) can hold the largest group."""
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
