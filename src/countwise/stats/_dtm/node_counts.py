"""Counts of features, seen as counts of the nodes of a tree.

A sample reaches only the nodes above its nonzero features, so the view is sparse. It is made again for each pass,
a block at a time, which costs no more than keeping it would.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, ceil_div, frozen
from ..._core.engine.block import BLOCK_ENTRIES, Block, balanced_bounds
from ..._core.engine.matrix import Matrix
from ..._core.engine.threads import run_threads
from ..._core.numerics.jit import kernel
from .._tree import walk
from .._tree.match import Matched

#: Multiplying a power of two by this de Bruijn sequence leaves its place in `_EXPONENTS` in the top six bits.
_DE_BRUIJN = np.uint64(0x03F79D71B4CB0A89)
_EXPONENTS = np.argsort((_DE_BRUIJN << np.arange(64, dtype=np.uint64)) >> np.uint64(58))
#: The fewest nonzero features that are worth a thread.
_PART_ENTRIES = 1 << 14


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
        self.spans = list(pairwise(balanced_bounds(indptr, entries).tolist()))

    def visit(self, function: Callable[[int, Block], object]) -> None:
        """Call ``function(part, block)`` for every block. A part is a run of rows, taken in order by one thread."""

        def run(blocks: Iterator[tuple[int, Block]]) -> None:
            for part, block in blocks:
                function(part, block)

        # The number of blocks is not known beforehand; with a total of 0 the progress bar only counts.
        run_threads(run, [self._blocks(part) for part in range(len(self.spans))], 0, self.label)

    def _blocks(self, part: int) -> Iterator[tuple[int, Block]]:
        """Yield blocks that are valid until the next one is made."""
        (first, last), n_nodes = self.spans[part], self.tree.n_nodes
        indptr, indices, data = self.leaf_counts.arrays
        links = [frozen(nodes.astype(np.uint32)) for nodes in (self.matched.leaves, self.tree.parents)]
        scratch = np.zeros(n_nodes, np.int64), np.zeros(n_nodes // 64 + 1, np.uint64)
        offsets = np.zeros(last - first + 1, np.int64)
        room = BLOCK_ENTRIES + n_nodes
        nodes = np.empty(room, np.int32)
        counts = np.empty(room, np.int64)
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
                    rest = word & (word - one)
                    reached[n] = 64 * place + _EXPONENTS[((word ^ rest) * _DE_BRUIJN) >> np.uint64(58)]
                    word = rest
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
