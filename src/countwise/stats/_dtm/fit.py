"""Fit the concentrations of all nodes from one histogram.

The likelihood is the multinomial's plus a gain for each node, whose terms are the counts of its children and,
with a negative weight, its own. Nodes that share a concentration pool their terms.
"""

from __future__ import annotations

import logging
import math
from itertools import pairwise
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.special import gammaln

from ..._core.arrays import Floats, Ints, frozen
from ..._core.block import balanced_bounds
from ..._core.checks import check_choice
from ..._core.concentration import MIN_ALPHA0, check_alpha0, gain, maximise
from ..._core.jit import kernel
from ..._core.matrix import Matrix
from ..._core.threads import map_tasks
from .._dm.histogram import Tally, summarise
from .._tree import walk
from .._tree.match import Matched
from .._tree.tree import Tree
from .model import TreeFit, shares_of
from .node_counts import over_nodes

Concentration: TypeAlias = Literal["node", "depth", "global"]

_TERMS_A_TASK = 1 << 15

logger = logging.getLogger("countwise")


def fit_tree(matrix: Matrix, matched: Matched, concentration: Concentration = "node", alpha0: Any = None) -> TreeFit:
    """Fit in one pass over the counts; ``alpha0`` gives the concentrations instead."""
    check_choice("concentration", concentration, Concentration)
    tree = matched.tree
    given = None if alpha0 is None else concentrations(tree, alpha0)
    tally = summarise(over_nodes(matrix, matched)).entries
    n_counts = tally.totals(tree.n_nodes)
    if not n_counts[0]:
        raise ValueError("There are no counts to fit in the selected samples and features.")
    terms = Terms(tree, tally, shares_of(tree, n_counts), matrix.n_jobs)
    n_seen_children = np.bincount(tree.parents[1:], n_counts[1:] > 0, tree.n_nodes)
    informative = (n_seen_children > 1) & terms.repeated
    if given is not None:
        return TreeFit(matched, terms.log_likelihood(given), n_counts, given, informative)

    groups = {"node": np.arange(tree.n_nodes), "depth": tree.depths, "global": np.zeros(tree.n_nodes, np.int64)}
    group = np.unique(groups[concentration], return_inverse=True)[1]
    members = np.flatnonzero(informative)
    estimates = np.full(group.max() + 1, np.nan)
    total_gain = terms.solve(members, group[members], estimates)
    # The likelihood is flat in the others, but new samples need a value, and an ordinary one is safest.
    inside = estimates[(estimates > 1.01 * MIN_ALPHA0) & np.isfinite(estimates)]
    estimates[np.isnan(estimates)] = np.median(inside) if len(inside) else 1.0
    if not len(members):
        logger.warning("No node has both two branches in use and a sample with two counts: alpha0 is arbitrary.")
    return TreeFit(matched, terms.multinomial() + total_gain, n_counts, estimates[group], informative)


def concentrations(tree: Tree, alpha0: Any) -> Floats:
    """Spread one concentration, or one for each internal node, over all nodes."""
    inner, values = ~tree.is_leaf, np.full(tree.n_nodes, np.inf)
    if np.shape(alpha0) not in ((), (np.count_nonzero(inner),)):
        raise ValueError(
            f"alpha0 must be one number, or one for each of the {np.count_nonzero(inner):,} internal nodes of the "
            f"pruned tree in preorder, but has shape {np.shape(alpha0)}."
        )
    values[inner] = [check_alpha0(value) for value in np.atleast_1d(alpha0).tolist()]
    return values


