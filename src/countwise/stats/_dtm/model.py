"""A tree model: its fit, its likelihood of held-out counts, and its residuals.

A node that one sample reaches has that sample's shares, so its estimate is infinite whatever the truth; a few samples
that agree by chance give a huge one. The next sample would then look wildly out of place, so each node also gets a
cautious concentration for samples that the fit did not see.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array, Bools, Floats, Indices, Ints, frozen
from ..._core.checks import check_allocation, check_choice, listing
from ..._core.design.choices import Concentration
from ..._core.engine.block import Block
from ..._core.engine.executor import assemble
from ..._core.engine.matrix import Matrix
from ..._core.numerics.concentration import MIN_ALPHA0, check_alpha0
from ..._core.numerics.jit import kernel
from ..._core.numerics.rising import STRIP, Strip, evaluate_contrasts, set_contrast
from ..._core.numerics.special import signed_root
from .._dm.model import UNSEEN_COUNT
from .._tree import walk
from .._tree.match import Matched, branch_table, categories, require_distinct, same_clades
from .._tree.tree import Tree, as_names, locate_leaves
from .likelihood import Likelihood, NodeCounts

logger = logging.getLogger("countwise")

#: Stands in for the typical concentration of a tree with no estimate between the bounds.
ARBITRARY_ALPHA0 = 1.0


@dataclass(frozen=True, eq=False)
class TreeModel:
    """Arrays have an entry for each node of ``matched.tree``; those of leaves in the last three mean nothing."""

    matched: Matched
    #: Of the fitted counts, with the multinomial coefficients.
    log_likelihood: float
    #: The fitted counts that reach each node.
    n_counts: Floats
    alpha0: Floats
    #: Whether the fitted counts say anything about the node's concentration.
    informative: Bools
    #: The concentration for samples that the fit did not see: ``alpha0``, or less where few samples support it.
    alpha0_cautious: Floats

    def shares(self) -> Floats:
        """Return each node's share of its parent, with half a count for a branch that the fit never saw."""
        parents = self.matched.tree.parents
        above = self.n_counts[parents]
        seen = np.maximum(self.n_counts, UNSEEN_COUNT) / np.maximum(above, 1)
        n_siblings = np.bincount(parents[1:], minlength=len(parents))[parents[1:]]
        return np.r_[1.0, np.where(above[1:] > 0, seen[1:], 1 / n_siblings)]

    def node_table(self) -> pd.DataFrame:
        """Tabulate the internal nodes, indexed by their numbers."""
        tree = self.matched.tree
        inner = np.flatnonzero(~tree.is_leaf)
        columns = {
            "depth": tree.depths[inner],
            "n_children": np.bincount(tree.parents[1:])[inner],
            "n_leaves": walk.count_below(tree.parents, tree.is_leaf)[inner],
            "taxon": categories(self.matched.taxa[inner]),
            "n_counts": self.n_counts[inner],
            "alpha0": self.alpha0[inner],
            "informative": self.informative[inner],
            "alpha0_cautious": self.alpha0_cautious[inner],
        }
        return pd.DataFrame(columns, index=inner)

    def branch_table(self) -> pd.DataFrame:
        """Tabulate the branches in the order of the residuals' columns: row k leads to node k + 1."""
        shares = shares_of(self.matched.tree, self.n_counts)
        return branch_table(self.matched).assign(n_counts=self.n_counts[1:], pi=shares[1:])

    @classmethod
    def from_tables(cls, branches: pd.DataFrame, nodes: pd.DataFrame, log_likelihood: float) -> TreeModel:
        """Undo :meth:`branch_table` and :meth:`node_table`. The columns of the counts are then its leaves."""
        tree = Tree.from_branches(branches)
        branches = branches.sort_values("child")
        nodes = nodes.sort_index()
        if not np.array_equal(nodes.index, np.flatnonzero(~tree.is_leaf)):
            raise ValueError("The stored tables of nodes and branches do not describe the same tree. Fit it again.")
        alpha0 = np.full(tree.n_nodes, np.inf)
        informative = np.zeros(tree.n_nodes, bool)
        alpha0[~tree.is_leaf] = nodes["alpha0"]
        informative[~tree.is_leaf] = nodes["informative"]
        cautious = alpha0.copy()
        cautious[~tree.is_leaf] = nodes["alpha0_cautious"]
        taxa = np.r_[nodes["taxon"].to_numpy(object)[:1], branches["taxon"].to_numpy(object)]
        n_counts = np.r_[nodes["n_counts"].iloc[0], branches["n_counts"]]
        matched = Matched(tree, np.flatnonzero(tree.is_leaf), taxa)
        return cls(matched, float(log_likelihood), n_counts, alpha0, informative, cautious)

    def for_features(self, features: Any, tree: Tree | None = None) -> TreeModel:
        """Apply to columns with these names. The fitted tree stays whole: a leaf without a column has no counts.

        If the user names a ``tree`` again, it must relate the columns as the fitted one does.
        """
        names = as_names(features)
        require_distinct(names)
        leaves = locate_leaves(self.matched.tree, names)
        if (leaves < 0).any():
            raise ValueError(
                f"fit_from was fitted without {np.count_nonzero(leaves < 0):,} of adata's {len(names):,} features, so "
                f"they have no branch: {listing(names[leaves < 0], 5)}. Drop them, as with "
                "adata[:, adata.var_names.isin(fit_from.var_names)], or fit again with them as columns of zeros."
            )
        if tree is not None and not same_clades(tree, self.matched.tree, names):
            raise ValueError("fit_from was fitted on another tree or order than the one given. Pass only fit_from.")
        return replace(self, matched=replace(self.matched, leaves=leaves))


