"""Counts of features, seen as counts of the nodes of a tree.

A sample reaches only the nodes above its nonzero features, so the view is sparse. It is made a block at a time
and is never held whole.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._core.arrays import Array, Indices, Ints, frozen
from ..._core.block import BLOCK_ENTRIES, Block, Reader, Rows
from ..._core.jit import kernel
from ..._core.matrix import Matrix
from .._tree.match import Matched

#: Multiplying a power of two by this de Bruijn sequence leaves its place in `_EXPONENTS` in the top six bits.
_DE_BRUIJN = np.uint64(0x03F79D71B4CB0A89)
_EXPONENTS = np.argsort((_DE_BRUIJN << np.arange(64, dtype=np.uint64)) >> np.uint64(58))


def over_nodes(matrix: Matrix, matched: Matched) -> Matrix:
    """Return samples x nodes, each entry the sum of the leaves below; column 0 is the root. It can be scanned."""
    parents, leaves = (frozen(nodes.astype(np.uint32)) for nodes in (matched.tree.parents, matched.leaves))
    reader = _NodeReader(len(parents), "counts", leaf_reader=matrix.reader, parents=parents, leaves=leaves)
    return replace(matrix, reader=reader, shape=(matrix.shape[0], len(parents)))


@dataclass(frozen=True, kw_only=True)
class _NodeReader(Reader):
    leaf_reader: Reader
    parents: Array
    leaves: Array

    def blocks(self, rows: Rows, start: int) -> Iterator[tuple[Block, int]]:
        n_nodes = len(self.parents)
        totals, marks = np.zeros(n_nodes, np.int64), np.zeros(n_nodes // 64 + 1, np.uint64)
        for block, n_nonzero in self.leaf_reader.blocks(rows, start):
            done = 0
            while done < block.n_rows:
                indptr = np.zeros(block.n_rows - done + 1, np.int64)
                nodes, counts = np.empty(BLOCK_ENTRIES + n_nodes, np.int32), np.empty(BLOCK_ENTRIES + n_nodes, np.int64)
                remaining = block.indptr[done:], block.indices, block.data
                n_rows = _sum_up(*remaining, self.leaves, self.parents, totals, marks, indptr, nodes, counts)
                end = indptr[n_rows]
                expanded = Block(indptr[: n_rows + 1], nodes[:end], counts[:end], n_nodes, block.start + done)
                yield expanded, 0 if done else n_nonzero
                done += n_rows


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
    one, written = np.uint64(1), 0
    for row in range(len(indptr) - 1):
        if written + len(parents) > len(nodes):
            return row
        columns, values = indices[indptr[row] : indptr[row + 1]], data[indptr[row] : indptr[row + 1]]
        if len(values):
            marks[0] = one
            for k in range(len(values)):
                node = np.uint64(leaves[np.uint32(columns[k])])
                totals[node] = values[k]
                while not (marks[node >> np.uint64(6)] >> (node & np.uint64(63))) & one:
                    marks[node >> np.uint64(6)] |= one << (node & np.uint64(63))
                    node = np.uint64(parents[node])
            # Reading the marks in order sorts the nodes, which puts each after its parent.
            reached, sums, n = nodes[written:], counts[written:], np.uint64(0)
            for place in range(len(marks)):
                word, marks[place] = marks[place], 0
                while word:
                    rest = word & (word - one)
                    reached[n] = 64 * place + _EXPONENTS[((word ^ rest) * _DE_BRUIJN) >> np.uint64(58)]
                    word, n = rest, n + one
            written += np.int64(n)
            while n > one:
                n -= one
                node = np.uint64(np.uint32(reached[n]))
                total, totals[node] = totals[node], 0
                sums[n] = total
                totals[parents[node]] += total
            sums[0], totals[0] = totals[0], 0
        node_indptr[row + 1] = written
    return len(indptr) - 1