class Terms:
    """The likelihood of a tally of node counts, under given ``shares`` of each node in its parent."""

    def __init__(self, tree: Tree, tally: Tally, shares: Floats, n_jobs: int) -> None:
        self.tree, self.tally, self.shares, self.n_jobs = tree, tally, shares, n_jobs
        own = np.bincount(tally.keys[tally.counts > 1], minlength=tree.n_nodes)
        #: Whether any sample has two counts or more at each node. Single counts add nothing to a gain.
        self.repeated = own > 0
        self.offsets, self.counts, self.weights = np.r_[0, np.cumsum(own)], np.empty(own.sum()), np.empty(own.sum())
        _sort_by_node(*map(frozen, tally), self.offsets[:-1].copy(), self.counts, self.weights)
        self.sizes = walk.count_below(tree.parents, np.ones(tree.n_nodes))
        self.n_terms = own + np.bincount(tree.parents[1:], own[1:], tree.n_nodes).astype(np.int64)

    def multinomial(self) -> float:
        """Return the log-likelihood with every concentration infinite."""
        keys, counts, weights = self.tally
        root, leaves = np.flatnonzero(keys == 0), np.flatnonzero(self.tree.is_leaf[keys])
        log_pi = walk.sum_above(self.tree.parents, np.log(np.where(self.shares > 0, self.shares, 1.0)))
        # The coefficients of the internal nodes cancel down the tree.
        entries = weights[leaves] * (counts[leaves] * log_pi[keys[leaves]] - gammaln(counts[leaves] + 1.0))
        return float(entries.sum() + (weights[root] * gammaln(counts[root] + 1.0)).sum())

    def log_likelihood(self, alpha0: Floats) -> float:
        """Return the log-likelihood at the concentration of each node."""
        members = np.flatnonzero(~self.tree.is_leaf & self.repeated)
        return self.multinomial() + self.solve(members, members, alpha0.copy())

    def solve(self, members: Ints, groups: Ints, alpha0: Floats) -> float:
        """Estimate each ``alpha0[group]`` that is NaN from the group's member nodes; return the gain of all."""
        order = np.argsort(groups, kind="stable")
        members = members[order]
        present, firsts = np.unique(groups[order], return_index=True)
        bounds = np.append(firsts, len(members))
        costs = np.r_[0, np.cumsum(self.n_terms[members])][bounds]
        values, gains = alpha0[present], np.zeros(len(present))
        shared = [
            frozen(array) for array in (members, self.sizes, self.shares, self.offsets, self.counts, self.weights)
        ]

        def task(span: tuple[int, int]) -> None:
            first, last = span
            scratch = np.empty((3, np.diff(costs[first : last + 1]).max()))
            _solve_groups(bounds[first : last + 1], *shared, *scratch, values[first:last], gains[first:last])

        spans = list(pairwise(balanced_bounds(costs, _TERMS_A_TASK).tolist()))
        map_tasks(task, spans, n_jobs=self.n_jobs, label="fitting nodes")
        alpha0[present] = values
        return float(gains.sum())


@kernel
def _sort_by_node(
    nodes: Ints, counts: Ints, weights: Ints, places: Ints, out_counts: Floats, out_weights: Floats
) -> None:
    """Copy each count above 1, and its weight, to the next free place of its node."""
    for k in range(len(nodes)):
        if counts[k] > 1:
            place = places[nodes[k]]
            out_counts[place], out_weights[place], places[nodes[k]] = counts[k], weights[k], place + 1


@kernel
def _solve_groups(
    bounds: Ints,
    members: Ints,
    sizes: Ints,
    shares: Floats,
    offsets: Ints,
    counts: Floats,
    weights: Floats,
    share: Floats,
    count: Floats,
    weight: Floats,
    alpha0: Floats,
    gains: Floats,
) -> None:
    """Gather each group's terms into the scratch arrays ``share``, ``count`` and ``weight``, and solve."""
    for group in range(len(alpha0)):
        n = 0
        for member in range(bounds[group], bounds[group + 1]):
            parent = node = members[member]
            while node < parent + sizes[parent]:
                portion, sign = (1.0, -1.0) if node == parent else (shares[node], 1.0)
                for k in range(offsets[node], offsets[node + 1]):
                    share[n], count[n], weight[n] = portion, counts[k], sign * weights[k]
                    n += 1
                node += 1 if node == parent else sizes[node]
        if math.isnan(alpha0[group]):
            alpha0[group], gains[group], _ = maximise(share[:n], count[:n], weight[:n])
        else:
            gains[group] = gain(share[:n], count[:n], weight[:n], alpha0[group])