def shares_of(tree: Tree, counts: Floats) -> Floats:
    """Return each node's share of its parent's ``counts``: 1 for the root, and 0 where there are none."""
    return np.divide(counts, np.r_[counts[0], counts[tree.parents[1:]]], out=np.zeros(len(counts)), where=counts > 0)


def fit_nodes(nodes: NodeCounts, concentration: Concentration = "node", alpha0: Any = None) -> TreeModel:
    """Fit all nodes by maximum likelihood at the pooled shares; ``alpha0`` gives the concentrations instead."""
    check_choice("concentration", concentration, Concentration)
    matched = nodes.matched
    tree = nodes.tree
    given = None if alpha0 is None else concentrations(tree, alpha0)
    likelihood = Likelihood(nodes)
    n_counts = likelihood.n_counts
    if not n_counts[0]:
        raise ValueError("There are no counts to fit in the selected samples and features.")
    shares = shares_of(tree, n_counts)
    n_seen_children = np.bincount(tree.parents[1:], n_counts[1:] > 0, tree.n_nodes)
    informative = (n_seen_children > 1) & likelihood.repeated
    if given is not None:
        return TreeModel(matched, likelihood.log_likelihood(shares, given), n_counts, given, informative, given)

    groups = {"node": np.arange(tree.n_nodes), "depth": tree.depths, "global": np.zeros(tree.n_nodes, np.int64)}
    group = np.unique(groups[concentration], return_inverse=True)[1]
    members = np.flatnonzero(informative)
    estimates = np.full(group.max() + 1, np.nan)
    total_gain = likelihood.solve(shares, members, group[members], estimates)
    # The likelihood is flat in the others, but new samples need a value, and an ordinary one is safest.
    typical = _typical_alpha0(estimates)
    estimates[np.isnan(estimates)] = typical or ARBITRARY_ALPHA0
    if not len(members):
        logger.warning("No node has both two branches in use and a sample with two counts: alpha0 is arbitrary.")
    # Each node spends one of its samples on its shares; nodes that share an estimate pool the rest.
    spare_samples = _supporting_samples(tree.parents, nodes.survey.n_repeated.sum(axis=0))[members] - 1
    n_samples = 1 + np.bincount(group[members], spare_samples, len(estimates))
    cautious = _cautious_alpha0(estimates, n_samples, typical)
    log_likelihood = likelihood.multinomial(shares) + total_gain
    return TreeModel(matched, log_likelihood, n_counts, estimates[group], informative, cautious[group])


