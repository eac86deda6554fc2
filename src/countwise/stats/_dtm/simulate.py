"""Draw counts from the tree model."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._core.arrays import Floats, Indices, Ints, frozen
from ..._core.engine.block import BLOCK_ENTRIES, balanced_spans
from ..._core.engine.executor import assemble
from ..._core.engine.threads import map_tasks
from ..._core.numerics.jit import kernel
from ..._core.numerics.random import State, branch, polya
from .._tree import walk
from .._tree.tree import Tree


def random_tree(n_leaves: int, generator: np.random.Generator) -> Tree:
    """Join two clades at random until one is left, as in the coalescent."""
    parents = np.full(2 * n_leaves - 1, -1)
    clades = list(range(n_leaves))
    for joined, picks in enumerate(generator.random((n_leaves - 1, 2)).tolist(), start=n_leaves):
        for pick in picks:
            place = int(pick * len(clades))
            parents[clades[place]], clades[place] = joined, clades[-1]
            clades.pop()
        clades.append(joined)
    shape = Tree(parents, [""] * len(parents))
    names = shape.names.copy()
    names[shape.is_leaf] = [f"feature_{j}" for j in range(n_leaves)]
    return Tree(shape.parents, names)


def draw_counts(tree: Tree, pi: Floats, alpha0: Floats, depths: Ints, seed: State) -> sparse.csr_matrix:
    """Return samples x leaves, for the leaves' composition ``pi`` and a concentration for each node."""
    mass = np.zeros(tree.n_nodes)
    mass[tree.is_leaf] = pi
    # A child takes its part of what its elder siblings left: a beta-binomial draw, from the mass still unassigned.
    unassigned = np.ones(tree.n_nodes)
    parents = tree.parents.tolist()
    for node in range(tree.n_nodes - 1, 0, -1):
        mass[parents[node]] += mass[node]
        unassigned[node] = mass[parents[node]]
    live = mass > 0
    fractions = np.zeros(tree.n_nodes)
    masses = np.ones(tree.n_nodes)
    fractions[live] = mass[live] / unassigned[live]
    masses[live] = alpha0[tree.parents[live]] * (unassigned[live] / mass[np.maximum(tree.parents[live], 0)])
    columns = np.where(tree.is_leaf, np.cumsum(tree.is_leaf) - 1, -1)
    model = tree.parents, walk.count_below(tree.parents, np.ones(tree.n_nodes)), columns, fractions, masses
    offsets = np.r_[0, np.cumsum(np.minimum(depths, len(pi)))]

    def draw(span: tuple[int, int]) -> tuple[Ints, Indices, Ints]:
        first, last = span
        size = offsets[last] - offsets[first]
        lengths, indices, data = np.zeros(last - first, np.int64), np.empty(size, np.int32), np.empty(size, np.int64)
        _draw_rows(*model, seed, first, frozen(depths[first:last]), lengths, indices, data)
        return lengths, indices[: lengths.sum()].copy(), data[: lengths.sum()].copy()

    spans = balanced_spans(offsets, BLOCK_ENTRIES)
    lengths, indices, data = map(
        np.concatenate, zip(*map_tasks(draw, spans, n_jobs=None, label="simulate_tree"), strict=True)
    )
    return assemble(lengths, indices, data, len(pi))


@kernel
def _draw_rows(
    parents: Ints,
    sizes: Ints,
    columns: Ints,
    fractions: Floats,
    masses: Floats,
    seed: State,
    start: int,
    depths: Ints,
    lengths: Ints,
    indices: Indices,
    data: Ints,
) -> None:
    """Pass each row's counts down the tree, skipping the clades that get none."""
    left = np.zeros(len(parents), np.int64)
    written = 0
    for row in range(len(depths)):
        state = branch(seed, start + row)
        node = 1
        left[0] = depths[row]
        while node < len(parents):
            count = left[parents[node]] if fractions[node] > 0.0 else 0
            if count > 0 and fractions[node] < 1.0:
                state, count = polya(state, count, fractions[node], masses[node])
            left[parents[node]] -= count
            left[node] = count
            if count > 0 and columns[node] >= 0:
                indices[written] = columns[node]
                data[written] = count
                written += 1
                lengths[row] += 1
            node += 1 if count > 0 else sizes[node]