def concentrations(tree: Tree, alpha0: Any) -> Floats:
    """Spread one concentration, or one for each internal node, over all nodes."""
    inner = ~tree.is_leaf
    values = np.full(tree.n_nodes, np.inf)
    if np.shape(alpha0) not in ((), (np.count_nonzero(inner),)):
        raise ValueError(
            f"alpha0 must be one number, or one for each of the {np.count_nonzero(inner):,} internal nodes of the "
            f"pruned tree in preorder, but has shape {np.shape(alpha0)}."
        )
    values[inner] = [check_alpha0(value) for value in np.atleast_1d(alpha0).tolist()]
    return values


def _typical_alpha0(estimates: Floats) -> float | None:
    """Return the median of the estimates that lie between the bounds, if any do."""
    inside = estimates[(estimates > 1.01 * MIN_ALPHA0) & np.isfinite(estimates)]
    return float(np.median(inside)) if len(inside) else None


def _supporting_samples(parents: Ints, n_repeated: Ints) -> Floats:
    """Return how many samples show each node's dispersion, given how many have two counts or more at each node.

    Samples that take only the commonest branch show little of it, so the other branches' are counted; at least one.
    """
    commonest = np.zeros(len(parents), n_repeated.dtype)
    np.maximum.at(commonest, parents[1:], n_repeated[1:])
    elsewhere = np.bincount(parents[1:], n_repeated[1:], len(parents)) - commonest
    return np.maximum(np.minimum(elsewhere, n_repeated), 1)


def _cautious_alpha0(estimates: Floats, n_samples: Array, typical: float | None) -> Floats:
    """Cap each estimate at the typical one times the samples behind it.

    Overdispersion goes with 1 / alpha0, so this is the least that n samples would show if one of them were typical.
    """
    if typical is None:
        return np.where(n_samples > 1, estimates, np.minimum(estimates, ARBITRARY_ALPHA0))
    return np.minimum(estimates, typical * np.maximum(n_samples, 1))


def cautious_from_estimates(estimates: Floats, informative: Array, n_fitted: int) -> Floats:
    """Cap the estimates of a stored fit that lacks the samples behind each estimate, and had ``n_fitted`` in all.

    An infinite estimate is taken to rest on one sample, as most do, unless the tree shows no overdispersion at all.
    """
    typical = _typical_alpha0(estimates[informative])
    is_doubtful = np.isinf(estimates) & (typical is not None)
    return _cautious_alpha0(estimates, np.where(is_doubtful, 1, n_fitted), typical)


def held_out_log_likelihood(
    train: Matrix, test: Matrix, matched: Matched, concentration: Concentration = "node", *, new_samples: bool = True
) -> float:
    """Fit on ``train``, and return the log-probability of the rows of ``test`` given their totals.

    Unseen features get half a count. Without ``new_samples``, ``test`` holds more counts of the samples of ``train``.
    """
    fit = fit_nodes(NodeCounts(train, matched), concentration)
    tree = matched.tree
    # These shares sum to 1 at every node, and multiply out to the flat model's smoothed composition.
    n_unseen = walk.count_below(tree.parents, tree.is_leaf & (fit.n_counts == 0))
    shares = shares_of(tree, fit.n_counts + UNSEEN_COUNT * n_unseen)
    alpha0 = fit.alpha0_cautious if new_samples else fit.alpha0
    return Likelihood(NodeCounts(test, matched)).log_likelihood(shares, alpha0)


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
        own = slice(offsets[block.start], offsets[block.start + block.n_rows])
        write(block, fit.alpha0, indices[own], data[own])
        if largest is not None:
            cautious = np.empty_like(data[own])
            write(block, fit.alpha0_cautious, indices[own], cautious)
            _restrain(data[own], cautious, largest[indices[own]])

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
            columns[k] = reached[k] - 1
            target[k] = signed_root(values[k])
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
